"""The dashboard in headless Chromium. Screenshots go to $SCREENSHOTS if that is set."""

import os
import re
import shutil
import threading
from contextlib import closing
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.unit.api.client import Api
from tests.unit.controller.rig import host, vm
from tests.unit.controller.test_curves import Cloud
from tests.unit.ledger.rig import Rig as LedgerRig
from tests.unit.ledger.test_trials import Fleet

ADMIN, READER, TENANT = (f"{name}-0123456789abcdef" for name in ("admin", "reader", "tenant"))
APPROVE = "[controller]\nmode = approve\n"
TOKENS = f"""
[api]
auth = token
[token:ops]
secret = {ADMIN}
roles = admin
[token:viewer]
secret = {READER}
[token:shop]
secret = {TENANT}
project = shop
"""
HOSTS = [host("a"), host("b", "west")]
VMS = [vm("io", "a", cores=4, project="shop"), vm("cpu", "b", beta=0.9, cores=4, project="bank")]
OVERFLOWS = """[document.documentElement, ...document.querySelectorAll(".scroll")]
    .some((each) => each.scrollWidth > each.clientWidth + 1)"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, request):
    """Fails the test on a script error, a breach of the content policy, or an outside request."""
    faults = []
    with closing(browser.new_context(viewport={"width": 1280, "height": 800})) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{request.node.name}.png", full_page=True)
    assert faults == []


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def go(page, section):
    page.get_by_role("navigation").get_by_role("link", name=section).click()


def figure(page, title):
    return page.get_by_role("region", name=title).locator(".figure")


def test_the_overview_says_whether_it_works_and_leads_to_why(make_rig, serve, page):
    rig = make_rig(HOSTS, VMS, "[site:west]\nmax_kw = 10")
    rig.status["b"] = {"cpu_wait": 0.004}
    rig.run(2000)
    rig.settle()
    page.goto(serve(rig))
    answer = "Saving money, by the model. No host is overloaded. Nothing needs attention."
    expect(page.locator("h1")).to_have_text(answer)
    expect(figure(page, "Saved, net")).to_have_text("0.0029 USD")  # 33 minutes at 0.0052
    expect(page.get_by_role("region", name="Caps saved")).to_contain_text("No host has a meter")
    expect(figure(page, "CPU wait")).to_have_text("0.40%")
    expect(page.locator("a.cell b")).to_have_text(["a", "b"])

    page.get_by_label("a: capped at 1800 MHz, 1 VM").click()
    expect(page.get_by_text("bcffs chose 1800 MHz")).to_be_visible()
    expect(page.locator("tr.chosen")).to_contain_text("1800")
    expect(page.locator("svg circle")).to_have_count(10)
    expect(page.get_by_role("img", name="Mean MHz")).to_be_visible()
    expect(page.get_by_role("row", name="io")).to_contain_text("0.02")
    go(page, "Sites")
    expect(page.locator("main svg")).to_have_count(6)
    expect(page.get_by_text("under its ceiling of 10.00 kW")).to_be_visible()
    go(page, "Bills")
    page.get_by_role("link", name="bank").click()
    expect(page.locator("td.title")).to_have_text(["cpu"])

    rig.status["b"] = {"cpu_wait": 0.4}
    rig.tick()
    go(page, "Overview")
    expect(page.locator("h1 .bad")).to_have_text("1 host is overloaded.")
    page.get_by_label("Time range").select_option("Last month")
    page.reload()
    expect(page.locator("h1")).to_contain_text("Nothing is on record for this time.")
    rig.clock.advance(3600)
    page.reload()
    expect(page.locator("h1")).to_contain_text("Not acting")


def test_the_measured_saving_is_drawn_with_its_interval(make_rig, make_conf, serve, page):
    rig = make_rig(HOSTS, VMS)
    fleet = Fleet(LedgerRig(rig.database, make_conf()), make_conf)
    fleet.run(6, saved_w=12)
    rig.clock.advance((fleet.rig.now() - rig.clock.now()).total_seconds())
    cost = fleet.trials().cost
    page.goto(f"{serve(rig)}/#/savings")
    expect(figure(page, "Caps saved, measured")).to_have_text(f"{cost.value:.4f} USD")
    chart = page.get_by_role("img", name="Saved so far")
    expect(chart.locator(".band path")).to_be_visible()
    chart.hover(position={"x": chart.bounding_box()["width"] - 20, "y": 50})
    expect(page.locator(".tip:visible")).to_contain_text(f"{cost.low:.4f} to {cost.high:.4f}")
    expect(page.get_by_role("img", name="Saved, modelled").locator(".caps path")).to_be_visible()


def test_a_project_sees_its_own_bill_and_nothing_of_hosts_or_others(make_rig, serve, page):
    rig = make_rig([host("rack-7", cores=8)], [replace(v, host="rack-7") for v in VMS], TOKENS)
    rig.run(600)
    rig.settle()
    owed = Api(rig).get("/v1/bills", token=TENANT).json["subtotal"]
    page.goto(serve(rig))
    sign_in(page, TENANT)
    expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Bills", "VMs"])
    expect(figure(page, "Charge")).to_have_text(f"{float(owed['charge']):.4f} USD")
    expect(page.locator(".tile h3")).to_contain_text(["Discount", "Slowdown", "Energy", "Carbon"])
    for address, text in [
        ("bills", "By VM"),
        ("vms", "Busiest vCPU"),
        ("vms/io", "Its charges"),
        ("vms/cpu", "no such VM"),
        ("hosts", "this token may not see it"),
    ]:
        page.evaluate("address => location.hash = `#/${address}`", address)
        expect(page.locator("main")).to_contain_text(text)
        assert not re.search("rack-7|bank|Pause", page.locator("body").inner_text())


def test_a_reader_gets_no_buttons_and_an_admin_approves(make_rig, serve, page):
    rig = make_rig(HOSTS, VMS, APPROVE + TOKENS)
    rig.run(20)
    page.goto(serve(rig))
    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_have_text("the token is not valid")
    sign_in(page, READER)
    expect(page.get_by_text("This token may not approve")).to_be_visible()
    expect(page.get_by_role("button")).to_have_text(["Sign out"])
    page.get_by_role("button", name="Sign out").click()
    sign_in(page, ADMIN)
    go(page, "Plans")
    page.get_by_role("button", name="Approve plan 1").click()
    expect(page.get_by_role("cell", name="running")).to_be_visible()
    assert rig.plans()[0].reason == "approved by ops"


def test_a_plan_can_be_rejected_and_a_pause_is_confirmed_first(make_rig, serve, page):
    rig = make_rig(HOSTS, VMS, APPROVE)
    rig.run(20)
    page.goto(f"{serve(rig)}/#/plans")
    page.get_by_role("button", name="Pause…").click()
    page.get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Reject").click()
    expect(page.get_by_role("cell", name="rejected")).to_be_visible()
    assert rig.control().paused is None
    page.get_by_role("button", name="Pause…").click()
    page.get_by_label("Reason").fill("a drill")
    page.get_by_role("button", name="Pause and lift every cap").click()
    expect(page.get_by_role("button", name="Resume")).to_be_visible()
    assert "a drill" in rig.control().paused


def test_every_step_is_above_approve_and_long_names_fit_a_phone(make_rig, serve, page):
    hosts = [host(f"compute-{n:02}.{'example.' * 9}org") for n in range(20)]
    vms = [vm(f"v{n}", h.name, cores=4, name="x" * 200) for n, h in enumerate(hosts)]
    rig = make_rig(hosts, vms, APPROVE)
    rig.run(20)
    url = serve(rig)
    page.goto(url)
    approve = page.get_by_role("button", name="Approve plan 1: 20 steps")
    expect(page.locator("tbody tr", has_text="Cap ")).to_have_count(20)
    assert page.locator("tbody tr").last.bounding_box()["y"] < approve.bounding_box()["y"]
    expect(page.get_by_text("20 steps: 20 caps")).to_contain_text("USD less and its revenue is")
    for address, text in [
        ("overview", "Approve"),
        ("hosts", "Meter"),
        (f"hosts/{hosts[0].name}", "Power curve"),
        ("vms", "VMs now"),
        ("vms/v0", "No cap slows it"),
    ]:
        page.goto(f"{url}/#/{address}")
        expect(page.locator("main")).to_contain_text(text)
        expect(page.locator("main")).to_have_attribute("aria-busy", "false")
        for width in (375, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert not page.evaluate(OVERFLOWS), (address, width)


def test_names_from_the_cloud_stay_text(make_rig, serve, page):
    markup = '<img src=x onerror="document.title=1"> #?%'
    guest = vm(markup, markup, cores=4, name=markup, project=markup)
    rig = make_rig([host(markup)], [guest], APPROVE)
    rig.status[markup] = {"warnings": (markup,)}
    rig.run(20)
    page.goto(serve(rig))
    expect(page.get_by_role("cell", name=f"Cap {markup} at 1800 MHz")).to_be_visible()
    page.locator("a.cell").click()
    expect(page.locator("h1")).to_have_text(markup)
    expect(page.get_by_role("cell", name=markup)).to_have_count(2)
    assert (page.title(), page.locator("img").count()) == ("freqctl", 0)


def test_another_site_can_neither_post_nor_frame(make_rig, serve, browser, tmp_path):
    rig = make_rig(HOSTS, VMS)
    rig.run(20)
    url = serve(rig)
    (tmp_path / "index.html").write_text(
        f'<iframe src="{url}/"></iframe><form method="post" action="{url}/v1/pause"><button>Win'
    )
    other = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=other.serve_forever, daemon=True).start()
    with closing(browser.new_page()) as page:
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        assert page.frames[1].locator(".brand").count() == 0
        page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'})", f"{url}/v1/pause")
        page.get_by_role("button").click()
        expect(page.get_by_text("requests from other sites are refused")).to_be_visible()
    other.shutdown()
    assert rig.control().paused is None


def test_the_map_holds_two_thousand_hosts_and_finds_one(make_rig, serve, page):
    hosts = [host(f"h{n:04}", ("east", "west")[n % 2]) for n in range(2000)]
    vms = [
        vm(f"v{n}", each.name, beta=n * 7 % 31 / 100, cores=4)
        for n, each in enumerate(hosts[:1800])
    ]
    rig = make_rig(hosts, vms)
    rig.silent.add("h0077")
    rig.run(30)
    page.goto(serve(rig))
    expect(page.locator("a.cell")).to_have_count(2000)
    assert page.locator(".map").first.bounding_box()["height"] < 500
    page.get_by_label("Find a host").fill("silent")
    expect(page.locator("a.cell")).to_have_attribute("href", "#/hosts/h0077")
    expect(page.locator("a.cell b")).to_have_text("h0077")
    go(page, "VMs")
    page.get_by_role("button", name="Next").click()
    expect(page.get_by_text("Page 2")).to_be_visible()
    page.get_by_label("Find a VM").fill("v1799")
    expect(page.locator("td.title")).to_have_text(["v1799"])


def test_a_hosts_page_shows_its_learned_curve_among_its_readings(make_rig, serve, page):
    cloud = Cloud(make_rig, "[power]\ndriver = fake\n", beta=0.3)
    cloud.run(hours=6)
    page.goto(f"{serve(cloud.rig)}/#/hosts/a")
    chart = page.get_by_role("img", name="Watts by load")
    expect(chart.locator("path")).to_have_count(3)
    assert chart.locator("circle").count() > 20
    expect(page.get_by_text("learned from its own readings")).to_contain_text("by BMC")
    expect(page.get_by_text("off it on average")).to_contain_text("min old")


def test_a_token_may_hold_any_printable_ascii(make_rig, serve, page):
    secret = '100% of ^[these]{signs}|"count"'
    rig = make_rig(HOSTS, VMS, f"{TOKENS}[token:odd]\nsecret = {secret}\n")
    rig.tick()
    page.goto(serve(rig))
    sign_in(page, "€ cannot be in a header")
    expect(page.get_by_role("alert")).to_have_text("the token is not valid")
    sign_in(page, secret)
    expect(page.get_by_title("Signed in as odd")).to_be_visible()
