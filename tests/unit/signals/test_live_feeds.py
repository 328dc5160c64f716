"""The live feeds, against a local server."""

import logging
from datetime import UTC, datetime

import pytest

from freqctl.signals.readers import limits
from freqctl.signals.site_feed import ServicePoller
from freqctl.signals.site_signals import site_feeds
from freqctl.signals.units import Quantity
from tests.support import SHARED, START, free_port, needs_shared, wait_for
from tests.unit.signals import helpers
from tests.unit.signals.helpers import AREA, HOUR, a44, time_series

KEY = "0f3c9a1e-generated+key/77"
FEEDS = "currency_rates = EUR:2\n" + "".join(
    f"{name}_key = {KEY}\n" for name in ("entsoe", "open_meteo", "electricity_maps")
)
SITES = {
    "entsoe": f"price_feed = entsoe\nprice_area = {AREA}\nfixed_pue = 1",
    "energy_charts": "price_feed = energy_charts\nprice_area = DE-LU\nfixed_pue = 1",
    "comed": "price_feed = comed\nfixed_pue = 1",
    "open_meteo": "price_value = 1\ntemperature_feed = open_meteo\nlatitude = 0\nlongitude = -6.2",
    "electricity_maps": (
        "price_value = 1\nfixed_pue = 1\ncarbon_feed = electricity_maps\ncarbon_area = DE"
    ),
}


def answered(signals):
    def live():
        status = signals.status()[-1]
        return status if status.last_error != "no reply yet" else None

    return wait_for(live, "a reply", every_s=0.01)


@pytest.fixture
def poller(site_conf, clock):
    """Polls only when the test says so. Each call is a restart."""

    def make(site=SITES["comed"], sites="a"):
        conf = site_conf(site, FEEDS, f"[site:b]\n{site}")
        sources = [site_feeds(conf, name, clock.now())[Quantity.PRICE] for name in sites]
        return ServicePoller(sources, clock), sources[0]

    return make


@pytest.mark.parametrize(
    ("feed", "reply", "value", "query"),
    [
        (
            "entsoe",
            a44(time_series({1: 50})),
            0.1,
            {
                "securityToken": KEY,
                "documentType": "A44",
                "in_Domain": AREA,
                "out_Domain": AREA,
                "contract_MarketAgreement.type": "A01",
                "periodStart": "202512220000",
                "periodEnd": "202601070100",
            },
        ),
        (
            "energy_charts",
            helpers.energy_charts([50, None]),
            0.1,
            {"bzn": "DE-LU", "start": "2025-12-22T00:00Z", "end": "2026-01-07T01:00Z"},
        ),
        ("comed", helpers.comed(["4.0", "9"]), 0.04, {"type": "5minutefeed"}),
        (
            "open_meteo",
            helpers.open_meteo([-3.5]),
            -3.5,
            {
                "latitude": "0.0",
                "longitude": "-6.2",
                "hourly": "temperature_2m",
                "past_days": "1",
                "forecast_days": "2",
                "apikey": KEY,
            },
        ),
        ("electricity_maps", helpers.electricity_maps([310]), 310, {"zone": "DE"}),
    ],
    ids=SITES,
)
def test_each_feed_asks_as_documented(make_signals, server, feed, reply, value, query):
    server.answer(reply)
    status = answered(make_signals(SITES[feed], FEEDS))
    assert (status.feed, status.value, status.last_success) == (feed, value, START)
    request, *later = server.requests
    assert len(later) == (feed == "comed")
    assert request.query == query
    assert request.headers["auth-token"] == (KEY if feed == "electricity_maps" else None)


@needs_shared
@pytest.mark.parametrize(
    ("feed", "file", "now", "value"),
    [
        ("entsoe", "entsoe-a44-de-overlap.xml", (2024, 10, 5, 22), 2 * 0.06704),
        ("energy_charts", "energy-charts-price.json", (2024, 12, 9, 23), 2 * 0.09285),
        ("open_meteo", "open-meteo-forecast.json", (2026, 3, 1, 23), 3.2),
        ("electricity_maps", "electricitymaps-history.json", (2024, 3, 6, 19), 689),
    ],
)
def test_recorded_replies_reach_the_board(make_signals, server, clock, feed, file, now, value):
    server.answer((SHARED / "data/feeds" / file).read_bytes())
    clock.advance((datetime(*now, tzinfo=UTC) - START).total_seconds())
    assert answered(make_signals(SITES[feed], FEEDS)).value == pytest.approx(value)


def test_a_day_ahead_markets_future_reaches_the_planner(make_signals, server):
    server.answer(helpers.energy_charts([5] * 4 + [10, 20, 30, 40] + [99], step_s=900))
    signals = make_signals(SITES["energy_charts"], FEEDS)
    answered(signals)
    assert signals.site("a").day_ahead_prices == pytest.approx([0.05])


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (helpers.acknowledgement("No matching data found"), 200, "No matching data found"),
        (helpers.acknowledgement("Bad period"), 400, "HTTP 400 ('Bad period')"),
        ('{"error": true, "reason": "Bad latitude"}', 400, "HTTP 400 ('Bad latitude')"),
        ("<html>Unauthorized</html>", 401, "check [feeds] entsoe_key"),
        ("", 500, "HTTP 500"),
        ("", 200, "is neither JSON nor XML"),
        ("<html><body>Maintenance</body></html>", 200, "a web page"),
        (helpers.energy_charts([None]), 200, "no values"),
        (helpers.energy_charts([5], unit="No Unit"), 200, "price_unit"),
        (helpers.energy_charts([5], unit="GBP/MWh"), 200, "GBP cannot be compared with USD"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_failure_shows_in_plain_words(make_signals, server, body, status, message):
    server.answer(body, status)
    signals = make_signals(SITES["entsoe"], FEEDS)
    assert message in answered(signals).last_error
    assert signals.site("a").stale


@pytest.mark.parametrize("feed", ["entsoe", "open_meteo", "electricity_maps"])
@pytest.mark.parametrize("status", [200, 403, 429])
def test_a_key_shows_nowhere_even_if_the_service_quotes_it(
    make_signals, server, caplog, tmp_path, feed, status
):
    caplog.set_level(logging.DEBUG)
    server.respond = lambda request: request.reply(
        f'{{"reason": "{"x" * 60} {KEY} in {request.path}"}}', status
    )
    signals = make_signals(SITES[feed], FEEDS)
    assert "[key]" in answered(signals).last_error
    (cache,) = wait_for(lambda: list(tmp_path.glob("state/feeds/*.json")), "the cache")
    assert KEY[:8] not in f"{caplog.text}{signals.status()}{cache}{cache.read_text()}"


def test_a_redirect_is_not_followed(make_signals, server):
    server.answer("", 302, {"Location": f"{server.url}/elsewhere"})
    assert "a redirect" in answered(make_signals(SITES["electricity_maps"], FEEDS)).last_error
    assert len(server.requests) == 1


def test_a_service_that_is_down_is_named(make_signals):
    signals = make_signals(SITES["comed"], f"comed_url = http://127.0.0.1:{free_port()}/")
    assert answered(signals).last_error.endswith("Connection refused")


def test_a_reply_past_the_limit_is_refused(make_signals, server, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 2**20)
    server.answer(" " * 2**21)
    assert "sent more than 1 MiB" in answered(make_signals(SITES["comed"])).last_error


@pytest.mark.parametrize("opening", [b"HTTP/1.1 200 OK\r\nX: ", b"HTTP/1.1 200 OK\r\n\r\n["])
def test_a_reply_that_drips_times_out(make_signals, server, opening):
    def drip(request):
        request.wfile.write(opening)
        while not server.closing.wait(0.02):
            request.wfile.write(b" ")

    server.respond = drip
    signals = make_signals(SITES["comed"], "timeout_s = 0.3")
    assert "did not answer in 0.3 s" in answered(signals).last_error


def test_a_stalled_service_blocks_neither_a_round_nor_another_service(make_signals, server):
    def respond(request):
        if "type" in request.query:
            server.closing.wait()
        request.reply(helpers.open_meteo([4]))

    server.respond = respond
    site = "price_feed = comed\ntemperature_feed = open_meteo\nlatitude = 1\nlongitude = 1"
    signals = make_signals(site, "timeout_s = 600")
    wait_for(lambda: len(server.requests) == 2 and signals.site("a").temperature_c == 4, "weather")
    assert signals.site("a").stale
    server.closing.set()


def waited_s(poller, clock, step_s=5):
    since = clock.now()
    while not poller.poll_one():
        clock.advance(step_s)
    return (clock.now() - since).total_seconds()


def test_failures_back_off_and_a_success_ends_that(poller, server, clock):
    service, _ = poller()
    server.answer("", 500)
    waits = [waited_s(service, clock) for _ in range(9)]
    for wait_s, least in zip(waits, (0, 30, 60, 120, 240, 480, 960, 1800, 1800), strict=True):
        assert least <= wait_s <= 1.2 * least + 5
    server.answer(helpers.comed(["1"], clock.now()))
    waited_s(service, clock)
    assert waited_s(service, clock) == 300


@pytest.mark.parametrize(
    ("status", "headers", "wait_s"),
    [
        (429, {}, 600),
        (429, {"Retry-After": "soon"}, 600),
        (503, {"Retry-After": 90}, 90),
        (429, {"Retry-After": 10**20}, 86400),
        (
            429,
            {
                "Date": "Mon, 05 Jan 2026 10:00:00 GMT",
                "Retry-After": "Mon, 05 Jan 2026 10:20:00 GMT",
            },
            1200,
        ),
    ],
)
def test_a_rate_limit_holds_for_every_site_and_across_a_restart(
    poller, server, clock, status, headers, wait_s
):
    server.answer("", status, headers)
    service, _ = poller(sites="ab")
    assert service.poll_one()
    assert not service.poll_one()
    assert waited_s(poller(sites="ab")[0], clock, 30) == wait_s
    assert len(server.requests) == 2


def test_energy_charts_is_asked_once_for_a_zone_and_twice_a_minute(
    site_conf, server, clock, mocker
):
    site = SITES["energy_charts"]
    conf = site_conf(site, FEEDS, f"[site:b]\n{site}\n[site:c]\n{site.replace('DE-LU', 'FR')}")
    feeds = [site_feeds(conf, name, clock.now())[Quantity.PRICE] for name in "abc"]
    server.answer(helpers.energy_charts([50]))
    stop = mocker.Mock(**{"is_set.side_effect": [False, False, True]})
    ServicePoller(feeds, clock).run(stop)
    assert sorted(request.query["bzn"] for request in server.requests) == ["DE-LU", "FR"]
    assert [feed.state.reading.series.values for feed in feeds] == [(0.05,)] * 3
    assert [call.args[0] > 30 for call in stop.wait.call_args_list] == [True, True]


def test_a_licence_and_a_deprecation_reach_the_operator(poller, make_signals, server, caplog):
    notices = '"license_info": "For private use only", "deprecated": true'
    server.answer(helpers.energy_charts([50]).replace('"deprecated": false', notices))
    poller(SITES["energy_charts"])[0].poll_one()
    restarted = make_signals(SITES["energy_charts"], FEEDS, start=False)
    for told in (caplog.text, " ".join(restarted.status()[0].notes)):
        assert "For private use only" in told
        assert "deprecated" in told


def test_comeds_history_is_asked_for_once_in_chicagos_time(poller, server, clock):
    def respond(request):
        newest = START - 24 * HOUR if "datestart" in request.query else clock.now()
        request.reply(helpers.comed(["4"] * 288, newest))

    server.respond = respond
    service, source = poller()
    service.poll_one()
    waited_s(service, clock)
    period = {"datestart": "202512211800", "dateend": "202601031905"}
    recent = {"type": "5minutefeed"}
    assert [request.query for request in server.requests] == [recent, recent | period, recent]
    assert source.state.reading.series.first_gap(START - 47 * HOUR, START) is None


def test_comeds_present_price_does_not_wait_for_its_history(poller, server):
    server.respond = lambda r: r.reply(helpers.comed(["4"]), 500 if "datestart" in r.query else 200)
    service, source = poller()
    service.poll_one()
    assert (source.state.reading.series.values, source.state.error) == ((0.04,), None)
    assert "no earlier prices" in source.state.reading.notes[0]


def test_replies_add_up_and_later_ones_ask_only_for_what_is_new(poller, server, clock):
    service, source = poller(SITES["energy_charts"])
    server.answer(helpers.energy_charts([1000, 2000]))
    service.poll_one()
    server.answer(helpers.energy_charts([3000, 4000], START + HOUR))
    waited_s(service, clock, 60)
    assert source.state.reading.series.values == (1, 3, 4)
    assert server.requests[-1].query["start"] == "2026-01-04T01:00Z"


def test_a_clock_that_is_set_back_does_not_silence_a_feed(poller, server, clock):
    service, _ = poller()
    server.answer(helpers.comed(["1"]))
    service.poll_one()
    clock.advance(-86400)
    assert service.poll_one()


def test_a_restart_has_the_cached_values_at_once_and_does_not_ask(poller, make_signals, server):
    server.answer(helpers.comed(["4"]))
    poller()[0].poll_one()
    assert make_signals(SITES["comed"], start=False).site("a").price_per_kwh == 0.04
    assert not poller()[0].poll_one()


def test_another_area_does_not_get_the_cached_prices(poller, server):
    server.answer(helpers.energy_charts([50]))
    poller(SITES["energy_charts"])[0].poll_one()
    assert poller(SITES["energy_charts"])[1].state.reading.series
    assert not poller(SITES["energy_charts"].replace("DE-LU", "FR"))[1].state.reading.series


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:20],
        lambda text: "[]",
        lambda text: text.replace('"version":1', '"version":2'),
        lambda text: text.replace("0.04", "1e99"),
        lambda text: text.replace('"hold_until_s":0', '"hold_until_s":1e99'),
    ],
)
def test_a_damaged_cache_is_ignored_and_replaced(poller, server, tmp_path, damage):
    server.answer(helpers.comed(["4"]))
    poller()[0].poll_one()
    (path,) = tmp_path.glob("state/feeds/*.json")
    path.write_text(damage(path.read_text()))
    service, source = poller()
    assert not source.state.reading.series
    assert service.poll_one()
    assert poller()[1].state.reading.series.values == (0.04,)


def test_a_full_disk_stops_no_feed_and_keeps_the_older_cache(poller, server, clock, mocker, caplog):
    service, source = poller()
    server.answer(helpers.comed(["4"]))
    service.poll_one()
    mocker.patch("pathlib.Path.write_bytes", side_effect=OSError(28, "No space left on device"))
    server.answer(helpers.comed(["5"]))
    waited_s(service, clock)
    waited_s(service, clock)
    assert (source.state.reading.series.values, source.state.error) == ((0.05,), None)
    assert poller()[1].state.reading.series.values == (0.04,)
    assert caplog.text.count("No space left") == 1
