"""What `freqctl-agent` can be asked to do. They share the host as its config describes it."""

import fcntl
import os
import re
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from freqctl_agent.config import Config
from freqctl_agent.cpufreq.journal import Journal
from freqctl_agent.errors import AgentError
from freqctl_agent.services import SERVICES, ServiceFinder
from freqctl_agent.sysfs import Sysfs

ENDING_SIGNALS = frozenset({signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT})

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_RUN_DIR = Path("/run/freqctl-agent")


def boot_id() -> str:
    return _BOOT_ID.read_text().strip()


def journal_of(config: Config) -> Journal:
    return Journal(config.path("state_dir"), boot_id())


def sysfs_of(config: Config) -> Sysfs:
    root = config.path("sysfs_root")
    if not root.is_dir():
        raise config.error("sysfs_root", f"{root} is not a folder")
    return Sysfs(root)


def service_finder(config: Config) -> ServiceFinder:
    if not config.path("proc_root").is_dir():
        raise config.error("proc_root", f"{config.path('proc_root')} is not a folder")
    names = {}
    for option in ("extra_services", "ignore_services"):
        names[option] = [name for name in config[option] if name]
        for name in names[option]:
            if not re.fullmatch(r"\w[\w.+@-]{0,254}", name):
                problem = f"{name!r} is not a name; give names without paths, and commas between"
                raise config.error(option, problem)
    if unknown := set(names["ignore_services"]) - {*SERVICES, *names["extra_services"]}:
        problem = f"{min(unknown)!r} is no service; choose from {', '.join(sorted(SERVICES))}"
        raise config.error("ignore_services", problem)
    return ServiceFinder(
        proc_root=config.path("proc_root"),
        sysfs_root=config.path("sysfs_root"),
        ovsdb_socket=config.path("ovsdb_socket"),
        extra=names["extra_services"],
        ignored=names["ignore_services"],
    )


@contextmanager
def exclusive(config: Config) -> Iterator[Sysfs]:
    """Be the one process that sets limits. The kernel drops the locks however the process ends."""
    sysfs = sysfs_of(config)
    # Any user could lock /sys itself, and so keep the agent out.
    is_real = Path("/sys").is_dir() and sysfs.root.samefile("/sys")
    folders = _RUN_DIR if is_real else sysfs.root, config.path("state_dir")
    with ExitStack() as stack:
        for folder in {each.resolve() for each in folders}:
            stack.callback(os.close, _lock(folder))
        yield sysfs


def _lock(folder: Path) -> int:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError as error:
        raise AgentError(f"{folder}: {error.strerror}; run freqctl-agent as root") from error
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        os.close(descriptor)
        raise AgentError(
            f"another freqctl-agent is running on this host, and holds {folder}; stop it first, "
            "as with systemctl stop freqctl-agent"
        ) from error
    return descriptor
