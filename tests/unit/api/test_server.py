import http.client
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
import requests

from freqctl.api import gate, server
from freqctl.protocol import MAX_BODY_BYTES
from tests.support import wait_for


class App:
    """Answers once it may go on, with the caller's port."""

    def __init__(self):
        self.entered, self.go_on = [], threading.Event()

    def __call__(self, environ, start):
        self.entered.append(environ["PATH_INFO"])
        self.go_on.wait(60)
        start("200 OK", [])
        return [environ["REMOTE_PORT"].encode()]


@pytest.fixture
def app():
    return App()


@pytest.fixture
def api(make_conf, app):
    api = server.Server(make_conf("[api]\nbind_port = 0\nthreads = 2"), app)
    api.start()
    yield api
    app.go_on.set()
    api.stop()


def connect(api):
    return closing(http.client.HTTPConnection(api.url.removeprefix("http://"), timeout=60))


def test_when_requests_pile_up_some_agents_are_served_and_the_rest_back_off(api, app, mocker):
    mocker.patch.object(gate, "_SHED_ABOVE", 1)
    with ThreadPoolExecutor(12) as pool:

        def post(path, count):
            return [pool.submit(requests.post, api.url + path, timeout=60) for _ in range(count)]

        others = post("/v1/pause", 2)
        wait_for(lambda: len(app.entered) == 2, "both threads to be busy")
        reports = post("/v1/hosts/a/reports", 3)
        wait_for(lambda: api._server.requests.qsize == 3, "the reports to queue")
        others += post("/v1/pause", 6)
        wait_for(lambda: api._server.requests.qsize == 9, "the rest to queue")
        first, app.go_on = app.go_on, threading.Event()
        first.set()
        wait_for(lambda: len(app.entered) == 4, "a report and another request to be taken up")
        app.go_on.set()
    assert {future.result().status_code for future in others} == {200}
    served, *shed = sorted((future.result() for future in reports), key=lambda r: r.status_code)
    assert served.status_code == 200
    for reply in shed:
        assert (reply.status_code, reply.json()["status"]) == (429, 429)
        assert 10 <= int(reply.headers["Retry-After"]) <= 30


def test_many_agents_keep_their_connections(api, app):
    app.go_on.set()

    def port(connection):
        connection.request("GET", "/")
        return connection.getresponse().read()

    with ExitStack() as cleanup:
        connections = [cleanup.enter_context(connect(api)) for _ in range(40)]
        assert list(map(port, connections)) == list(map(port, connections))


@pytest.mark.parametrize("length", [MAX_BODY_BYTES + 1, 10**12])
def test_a_huge_body_is_refused_unread_whoever_sends_it_and_wherever(api, app, length):
    with connect(api) as connection:
        connection.request("POST", "/nowhere", headers={"Content-Length": str(length)})
        assert json.load(connection.getresponse())["status"] == 413
    assert app.entered == []
