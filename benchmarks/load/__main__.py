"""One real controller on SQLite, under the reports of 2,000 agents with 20 VMs each.

    python benchmarks/load

It plans a round each minute and keeps the ledger meanwhile. After the steady phase comes a ramp,
to find the rate at which it saturates. At the end every sampled VM-second must be in the ledger.
"""

import argparse
import asyncio
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil
import sqlalchemy as sa
from cloud import SITES, host_names

from agents import Agent, Tally
from freqctl.client import Client
from freqctl.clock import SystemClock
from freqctl.cmd.wiring import load_config
from freqctl.conf.database import url as database_url
from freqctl.db import Database
from freqctl.db.schema.ledger import charges
from freqctl.ledger import Ledger

SECRET = "only-for-this-benchmark"
EVERY_S = 10
MAX_P99_S = 0.25
MAX_GROWTH = 0.1  # of memory, from the second third of the steady phase to the last


def write_config(folder: Path, hosts: int) -> Path:
    plugin = folder / "load_cloud-0.dist-info"
    plugin.mkdir()
    (plugin / "METADATA").write_text("Name: load-cloud\nVersion: 0\n")
    (plugin / "entry_points.txt").write_text("[freqctl.cloud_drivers]\nload = cloud:create\n")
    sites = "".join(f"[site:{name}]\nprice_value = 0.2\nfixed_pue = 1.3\n" for name in SITES)
    (folder / "freqctl.conf").write_text(
        f"[DEFAULT]\nstate_path = {folder}\n[controller]\ncloud_driver = load\nmode = auto\n"
        f"[fake]\nhosts_per_site = {hosts // len(SITES)}\n"
        f"[api]\nbind_port = 0\nagent_secrets = {SECRET}\n"
        f"[token:benchmark]\nsecret = {SECRET}\nroles = admin\n{sites}"
    )
    return folder / "freqctl.conf"


def await_round(client: Client) -> None:
    """One that begins after now."""
    asked = client.call("POST", "resume")["time"]
    deadline = time.monotonic() + 300
    while (client.get("status")["last_round"] or "") <= asked:
        if time.monotonic() > deadline:
            sys.exit("the controller finished no round")
        time.sleep(1)


def family(process: psutil.Process) -> list[psutil.Process]:
    return [process, *process.children()]


def cpu_s(process: psutil.Process) -> list[float]:
    return [sum(each.cpu_times()[:2]) for each in family(process)]


async def watch_memory(process: psutil.Process, for_s: float) -> list[float]:
    """Of both processes. The pages that they share are counted twice."""
    megabytes, both = [], family(process)
    for _ in range(round(for_s)):
        await asyncio.sleep(1)
        megabytes.append(sum(each.memory_info().rss for each in both) / 1e6)
    return megabytes


async def steady(agents: list[Agent], process: psutil.Process, seconds: float) -> bool:
    tally, cpu_before = Tally(), cpu_s(process)
    runs = (agent.run(EVERY_S, seconds, tally) for agent in agents)
    megabytes, *_ = await asyncio.gather(watch_memory(process, seconds), *runs)
    cuts = statistics.quantiles(tally.latencies_s, n=100)
    main, api = (
        (now - then) / seconds for now, then in zip(cpu_s(process), cpu_before, strict=True)
    )
    third = len(megabytes) // 3
    peaks = [max(megabytes[n * third : (n + 1) * third]) for n in range(3)]
    print(
        f"steady, {len(agents) / EVERY_S:.0f} reports a second for {seconds:.0f} s: "
        f"{dict(tally.outcomes)}\n"
        f"  latency: median {cuts[49] * 1000:.0f} ms, p99 {cuts[98] * 1000:.0f} ms, "
        f"worst {max(tally.latencies_s) * 1000:.0f} ms\n"
        f"  peak memory in each third: {', '.join(f'{peak:.0f}' for peak in peaks)} MB\n"
        f"  CPU, of a core: {api:.0%} for the API and {main:.0%} for the rest; "
        f"{sum(agent.cap_khz is not None for agent in agents)} hosts are capped"
    )
    is_flat = peaks[2] <= peaks[1] * (1 + MAX_GROWTH)
    return set(tally.outcomes) == {"200"} and cuts[98] < MAX_P99_S and is_flat


async def ramp(agents: list[Agent], step_s: float) -> None:
    """Report ever more often, until a tenth of the reports are turned away."""
    for times in range(2, 21):
        tally, every_s = Tally(), EVERY_S / times
        await asyncio.gather(*(agent.run(every_s, step_s, tally) for agent in agents))
        taken, p99_s = tally.outcomes["200"], statistics.quantiles(tally.latencies_s, n=100)[98]
        print(
            f"{len(agents) / every_s:5.0f} a second for {step_s:.0f} s: took {taken / step_s:.0f}, "
            f"p99 {p99_s * 1000:.0f} ms, {dict(tally.outcomes)}"
        )
        if taken < 0.9 * tally.outcomes.total():
            return


async def load(agents: list[Agent], process: psutil.Process, args: argparse.Namespace) -> bool:
    is_met = await steady(agents, process, args.seconds)
    if args.step_seconds:
        await ramp(agents, args.step_seconds)
    await asyncio.gather(*(agent.drain(within_s=120) for agent in agents))
    return is_met


def reported_ms(config: Path) -> int:
    conf = load_config([str(config)])
    ledger = Ledger(conf, SystemClock())
    with closing(Database(database_url(conf))) as database:
        while ledger.settle(database.write, database.read):
            pass
        with database.read() as connection:
            return connection.scalar(sa.select(sa.func.sum(charges.c.ms - charges.c.unreported_ms)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--agents", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--step-seconds", type=float, default=30, help="0 leaves out the ramp")
    args = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    with tempfile.TemporaryDirectory() as folder:
        config = write_config(Path(folder), args.agents)
        command = [Path(sys.executable).with_name("freqctl-controller"), "--config", config]
        env = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{Path(__file__).parent}"}
        with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as controller:
            try:
                banner = controller.stdout.readline() + controller.stdout.readline()
                port = int(re.search(r":(\d+)/", banner)[1])
                client = Client([f"http://127.0.0.1:{port}"], SECRET)
                await_round(client)
                agents = [Agent(host, port, SECRET) for host in host_names(args.agents)]
                is_met = asyncio.run(load(agents, psutil.Process(controller.pid), args))
                await_round(client)
            finally:
                controller.terminate()
        sampled, billed = sum(agent.vm_ms for agent in agents), reported_ms(config)
    print(f"VM-seconds sampled: {sampled / 1000:.3f}; in the ledger: {billed / 1000:.3f}")
    return 0 if is_met and sampled == billed else 1


if __name__ == "__main__":
    sys.exit(main())
