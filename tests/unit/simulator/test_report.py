import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from freqctl.planners.bcffs import BCFFS
from freqctl.scenario import read
from freqctl.simulator.comparison import change
from freqctl.simulator.replay import Terms, simulate
from freqctl.simulator.report import charts, svg
from freqctl.simulator.report.simulation import simulation_report
from tests.unit.scenario.folders import HOSTS, TABLES, vm_table, write_folder

HOSTILE = "<img src=x onerror='go()'>&"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def report(folder, name="bcffs"):
    scenario = replace(read(folder), description=name)
    runs = {name: simulate(scenario, name, BCFFS())}
    return simulation_report(name, scenario, runs, Terms(), "USD")


def marks(figure, tag):
    return [mark.attrib for mark in ElementTree.fromstring(figure.svg).iter(tag)]


def test_names_stay_text_and_nothing_is_fetched(tmp_path):
    tables = {name: text.replace("north", HOSTILE) for name, text in TABLES.items()}
    html = report(write_folder(tmp_path, **tables), HOSTILE)
    page = Page(html)
    assert not page.tags & {"img", "script"}
    assert page.text.count(HOSTILE) > 10
    assert page.links == ["data:,"]
    assert not re.search(r"url\(|@import|https?:", html)


def test_a_run_that_served_nothing_says_so_and_draws_no_nan(tmp_path):
    html = report(write_folder(tmp_path, hosts=HOSTS, vms=vm_table(("giant", 0, 0.5, 99, 1, 1))))
    assert "bcffs left 0.50 VM-hours unserved" in html
    assert not re.search(r"\b(nan|inf)\b", html)


def test_bars_start_at_zero_and_are_as_long_as_their_values():
    up, down = marks(charts.bars("", ["a", "b"], {"x": [30, -10]}, "USD"), "rect")
    assert float(up["height"]) == pytest.approx(3 * float(down["height"]), abs=0.05)
    assert float(up["y"]) + float(up["height"]) == pytest.approx(float(down["y"]), abs=0.05)


def test_bars_are_labelled_to_the_cent_where_the_labels_do_not_run_together():
    def labels(groups):
        figure = charts.bars("", ["a"] * groups, {"x": [0.03] * groups, "y": [12.3] * groups}, "")
        return re.findall('class="value">(.*?)<', figure.svg)

    assert (labels(1), labels(10)) == (["0.03", "12"], [])


def test_negative_parts_of_a_stack_go_to_the_left():
    a, b, c = marks(charts.stacks("", ["row"], {"a": [2], "b": [-1], "c": [1]}, ""), "rect")
    assert float(b["x"]) + float(b["width"]) == pytest.approx(float(a["x"]), abs=0.05)
    assert float(a["x"]) + float(a["width"]) == pytest.approx(float(c["x"]), abs=0.05)


def test_a_year_is_drawn_with_a_bounded_number_of_points():
    figure = charts.timeline("", range(0, 8760 * 3600, 3600), {"x": [1.0] * 8760}, "kW")
    assert 300 < len(marks(figure, "polyline")[0]["points"].split()) <= 400


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([25043], ["0", "5,000", "10,000", "15,000", "20,000", "25,000", "30,000"]),
        ([-0.34, 0.33], ["-0.4", "-0.2", "0", "0.2", "0.4"]),
        ([3], ["0", "1", "2", "3"]),
        ([2], ["0", "1", "2"]),
        ([1.9], ["0", "0.5", "1.0", "1.5", "2.0"]),
        ([1e-15], ["0", "1"]),
    ],
)
def test_axes_end_on_round_numbers(values, labels):
    assert [label for _, label in svg.rounded_scale(values, 0, 100)[1]] == labels


def test_a_lower_cost_is_a_negative_change_also_below_zero():
    assert (change(90, 100), change(-110, -100), change(1, 0)) == ("-10.0%", "-10.0%", "n/a")
