import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from freqctl.client import Client, RequestFailed
from freqctl.errors import ConfigError


class Echo(BaseHTTPRequestHandler):
    """Stands for a controller at each path: /503 answers with that status."""

    def do_GET(self):
        reply = {"detail": "not ready", "credentials": self.headers["Authorization"]}
        self.send_response(int(self.path.split("/")[1]))
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


@pytest.fixture
def url():
    with HTTPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_controller_that_is_not_ready_is_passed_over(url):
    assert Client([f"{url}/503", f" {url}/200/"], None).get("status")["credentials"] is None
    with pytest.raises(RequestFailed, match="not ready") as failure:
        Client([f"{url}/503"], None).get("status")
    assert failure.value.exit_code == 3


def test_a_login_in_netrc_does_not_replace_the_token(url, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login someone password other\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert Client([f"{url}/200"], "secret\n").get("status")["credentials"] == "Bearer secret"


@pytest.mark.parametrize("token", ["“secret”", "sec\nret"])
def test_a_token_that_no_header_can_carry_is_refused_and_not_shown(url, token):
    with pytest.raises(ConfigError, match="FREQCTL_TOKEN") as failure:
        Client([url], token)
    assert "sec" not in str(failure.value)


def test_an_address_without_its_scheme_is_refused(url):
    with pytest.raises(ConfigError, match="--url"):
        Client([url.removeprefix("http://")], None)
