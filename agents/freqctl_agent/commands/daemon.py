"""`freqctl-agent`, without a command: checks the config, builds the agent, and runs it."""

import contextlib
import ipaddress
import logging
import os
import re
import resource
import signal
import socket
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from freqctl_agent.agent import Agent
from freqctl_agent.clock import SystemClock
from freqctl_agent.commands import ENDING_SIGNALS, boot_id, exclusive, service_finder
from freqctl_agent.config import DEFAULT_PATH, Config, load, read_text
from freqctl_agent.errors import AgentError, ConfigError
from freqctl_agent.guests import GuestsWithTimeout, LibvirtGuests
from freqctl_agent.hostload import SystemLoad
from freqctl_agent.options import Settings
from freqctl_agent.reporting.http import HttpLink

LOG = logging.getLogger(__name__)

_HEARTBEAT_S = 2
_LIBVIRT_SHARE = 0.8  # of a sample, so that a blocked call is given up before the next


def daemon(file: Path | None) -> None:
    config = load(file or DEFAULT_PATH)
    settings, link, find_services = settings_of(config), link_of(config), service_finder(config)
    guests = LibvirtGuests(config["libvirt_uri"])
    # Each perf counter is an open file.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # From here on a signal waits to be collected, so none can land between a write and its record.
    signal.pthread_sigmask(signal.SIG_BLOCK, ENDING_SIGNALS)
    with exclusive(config) as sysfs:
        agent = Agent(
            settings,
            clock=SystemClock(),
            sysfs=sysfs,
            guests=GuestsWithTimeout(guests, settings.sample_s * _LIBVIRT_SHARE),
            host_load=SystemLoad(),
            link=link,
            find_services=find_services,
        )
        try:
            agent.start()
            LOG.info("%s: reporting to %s", settings.host, ", ".join(config["controller_urls"]))
            _tell_systemd("READY=1")
            _wait_for_the_end(agent)
        finally:
            _tell_systemd("STOPPING=1")
            agent.stop()
    if agent.has_failed:
        raise AgentError("stopped by the error above")


def _wait_for_the_end(agent: Agent) -> None:
    while not agent.has_failed:
        # After SIGSTOP and SIGCONT, some Pythons return a result that holds no signal.
        received = signal.sigtimedwait(ENDING_SIGNALS, _HEARTBEAT_S)
        if received and received.si_signo in ENDING_SIGNALS:
            return
        # This blocks if the lease could not be ended, and systemd then kills and restores.
        agent.expire()
        _tell_systemd("WATCHDOG=1")


def _tell_systemd(message: str) -> None:
    """See sd_notify(3)."""
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out, contextlib.suppress(OSError):
            target = "\0" + address[1:] if address.startswith("@") else address
            out.sendto(message.encode(), socket.MSG_DONTWAIT, target)


def settings_of(config: Config) -> Settings:
    host = config["host"] or socket.gethostname()
    if not re.fullmatch(r"\w[\w.:-]{0,254}", host):
        raise config.error("host", f"{host!r} is not a host's name")
    return Settings(
        host=host,
        state_dir=config.path("state_dir"),
        boot_id=boot_id(),
        sample_s=config["sample_s"],
        report_s=config["report_s"],
        beta_smoothing_s=config["beta_smoothing_s"],
        beta_from_counters=config["beta_from_counters"],
        proc_root=config.path("proc_root"),
        override_hold_s=config["override_hold_s"],
        energy_source=config["energy_source"],
        acpi_meters=tuple(config["acpi_meters"]),
        frequency_source=config["frequency_source"],
        spool_max_mb=config["spool_max_mb"],
    )


def link_of(config: Config) -> HttpLink:
    urls = [url for url in config["controller_urls"] or () if url]
    if not urls:
        raise config.error("controller_urls", "required; give it as https://HOST:PORT")
    for url in urls:
        _check_url(config, url)
    return HttpLink(urls, _token(config), _ca_file(config), config["http_timeout_s"])


def _check_url(config: Config, url: str) -> None:
    if "@" in url:
        raise config.error("controller_urls", "an address may not hold an account; use token")
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or re.search(r"[\s?#;]", url):
        problem = f"{url!r} is not like https://HOST:PORT; put commas between addresses"
        raise config.error("controller_urls", problem)
    if parts.scheme == "http" and not (_is_loopback(parts.hostname) or config["allow_plain_http"]):
        problem = f"{url} would send the token in the clear; use https, or set allow_plain_http"
        raise config.error("controller_urls", problem)


def _is_loopback(host: str | None) -> bool:
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"


def _token(config: Config) -> str:
    option, token = "token", config["token"] or ""
    if config["token_file"]:
        if token:
            raise config.error("token_file", "token is set as well; keep one")
        option = "token_file"
        try:
            token = read_text(config.path(option)).strip()
        except ConfigError as error:
            raise config.error(option, str(error)) from error
        if not token:
            raise config.error(option, f"{config.path(option)} is empty")
    if not re.fullmatch(r"[!-~]*", token):
        raise config.error(option, "a token is one word of ASCII; copy it again")
    return str(token)


def _ca_file(config: Config) -> Path | None:
    if not config["ca_file"]:
        return None
    path = config.path("ca_file")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError as error:
        raise config.error("ca_file", f"{path} holds no certificate in PEM") from error
    except OSError as error:
        raise config.error("ca_file", f"{path}: {error.strerror}") from error
    return path
