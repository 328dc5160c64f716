"""Each host's power curve: from its own watts, from those of its like, as given, or estimated."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import mean

import numpy as np

from freqctl.assess.findings import Findings, counted, span
from freqctl.assess.history import History
from freqctl.assess.node_exporter import Node
from freqctl.assess.prometheus import Labels, Points, Query, joined, last_values, whole_steps
from freqctl.model import Host, MeasuredCurve
from freqctl.model.curve_fit import fit_curve, predict
from freqctl.model.numbers import Floats

Target = tuple[str, str]  # a thing that a meter measures, as `Machines.target` names it

_USUAL_MHZ = 2600  # for a host that does not tell; only its steps' ratios matter
_ESTIMATED = "estimated for a current server of that size"
_SPEEDS = (0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
_WORK_EXPONENT = 1.5  # what work adds to the idle watts follows the clock by this power
_LEAST_READINGS = 8
_LEAST_SPAN = 0.05  # of busy shares, over which a host's own readings tell its slope
_PLAUSIBLE_W = (5, 20_000)
_LEAST_CORRELATION, _LEAST_LEAD = 0.7, 0.2  # over the next best host
_CPU_SHARE_AT_WALL = 0.9  # power supplies and regulators lose the rest


@dataclass(frozen=True)
class Meter:
    """One way in which an exporter tells watts, or joules if its metrics count those."""

    name: str
    metrics: tuple[str, ...]  # these add up; the first must be there
    sum_over: tuple[str, ...] = ()  # and so do series that differ only in these labels
    where: Labels = field(default_factory=dict)


_HWMON = "node_hwmon_power_average_watt"
_TOTAL_SENSORS = (
    "(?i)pwr.consumption|(sys|system|total|node|avg|platform)[ _]?(input[ _])?(power|pwr)"
    "|power.(meter|consumption)|system.level|pw.consumption"
)
_INPUT_SENSORS = "(?i)psu?.?[0-9].(input.?power|power.?in|input|pin)"
_ZONES = "package.*|dram"
_RAPL = ("node_rapl_package_joules_total", "node_rapl_dram_joules_total")
_OLD_KEPLER = ("kepler_node_package_joules_total", "kepler_node_dram_joules_total")
# The best first. Of several series for one host, such as a sled's and its chassis', the largest.
_SERVER_METERS = (
    Meter("IPMI", ("ipmi_dcmi_power_consumption_watts",)),
    Meter("Redfish", ("idrac_power_control_consumed_watts",)),
    Meter("Redfish", ("redfish_chassis_power_average_consumed_watts",)),
    Meter("ACPI", (_HWMON,)),
    Meter("IPMI", ("ipmi_power_watts",), where={"name": _TOTAL_SENSORS}),
    Meter("IPMI", ("ipmi_power_watts",), ("id", "name"), {"name": _INPUT_SENSORS}),
    Meter("Kepler", ("kepler_platform_watts",)),
    Meter("Kepler", ("kepler_node_platform_joules_total",), ("mode", "package")),
)
# These have only the CPUs and the RAM.
_CPU_METERS = (
    Meter("RAPL", _RAPL, ("index", "path")),
    Meter(
        "RAPL", ("node_rapl_joules_total",), ("index", "path", "rapl_zone"), {"rapl_zone": _ZONES}
    ),
    Meter("Kepler", ("kepler_node_cpu_joules_total",), ("zone", "path"), {"zone": _ZONES}),
    Meter("Kepler", ("kepler_node_cpu_watts",), ("zone", "path"), {"zone": _ZONES}),
    Meter("Kepler", _OLD_KEPLER, ("mode", "package")),
)


@dataclass(frozen=True)
class Readings:
    meter: Meter
    watts: Floats  # on `Grid.for_loads`
    matched_by_load: bool


@dataclass(frozen=True)
class Curve:
    """A host's curve at full speed, and where it came from."""

    curve: MeasuredCurve
    origin: str  # completes "12 hosts: …"
    doubt: float  # how far its watts may be off, as a share


def with_curves(
    hosts: Mapping[str, Host],
    history: History,
    busy: Mapping[str, Floats],
    given_w: tuple[float, float] | None,
) -> dict[str, Host]:
    """`busy` is each host's busy share on `Grid.for_loads`, and `given_w` idle and peak watts."""
    readings, unmatched = _read_watts(history, busy)
    curves = _curves(list(hosts.values()), busy, readings, unmatched, given_w)
    _tell_of_power(curves, busy, readings, history.findings)
    return {x: _with_steps(host, curves[x].curve, history.node(x)) for x, host in hosts.items()}


def _estimate(host: Host) -> tuple[float, float]:
    """Idle and peak watts at the wall, for a current server of this size."""
    idle_w = 80 + 0.5 * host.cores + 0.08 * host.ram_gb
    return round(idle_w), round(idle_w + 60 + 1.2 * host.cores)


def _read_watts(
    history: History, busy: Mapping[str, Floats]
) -> tuple[dict[str, Readings], list[Floats]]:
    """Each host's watts, and those of servers that match no host."""
    found: dict[str, Readings] = {}
    unmatched: list[Floats] = []
    for meter in (*_SERVER_METERS, *_CPU_METERS):
        if len(found) == len(busy):
            break
        targets = _targets(history, meter)
        named = _by_name(history, busy, {key: x for key, (x, _) in targets.items()})
        others = {key: watts for key, (_, watts) in targets.items() if key not in named}
        taken = {*found, *named.values()}
        free = {host: busy[host] for host in busy if host not in taken}
        by_load = dict(_by_load(others, free))
        for key, host in (named | by_load).items():
            if host in busy and np.isfinite(targets[key][1] + busy[host]).sum() >= _LEAST_READINGS:
                found.setdefault(host, Readings(meter, targets[key][1], key in by_load))
        if (strays := sorted(others.keys() - by_load.keys())) and len(free) > len(by_load):
            history.findings.missing.append(
                f"{meter.name} has watts for {len(strays)} addresses that match no host, such as "
                f"{strays[0][1]}. --host-map can name their hosts."
            )
            unmatched = unmatched or [others[key] for key in strays if meter in _SERVER_METERS]
    return found, unmatched


def _curves(
    hosts: Sequence[Host],
    busy: Mapping[str, Floats],
    readings: Mapping[str, Readings],
    unmatched: Sequence[Floats],
    given_w: tuple[float, float] | None,
) -> dict[str, Curve]:
    unmetered = [host for host in hosts if host.name not in readings]
    scales = None if given_w else _scales(unmetered, busy, unmatched)
    alike: dict[tuple[float, int], list[Host]] = defaultdict(list)
    for host in hosts:
        alike[host.cores, round(np.log2(host.ram_gb))].append(host)
    found = {}
    for group in alike.values():
        metered = [host for host in group if host.name in readings]
        fitted = dict(_fitted(metered, busy, readings, given_w))
        for host in group:
            if host.name in fitted:
                found[host.name] = fitted[host.name]
            elif fitted:
                by_idle = sorted(fitted.values(), key=lambda each: each.curve.idle_w)
                usual = by_idle[len(by_idle) // 2]
                origin = "the curve of a metered host of the same size"
                found[host.name] = Curve(usual.curve, origin, usual.doubt + 0.05)
            elif scales:
                idle_w, peak_w = np.multiply(_estimate(host), scales).round().tolist()
                line = MeasuredCurve((_USUAL_MHZ,), (idle_w,), (max(idle_w, peak_w),))
                origin = "scaled to the mean watts of the meters that match no host"
                found[host.name] = Curve(line, origin, 0.2)
            else:
                idle_w, peak_w = given_w or _estimate(host)
                origin = "as given" if given_w else _ESTIMATED
                line = MeasuredCurve((_USUAL_MHZ,), (idle_w,), (peak_w,))
                found[host.name] = Curve(line, origin, 0.1 if given_w else 0.35)
    return found


def _with_steps(host: Host, curve: MeasuredCurve, node: Node) -> Host:
    """History shows no host under a cap, so what one would save is what is usual for servers."""
    top = round(node.max_mhz) if 500 < node.max_mhz < 10_000 else _USUAL_MHZ
    speeds = [speed for speed in _SPEEDS if speed * top >= node.min_mhz or speed == 1]
    idle_w, added_w = curve.idle_w[-1], curve.peak_w[-1] - curve.idle_w[-1]
    steps = tuple(round(speed * top) for speed in speeds)
    stepped = replace(
        curve,
        mhz=tuple(map(float, steps)),
        idle_w=(idle_w,) * len(steps),
        peak_w=tuple(round(idle_w + added_w * speed**_WORK_EXPONENT, 2) for speed in speeds),
    )
    return replace(host, curve=stepped, steps_mhz=steps)


def _scales(
    hosts: Sequence[Host], busy: Mapping[str, Floats], unmatched: Sequence[Floats]
) -> tuple[float, float] | None:
    """How far the estimates at idle and peak are off, if these meters seem to be these hosts'."""
    if not (hosts and 0.75 <= len(unmatched) / len(hosts) <= 1.5):
        return None
    load = np.ma.masked_invalid([busy[host.name] for host in hosts]).mean(axis=0).filled(np.nan)
    watts = np.ma.masked_invalid(unmatched).mean(axis=0).filled(np.nan)
    if np.isfinite(load + watts).sum() < _LEAST_READINGS:
        return None
    curve = fit_curve(_USUAL_MHZ, load, watts).curve
    idle_w, peak_w = np.mean([_estimate(host) for host in hosts], axis=0).tolist()
    return curve.idle_w[0] / idle_w, curve.peak_w[0] / peak_w


def _fitted(
    hosts: Sequence[Host],
    busy: Mapping[str, Floats],
    readings: Mapping[str, Readings],
    given_w: tuple[float, float] | None,
) -> Iterator[tuple[str, Curve]]:
    """Hosts of one size. One that was always equally busy borrows the slope of them all."""
    watts = {}
    for host in hosts:
        each = readings[host.name]
        watts[host.name] = each.watts
        if each.meter in _CPU_METERS:
            # The rest of the server is what the CPUs leave of the idle power that is expected.
            cpus = fit_curve(_USUAL_MHZ, busy[host.name], each.watts / _CPU_SHARE_AT_WALL).curve
            idle_w = (given_w or _estimate(host))[0]
            rest_w = max(idle_w - cpus.idle_w[0], 0.0 if given_w else 0.3 * idle_w)
            watts[host.name] = each.watts / _CPU_SHARE_AT_WALL + rest_w
    pooled = None
    for name, own_w in watts.items():
        fit, each = fit_curve(_USUAL_MHZ, busy[name], own_w), readings[name]
        curve = fit.curve
        if fit.most_busy - fit.least_busy < _LEAST_SPAN and len(watts) > 1:
            all_busy, all_w = (np.concatenate([x[host] for host in watts]) for x in (busy, watts))
            pooled = pooled or fit_curve(_USUAL_MHZ, all_busy, all_w).curve
            mhz = np.full(len(own_w), float(_USUAL_MHZ))
            scale = float(np.nanmedian(own_w / predict(pooled, mhz, busy[name].clip(0, 1))))
            curve = replace(
                pooled,
                idle_w=(round(pooled.idle_w[0] * scale, 2),),
                peak_w=(round(pooled.peak_w[0] * scale, 2),),
                empty_w=pooled.empty_w and round(pooled.empty_w * scale, 2),
            )
        origin = f"fitted to their watts from {each.meter.name}"
        if each.matched_by_load:
            origin += ", each matched to the host whose load it follows"
        if each.meter in _CPU_METERS:
            origin += (
                f", which are the CPUs’ only; the rest is {'given' if given_w else 'estimated'}"
            )
        doubt = fit.error + (0.2 if each.meter in _CPU_METERS else 0.05)
        yield name, Curve(curve, origin, min(0.35, doubt))


def _targets(history: History, meter: Meter) -> dict[Target, tuple[Labels, Floats]]:
    """The labels and the watts of each thing that `meter` measures."""
    found: dict[Target, tuple[Labels, Floats]] = {}
    for number, metric in enumerate(meter.metrics):
        is_counter = metric.endswith("_joules_total")
        query = Query(
            metric, "rate" if is_counter else "avg_over_time", meter.where, "sum", meter.sum_over
        )
        series: dict[Target, list[Points]] = defaultdict(list)
        for each in _measured(history, query) if found or not number else ():
            series[history.machines.target(each.labels)].append(each)
        for key, parts in series.items():
            watts = joined(parts).on(history.grid.for_loads)
            watts = whole_steps(watts) if is_counter else watts
            if not number:
                watts[(watts < _PLAUSIBLE_W[0]) | (watts > _PLAUSIBLE_W[1])] = np.nan
                found[key] = parts[0].labels, watts
            elif key in found:
                found[key] = found[key][0], found[key][1] + watts
    return found


def _measured(history: History, query: Query) -> list[Points]:
    """Without what Kepler only guesses, and without hwmon's sensors of disks and GPUs."""
    series = history.source.read(query, history.grid.for_loads)
    if series and query.metric == _HWMON:
        names = Query("node_hwmon_chip_names", where={"chip_name": ".*power_meter"})
        chips = {x.get("chip") for x, _ in last_values(history.source, names, history.grid)}
        return [each for each in series if each.labels.get("chip") in chips]
    guessed = ("trained_power_model", "estimator")
    return [each for each in series if each.labels.get("source") not in guessed]


def _by_name(
    history: History, hosts: Iterable[str], targets: Mapping[Target, Labels]
) -> dict[Target, str]:
    """The machine of each target that a name or a serial number gives away."""
    if not targets:
        return {}
    machines, known = history.machines, {*hosts, *history.nodes}
    guesses = {key: machines.guesses(labels) for key, labels in targets.items()}
    serials = {node.serial: name for name, node in history.nodes.items() if node.serial}
    for metric in ("idrac_system_machine_info", "redfish_chassis_model_info") if serials else ():
        for labels, _ in last_values(history.source, Query(metric), history.grid):
            numbers = (labels.get(label) for label in ("serial", "sku", "serial_number"))
            named = [serials[number] for number in numbers if number in serials]
            guesses.get(machines.target(labels), []).extend(named)
    # A name that many targets give is that of the machine which scrapes them.
    claims = Counter(name for names in guesses.values() for name in set(names))
    return {
        key: sure[0]
        for key, names in guesses.items()
        if (sure := [name for name in names if name in known and claims[name] <= 2])
    }


def _by_load(
    watts: Mapping[Target, Floats], busy: Mapping[str, Floats]
) -> Iterator[tuple[Target, str]]:
    """Pairs in which the watts rise and fall with one host's load, and with no other's."""
    if not (watts and busy):
        return

    def swings(rows: Sequence[Floats]) -> Floats:
        # From step to step, since all hosts share the day's slow rise and fall.
        changes = np.nan_to_num(np.diff(rows, axis=1))
        return np.asarray(changes / np.linalg.norm(changes, axis=1, keepdims=True).clip(1e-9))

    keys, hosts = list(watts), list(busy)
    scores = swings(list(watts.values())) @ swings(list(busy.values())).T
    for row, column in enumerate(scores.argmax(axis=1).tolist()):
        rivals = np.r_[np.delete(scores[row], column), np.delete(scores[:, column], row), 0]
        is_long = np.isfinite(watts[keys[row]]).sum() >= 5 * _LEAST_READINGS
        if is_long and scores[row, column] >= max(_LEAST_CORRELATION, rivals.max() + _LEAST_LEAD):
            yield keys[row], hosts[column]


def _tell_of_power(
    curves: Mapping[str, Curve],
    busy: Mapping[str, Floats],
    readings: Mapping[str, Readings],
    findings: Findings,
) -> None:
    by_origin = defaultdict(list)
    for each in curves.values():
        by_origin[each.origin].append(each.curve)
    sentences = [
        f"{counted(len(found), 'host')}: {span([x.idle_w[0] for x in found])} W idle and "
        f"{span([x.peak_w[0] for x in found])} W at full load, {origin}."
        for origin, found in sorted(by_origin.items(), key=lambda pair: -len(pair[1]))
    ]
    findings.assumed["Power"] = " ".join(sentences)
    findings.power_doubt = mean(each.doubt for each in curves.values())
    if (estimated := len(by_origin.get(_ESTIMATED, ()))) > len(curves) / 5:
        findings.rough.append(
            f"No watts were found for {counted(estimated, 'host')}, so their power is "
            f"{_ESTIMATED}. Give --idle-w and --peak-w."
        )
    read_w = curve_w = 0.0
    for name, read in readings.items():
        if read.meter in _SERVER_METERS:
            both = np.isfinite(read.watts + busy[name])
            mhz, load = np.full(both.sum(), float(_USUAL_MHZ)), busy[name][both].clip(0, 1)
            read_w += float(read.watts[both].mean())
            curve_w += float(predict(curves[name].curve, mhz, load).mean())
    findings.metered_kw = (read_w / 1000, curve_w / 1000) if read_w else None
