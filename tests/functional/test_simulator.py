"""`freqctl simulate`, `scenario generate` and `evaluate`, as a user runs them."""

import json
import os
import pty
import subprocess
import termios

import pytest

from freqctl.cmd.cli import main
from freqctl.simulator.comparison import change
from tests.support import SHARED, needs_shared, script
from tests.unit.scenario.folders import HOSTS, VMS, series, vm_table, write_folder
from tests.unit.simulator.audit import audit, rows

PLANNERS = ["--planner", "bfd", "--planner", "bcf", "--planner", "bcffs"]
# Of bfd, bcf and bcffs, from an independent implementation of the model.
REFERENCE = {
    "paper-week": {
        "it_kwh": (20908.99, 15862.77, 14111.58),
        "it_cost": (980.49, 741.49, 640.04),
        "total_kwh": (25043.29, 18966.73, 16876.83),
        "energy_cost": (1168.41, 882.54, 761.87),
        "revenue": (61633.14, 61633.14, 61585.04),
        "migrations": (0, 3632, 3632),
        "net_cost": (1168.41, 883.15, 810.58),
    },
    "modern-week": {"net_cost": (583.47, 330.98, 330.98)},
}


@pytest.fixture
def freqctl(capsys):
    """Gives what was printed, having checked the exit code."""

    def run(*arguments, code=0):
        try:
            exit_code = main(list(map(str, arguments)))
        except SystemExit as stop:
            exit_code = stop.code
        printed = capsys.readouterr()
        assert exit_code == code, printed.err
        return printed

    return run


@pytest.fixture
def small(tmp_path, freqctl):
    size = ["--hosts", 40, "--vms", 40, "--hours", 12]
    freqctl("scenario", "generate", "--out", tmp_path / "small", *size)
    return tmp_path / "small"


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@needs_shared
@pytest.mark.parametrize("week", REFERENCE)
def test_the_reference_totals_come_out_and_follow_from_the_schedule(freqctl, tmp_path, week):
    scenario = SHARED / "scenarios" / week
    freqctl("simulate", scenario, *PLANNERS, "--out", tmp_path)
    totals = summary(tmp_path)
    for name, expected in REFERENCE[week].items():
        assert [each[name] for each in totals.values()] == pytest.approx(expected, abs=0.006)
    recomputed = audit(scenario, tmp_path / "bcffs/schedule.csv")
    assert {name: totals["bcffs"][name] for name in recomputed} == pytest.approx(recomputed)


def test_it_writes_totals_schedules_and_a_report_and_prints_a_table(freqctl, tmp_path):
    out = tmp_path / "new/out"
    printed = freqctl("simulate", write_folder(tmp_path), *PLANNERS, "--out", out)
    assert list(summary(out)) == ["bfd", "bcf", "bcffs"]
    assert (out / "bcffs/schedule.csv").read_text().splitlines() == [
        "time,action,vm,host,mhz",
        "2026-01-05T00:00:00Z,place,a,h1,",
        "2026-01-05T00:00:00Z,frequency,,h1,1800",
        "2026-01-05T01:00:00Z,place,b,h2,",
        "2026-01-05T02:00:00Z,frequency,,h1,2600",
    ]
    assert "<svg" in (out / "report.html").read_text(encoding="utf-8")
    assert "Net cost against bfd" in printed.out
    assert printed.err == ""

    freqctl("simulate", tmp_path, "--planner", "bcf", "--out", out, "--no-report")
    assert not (out / "report.html").exists()


def test_a_terminal_shows_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    command = [script("freqctl"), "simulate", write_folder(tmp_path), "--planner", "bcf"]
    subprocess.run([*command, "--out", tmp_path / "out"], stderr=theirs, check=True)
    os.close(theirs)
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        assert b"bcf   0%|" in terminal.read(4096)


def test_flags_limit_migrations_and_win_over_the_config(freqctl, small, tmp_path):
    def moves(*flags):
        freqctl("simulate", small, "--planner", "bcf", "--out", tmp_path, "--no-report", *flags)
        totals = summary(tmp_path)["bcf"]
        return totals["migrations"], totals["cross_site_migrations"]

    (tmp_path / "still.conf").write_text("[limits]\nmigrations_per_hour = 0\n")
    config = ["--config", tmp_path / "still.conf"]
    assert min(moves()) > 0
    assert moves("--no-cross-site")[1] == 0
    assert moves(*config) == (0, 0)
    assert 0 < moves(*config, "--migrations-per-hour", 1)[0] < moves()[0]


def test_a_scenarios_own_options_apply_unless_the_config_sets_them(freqctl, tmp_path):
    (write_folder(tmp_path) / "scenario.conf").write_text("[model]\npricing = performance\n")
    (tmp_path / "mine.conf").write_text("[model]\npricing = perceived\n")
    command = ["simulate", tmp_path, "--planner", "bcffs", "--out", tmp_path / "out"]
    assert "scenario.conf: its options apply" in freqctl(*command).err
    assert summary(tmp_path / "out")["bcffs"]["max_slowdown"] == 0
    freqctl(*command, "--config", tmp_path / "mine.conf")
    assert summary(tmp_path / "out")["bcffs"]["max_slowdown"] > 0


def test_odd_names_reach_the_schedule_and_unserved_time_is_pointed_out(freqctl, tmp_path):
    vms = vm_table(('"a,""b"" 東京"', 0, 1, 1, 1, 1), ("giant", 0, 2, 99, 1, 1))
    printed = freqctl("simulate", write_folder(tmp_path, vms=vms), *PLANNERS, "--out", tmp_path)
    assert [row["vm"] for row in rows(tmp_path / "bfd/schedule.csv")] == ['a,"b" 東京']
    assert "bfd left 2.00 VM-hours unserved" in printed.err


@pytest.mark.parametrize(
    ("tables", "flags", "place"),
    [
        ({"hosts": HOSTS + "h3,mars,1,1\n"}, [], "hosts.csv:4"),
        ({"hosts": HOSTS + "h1,north,1,1\n"}, [], "hosts.csv:4"),
        ({"vms": vm_table(("a", 2, 1, 1, 1, 0))}, [], "vms.csv:2"),
        ({"vms": VMS.replace("0.9", "9")}, [], "vms.csv:3"),
        ({"prices": series("1,1", "1,1")}, [], "prices.csv:3"),
        ({}, ["--planner", "best"], "--planner: 'best' is not installed"),
        ({}, ["--config", "{}/missing.conf"], "missing.conf"),
        ({}, ["--out", "{}/hosts.csv"], "--out"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(freqctl, tmp_path, tables, flags, place):
    command = ["simulate", write_folder(tmp_path, **tables), *PLANNERS, "--out", tmp_path / "out"]
    printed = freqctl(*command, *(flag.format(tmp_path) for flag in flags), code=2)
    (message,) = printed.err.splitlines()
    assert place in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--beta", "1.5"], "from 0 to 1"),
        (["--beta", "nan"], "from 0 to 1"),
        (["--hosts", "0"], "--hosts"),
        (["--start", "June"], "is no time such as"),
        (["--prices", "missing.csv"], "missing.csv"),
        (["--beta", "0.1", "--beta-traces", "x"], "give one"),
    ],
)
def test_a_bad_recipe_is_refused(freqctl, tmp_path, flags, message):
    assert message in freqctl("scenario", "generate", "--out", tmp_path, *flags, code=2).err
    assert list(tmp_path.iterdir()) == []


def test_a_generated_scenario_reports_emissions(freqctl, small, tmp_path):
    assert "Emissions" in freqctl("simulate", small, "--planner", "bcf", "--out", tmp_path).out
    assert summary(tmp_path)["bcf"]["emissions_kg"] > 0


@needs_shared
def test_a_day_of_bitbrains_keeps_to_a_slowdown_limit_but_for_seconds(freqctl, tmp_path):
    trace = [SHARED / f"data/usage/bitbrains-small-{name}" for name in ("meta.csv", "trace.csv.gz")]
    config = tmp_path / "private.conf"
    config.write_text("[model]\npricing = fixed\n[limits]\nmax_slowdown = 0.05\n")
    recipe = ["--fleet", "modern", "--hosts", 12, "--hours", 24, "--config", config]
    freqctl("scenario", "generate", "--out", tmp_path / "day", "--vm-trace", *trace, *recipe)
    freqctl("simulate", tmp_path / "day", *PLANNERS, "--out", tmp_path)
    totals = summary(tmp_path)
    assert totals["bcffs"]["it_kwh"] < totals["bcf"]["it_kwh"]
    assert totals["bcffs"]["max_slowdown"] > 0.05 > totals["bcffs"]["mean_slowdown"]
    assert 0 < totals["bcffs"]["vm_hours_over_limit"] < totals["bcffs"]["vm_hours"] / 1000


def test_evaluate_runs_every_experiment_alike_on_one_core_and_on_two(freqctl, small, tmp_path):
    printed = freqctl("evaluate", small, "--out", tmp_path / "one", "--jobs", 1)
    size = ["--hosts", 40, "--vms", 40, "--hours", 12]
    command = [script("freqctl"), "evaluate", *size, "--out", tmp_path / "two", "--jobs", 2]
    subprocess.run(list(map(str, command)), check=True)
    one, two = ((tmp_path / name / "evaluation.json").read_text() for name in ("one", "two"))
    assert one == two
    assert "paper BCFFS" in printed.out

    found = {
        experiment: {point["label"]: point["totals"] for point in points}
        for experiment, points in json.loads(one)["experiments"].items()
    }
    freqctl("simulate", small, *PLANNERS, "--out", tmp_path)
    assert found["aggregate"]["as given"] == summary(tmp_path)
    assert list(found["cloud_size"])[::5] == ["4 hosts, 8 VMs", "24 hosts, 48 VMs"]
    kwh = [totals["bcffs"]["it_kwh"] for totals in found["fixed_beta"].values()]
    assert kwh == sorted(kwh) != kwh[::-1]
    served = [totals["bfd"]["vm_hours"] for totals in found["utilisation"].values()]
    assert served == sorted(set(served))
    assert found["fixed_prices"]["fixed"] != found["fixed_prices"]["variable"]
    assert found["pricing"]["performance"]["bcffs"]["mean_slowdown"] < 0.001
    assert found["pricing"]["fixed, 5% limit"]["bcffs"]["max_slowdown"] <= 0.05
    levels = [found["price_level"][f"× {n}"]["bcf"]["energy_cost"] for n in (1, 4)]
    assert levels[1] == pytest.approx(4 * levels[0])
    assert found["migration_limits"]["20/h within sites"]["leastcost"]["cross_site_migrations"] == 0
    report = (tmp_path / "one/report.html").read_text(encoding="utf-8")
    assert report.count("<svg") == 20
    fixed, variable = (each["bcffs"]["energy_cost"] for each in found["fixed_prices"].values())
    assert f"change the energy cost of bcffs by {change(variable, fixed)}," in report
    unlimited = found["migration_limits"]["no limit"]
    lead = change(unlimited["leastcost"]["net_cost"], unlimited["bcffs"]["net_cost"])
    assert f"<td>{lead}</td>" in report.partition("leastcost against bcffs")[2]


def test_evaluate_takes_a_scenario_or_a_recipe_but_not_both(freqctl, small, tmp_path):
    assert "--seed" in freqctl("evaluate", small, "--seed", 1, "--out", tmp_path, code=2).err
