"""What an agent and the controller say to each other.

An agent posts a `Report` as JSON to `REPORT_PATH` with `Authorization: Bearer TOKEN`, and gets a
`Reply`. On 429 or 503 it keeps its intervals and waits for `Retry-After` seconds.

Within a version, fields are only added, with defaults, and both sides ignore those that they do
not know. Decoding enforces every bound below, so NaN and negative counters stop here.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

VERSION = 1
REPORT_PATH = "/v1/hosts/{host}/reports"

MAX_BODY_BYTES = 4 * 2**20
MAX_INTERVALS = 256
MAX_VMS = 4096
MAX_INTERVAL_MS = 3_600_000
MAX_CPU_WAIT = 0.05
MAX_WARNINGS, MAX_WARNING_CHARS = 64, 1000
MAX_SERVICES = 64

ONE_LINE = r"^[^\x00-\x1f]*(?!\n)$"  # $ alone would let a last newline through

Name = Annotated[str, Meta(min_length=1, max_length=255, pattern=ONE_LINE)]
WarningText = Annotated[str, Meta(max_length=MAX_WARNING_CHARS)]
Share = Annotated[float, Meta(ge=0, le=1)]
Cores = Annotated[float, Meta(ge=0, le=65_536)]
Khz = Annotated[int, Meta(ge=10_000, le=20_000_000)]
Watts = Annotated[float, Meta(ge=0, le=100_000)]
Joules = Annotated[float, Meta(ge=0, le=100_000 * MAX_INTERVAL_MS / 1000)]
UnixMs = Annotated[int, Meta(ge=0, le=7_258_118_400_000)]  # up to the year 2200
Slowdown = Annotated[float, Meta(ge=0)]
FrequencySource = Literal["perf", "msr", "cppc"]


class Beta(Struct, frozen=True):
    """Smoothed CPU-boundedness."""

    mean: Share  # over the vCPUs: sets the price
    peak: Share  # of the busiest vCPU: guards the slowdown


class VMUsage(Struct, frozen=True):
    """A VM that ran on the host for the whole of an interval."""

    id: Name
    beta: Beta | None = None  # None until there are enough samples, which counts as 1
    busy_cores: Cores | None = None  # measured run time, scaled to full speed
    joules: Joules | None = None  # its share of the host's energy above idle
    wait_cores: Cores | None = None  # time that its vCPUs waited for a CPU, scaled likewise


class Interval(Struct, frozen=True):
    """A span of time with one confirmed frequency and one set of VMs.

    Times are on the controller's clock (see `Reply.now_ms`). A host's intervals never overlap,
    and `start_ms` identifies one, so sending it again changes nothing.
    """

    start_ms: UnixMs
    end_ms: UnixMs
    max_khz: Khz | None = None  # f_max, as in `Status.steps_khz`; None without cpufreq
    cap_khz: Khz | None = None  # as read back, unless the CPUs ran faster; None is full speed
    joules: Joules | None = None  # None is unknown. Otherwise idle + overhead + the VMs' shares
    idle_joules: Joules | None = None
    overhead_joules: Joules | None = None
    vms: Annotated[tuple[VMUsage, ...], Meta(max_length=MAX_VMS)] = ()
    delivered_khz: Khz | None = None  # the busy CPUs' measured mean; None if only the cap is known
    busy_share: Share | None = None  # of the host's CPUs, at the speed that they had

    def __post_init__(self) -> None:
        if not 0 < self.end_ms - self.start_ms <= MAX_INTERVAL_MS:
            raise ValueError("an interval must end after its start, and within an hour of it")
        if self.cap_khz is not None and (self.max_khz is None or self.cap_khz > self.max_khz):
            raise ValueError("cap_khz needs a max_khz that is at least as high")
        if len({vm.id for vm in self.vms}) != len(self.vms):
            raise ValueError("an interval lists a VM twice")

    @property
    def speed(self) -> float:
        """f / f_max."""
        return self.cap_khz / self.max_khz if self.cap_khz and self.max_khz else 1.0

    @property
    def watts(self) -> float:
        """The host's mean power, or 0 if it is unknown."""
        return (self.joules or 0.0) * 1000 / (self.end_ms - self.start_ms)


class CurvePoint(Struct, frozen=True):
    khz: Khz
    idle_w: Watts
    peak_w: Watts  # with every CPU busy


class Calibration(Struct, frozen=True):
    """The power curve that `freqctl-agent calibrate` fitted."""

    points: Annotated[tuple[CurvePoint, ...], Meta(min_length=1, max_length=256)]
    rms_error_w: Watts
    measured_ms: UnixMs | None = None  # when, by the host's own clock


class Status(Struct, frozen=True):
    """The host as it is now."""

    # The caps that the agent can apply, ascending. The last is f_max, and means no cap: what the
    # host delivers uncapped at its present load, or else the driver's top step.
    steps_khz: Annotated[tuple[Khz, ...], Meta(max_length=256)] = ()
    cap_khz: Khz | None = None  # as read back from the kernel
    # Why the last lease is not in force: the agent lifted it for its tenants, or it is overridden.
    cap_blocked: Literal["guard", "overridden"] | None = None
    sees_vms: bool = True  # False while libvirt does not answer
    own_cores: Cores = 0.0  # the host's load besides its VMs, scaled to full speed
    watts: Watts | None = None
    energy_source: Literal["rapl", "acpi"] | None = None
    calibration: Calibration | None = None
    warnings: Annotated[tuple[WarningText, ...], Meta(max_length=MAX_WARNINGS)] = ()
    # The storage and network services that run here, which other hosts depend on.
    services: Annotated[tuple[Name, ...], Meta(max_length=MAX_SERVICES)] = ()
    # Its VMs' wait for a CPU since the last report, over their run and wait time, or over the
    # host's CPU time if that is more. At a load above 1 it is 1 − 1 / load. None is unknown.
    cpu_wait: Share | None = None
    frequency_source: FrequencySource | None = None  # None if only the request is known
    delivered_khz: Khz | None = None  # in the last sample
    # What a busy VM may get uncapped, where that is above f_max. Slowdown limits reckon with it.
    ceiling_khz: Khz | None = None
    product: Annotated[str, Meta(max_length=255, pattern=ONE_LINE)] = ""  # its maker and model

    def __post_init__(self) -> None:
        if list(self.steps_khz) != sorted(set(self.steps_khz)):
            raise ValueError("steps_khz must ascend")


class Report(Struct, frozen=True):
    protocol: int
    host: Name
    status: Status
    intervals: Annotated[tuple[Interval, ...], Meta(max_length=MAX_INTERVALS)] = ()  # oldest first


class Reply(Struct, frozen=True):
    """Sent only once the report's intervals are stored, so the agent may then forget them."""

    protocol: int
    now_ms: UnixMs  # the controller's clock, which the agent stamps its intervals by
    cap_khz: Khz | None  # None is full speed
    lease_s: Annotated[float, Meta(ge=0, le=86_400)]  # counted from when the report was sent
    max_slowdown: Slowdown | None = None  # for VMs that `vm_max_slowdown` does not name
    vm_max_slowdown: dict[str, Slowdown] = {}
    vm_beta: dict[str, Beta] = {}  # of VMs that are arriving, as their last host knew it
    max_cpu_wait: Share = MAX_CPU_WAIT  # the agent lifts the cap while `cpu_wait` is above this
    may_try_caps: bool = False  # briefly and within the limits, to measure a busy VM's β
