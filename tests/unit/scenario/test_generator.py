import shutil
import zipfile
from dataclasses import replace
from statistics import fmean

import pytest

from freqctl import conf
from freqctl.errors import InputError
from freqctl.scenario import read, traces, write
from freqctl.scenario.generator import FLEETS, Recipe, generate
from freqctl.scenario.sources import Sources
from freqctl.signals.units import Quantity
from tests.support import SHARED, needs_shared
from tests.unit.scenario.folders import at, series, stamp

SMALL = Recipe(fleet=replace(FLEETS["paper"], hosts=12, vms=20), hours=6)


def sources(tmp_path, sites=(), notes=None, **tables):
    paths = {}
    for name, text in tables.items():
        paths[Quantity(name)] = tmp_path / f"{name}.csv"
        paths[Quantity(name)].write_text(text)
    return Sources.read(paths, sites, conf.load(), [] if notes is None else notes)


def test_the_default_is_table_1():
    scenario = generate(Recipe())
    vms = [lifetime.vm for lifetime in scenario.lifetimes]
    assert (len(scenario.hosts), len(vms), len(scenario.sites)) == (2000, 2000, 6)
    assert (scenario.end - scenario.start).days == 7
    assert {host.cores for host in scenario.hosts} == {1, 2, 3, 4}
    assert {host.ram_gb for host in scenario.hosts} == set(range(16, 33))
    assert {(vm.cores, vm.ram_gb) for vm in vms} == {(1, gb) for gb in range(8, 33)}
    assert fmean(vm.beta for vm in vms) == pytest.approx(0.1231, rel=0.07)
    # An exponential distribution has 1 - 1/e of its values below its mean.
    assert fmean(vm.beta < 0.1231 for vm in vms) == pytest.approx(0.632, abs=0.03)
    assert "generated" in scenario.description


def test_a_seed_always_gives_the_same_scenario(tmp_path):
    write(generate(SMALL), tmp_path)
    assert read(tmp_path) == generate(SMALL)
    assert generate(replace(SMALL, seed=1)).lifetimes != generate(SMALL).lifetimes
    # Published results name their seeds, so no release may change these.
    assert (tmp_path / "vms.csv").read_text().splitlines()[
        1
    ] == "v000000,2026-06-01T05:00:00Z,2026-06-01T06:00:00Z,1,30,0.1927"


def test_more_vms_or_a_fixed_beta_change_nothing_else():
    base = generate(SMALL)
    more = generate(replace(SMALL, fleet=replace(SMALL.fleet, vms=40)))
    assert (more.hosts, more.lifetimes[:20]) == (base.hosts, base.lifetimes)
    fixed = generate(replace(SMALL, fixed_beta=0.0))
    assert fixed.lifetimes == tuple(replace(x, vm=replace(x.vm, beta=0)) for x in base.lifetimes)


def test_the_users_prices_are_cut_to_the_run_and_two_weeks_before(tmp_path):
    prices = series(*(f"{hour},-1" for hour in range(500)))
    recipe = replace(SMALL, sources=sources(tmp_path, price=prices))
    assert generate(recipe).start == at(336)
    scenario = generate(replace(recipe, start=at(400)))
    north = scenario.sites[0]
    assert (north.prices.start, north.prices.end, north.prices.at(at(402))) == (
        at(64),
        at(406),
        402,
    )
    assert north.carbon is None
    assert scenario.description.endswith("Prices are from price.csv. Temperatures are generated.")


def test_sites_that_a_file_lacks_are_left_out_with_a_note(tmp_path):
    notes = []
    tables = {"price": series("1,1"), "temperature": series("1", sites="south")}
    assert sources(tmp_path, notes=notes, **tables).sites == ["south"]
    assert "'north'" in notes[0]
    with pytest.raises(InputError, match="no column for the site 'north'"):
        sources(tmp_path, ["north"], **tables)
    with pytest.raises(InputError, match="same heading"):
        sources(tmp_path, price=series("1,1"), temperature=series("1", sites="east"))


def test_a_start_that_the_files_do_not_cover_is_refused(tmp_path):
    recipe = replace(SMALL, sources=sources(tmp_path, price=series(*["1,1"] * 8)), start=at(4))
    with pytest.raises(InputError, match=rf"price.csv: .* no value for {stamp(8)}.*--start"):
        generate(recipe)


@pytest.mark.parametrize("packing", [None, "gztar", "zip"])
def test_beta_is_fitted_to_the_mean_of_each_vms_mean(tmp_path, packing):
    day = tmp_path / "traces/day"
    day.mkdir(parents=True)
    (day / "one").write_text("10\n30\n")
    (day / "two").write_text("40\r\n40\r\n\r\n40\r\n40", encoding="utf-16")
    (day / "README.md").write_text("Traces")
    (day / ".DS_Store").write_bytes(b"\0\1")
    source = shutil.make_archive(tmp_path / "all", packing, day.parent) if packing else day.parent
    assert traces.fit_mean_beta(tmp_path / source) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("content", "message"),
    [("5\n120\n", "vm:2: '120'"), ("5\nnan\n", "vm:2: 'nan'"), ("cpu\n", "vm:1"), ("", "no trace")],
)
def test_a_bad_trace_is_named(tmp_path, content, message):
    (tmp_path / "vm").write_text(content)
    with pytest.raises(InputError, match=message):
        traces.fit_mean_beta(tmp_path)


def test_an_archive_with_a_password_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "locked.zip", "w") as archive:
        archive.writestr("vm", "5\n")
        archive.getinfo("vm").flag_bits |= 1
    with pytest.raises(InputError, match=r"locked\.zip: cannot unpack it"):
        traces.fit_mean_beta(tmp_path / "locked.zip")


@needs_shared
def test_the_default_beta_is_planetlabs():
    fitted = traces.fit_mean_beta(SHARED / "data/usage/planetlab-20110303.tar.gz")
    assert round(fitted, 4) == traces.PLANETLAB_MEAN_BETA


def test_an_opendc_trace_gives_the_vms_moved_to_the_start(tmp_path):
    (tmp_path / "meta.csv").write_text(
        "id,start_time,stop_time,cpu_count,cpu_capacity,mem_capacity\n"
        "7,2013-08-12 13:30:00+00:00,2013-08-12 15:30:00+00:00,2,5000,8388608\n"
        "8,2013-08-12 14:30:00+00:00,2013-08-12 15:00:00+00:00,1,2500,1048576\n"
    )
    (tmp_path / "trace.csv").write_text(
        "id,timestamp,duration,cpu_count,cpu_usage\n"
        "7,2013-08-12 15:00:00+00:00,5400000,2,1000\n"
        "7,2013-08-12 15:30:00+00:00,1800000,2,5100\n"
    )
    trace = traces.read_trace(tmp_path / "meta.csv", tmp_path / "trace.csv", [])
    traced, unknown = generate(replace(SMALL, trace=trace, hours=None, start=at(0))).lifetimes
    assert (traced.vm.cores, traced.vm.ram_gb, traced.vm.beta, traced.end) == (2, 8, 0.4, at(2))
    assert traced.usage == ((at(0), 0.2), (at(1.5), 1))
    assert (unknown.start, unknown.vm.beta) == (at(1), 1)
