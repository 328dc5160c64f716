"""Whether the measured saving's interval holds the truth, over many seeded weeks of 50 hosts.

    python benchmarks/savings.py [--seeds 100] [--profile private] [--days 7] [--noise 0.05]

The product draws each trial, predicts, adds up, estimates, and stops caps. The tenants, the hosts'
hidden curves and the meters' noise are the fake cloud's. Arrays in steps of five minutes stand in
for the rest: the store, the scheduler (most free cores), the planner (the lowest step that the
busiest VM allows), and the agent (which lifts a cap while a VM is too busy for it, or VMs queue).
"""

import argparse
import heapq
import random
import sys
import time
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from freqctl.clock import HOUR_MS
from freqctl.db.ledger.trials import Measure, Standing
from freqctl.demo import generated
from freqctl.demo.hardware import OWN_CORES
from freqctl.ledger import trials
from freqctl.model import CubicCurve, Tariff
from freqctl.model.curve_fit import predict
from freqctl.model.power import asleep
from freqctl.model.pricing import demand_from_beta, slowdown
from freqctl.model.snapshot import JOULES_PER_KWH, PAPER_STEPS_MHZ
from freqctl.protocol import MAX_CPU_WAIT

START = datetime(2026, 1, 5, tzinfo=UTC)
STEP_S, STEPS_A_TRIAL, SHARE = 300, 3, 0.1
MHZ = np.array(PAPER_STEPS_MHZ, float)
SPEED, FULL = MHZ / MHZ[-1], len(MHZ) - 1
# Each case: whether a cap lowers the energy of like work, and whether it costs a discount.
CASES = {
    "caps save": (True, False),
    "caps save nothing": (False, False),
    "caps lose": (False, True),
}


def tenants(hosts, steps, seed, args):
    """By host and step: the vCPUs, the RAM, the highest β, and the cores wanted at each speed."""
    vcpus, ram_gb, top_beta = np.zeros((3, len(hosts), steps))
    wanted = np.zeros((len(hosts), steps, len(MHZ)))
    free, ends = np.array([host.offered_cores for host in hosts], float), []
    numbers = {host.name: number for number, host in enumerate(hosts)}
    profile = generated.PROFILES[args.profile]

    def step_of(moment):
        return steps if moment is None else int((moment - START).total_seconds() // STEP_S)

    for life in generated.Demand(hosts, 0.55, args.lifetime_s, seed, profile).lives(START):
        vm, first, last = life.vm, step_of(life.start), step_of(life.end)
        if first >= steps:
            break
        while ends and ends[0][0] <= first:
            _, host, cores = heapq.heappop(ends)
            free[host] += cores
        host = numbers[vm.host] if vm.host else free.argmax()
        free[host] -= vm.cores
        heapq.heappush(ends, (last, host, vm.cores))
        vcpus[host, first:last] += vm.cores
        ram_gb[host, first:last] += vm.ram_gb
        loads = [(first, vm.beta), *((step_of(at), beta) for at, beta in life.loads), (last, 0)]
        for (since, beta), (until, _) in pairwise(loads):
            wanted[host, since:until] += vm.cores * demand_from_beta(beta, SPEED)
            top_beta[host, since:until] = np.maximum(top_beta[host, since:until], beta)
    own_cores = np.array([OWN_CORES + host.own_cores for host in hosts])
    return vcpus, ram_gb, top_beta, wanted + own_cores[:, None, None] / SPEED


class Week:
    """What each host's every quarter of an hour comes to, if it is capped and if it is held out."""

    def __init__(self, seed, args):
        profile, steps = generated.PROFILES[args.profile], args.days * 86_400 // STEP_S
        hosts = generated.hosts(["site"], args.hosts, PAPER_STEPS_MHZ, CubicCurve(), profile)
        if profile is generated.PRIVATE:
            hosts, _ = generated.as_private_cloud(hosts)
        self.hosts = hosts = generated.with_server_curves(hosts, seed)
        self.vcpus, ram_gb, top_beta, self.wanted = tenants(hosts, steps, seed, args)
        self.cores = np.array([[host.cores] for host in hosts], float)
        offered = np.array([[host.offered_cores, host.offered_ram_gb] for host in hosts])
        self.allocated = (self.vcpus / offered[:, :1] + ram_gb / offered[:, 1:]) / 2

        allowed = slowdown(top_beta[..., None], MHZ, MHZ[-1]) <= args.max_slowdown
        allowed &= self.wanted * (1 - MAX_CPU_WAIT) <= self.cores[..., None]
        allowed[..., FULL] = True
        before = np.maximum(0, np.arange(0, steps, STEPS_A_TRIAL) - 1)
        planned = np.where(self.vcpus > 0, allowed.argmax(axis=2), FULL)[:, before]
        self.is_trial = planned < FULL
        planned = planned.repeat(STEPS_A_TRIAL, axis=1)
        holds = np.take_along_axis(allowed, planned[..., None], 2)[..., 0]
        self.capped_step = np.where(holds, planned, FULL)
        self.lifted_share = 1 - holds[planned < FULL].mean()

        chance = np.random.default_rng(seed)
        day = np.sin(np.arange(steps) * STEP_S / 86_400 * 2 * np.pi)
        self.price = 0.2 * (1 + 0.4 * day) * chance.lognormal(0, 0.3, steps // 12).repeat(12)
        # The fake cloud's meter noise, and fans that follow the day's warmth, of which it has none.
        noise = chance.normal(0, args.noise * (30 / STEP_S) ** 0.5, self.vcpus.shape)
        self.distortion = 1 + noise + 0.02 * day

    def outcomes(self, step, caps_save, has_discount):
        """The trials at these frequencies, and the joules that they truly save on the same work."""
        wanted = np.take_along_axis(self.wanted, step[..., None], 2)[..., 0]
        busy = np.minimum(wanted, self.cores) / self.cores
        work = busy * SPEED[step]  # as the agent reports it; under a cap, less gets done

        def watts(mhz, load):
            return np.array([predict(h.curve, mhz[n], load[n]) for n, h in enumerate(self.hosts)])

        full_w = watts(np.full(step.shape, MHZ[-1]), work)
        true_w = watts(MHZ[step], busy) if caps_save else full_w
        lost_per_h = Tariff().loss_per_h(self.wanted[..., FULL], 1.0, MHZ[step], MHZ[-1])
        rates = {
            "seconds": 1.0,
            "it_joules": true_w * self.distortion,
            "work_s": work,
            "allocated_s": self.allocated,
            "asleep_s": asleep(work),
            "capped_s": step < FULL,
            "cut_s": 1 - SPEED[step],
            "vcpu_s": self.vcpus,
            "wait_s": wanted - busy * self.cores * (1 - busy**3),  # a queue before it is full
            "discount": has_discount * lost_per_h / 3600,
            "joules_per_w": 1.0,
            "cost_per_w": self.price / JOULES_PER_KWH,
        }

        def by_trial(rate):
            rate = np.broadcast_to(rate, step.shape).reshape(*self.is_trial.shape, STEPS_A_TRIAL)
            return rate.sum(axis=2) * STEP_S

        table = np.zeros(self.is_trial.shape, trials.COLUMNS)
        table["host"] = np.arange(len(table))[:, None]
        table["quarter_ms"] = np.arange(table.shape[1]) * STEPS_A_TRIAL * STEP_S * 1000
        for name, rate in rates.items():
            table[name] = by_trial(rate)
        return (
            table.T,
            by_trial(full_w - true_w).T,
            by_trial((full_w - true_w) * rates["cost_per_w"]).T,
        )


def experiment(week, seed, case):
    """The estimates' sums, the truth of the trials that they cover, and each stop of a kind."""
    capped, saved_joules, saved_cost = week.outcomes(week.capped_step, *case)
    held, _, _ = week.outcomes(np.full_like(week.capped_step, FULL), *case)
    less_wait_s, gain = held["wait_s"] - capped["wait_s"], saved_cost - capped["discount"]
    effects = {Measure.JOULES: saved_joules, Measure.COST: saved_cost, Measure.WAIT_S: less_wait_s}
    is_trial, sizes = week.is_trial.T, np.array([host.cores for host in week.hosts])
    is_new, dice = is_trial.cumsum(axis=0) <= 1, random.Random(seed)
    parts, truths, stops = [], Counter(), []
    for size in np.unique(sizes):
        own, standing, since = is_trial & (sizes == size), Standing(), trials.by_measure(())
        table, if_held, new = capped[own], held[own], is_new[own]
        starts = np.searchsorted(table["quarter_ms"], np.arange(len(own) // 4 + 1) * HOUR_MS)
        counted = np.zeros(len(table), bool)
        for hour, (first, last) in enumerate(pairwise(starts)):
            lots = [trials.lot_of(dice, SHARE, standing, each) for each in new[first:last].tolist()]
            (chances, held_out), rows = np.array(lots).reshape(-1, 2).T, table[first:last]
            rows[held_out > 0] = if_held[first:last][held_out > 0]
            rows["chance"], rows["held_out"] = chances, held_out
            if len(past := table[starts[max(0, hour - trials.LEARNING_MS // HOUR_MS)] : first]):
                prediction = trials.Prediction(past)
                counted[first:last], sums = prediction.covers(rows), prediction.add_up(rows).items()
                parts += sums
                since = trials.by_measure([*since.items(), *sums])
            if trials.should_change(standing, since, 0.0):
                standing, since = Standing(not standing.is_stopped), trials.by_measure(())
                was_a_loss = gain[own][:last] @ ~table["held_out"][:last] < 0
                stops += [(hour + 1, was_a_loss)] * standing.is_stopped
        counted &= ~table["held_out"]
        truths.update({name: each[own] @ counted for name, each in effects.items()})
        truths["all joules"] += saved_joules[own] @ ~table["held_out"]
    return trials.by_measure(parts), truths, sorted(stops)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--hosts", type=int, default=50)
    parser.add_argument("--days", type=int, choices=range(1, 8), default=7)
    parser.add_argument("--profile", choices=generated.PROFILES, default="paper")
    parser.add_argument("--lifetime-s", type=float, default=10_800)
    parser.add_argument("--max-slowdown", type=float, default=0.05)
    parser.add_argument("--noise", type=float, default=0.05, help="as [fake] meter_noise")
    parser.add_argument("--losing-seeds", type=int, default=10, help="that also run `caps lose`")
    args = parser.parse_args()
    counts, errors, margins, sizes, lifted, stops_h = Counter(), [], [], [], [], []
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        week = Week(seed, args)
        lifted.append(week.lifted_share)
        for name, case in CASES.items():
            if name == "caps lose" and seed >= args.first_seed + args.losing_seeds:
                continue
            counts[name, "runs"] += 1
            sums, truths, stops = experiment(week, seed, case)
            whole = truths.pop(
                "all joules"
            )  # with each host's first hour, which no estimate covers
            for measure, truth in truths.items():
                found = trials.estimate(sums[measure])
                counts[name, f"holds {measure}"] += bool(found and found.low <= truth <= found.high)
            found, truth = trials.estimate(sums[Measure.JOULES]), truths[Measure.JOULES]
            counts[name, "holds all joules"] += bool(found and found.low <= whole <= found.high)
            counts[name, "claims a saving"] += bool(found and found.low > 0)
            counts[name, "stops"] += bool(stops)
            counts[name, "stops without a loss"] += not all(was_a_loss for _, was_a_loss in stops)
            if name == "caps save" and found:
                errors.append(found.value / whole - 1)
                margins.append(found.margin / truth)
                sizes.append(truth / sums[Measure.JOULES].observed)
            stops_h += [hour for hour, _ in stops if name == "caps lose"]

    for case in CASES:
        print(
            f"{case:18}", ", ".join(f"{what} {n}" for (c, what), n in counts.items() if c == case)
        )
    worst = np.abs(errors).max()
    print(f"true saving {np.mean(sizes):.1%} of their energy; agents lift {np.mean(lifted):.0%}")
    print(f"error against all joules: mean {np.mean(errors):+.1%}, worst {worst:.1%}")
    print(f"interval: mean ±{np.mean(margins):.1%}, widest ±{max(margins):.1%}")
    if stops_h:
        print(f"stopped after {np.median(stops_h):.0f} h (median), at most {max(stops_h)}")
    print(f"{args.seeds} seeds in {time.process_time():.0f} CPU seconds")
    targets = {
        "holds the truth in 90%": counts["caps save", "holds joules"] >= 0.9 * args.seeds,
        "within 10%": max(worst, *margins) <= 0.1,
        "false claims in 5%": counts["caps save nothing", "claims a saving"] <= 0.05 * args.seeds,
    }
    missed = [name for name, holds in targets.items() if not holds]
    return f"missed: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
