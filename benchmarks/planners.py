"""How long one round, and one placement answer, take on a large cloud.

    python benchmarks/planners.py [--hosts 10000]

Each planner meets four generated clouds of 10 VMs for each host, and 1,000 new VMs for each
10,000 hosts. Every round starts from a new planner, in a process of its own, and its plan is
checked against the placement rules. The exit code is 1 if a target is missed.
"""

import argparse
import math
import multiprocessing
import random
import resource
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from freqctl import plugins
from freqctl.model import VM, Group, Host, Limits, MeasuredCurve, Site, Snapshot, Usage
from freqctl.model.rules import violations
from freqctl.planners.rounds import placer_for, plan_round
from freqctl.scenario.generator import FLEETS

MOST_S = {"bcffs": 1, "leastcost": 2}
MOST_MB = 1000
MOST_ANSWER_MS = 10
NOW = datetime(2026, 1, 5, tzinfo=UTC)
CLOUDS = {
    "packed": "hosts filled in turn, then a tenth of the VMs gone",
    "spread": "VMs on random hosts, as a spreading scheduler leaves them",
    "measured": "as packed, with each host's own 16-step curve, groups and a real cloud's limits",
    "bursty": "as measured, with the CPUs overcommitted, each VM's usage history, and relief",
}


def make_cloud(kind: str, host_count: int) -> Snapshot:
    if kind == "bursty":
        return bursty(make_cloud("measured", host_count))
    rng = random.Random(0)
    sites = [make_site(rng, number) for number in range(6)]
    hosts = []
    for number in range(host_count):
        cores, ram_gb = rng.choice(FLEETS["modern"].host_sizes)
        host = Host(name=f"h{number}", site=rng.choice(sites).name, cores=cores, ram_gb=ram_gb)
        hosts.append(
            measured(rng, host) if kind == "measured" else replace(host, cores=cores * 1.25)
        )
    count = 10 * host_count
    vms = [
        make_vm(rng, number, kind)
        for number in range(count if kind == "spread" else count * 10 // 9)
    ]
    vms = rng.sample(housed(rng, vms, hosts, spread=kind == "spread"), count)
    vms += [make_vm(rng, -1 - number, kind) for number in range(host_count // 10)]
    real = Limits(migrations=20, cross_site=False, max_slowdown=0.05)
    limits = real if kind == "measured" else Limits()
    return Snapshot(time=NOW, sites=tuple(sites), hosts=tuple(hosts), vms=tuple(vms), limits=limits)


def bursty(snapshot: Snapshot) -> Snapshot:
    hosts = tuple(replace(host, cores=host.cores / 2, cpu_ratio=2.5) for host in snapshot.hosts)
    usage = {
        vm.id: Usage(work, work / 2, work / 10, work / 2, vm.cores, work)
        for vm in snapshot.vms
        for work in [vm.work_cores]
    }
    return replace(snapshot, hosts=hosts, usage=usage)


def make_site(rng: random.Random, number: int) -> Site:
    level = rng.uniform(0.03, 0.12)
    prices = [level * (1 + 0.4 * math.sin(hour * math.tau / 24 + number)) for hour in range(337)]
    return Site(name=f"s{number}", price_per_kwh=prices[-1], past_prices=tuple(prices[:-1]))


def measured(rng: random.Random, host: Host) -> Host:
    idle_w, peak_w = rng.uniform(80, 140), rng.uniform(350, 600)
    curve = MeasuredCurve((1500, 2200, 3000), (idle_w,) * 3, (peak_w / 2.4, peak_w / 1.7, peak_w))
    return replace(host, steps_mhz=tuple(range(1500, 3001, 100)), curve=curve, cpu_ratio=1.25)


def make_vm(rng: random.Random, number: int, kind: str) -> VM:
    cores, ram_gb = rng.choice(FLEETS["modern"].vm_sizes)
    grouped = kind == "measured" and number % 10 == 0
    return VM(
        id=f"v{number}",
        cores=cores,
        ram_gb=ram_gb,
        beta=min(1, rng.expovariate(1 / 0.123)),
        started=NOW - timedelta(hours=rng.uniform(0, 500)),
        group=Group(name=f"g{number % 30011}") if grouped else None,
    )


def housed(rng: random.Random, vms: list[VM], hosts: list[Host], spread: bool) -> list[VM]:
    free = [[host.offered_cores, host.offered_ram_gb] for host in hosts]
    placed, at = [], 0
    for vm in vms:
        at = rng.randrange(len(hosts)) if spread else at
        while free[at][0] < vm.cores or free[at][1] < vm.ram_gb:
            at = (at + 1) % len(hosts)
        free[at][0] -= vm.cores
        free[at][1] -= vm.ram_gb
        placed.append(replace(vm, host=hosts[at].name))
    return placed


def measure(name: str, kind: str, host_count: int) -> bool:
    snapshot = make_cloud(kind, host_count)
    planner = plugins.load(plugins.PLANNERS, name, "--planner")()
    began, began_cpu = time.perf_counter(), time.process_time()
    plan = plan_round(planner, snapshot)
    round_s, cpu_s = time.perf_counter() - began, time.process_time() - began_cpu
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    placer, names = placer_for(planner, snapshot), [host.name for host in snapshot.hosts]
    answers_ms = []
    for number, vm in enumerate([vm for vm in snapshot.vms if vm.host is None]):
        began = time.perf_counter()
        best = placer.rank(vm, among=names if number % 2 else None)
        placer.reserve(vm, best[0])
        answers_ms.append((time.perf_counter() - began) * 1000)
    answers_ms.sort()
    median_ms, p99_ms = (answers_ms[int(len(answers_ms) * share)] for share in (0.5, 0.99))

    sound = not violations(snapshot, plan) and len(plan.placements) == len(answers_ms)
    met = sound and round_s <= MOST_S[name] and peak_mb <= MOST_MB and p99_ms <= MOST_ANSWER_MS
    print(
        f"{name:10}{kind:9} round {round_s:5.2f} s ({cpu_s:.2f} s of CPU), {peak_mb:4.0f} MB, "
        f"{len(plan.migrations):5} moves; answer {median_ms:.2f} ms, 99% within {p99_ms:.2f} ms: "
        + ("met" if met else "MISSED" if sound else "UNSOUND PLAN"),
        flush=True,
    )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hosts", type=int, default=10_000)
    parser.add_argument("--planner", action="append", choices=MOST_S, help="default: both")
    args = parser.parse_args()
    for kind, description in CLOUDS.items():
        print(f"{kind}: {description}")
    seconds = " or ".join(f"{most_s} s ({name})" for name, most_s in MOST_S.items())
    print(
        f"Targets: a round in {seconds}, and {MOST_MB} MB; an answer in {MOST_ANSWER_MS} ms",
        flush=True,
    )
    runs = [(name, kind, args.hosts) for name in args.planner or MOST_S for kind in CLOUDS]
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        return 0 if all(pool.starmap(measure, runs, chunksize=1)) else 1


if __name__ == "__main__":
    sys.exit(main())
