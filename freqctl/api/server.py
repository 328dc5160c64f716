"""The HTTP server."""

import logging
import resource
import socket
import ssl
import threading
from typing import Any
from wsgiref.types import WSGIApplication

from cheroot import wsgi
from cheroot.server import HTTPConnection, HTTPServer
from cheroot.ssl.builtin import BuiltinSSLAdapter
from oslo_config import cfg

from freqctl.addresses import is_loopback
from freqctl.api.gate import Gate
from freqctl.conf import where
from freqctl.errors import ConfigError

LOG = logging.getLogger(__name__)

_MAX_HEADER_BYTES = 64 * 1024
_BACKLOG = 4096
_SILENCE_S = 10  # within a request, which holds a thread
_IDLE_S = 75  # between requests. An agent keeps its connection, which spares a TLS handshake


class _Connection(HTTPConnection):
    def __init__(self, server: HTTPServer, sock: socket.socket, makefile: Any) -> None:
        sock.settimeout(_SILENCE_S)  # cheroot has one time-out for both
        super().__init__(server, sock, makefile)


class _Cheroot(wsgi.Server):
    ConnectionClass = _Connection

    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        LOG.log(level, "%s", msg, exc_info=traceback)


class _LazyTLS(BuiltinSSLAdapter):
    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        """cheroot shakes hands in its one accepting thread, where a silent client would hold up
        every other. This leaves it to the worker's first read."""
        secured = self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        return secured, {"wsgi.url_scheme": "https", "HTTPS": "on"}


def tls_adapter(conf: cfg.ConfigOpts) -> BuiltinSSLAdapter | None:
    if not conf.api.tls_cert_file:
        return None
    try:
        adapter = _LazyTLS(conf.api.tls_cert_file, conf.api.tls_key_file)
    except OSError as error:
        option = where(conf, "api", "tls_cert_file")
        raise ConfigError(f"{option}: cannot load it with its key: {error}") from error
    adapter.context.minimum_version = ssl.TLSVersion.TLSv1_2
    return adapter


class Server:
    """Listens from the moment that it is made, and answers once it is started."""

    def __init__(self, conf: cfg.ConfigOpts, app: WSGIApplication) -> None:
        address = (conf.api.bind_host, conf.api.bind_port)
        self._server: _Cheroot = _Cheroot(
            address,
            Gate(app, conf.api.threads, waiting=lambda: self._server.requests.qsize),
            conf.api.threads,
            server_name="freqctl",
            request_queue_size=_BACKLOG,
            timeout=_IDLE_S,
        )
        self._server.keep_alive_conn_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2
        self._server.max_request_header_size = _MAX_HEADER_BYTES
        self._server.ssl_adapter = tls_adapter(conf)
        if not self._server.ssl_adapter and not is_loopback(address[0]):
            LOG.warning("Tokens will cross the network in the clear: set [api] tls_cert_file")
        try:
            self._server.prepare()
        except OSError as error:
            option = where(conf, "api", "bind_port")
            reason = str(error).rpartition("] ")[2].rstrip(")")
            raise ConfigError(
                f"{option}: cannot listen on {address[0]}:{address[1]}: {reason}"
            ) from None
        self._thread = threading.Thread(target=self._server.serve, name="api", daemon=True)

    @property
    def url(self) -> str:
        host, port = self._server.bind_addr[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(str(host), str(host))
        scheme = "https" if self._server.ssl_adapter else "http"
        return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._server.stop()
