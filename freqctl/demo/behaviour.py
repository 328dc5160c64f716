"""How long things take in the fake cloud, and how they fail."""

from dataclasses import dataclass
from enum import StrEnum


class Fault(StrEnum):
    """What may go wrong with a migration."""

    REFUSE = "refuse"  # the request is accepted, and then the scheduler says no, as in Nova
    ROLL_BACK = "roll_back"
    ERROR = "error"  # the VM cannot move again until it is repaired
    HANG = "hang"  # it runs until it is aborted
    LOSE_REQUEST = "lose_request"  # the caller gets an error, and nothing starts
    LOSE_REPLY = "lose_reply"  # the caller gets the same error, and the VM moves


class DriverBug(RuntimeError):
    """An exception that no driver's interface allows for."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Bmc:
    """How a host's BMC answers. The default is a sound one."""

    delay_s: float = 0.0  # that each call takes
    silent: bool = False  # after the delay the call fails, and nothing has happened
    graceful_shutdown: bool = True


@dataclass(frozen=True, slots=True, kw_only=True)
class Behaviour:
    """A field that is named like an option of `[fake]` takes its value in a controller."""

    seed: int = 1
    hidden_curves: bool = False  # no agent has a calibration
    meter_noise: float = 0.0  # the standard deviation over 30 s, as a share of the watts
    unmetered_w: float = 0.0  # what a BMC sees, and RAPL does not
    migration_s: float = 20.0  # plus `migration_s_per_gb` for each GB of RAM and local disk
    migration_s_per_gb: float = 5.0
    migration_failure_rate: float = 0.0  # the share that meets a fault, drawn at random
    repair_s: float = 3600.0  # until an operator resets a VM that is in error
    boot_s: float = 120.0
    shutdown_s: float = 30.0
    failure_monitor_s: float | None = None  # a host that is down this long is disabled as failed
    placement_timeout_s: float = 600.0  # then the cloud's own scheduler places a new VM
    record_size: int = 10_000  # the newest entries of each kind are kept
