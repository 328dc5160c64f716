"""`freqctl-agent restore`."""

from pathlib import Path

from freqctl_agent import config
from freqctl_agent.commands import exclusive, journal_of
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.errors import AgentError
from freqctl_agent.host_warnings import first_few


def restore(file: Path | None) -> None:
    conf = config.load(file, only=("state_dir", "sysfs_root"))
    with exclusive(conf) as sysfs:
        limiter = Limiter(sysfs, journal_of(conf))
        saved = limiter.unrestored
        limiter.restore()
    if limiter.unrestored:
        raise AgentError(
            f"could not restore {first_few(limiter.unrestored)}: offline, not writable, or held "
            "lower by something else. Run restore again once that has changed, or start the agent"
        )
    print(f"No cap is left on {first_few(saved)}." if saved else "There is nothing to restore.")
