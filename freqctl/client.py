"""A small client of the controller's API, for the command line.

Every command imports this file, so the libraries are imported where they are used.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from freqctl.errors import ConfigError, FreqctlError

if TYPE_CHECKING:
    from requests import PreparedRequest, Response

# docs/api.md lists the exit codes.
EXIT_UNREACHABLE = 3
EXIT_REFUSED = 4
_EXIT_CODES = {400: 2, 401: EXIT_REFUSED, 403: EXIT_REFUSED, 404: 5, 409: 6}  # by HTTP status
_TIMEOUT_S = (5, 120)  # to connect, and to be answered

Json = dict[str, Any]
Query = Mapping[str, str | int | float | None]

SERVICE_TYPE = "freqctl"
LogIn = Callable[[], tuple[Any, Any]]  # gives openstacksdk's CloudRegion, and a session for it


class RequestFailed(FreqctlError):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class Client:
    def __init__(
        self,
        urls: Sequence[str],
        token: str | None,
        ca_file: str | bool | None = None,
        *,
        cert: str | tuple[str, str] | None = None,
    ) -> None:
        """With False for `ca_file`, as a cloud may have it, no certificate is checked."""
        import requests

        self._urls = [url.strip().rstrip("/") for url in urls]
        for url in self._urls:
            if not url.lower().startswith(("http://", "https://")):
                raise ConfigError(f"--url: {url!r} is not like https://HOST:9393")
        self._verify: str | bool = ca_file or ca_file is not False
        self._session = requests.Session()
        self._session.cert = cert
        self._token = (token or "").strip()
        if not re.fullmatch("[ -~]*", self._token):
            raise ConfigError("FREQCTL_TOKEN holds a line break or a character outside ASCII")
        if token:  # not as a plain header, which requests would replace with a login from ~/.netrc
            self._session.auth = self._add_token

    def _add_token(self, request: "PreparedRequest") -> "PreparedRequest":
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def request(
        self, method: str, *parts: object, query: Query | None = None, body: Json | None = None
    ) -> "Response":
        """Call `/v1/PART/PART` on the first controller that answers. A None is not sent."""
        import requests

        path = "/v1/" + "/".join(quote(str(part), safe="") for part in parts)
        failures = []
        for url in self._urls:
            try:
                response = self._session.request(
                    method,
                    url + path,
                    params=query,
                    json=body,
                    timeout=_TIMEOUT_S,
                    verify=self._verify,
                )
            except requests.RequestException as error:
                failures.append(f"{url}: {_cause(error)}")
                continue
            if response.status_code == 503:  # it is starting, or has lost its database
                failures.append(f"{url}: {_detail(response)}")
                continue
            if not response.ok:
                raise RequestFailed(_detail(response), _EXIT_CODES.get(response.status_code, 1))
            return response
        message = f"no controller answers ({'; '.join(failures)}); see --url"
        raise RequestFailed(message, EXIT_UNREACHABLE)

    def call(
        self, method: str, *parts: object, query: Query | None = None, body: Json | None = None
    ) -> Json:
        response = self.request(method, *parts, query=query, body=body)
        try:
            reply: Json = response.json()
        except ValueError:
            raise RequestFailed(f"{response.url} is no freqctl controller", 1) from None
        return reply

    def get(self, *parts: object, query: Query | None = None) -> Json:
        return self.call("GET", *parts, query=query)

    def pages(self, *parts: object, query: Query | None = None) -> Iterator[Json]:
        page = self.get(*parts, query=query)
        yield page
        while page["next"] is not None:
            page = self.get(*parts, query={**(query or {}), "marker": page["next"]})
            yield page

    def items(self, kind: str, query: Query | None = None) -> list[Json]:
        """The whole of a list such as `hosts`."""
        return [item for page in self.pages(kind, query=query) for item in page[kind]]


def _cause(error: BaseException) -> str:
    """requests wraps the cause in three layers of reprs."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)


def _detail(response: "Response") -> str:
    try:
        detail = str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return f"{response.url} answered {response.status_code} {response.reason}"
    return (
        f"{detail} (set FREQCTL_TOKEN, or pass --os-cloud)"
        if response.status_code == 401
        else detail
    )


def from_clouds_yaml(name: str) -> tuple[Any, Any]:
    from openstack.config import OpenStackConfig

    cloud = OpenStackConfig(app_name="freqctl").get_one(name)
    return cloud, cloud.get_session()


def through_keystone(log_in: LogIn, urls: Sequence[str] | None, ca_file: str | None) -> Client:
    """A client with a Keystone token, of the controller in the catalog.

    `urls` and `ca_file` replace those of the cloud.
    """
    try:
        from keystoneauth1 import exceptions
        from openstack.exceptions import ConfigException
    except ImportError:
        raise ConfigError("--os-cloud needs freqctl's openstack extra") from None
    try:
        cloud, session = log_in()
        token = session.get_token()
        url = cloud.get_endpoint(SERVICE_TYPE)
        if not urls and not url:
            url = session.auth.get_endpoint(
                session,
                service_type=SERVICE_TYPE,
                interface=cloud.get_interface(SERVICE_TYPE) or "public",
                region_name=cloud.get_region_name(SERVICE_TYPE) or None,
                skip_discovery=True,
            )
    except (ConfigException, exceptions.AuthPluginException) as error:
        raise ConfigError(f"--os-cloud: {error}") from None
    except exceptions.CatalogException as error:
        remedy = "register the controller as docs/openstack.md shows, or pass --url"
        raise RequestFailed(f"Keystone's catalog: {error}; {remedy}", EXIT_UNREACHABLE) from None
    except exceptions.ClientException as error:
        is_refused = isinstance(error, exceptions.Unauthorized | exceptions.Forbidden)
        code = EXIT_REFUSED if is_refused else EXIT_UNREACHABLE
        raise RequestFailed(f"cannot log in to Keystone: {error}", code) from None
    urls = urls or [re.sub("/v1/?$", "", url or "")]
    return Client(urls, token, ca_file or session.verify, cert=session.cert)
