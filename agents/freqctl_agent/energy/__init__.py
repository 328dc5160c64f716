"""Finds the host's meters and picks one. Two sources are never mixed: they measure other things."""

from collections.abc import Collection
from dataclasses import dataclass

from freqctl_agent.energy import acpi, rapl
from freqctl_agent.sysfs import Sysfs

# `joules(seconds)` is the energy since the last call, `seconds` ago. None is unknown, and never 0.
Meter = acpi.AcpiMeter | rapl.RaplMeter


@dataclass(frozen=True)
class Survey:
    zones: list[rapl.Zone]
    acpi_paths: list[str]
    used_acpi_paths: list[str]
    meter: Meter | None
    faults: list[str]


def survey(
    sysfs: Sysfs, wanted: str = "auto", acpi_meters: Collection[str] = (), packages: int = 0
) -> Survey:
    """`wanted` is rapl, acpi, or auto, which prefers the meter that sees the whole host.

    The host is known to have `packages` or more.
    """
    zones, paths = rapl.read_zones(sysfs), acpi.find_meters(sysfs)
    faults, acpi_meters = [], [name for name in acpi_meters if name]
    if wanted != "rapl" and (paths or acpi_meters):
        chosen, fault = _choose_acpi(sysfs, paths, acpi_meters)
        if fault is None:
            return Survey(zones, paths, chosen, acpi.AcpiMeter(sysfs, chosen), [])
        faults.append(fault)
    if wanted != "acpi":
        faults += _rapl_faults(sysfs, zones)
        if rapl.count_packages(zones) < max(packages, rapl.least_packages(sysfs, zones)):
            faults.append(
                "A CPU package has no RAPL zone, as when all its CPUs are offline. Energy is "
                "reported as missing until it returns."
            )
            return Survey(zones, paths, [], None, faults)
        if rapl.is_usable(zones):
            return Survey(zones, paths, [], rapl.RaplMeter(sysfs, zones), faults)
    modules = {"rapl": "intel_rapl_msr", "acpi": "acpi_power_meter"}
    faults.append(
        "No energy meter can be read, so energy is reported as missing and calibrate cannot run; "
        f"caps still work. Try modprobe {modules.get(wanted) or ' or '.join(modules.values())}."
    )
    return Survey(zones, paths, [], None, faults)


def _choose_acpi(
    sysfs: Sysfs, paths: list[str], wanted: Collection[str]
) -> tuple[list[str], str | None]:
    """The meters that add up to the host, and why they cannot be used."""
    named = {acpi.device_name(sysfs, path): path for path in paths}
    working = {name: path for name, path in named.items() if acpi.read_watts(sysfs, path)}
    if unknown := [name for name in wanted if name not in named]:
        return [], (
            f"acpi_meters names {unknown[0]}, and this host has {', '.join(named) or 'none'}. "
            "No ACPI power meter is used."
        )
    if broken := [named[name] for name in wanted or working or named if name not in working]:
        return [], (
            f"The ACPI power meter {sysfs.root / broken[0]} gives no possible value, and is not "
            "used. Turn power monitoring on in the firmware, and load acpi_ipmi."
        )
    if len(working) > 1 and not wanted:
        shown = ", ".join(f"{n} ({acpi.read_watts(sysfs, p):.0f} W)" for n, p in working.items())
        return [], (
            f"There are several ACPI power meters, and none is used: {shown}. Each may see the "
            "whole host or one power supply. Compare them with the BMC, and set acpi_meters."
        )
    chosen = [path for name, path in working.items() if name in (wanted or working)]
    for path in chosen:
        if (seconds := acpi.average_s(sysfs, path)) > acpi.LONGEST_AVERAGE_S:
            return [], (
                f"The ACPI power meter averages over {seconds:g} s, so it cannot follow loads and "
                f"caps, and is not used. Write 1000 to {sysfs.root / path}_interval if it lets you."
            )
    return chosen, None


def _rapl_faults(sysfs: Sysfs, zones: list[rapl.Zone]) -> list[str]:
    broken = [zone for zone in zones if zone.fault]
    if any(zone.fault == "Permission denied" for zone in broken):
        return ["Only root may read RAPL's energy_uj. Run freqctl-agent as root."]
    return [
        f"The RAPL zone {sysfs.root / zone.path} ({zone.name}) cannot be read: {zone.fault}. "
        "Check that the firmware leaves RAPL on."
        for zone in broken
    ]
