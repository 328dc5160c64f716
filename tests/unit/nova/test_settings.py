import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqctl import conf
from freqctl.drivers.cloud.nova.constraints import ServerSettings
from freqctl.drivers.cloud.nova.records import Flavor, Server


def settings(default=None, floor=0.0):
    options = conf.load()
    options.set_override("tenant_slowdown_floor", floor, "nova")
    options.set_override("max_slowdown", default, "limits")
    return ServerSettings(options)


def server(setting, flavor, tenant):
    specs, metadata = ({} if v is None else {f"freqctl:{setting}": v} for v in (flavor, tenant))
    return Server("v", "ACTIVE", flavor=Flavor(1, 512, specs), metadata=metadata)


@pytest.mark.parametrize(
    ("flavor", "tenant", "may"),
    [
        (None, None, True),
        ("false", None, False),
        (None, " False ", False),
        ("true", "no", False),
        ("false", "true", False),
        ("never", None, False),
        (None, "banana", True),
    ],
)
def test_either_side_opts_out_of_migration_and_neither_opts_back_in(flavor, tenant, may):
    assert settings().may_migrate(server("migrate", flavor, tenant)) == may


@pytest.mark.parametrize(
    ("default", "flavor", "tenant", "limit"),
    [
        (0.1, None, None, None),
        (0.1, "0.3", None, 0.3),
        (0.1, None, "0.02", 0.02),
        (0.1, None, "2%", 0.02),
        (0.1, None, "0.5", None),
        (0.1, "0.3", "0.2", 0.2),
        (0.1, "0.3", "0.4", 0.3),
        (0.1, "0", "0.05", 0),
        (None, None, "0.5", 0.5),
        (0.1, "lots", None, 0),
        *((None, None, text, None) for text in ("", "-1", "nan", "inf", "1e999", "0,05", "%")),
    ],
)
def test_a_flavor_sets_the_slowdown_and_a_tenant_only_tightens_it(default, flavor, tenant, limit):
    assert settings(default).max_slowdown(server("max_slowdown", flavor, tenant)) == limit


@given(st.just(settings(default=0.1, floor=0.02)), st.text() | st.floats().map(str))
def test_no_metadata_gets_a_limit_outside_the_operators_bounds(reader, text):
    limit = reader.max_slowdown(server("max_slowdown", None, text))
    assert limit is None or 0.02 <= limit <= 0.1


def test_the_floor_never_loosens_a_flavors_limit():
    assert settings(floor=0.05).max_slowdown(server("max_slowdown", "0.01", "0")) == 0.01


def test_a_bad_flavor_is_reported_once_and_a_tenants_nonsense_never(caplog):
    reader = settings()
    for _ in range(3):
        reader.max_slowdown(server("max_slowdown", "lots", "nonsense"))
    (record,) = caplog.records
    assert "freqctl:max_slowdown is 'lots'" in record.getMessage()


def test_a_flavor_whose_specs_are_hidden_gets_the_strictest_settings():
    hidden = Server("v", "ACTIVE", flavor=Flavor(1, 512, None))
    assert (settings().may_migrate(hidden), settings().max_slowdown(hidden)) == (False, 0)


@pytest.mark.parametrize(
    ("options", "movable", "limit"),
    [
        ("", False, 0.01),
        ("tenant_settings =", True, None),
        ("tenant_settings = max_slowdown\ntenant_slowdown_floor = 0.03", True, 0.03),
        ("[limits]\nmax_slowdown = 0.005", False, None),
    ],
)
def test_the_operator_decides_what_metadata_may_do(region, make_driver, options, movable, limit):
    region.add_server("v", "a", metadata={"freqctl:migrate": "no", "freqctl:max_slowdown": "0.01"})
    (vm,) = make_driver(options).inventory().vms
    assert (vm.movable, vm.max_slowdown) == (movable, limit)
