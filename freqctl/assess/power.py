"""Each host's power curve: from its own watts, from those of its like, as given, or estimated."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from freqctl.assess.domains import slow_grid
from freqctl.assess.history import History
from freqctl.assess.nodes import load_grid, whole_steps
from freqctl.assess.prometheus import Labels, Points, Query, Source, joined
from freqctl.model import Host, MeasuredCurve
from freqctl.model.curve_fit import fit_curve, predict
from freqctl.model.numbers import Floats

USUAL_MHZ = 2600  # for a host that does not tell; only its steps' ratios matter
ESTIMATED = "estimated for a current server of that size"
_SPEEDS = (0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
_WORK_EXPONENT = 1.5  # what work adds to the idle watts follows the clock by this power
_LEAST_READINGS = 8
_LEAST_SPAN = 0.05  # of busy shares, over which a host's own readings tell its slope
_PLAUSIBLE_W = (5, 20_000)
_LEAST_CORRELATION, _LEAST_LEAD = 0.7, 0.2  # over the next best host
_CPU_SHARE_AT_WALL = 0.9  # power supplies and regulators lose the rest


@dataclass(frozen=True)
class Meter:
    name: str
    queries: tuple[Query, ...]  # whose watts add up; the first must be there
    whole: bool = True  # the server's, and not only its CPUs' and RAM's


def _gauge(metric: str, **where: str) -> tuple[Query]:
    return (Query(metric, "avg_over_time", where),)


def _joules(metric: str, without: str, **where: str) -> Query:
    return Query(metric, "rate", where, "sum", tuple(without.split()))


_HWMON = "node_hwmon_power_average_watt"
_TOTAL_SENSORS = (
    "(?i)pwr.consumption|(sys|system|total|node|avg|platform)[ _]?(input[ _])?(power|pwr)"
    "|power.(meter|consumption)|system.level|pw.consumption"
)
_INPUT_SENSORS = "(?i)psu?.?[0-9].(input.?power|power.?in|input|pin)"
# The best first. Of several series for one host, such as a sled's and its chassis', the largest.
METERS = (
    Meter("IPMI", _gauge("ipmi_dcmi_power_consumption_watts")),
    Meter("Redfish", _gauge("idrac_power_control_consumed_watts")),
    Meter("Redfish", _gauge("redfish_chassis_power_average_consumed_watts")),
    Meter("ACPI", _gauge(_HWMON)),
    Meter("IPMI", _gauge("ipmi_power_watts", name=_TOTAL_SENSORS)),
    Meter(
        "IPMI",
        (
            Query(
                "ipmi_power_watts", "avg_over_time", {"name": _INPUT_SENSORS}, "sum", ("id", "name")
            ),
        ),
    ),
    Meter("Kepler", _gauge("kepler_platform_watts")),
    Meter("Kepler", (_joules("kepler_node_platform_joules_total", "mode package"),)),
    Meter(
        "RAPL",
        tuple(_joules(f"node_rapl_{x}_joules_total", "index path") for x in ("package", "dram")),
        whole=False,
    ),
    Meter(
        "RAPL",
        (_joules("node_rapl_joules_total", "index path rapl_zone", rapl_zone="package.*|dram"),),
        whole=False,
    ),
    Meter(
        "Kepler",
        (_joules("kepler_node_cpu_joules_total", "zone path", zone="package.*|dram"),),
        whole=False,
    ),
    Meter(
        "Kepler",
        (
            Query(
                "kepler_node_cpu_watts",
                "avg_over_time",
                {"zone": "package.*|dram"},
                "sum",
                ("zone", "path"),
            ),
        ),
        whole=False,
    ),
    Meter(
        "Kepler",
        tuple(
            _joules(f"kepler_node_{x}_joules_total", "mode package") for x in ("package", "dram")
        ),
        whole=False,
    ),
)


@dataclass(frozen=True)
class Readings:
    meter: Meter
    watts: Floats  # on the `load_grid`
    matched_by_load: bool = False


@dataclass(frozen=True)
class Curve:
    """At full speed, and where it came from."""

    curve: MeasuredCurve
    origin: str  # completes "12 hosts: …"
    doubt: float  # how far its watts may be off, as a share


def estimate(host: Host) -> tuple[float, float]:
    """Idle and peak watts at the wall, for a current server of this size."""
    idle_w = 80 + 0.5 * host.cores + 0.08 * host.ram_gb
    return round(idle_w), round(idle_w + 60 + 1.2 * host.cores)


def read_watts(
    source: Source, history: History, busy: Mapping[str, Floats], missing: list[str]
) -> tuple[dict[str, Readings], list[Floats]]:
    """Each host's watts, and those of servers that match no host.

    `busy` is each hypervisor's busy share, on the `load_grid`.
    """
    found: dict[str, Readings] = {}
    unmatched: list[Floats] = []
    for meter in METERS:
        if len(found) == len(busy):
            break
        targets = _targets(source, history, meter)
        named = _by_name(source, history, busy, {key: x for key, (x, _) in targets.items()})
        others = {key: watts for key, (_, watts) in targets.items() if key not in named}
        taken = {*found, *named.values()}
        free = {host: busy[host] for host in busy if host not in taken}
        by_load = dict(_by_load(others, free))
        for key, host in (named | by_load).items():
            if host in busy and np.isfinite(targets[key][1] + busy[host]).sum() >= _LEAST_READINGS:
                found.setdefault(host, Readings(meter, targets[key][1], key in by_load))
        if (strays := sorted(others.keys() - by_load.keys())) and len(free) > len(by_load):
            missing.append(
                f"{meter.name} has watts for {len(strays)} addresses that match no host, such as "
                f"{strays[0][1]}. --host-map can name their hosts."
            )
            unmatched = unmatched or [others[key] for key in strays if meter.whole]
    return found, unmatched


def curves(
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
                idle_w, peak_w = np.multiply(estimate(host), scales).round().tolist()
                line = MeasuredCurve((USUAL_MHZ,), (idle_w,), (max(idle_w, peak_w),))
                origin = "scaled to the mean watts of the meters that match no host"
                found[host.name] = Curve(line, origin, 0.2)
            else:
                idle_w, peak_w = given_w or estimate(host)
                origin = "as given" if given_w else ESTIMATED
                line = MeasuredCurve((USUAL_MHZ,), (idle_w,), (peak_w,))
                found[host.name] = Curve(line, origin, 0.1 if given_w else 0.35)
    return found


def with_steps(host: Host, curve: MeasuredCurve, min_mhz: float, max_mhz: float) -> Host:
    """History shows no host under a cap, so what one would save is what is usual for servers."""
    top = round(max_mhz) if 500 < max_mhz < 10_000 else USUAL_MHZ
    speeds = [speed for speed in _SPEEDS if speed * top >= min_mhz or speed == 1]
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
    curve = fit_curve(USUAL_MHZ, load, watts).curve
    idle_w, peak_w = np.mean([estimate(host) for host in hosts], axis=0).tolist()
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
        if not each.meter.whole:
            # The rest of the server is what the CPUs leave of the idle power that is expected.
            cpus = fit_curve(USUAL_MHZ, busy[host.name], each.watts / _CPU_SHARE_AT_WALL).curve
            idle_w = (given_w or estimate(host))[0]
            rest_w = max(idle_w - cpus.idle_w[0], 0.0 if given_w else 0.3 * idle_w)
            watts[host.name] = each.watts / _CPU_SHARE_AT_WALL + rest_w
    pooled = None
    for name, own_w in watts.items():
        fit, each = fit_curve(USUAL_MHZ, busy[name], own_w), readings[name]
        curve = fit.curve
        if fit.most_busy - fit.least_busy < _LEAST_SPAN and len(watts) > 1:
            all_busy, all_w = (np.concatenate([x[host] for host in watts]) for x in (busy, watts))
            pooled = pooled or fit_curve(USUAL_MHZ, all_busy, all_w).curve
            mhz = np.full(len(own_w), float(USUAL_MHZ))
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
        if not each.meter.whole:
            origin += (
                f", which are the CPUs’ only; the rest is {'given' if given_w else 'estimated'}"
            )
        yield name, Curve(curve, origin, min(0.35, fit.error + (0.05 if each.meter.whole else 0.2)))


def _targets(
    source: Source, history: History, meter: Meter
) -> dict[tuple[str, str], tuple[Labels, Floats]]:
    """The labels and the watts of each thing that `meter` measures."""
    grid, found = load_grid(history.grid), dict[tuple[str, str], tuple[Labels, Floats]]()
    for number, query in enumerate(meter.queries):
        series: dict[tuple[str, str], list[Points]] = defaultdict(list)
        for each in _measured(source, history, query) if found or not number else ():
            series[history.machines.target(each.labels)].append(each)
        for key, parts in series.items():
            watts = joined(parts).on(grid)
            watts = whole_steps(watts) if query.function == "rate" else watts
            if not number:
                watts[(watts < _PLAUSIBLE_W[0]) | (watts > _PLAUSIBLE_W[1])] = np.nan
                found[key] = parts[0].labels, watts
            elif key in found:
                found[key] = found[key][0], found[key][1] + watts
    return found


def _measured(source: Source, history: History, query: Query) -> list[Points]:
    """Without what Kepler only guesses, and without hwmon's sensors of disks and GPUs."""
    series = source.read(query, load_grid(history.grid))
    if series and query.metric == _HWMON:
        names = Query("node_hwmon_chip_names", "last_over_time", {"chip_name": ".*power_meter"})
        chips = {each.labels.get("chip") for each in source.read(names, slow_grid(history.grid))}
        return [each for each in series if each.labels.get("chip") in chips]
    guessed = ("trained_power_model", "estimator")
    return [each for each in series if each.labels.get("source") not in guessed]


def _by_name(
    source: Source,
    history: History,
    hosts: Mapping[str, object],
    targets: Mapping[tuple[str, str], Labels],
) -> dict[tuple[str, str], str]:
    """The machine of each target that a name or a serial number gives away."""
    if not targets:
        return {}
    machines, known = history.machines, {*hosts, *history.nodes}
    guesses = {key: machines.guesses(labels) for key, labels in targets.items()}
    serials = {node.serial: name for name, node in history.nodes.items() if node.serial}
    for metric in ("idrac_system_machine_info", "redfish_chassis_model_info") if serials else ():
        for each in source.read(Query(metric, "last_over_time"), slow_grid(history.grid)):
            numbers = (each.labels.get(label) for label in ("serial", "sku", "serial_number"))
            named = [serials[number] for number in numbers if number in serials]
            guesses.get(machines.target(each.labels), []).extend(named)
    # A name that many targets give is that of the machine which scrapes them.
    claims = Counter(name for names in guesses.values() for name in set(names))
    return {
        key: sure[0]
        for key, names in guesses.items()
        if (sure := [name for name in names if name in known and claims[name] <= 2])
    }


def _by_load(
    watts: Mapping[tuple[str, str], Floats], busy: Mapping[str, Floats]
) -> Iterator[tuple[tuple[str, str], str]]:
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
