"""Builds the link to the controllers from the config, checking its addresses, token and CA."""

import ipaddress
import re
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from freqctl_agent.config import Config, read_text
from freqctl_agent.errors import ConfigError
from freqctl_agent.reporting.http import HttpLink


def link(config: Config) -> HttpLink:
    urls = [url for url in config["controller_urls"] or () if url]
    if not urls:
        raise config.error("controller_urls", "required; give it as https://HOST:PORT")
    for url in urls:
        _check_url(config, url)
    return HttpLink(urls, _token(config), _ca_file(config), config["http_timeout_s"])


def _check_url(config: Config, url: str) -> None:
    if "@" in url:
        raise config.error("controller_urls", "an address may not hold an account; use token")
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or re.search(r"[\s?#;]", url):
        problem = f"{url!r} is not like https://HOST:PORT; put commas between addresses"
        raise config.error("controller_urls", problem)
    if parts.scheme == "http" and not (_is_loopback(parts.hostname) or config["allow_plain_http"]):
        problem = f"{url} would send the token in the clear; use https, or set allow_plain_http"
        raise config.error("controller_urls", problem)


def _is_loopback(host: str | None) -> bool:
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"


def _token(config: Config) -> str:
    option, token = "token", config["token"] or ""
    if config["token_file"]:
        if token:
            raise config.error("token_file", "token is set as well; keep one")
        option = "token_file"
        try:
            token = read_text(config.path(option)).strip()
        except ConfigError as error:
            raise config.error(option, str(error)) from error
        if not token:
            raise config.error(option, f"{config.path(option)} is empty")
    if not re.fullmatch(r"[!-~]*", token):
        raise config.error(option, "a token is one word of ASCII; copy it again")
    return str(token)


def _ca_file(config: Config) -> Path | None:
    if not config["ca_file"]:
        return None
    path = config.path("ca_file")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError as error:
        raise config.error("ca_file", f"{path} holds no certificate in PEM") from error
    except OSError as error:
        raise config.error("ca_file", f"{path}: {error.strerror}") from error
    return path
