"""How long `freqctl assess` takes against a real Prometheus, and in how much memory.

    python benchmarks/assess.py [--hosts 200] [--vms 5000] [--days 14] [--data DIR | --stand-in]

The history is generated, and backfilled with promtool a part at a time, which takes far longer
than the assessment; --data keeps it for the next run. With --stand-in this program answers the
same HTTP queries from memory, for sizes that would take too long to backfill. The exit code is 1
if the work is more than 2% off, or if the default size misses five minutes or 2 GB on Prometheus.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from freqctl.assess import sample
from tests.real import prometheus
from tests.unit.assess.server import Api
from tests.unit.nova.server import serving

SIZE = {"hosts": 200, "vms": 5000, "days": 14}
MOST_S, MOST_MB, MOST_ERROR = 300, 2000, 0.02
SCRAPE_S = 300
SAMPLES_IN_A_PART = 12_000_000  # before they are thinned out
# The command, and then its own costs. A child's `ru_maxrss` would begin at its parent's.
MEASURED = """
import re, sys, time
from freqctl.cmd.cli import main
code = main(sys.argv[1:])
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(code)
"""


def history(hosts: int, vms: int, days: int, work_s: list[float]):
    """The series. `work_s` gets the true work of each VM's.

    To keep this short, CPUs' idle time is stored every 15 minutes, and sizes every hour.
    """
    for each in sample.generate(hosts, vms, days, SCRAPE_S):
        if each.metric == "libvirt_domain_info_cpu_time_seconds_total":
            is_new = each.times_s[0] > sample.START.timestamp()
            work_s.append(each.values[-1] - (0 if is_new else each.values[0]))
        elif each.metric not in ("libvirt_up", "ipmi_dcmi_power_consumption_watts"):
            stride = 3 if each.metric == "node_cpu_seconds_total" else 12
            each = replace(each, times_s=each.times_s[::stride], values=each.values[::stride])
        yield each


def backfill(folder: Path, series, days: int) -> None:
    size = SAMPLES_IN_A_PART * SCRAPE_S // (days * 86_400)
    for number, part in enumerate(iter(lambda: list(islice(series, size)), [])):
        if not (done := folder / f"part-{number}").exists():
            prometheus.backfill(folder, part)
            done.touch()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in SIZE.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--stand-in", action="store_true")
    args = parser.parse_args()
    size, work_s = {name: vars(args)[name] for name in SIZE}, []
    series = history(**size, work_s=work_s)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if args.stand_in:
            url, server = stack.enter_context(serving(Api(series))), psutil.Process()
        else:
            folder = (args.data or scratch) / "-".join(map(str, size.values()))
            backfill(folder, series, args.days)
            process = stack.enter_context(prometheus.running(folder))
            url, server = process.url, psutil.Process(process.pid)
        end = sample.START + timedelta(days=args.days)
        command = [sys.executable, "-c", MEASURED, "assess", "--prometheus", url, "--price", "0.25"]
        command += ["--start", sample.START.isoformat(), "--end", end.isoformat()]
        began, server_s = time.perf_counter(), -sum(server.cpu_times()[:2])
        said = subprocess.check_output([*command, "--out", scratch / "out"], text=True)
        wall_s, server_s = time.perf_counter() - began, server_s + sum(server.cpu_times()[:2])
        found = json.loads((scratch / "out/summary.json").read_text())["assessment"]
    report, cpu_s, peak_kb = said.rsplit(maxsplit=2)
    peak_mb, error = int(peak_kb) / 1024, found["work_core_hours"] * 3600 / sum(work_s) - 1
    print(
        f"{report}\n\n{args.hosts} hosts, {args.vms} VMs, {args.days} days: {wall_s:.0f} s, of "
        f"which freqctl computed for {float(cpu_s):.0f} s and the server for {server_s:.0f} s; "
        f"{peak_mb:.0f} MB; work {error:+.3%} off; "
        f"overloaded {found['overloaded_share']['after']:.3%}"
    )
    has_target = size == SIZE and not args.stand_in
    return int(abs(error) > MOST_ERROR or (has_target and (wall_s > MOST_S or peak_mb > MOST_MB)))


if __name__ == "__main__":
    sys.exit(main())
