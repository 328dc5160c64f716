"""`freqctl-agent probe`."""

import contextlib
import importlib.util
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from freqctl_agent import config
from freqctl_agent.commands import journal_of, service_finder, sysfs_of
from freqctl_agent.cpufreq import checks
from freqctl_agent.cpufreq.counters import Counters, NoCounters
from freqctl_agent.cpufreq.journal import Saved
from freqctl_agent.cpufreq.limiter import without_caps
from freqctl_agent.cpufreq.policies import Policy, limit_path, read_policies
from freqctl_agent.energy import Survey, survey
from freqctl_agent.errors import ConfigError
from freqctl_agent.sysfs import Sysfs


def probe(file: Path | None, sysfs_root: Path | None) -> None:
    # The default file describes this host alone, and may be missing or for root's eyes only.
    has_config = file or (not sysfs_root and os.access(config.DEFAULT_PATH, os.R_OK))
    conf = config.load(file) if has_config else config.Config(config.DEFAULT_PATH)
    if sysfs_root and not sysfs_root.is_dir():
        raise ConfigError(f"--sysfs-root: {sysfs_root} is not a folder; give one like /sys")
    sysfs = Sysfs(sysfs_root) if sysfs_root else sysfs_of(conf)
    # The cap of an agent that runs is not the host's own limit.
    policies = without_caps(read_policies(sysfs), {} if sysfs_root else _saved(conf))
    found = describe_hardware(conf, sysfs, policies)
    if not sysfs_root:
        services, doubts = service_finder(conf)()
        found["warnings"] += _installation_faults(sysfs, policies) + doubts
        found["services"] = sorted(services)
    _print(found)


def describe_hardware(
    conf: config.Config, sysfs: Sysfs, policies: Sequence[Policy]
) -> dict[str, Any]:
    energy = survey(sysfs, conf["energy_source"], conf["acpi_meters"])
    warnings = checks.faults(sysfs, policies) + checks.remarks(sysfs, policies) + energy.faults
    if energy.meter and energy.meter.source == "rapl":
        warnings.append(
            "Energy comes from RAPL, which covers CPUs and memory only: the host draws more at "
            "the wall. For the whole host, load acpi_power_meter if the firmware has a meter."
        )
    try:
        with contextlib.closing(Counters(sysfs, conf["frequency_source"])) as counters:
            frequency: dict[str, object] = {"source": counters.source}
    except NoCounters as error:
        frequency = {"source": "request", "why": str(error)}
        warnings += [str(error)] if error.is_refused else []
    frequency["peak_khz"] = max((policy.peak_khz for policy in policies), default=None)
    return {
        "policies": [_describe(policy) for policy in policies],
        "energy_zones": _zones(sysfs, energy),
        "frequency": frequency,
        "warnings": warnings,
    }


def _saved(conf: config.Config) -> dict[str, Saved]:
    with contextlib.suppress(PermissionError):
        return journal_of(conf).load()
    return {}


def _installation_faults(sysfs: Sysfs, policies: Sequence[Policy]) -> list[str]:
    found = []
    if policies and not os.access(sysfs.root / limit_path(policies[0].name), os.W_OK):
        found.append(
            "This user may not write scaling_max_freq, so no cap would work. Run freqctl-agent as "
            "root, with /sys mounted read-write."
        )
    if importlib.util.find_spec("libvirt") is None:
        found.append(
            "libvirt-python is not installed, so no VM would be seen. Install it beside the "
            "agent, with pip."
        )
    return found


def _describe(policy: Policy) -> dict[str, object]:
    return {
        "name": policy.name,
        "cpus": policy.cpus,
        "driver": policy.driver,
        "min_khz": min(max(policy.hardware_min_khz, policy.floor_khz), policy.steps_khz[0]),
        "max_khz": policy.max_khz,
        "steps_khz": policy.steps_khz,
    }


def _zones(sysfs: Sysfs, energy: Survey) -> list[dict[str, object]]:
    uses_rapl = energy.meter is not None and energy.meter.source == "rapl"
    zones = [(zone.path, zone.name, zone.counted and uses_rapl) for zone in energy.zones]
    zones += [(path, "power_meter", path in energy.used_acpi_paths) for path in energy.acpi_paths]
    return [
        {"path": str(sysfs.root / path), "name": name, "counted": counted}
        for path, name, counted in zones
    ]


def _print(values: Mapping[str, object]) -> None:
    """JSON with one entry a line, since a host may have hundreds of policies of thirty steps."""

    def block(entries: object) -> str:
        if not isinstance(entries, list):
            return json.dumps(entries)
        lines = ",\n".join(f"    {json.dumps(entry)}" for entry in entries)
        return f"[\n{lines}\n  ]" if entries else "[]"

    print("{\n" + ",\n".join(f'  "{key}": {block(value)}' for key, value in values.items()))
    print("}")
