from freqctl.simulator.comparison import warnings
from freqctl.simulator.run import Totals


def test_revenue_that_net_cost_leaves_out_is_pointed_out():
    (warning,) = warnings({"a": Totals(revenue=788), "b": Totals(revenue=820, revenue_loss=4)})
    assert "differs by 36.00" in warning


def test_revenue_that_is_lost_to_caps_needs_no_warning():
    assert warnings({"a": Totals(revenue=824), "b": Totals(revenue=820, revenue_loss=4)}) == []


def test_unserved_vms_are_not_blamed_on_top_speeds():
    (warning,) = warnings({"a": Totals(revenue=824), "b": Totals(revenue=9, unserved_vm_hours=2)})
    assert warning.startswith("b left 2.00 VM-hours unserved")
