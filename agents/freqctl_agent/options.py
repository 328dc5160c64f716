"""The agent's options. `freqctl-agent sample-config` prints them."""

from dataclasses import dataclass
from pathlib import Path

from oslo_config import cfg


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What an `Agent` is built from. The options of the same names explain them."""

    host: str
    state_dir: Path
    boot_id: str  # differs after each boot
    sample_s: float = 5.0
    report_s: float = 10.0
    beta_smoothing_s: float = 60.0
    beta_from_counters: bool = False
    proc_root: Path = Path("/proc")
    override_hold_s: float = 3600.0
    energy_source: str = "auto"
    acpi_meters: tuple[str, ...] = ()
    frequency_source: str = "auto"
    spool_max_mb: float = 256.0
    fsync: bool = True  # a fake host has no power to lose


GROUP = "agent"
OPTS = [
    cfg.ListOpt(
        "controller_urls",
        sample_default="https://controller.example.org:9393",
        help="Required. The controllers' addresses, with commas between them. The agent stays "
        "with one for as long as it answers.",
    ),
    cfg.StrOpt(
        "host",
        sample_default="<this host's name>",
        help="This host's name in the cloud: under OpenStack, that of its nova-compute service.",
    ),
    cfg.StrOpt(
        "token",
        secret=True,
        help="This host's token, as `freqctl token agent HOST` prints it.",
    ),
    cfg.StrOpt("token_file", help="A file that holds the token, in place of the token option."),
    cfg.StrOpt(
        "ca_file",
        help="The CA certificates, in PEM, to verify the controllers with. Unset, those that "
        "this host trusts.",
    ),
    cfg.BoolOpt(
        "allow_plain_http",
        default=False,
        help="Accept http:// addresses beyond loopback. Anyone on the path can then read the "
        "token, and cap this host.",
    ),
    cfg.FloatOpt(
        "http_timeout_s",
        default=10.0,
        min=0.1,
        max=600,
        help="How long to wait for one controller before trying the next.",
    ),
    cfg.StrOpt(
        "libvirt_uri",
        default="qemu:///system",
        help="Where the VMs are sampled. The connection is read-only.",
    ),
    cfg.FloatOpt(
        "sample_s",
        default=Settings.sample_s,
        min=0.1,
        max=300,
        help="The time between samples. A VM that turns busy gets full speed back within two.",
    ),
    cfg.FloatOpt(
        "report_s",
        default=Settings.report_s,
        min=0.1,
        max=3600,
        help="The longest time between reports. A change of cap is reported at once.",
    ),
    cfg.FloatOpt(
        "beta_smoothing_s",
        default=Settings.beta_smoothing_s,
        min=0.1,
        help="The time constant of the mean that smooths each VM's CPU-boundedness.",
    ),
    cfg.BoolOpt(
        "beta_from_counters",
        default=Settings.beta_from_counters,
        help="Measure how CPU-bound each busy VM is from its instructions a second at two "
        "frequencies, so that memory-bound ones can be capped. In auto mode the agent then tries "
        "a mild cap for a sample or two now and then, within the VMs' limits.",
    ),
    cfg.FloatOpt(
        "override_hold_s",
        default=Settings.override_hold_s,
        min=1,
        max=31 * 86_400,
        help="For how long the agent leaves the limits alone once something else has changed them.",
    ),
    cfg.StrOpt(
        "energy_source",
        default=Settings.energy_source,
        choices=[
            ("auto", "the ACPI power meter if it works, or else RAPL"),
            ("acpi", "the whole host, as its firmware measures it"),
            ("rapl", "CPU packages and DRAM only"),
        ],
        help="What measures energy.",
    ),
    cfg.ListOpt(
        "acpi_meters",
        default=[],
        help="On a host with several ACPI power meters, those that add up to the whole host, as "
        "`freqctl-agent probe` names them. Unset, such a host uses none.",
    ),
    cfg.StrOpt(
        "frequency_source",
        default=Settings.frequency_source,
        choices=[
            ("auto", "the first of these that works"),
            ("perf", "APERF and MPERF, through perf; needs CAP_PERFMON"),
            ("msr", "the same, through /dev/cpu/N/msr; needs CAP_SYS_RAWIO"),
            ("cppc", "the feedback counters of ACPI CPPC, as on ARM"),
            ("none", "for real-time guests, since each reading interrupts a CPU"),
        ],
        help="What measures the frequency that the CPUs deliver.",
    ),
    cfg.FloatOpt(
        "spool_max_mb",
        default=Settings.spool_max_mb,
        min=0.1,
        help="The most disk space for usage that no controller has yet. Past it, the oldest is "
        "dropped, with a warning.",
    ),
    cfg.ListOpt(
        "extra_services",
        default=[],
        help="More programs that other hosts depend on, such as minio, with commas between them. "
        "A host that runs one is not switched off. docs/agent.md lists those that are known.",
    ),
    cfg.ListOpt(
        "ignore_services",
        default=[],
        help="Known services that do not keep this host on, such as ovn-gateway or redis.",
    ),
    cfg.StrOpt(
        "ovsdb_socket",
        default="/run/openvswitch/db.sock",
        help="Where Open vSwitch tells whether this host is an OVN gateway.",
    ),
    cfg.StrOpt(
        "state_dir",
        default="/var/lib/freqctl-agent",
        help="Holds the original limits, the spool and the power curve. The systemd unit may write "
        "only to the default.",
    ),
    cfg.StrOpt("sysfs_root", default="/sys", help="Stands for /sys, as in a container or a test."),
    cfg.StrOpt(
        "proc_root", default="/proc", help="Stands for /proc, where services and vCPUs are found."
    ),
]
