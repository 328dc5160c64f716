"""Which planner runs, and its options."""

from typing import Any

from oslo_config import cfg

GROUP = cfg.OptGroup("planner", help="The planner; docs/planners.md compares them.")
OPTS = [
    cfg.StrOpt(
        "name",
        default="bcffs",
        help="bfd, bcf, bcffs, leastcost, or a planner that another package has installed.",
    ),
    cfg.FloatOpt(
        "bfd_threshold",
        default=0.25,
        min=0,
        max=1,
        help="bfd empties hosts whose utilisation is under this.",
    ),
    cfg.FloatOpt(
        "bcf_threshold",
        default=0.5,
        min=0,
        max=1,
        help="bcf and bcffs empty hosts whose utilisation is under this.",
    ),
    cfg.StrOpt(
        "shortcut",
        default="none",
        choices=[
            ("none", "examine every host all the same"),
            ("dominated", "skip hosts with higher β, lower price and lower temperature"),
            ("stop", "skip all hosts with higher β"),
        ],
        help="What bcffs does after a host on which not even the first step down pays.",
    ),
    cfg.FloatOpt(
        "min_stay_h",
        default=1.0,
        min=0,
        max=168,
        help="leastcost leaves a VM in place for this many hours after a migration. For twice as "
        "long, it does not send the VM back to the host or the site that it left.",
    ),
    cfg.FloatOpt(
        "lifetime_h",
        default=48.0,
        min=1,
        max=168,
        help="How many more hours leastcost expects a VM to run. It takes the mean age of the "
        "running VMs instead when that is higher.",
    ),
    cfg.FloatOpt(
        "min_saving",
        default=0.02,
        min=0,
        help="What a migration must gain for leastcost beyond its own cost, as a share of what "
        "the cloud's mean VM costs to run: 0.02 is 2%.",
    ),
    cfg.DictOpt(
        "options",
        default={},
        help="Keyword options for a planner from another package, as key:value,key:value. "
        "It gets the values as strings.",
    ),
]


def options(conf: cfg.ConfigOpts, name: str) -> dict[str, Any]:
    """The keyword options with which to build the planner `name`."""
    planner = conf.planner
    built_in: dict[str, dict[str, Any]] = {
        "bfd": {"threshold": planner.bfd_threshold},
        "bcf": {"threshold": planner.bcf_threshold},
        "bcffs": {"threshold": planner.bcf_threshold, "shortcut": planner.shortcut},
        "leastcost": {key: planner[key] for key in ("min_stay_h", "lifetime_h", "min_saving")},
    }
    return built_in.get(name, dict(planner.options))
