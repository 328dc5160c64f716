"""Reads series from the query API of Prometheus, Thanos or Mimir. It only ever reads."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Literal, Protocol, TypeVar
from urllib.parse import unquote, urlsplit

import msgspec
import numpy as np
import requests

from freqctl.addresses import is_loopback
from freqctl.clock import iso
from freqctl.errors import FreqctlError, InputError
from freqctl.model.numbers import Floats, Ints

Labels = Mapping[str, str]
Function = Literal["last_over_time", "max_over_time", "avg_over_time", "rate"]
# For a stage of the work, a function to tell what share of it is done.
Progress = Callable[[str], AbstractContextManager[Callable[[float], object]]]
_T = TypeVar("_T")

# Labels in which exporters and scrape configs name the machine, the most telling first.
NAME_LABELS = (
    *("fqdn", "hostname", "host", "hypervisor", "nodename", "node_name", "node", "server"),
    "exported_instance",
)
GB = 2**30
DAY_S = 86_400
_STEPS_S = (5, 15, 60, 300, 600, 900, 1200, 1800, 3600)
_LONGEST_QUERY_S = 2 * DAY_S  # so that the server's other users hardly notice
_POINTS_IN_A_REPLY = 1_000_000
_FIRST_STEPS = 48
_TIMEOUT_S = 150  # a server gives up on a query after 120 s
_TRIES = 3
_TOO_MUCH = ("exceed", "too many", "too large", "limit", "timed out", "timeout", "deadline")


class PrometheusError(FreqctlError):
    """The server did not answer a query."""


class _TooMuch(PrometheusError):
    """It may answer for a shorter time."""


@dataclass(frozen=True)
class Grid:
    """Evenly spaced times. The point at each stands for the step that ends there."""

    first_s: int
    step_s: int
    count: int

    @classmethod
    def between(cls, start: datetime, end: datetime, least_step_s: float = 0) -> "Grid":
        """Five-minute steps, or finer ones for a short time. None is longer than an hour."""
        seconds = (end - start).total_seconds()
        wanted_s = max(least_step_s, 300 if seconds > 6 * 3600 else 60 if seconds > 1800 else 5)
        step_s = next((step for step in _STEPS_S if step >= wanted_s), _STEPS_S[-1])
        first, last = math.ceil(start.timestamp() / step_s), math.floor(end.timestamp() / step_s)
        if last - first < 2:
            raise InputError(f"--start and --end: they must be at least {3 * step_s} s apart")
        return cls(first * step_s, step_s, last - first + 1)

    @property
    def last_s(self) -> int:
        return self.first_s + self.step_s * (self.count - 1)

    def time(self, index: int) -> datetime:
        return datetime.fromtimestamp(self.first_s + self.step_s * int(index), UTC)

    def step_after(self, time: datetime) -> int:
        return int((time.timestamp() - self.first_s) // self.step_s) + 1

    def coarser(self, step_s: int) -> "Grid":
        """Longer steps that cover the same time. Query frontends want them on whole multiples."""
        first, last = math.ceil(self.first_s / step_s), math.ceil(self.last_s / step_s)
        return Grid(first * step_s, step_s, last - first + 1)

    @property
    def for_sizes(self) -> "Grid":
        """For what seldom changes."""
        return self.coarser(min(DAY_S // 4, 72 * self.step_s))

    @property
    def for_loads(self) -> "Grid":
        """For hosts' load and watts. A rate needs a few samples, and a BMC averages anyway."""
        return self.coarser(3 * self.step_s)

    def load_steps(self) -> Ints:
        """For each step, the step of `for_loads` that it lies in."""
        times_s, loads = self.first_s + self.step_s * np.arange(self.count), self.for_loads
        return np.ceil((times_s - loads.first_s) / loads.step_s).astype(np.intp)


@dataclass(frozen=True)
class Query:
    """One function of one metric, over each step."""

    metric: str
    function: Function = "last_over_time"
    where: Labels = field(default_factory=dict)  # regular expressions, by label
    combine: Literal["sum", "count", "max"] = "sum"
    without: tuple[str, ...] = ()  # series that differ only in these labels are combined

    @property
    def selector(self) -> str:
        matchers = (f"{label}=~{json.dumps(pattern)}" for label, pattern in self.where.items())
        return f"{self.metric}{{{','.join(matchers)}}}"

    def promql(self, step_s: int) -> str:
        """Joins are left to the caller: a server's fail while a VM is on two hosts."""
        # Before version 3 a window has both of its edges, so one sample would count for two steps.
        window_ms = step_s * 1000 - (self.function != "rate")
        inner = f"{self.function}({self.selector}[{window_ms}ms])"
        if not self.without:
            return inner
        return f"{self.combine} without ({','.join(self.without)}) ({inner})"


@dataclass(frozen=True, slots=True)
class Points:
    """One series on a grid, from its first point to its last. NaN is no sample."""

    labels: Labels
    first: int
    values: Floats

    @property
    def steps(self) -> slice:
        return slice(self.first, self.first + len(self.values))

    def on(self, grid: Grid) -> Floats:
        values = np.full(grid.count, np.nan)
        values[self.steps] = self.values
        return values


class Source(Protocol):
    """Where the history is: a server, or series in memory."""

    def has(self, metric: str) -> bool: ...

    def read(self, query: Query, grid: Grid) -> list[Points]:
        """Nothing, if it has no such metric."""


class _Series(msgspec.Struct):
    metric: dict[str, str]
    values: msgspec.Raw = msgspec.Raw(b"")  # millions of small lists would cost most of the time


class _Matrix(msgspec.Struct):
    result: list[_Series] | None = None


class _Reply(msgspec.Struct):
    status: str
    data: msgspec.Raw = msgspec.Raw(b"null")
    error: str = ""
    warnings: list[str] | None = None
    isPartial: bool = False  # VictoriaMetrics' word for it

    @property
    def doubts(self) -> list[str]:
        """Why it may be incomplete. Remarks on a query's style come as warnings too."""
        found = [each for each in self.warnings or () if not each.startswith("PromQL info")]
        return found or ["a partial answer"] * self.isPartial


class Prometheus:
    """A `Source` that asks a server. `partial_answers` names each that may lack data."""

    def __init__(
        self,
        url: str,
        headers: Labels | None = None,
        *,
        only: Labels | None = None,
        ca_file: str | None = None,
        cert_file: str | None = None,
        progress: Progress = lambda metric: nullcontext(lambda share: None),
    ) -> None:
        """`only` are regular expressions that the labels of every series must match."""
        try:
            parts = urlsplit(url)
            is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_sound = False
        if not is_sound:
            raise InputError("--prometheus: write a URL such as http://prometheus.example.org:9090")
        path = parts.path.rstrip("/").removesuffix("/api/v1").removesuffix("/graph")
        self.url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{path}"  # without a password
        self.partial_answers: list[str] = []
        self._progress, self._only = progress, only or {}
        self._metrics: set[str] = set()
        self._session = session = requests.Session()
        session.trust_env = not is_loopback(parts.hostname)  # no proxy for a tunnel's near end
        session.headers.update({"User-Agent": "freqctl", **(headers or {})})
        session.cert, self._verify = cert_file, ca_file or True
        if parts.username:
            session.auth = unquote(parts.username), unquote(parts.password or "")

    def close(self) -> None:
        self._session.close()

    def has(self, metric: str) -> bool:
        return metric in self._metrics

    def list_metrics(self, start: datetime, end: datetime) -> None:
        """Learn which there are in this time. No others are asked for."""
        reply = self._get("label/__name__/values", {"start": iso(start), "end": iso(end)})
        is_empty = bytes(reply.data) == b"null"
        self._metrics = set() if is_empty else set(self._decode(reply.data, list[str]))
        self._note(reply, "the list of metrics")

    def read(self, query: Query, grid: Grid) -> list[Points]:
        if not self.has(query.metric):
            return []
        pieces: dict[frozenset[tuple[str, str]], list[Points]] = {}
        query = replace(query, where={**self._only, **query.where})
        with self._progress(query.metric) as progress:
            for offset, piece in self._pieces(query, grid, progress):
                its = pieces.setdefault(frozenset(piece.labels.items()), [])
                labels = (its[0] if its else piece).labels  # a copy for each piece would be large
                its.append(Points(labels, offset + piece.first, piece.values))
        return [joined(pieces.pop(key)) for key in sorted(pieces, key=sorted)]

    def latest_sample(self, metrics: Sequence[str], now: datetime) -> datetime | None:
        """Just after the first of `metrics` to be there was last scraped, within three years."""
        for days_ago in range(0, 3 * 365, 30):
            end = now - timedelta(days=days_ago)
            self.list_metrics(end - timedelta(days=30), end)
            month = Grid(int(end.timestamp()) - 30 * DAY_S, DAY_S, 31).coarser(300)
            for metric in filter(self.has, metrics):
                selector = Query(metric, where=self._only).selector
                for grid in (month.coarser(3600), month):
                    if found := self._ask(f"count({selector})", grid, metric):
                        last_s = grid.first_s + (found[0].steps.stop - 1) * grid.step_s
                        after = Grid(last_s, 300, 13)  # the hour after it, in finer steps
                        found = self._ask(f"count({selector})", after, metric) or found
                        return min(now, after.time(min(13, found[0].steps.stop)))
        return None

    def _pieces(
        self, query: Query, grid: Grid, progress: Callable[[float], object]
    ) -> Iterator[tuple[int, Points]]:
        """Parts of series, each with the step at which its query began.

        Each query is sized by the last one's answer, and halved if the server refuses it.
        """
        most = max(1, _LONGEST_QUERY_S // grid.step_s)
        done, steps = 0, _FIRST_STEPS
        while done < grid.count:
            progress(done / grid.count)
            steps = min(steps, most, grid.count - done)
            part = Grid(grid.first_s + done * grid.step_s, grid.step_s, steps)
            try:
                found = self._ask(query.promql(grid.step_s), part, query.metric)
            except _TooMuch as error:
                if steps == 1:
                    raise PrometheusError(
                        f"{error}. It refuses even one step of {query.metric}; raise that limit"
                    ) from None
                most = steps // 2
                continue
            yield from ((done, each) for each in found)
            done += steps
            steps = max(1, min(4 * steps, _POINTS_IN_A_REPLY // max(1, len(found))))
        progress(1.0)

    def _ask(self, promql: str, grid: Grid, metric: str) -> list[Points]:
        params = {"query": promql, "start": grid.first_s, "end": grid.last_s, "step": grid.step_s}
        # For Thanos, which otherwise answers without a store that is down. Others ignore it.
        params |= {"partial_response": "false", "max_source_resolution": "auto"}
        try:
            reply = self._get("query_range", params)
        except _TooMuch:
            raise
        except PrometheusError:
            reply = self._get("query_range", params | {"partial_response": "true"}, tries=1)
        if reply.doubts:
            reply = self._get("query_range", params | {"partial_response": "true"})
        self._note(reply, f"{metric} from {iso(grid.time(0))} to {iso(grid.time(grid.count - 1))}")
        found = (_points(each, grid) for each in self._decode(reply.data, _Matrix).result or ())
        return [each for each in found if each]

    def _note(self, reply: _Reply, what: str) -> None:
        if reply.doubts:
            self.partial_answers.append(f"{what}: {reply.doubts[0][:200]}")

    def _get(self, path: str, params: Mapping[str, object], tries: int = _TRIES) -> _Reply:
        for tried in range(1, tries + 1):
            try:
                response = self._session.get(
                    f"{self.url}/api/v1/{path}",
                    params={name: str(value) for name, value in params.items()},
                    timeout=(10, _TIMEOUT_S),
                    verify=self._verify,
                    allow_redirects=False,  # the headers may hold a secret
                )
            except requests.ReadTimeout:
                raise _TooMuch(f"{self.url} did not answer in {_TIMEOUT_S} s") from None
            except requests.exceptions.SSLError as error:
                raise PrometheusError(
                    f"{self.url}: TLS failed ({_cause(error)}); name its authority with --ca-file"
                ) from None
            except requests.RequestException as error:
                if tried == tries:
                    raise PrometheusError(f"cannot read {self.url}: {_cause(error)}") from None
            else:
                if response.status_code == 200:
                    return self._decode(response.content, _Reply)
                refusal = self._refusal(response)
                may_pass = response.status_code >= 500 or response.status_code == 429
                if isinstance(refusal, _TooMuch) or not may_pass or tried == tries:
                    raise refusal
                asked_s = response.headers.get("Retry-After", "")
                time.sleep(min(60, int(asked_s)) if asked_s.isdecimal() else 0)
            time.sleep(tried / 2)
        raise AssertionError("the last try returns or raises")

    def _refusal(self, response: requests.Response) -> FreqctlError:
        status = response.status_code
        try:
            reason = msgspec.json.decode(response.content, type=_Reply).error
        except msgspec.DecodeError:
            reason = "" if "<" in response.text else response.text
        reason = " ".join(reason.split())[:300] or response.reason
        said = f"{self.url} answers {status} ({reason})"
        if status in (401, 403):
            remedy = "give --user, --token-file, or for Mimir and Thanos --tenant"
            return InputError(f"{said}; {remedy}")
        if status == 404:
            return InputError(f"{said}; check the URL's path, which for Mimir ends in /prometheus")
        if response.is_redirect:
            target = response.headers["Location"].partition("?")[0].partition("/api/v1/")[0]
            return InputError(f"{said}; if {target} is the server and no login page, name that")
        is_too_much = status != 429 and any(word in reason.lower() for word in _TOO_MUCH)
        return _TooMuch(said) if is_too_much or status in (413, 504) else PrometheusError(said)

    def _decode(self, body: bytes | msgspec.Raw, kind: type[_T]) -> _T:
        try:
            return msgspec.json.decode(body, type=kind)
        except msgspec.DecodeError:
            raise InputError(
                f"{self.url} does not answer as Prometheus does; check the URL and its port"
            ) from None


def last_values(source: Source, query: Query, grid: Grid) -> list[tuple[Labels, float]]:
    """Of series that seldom change, in the order of their ends: in a dict the latest wins."""
    found = sorted(source.read(query, grid.for_sizes), key=lambda each: each.steps.stop)
    return [(each.labels, float(each.values[-1])) for each in found]


def whole_steps(rates: Floats) -> Floats:
    """Without those beside a gap: `rate` takes the part of a step that has no samples for 0."""
    missing = np.pad(np.isnan(rates), 1, constant_values=True)
    return np.where(missing[:-2] | missing[2:], np.nan, rates)


def joined(series: list[Points]) -> Points:
    """One series of several, with the first one's labels. Where they overlap, the largest."""
    if len(series) == 1:
        return series[0]
    first = min(each.first for each in series)
    values = np.full(max(each.steps.stop for each in series) - first, np.nan)
    for each in series:
        part = values[each.first - first : each.steps.stop - first]
        np.fmax(part, each.values, out=part)
    return Points(series[0].labels, first, values)


def _points(series: _Series, grid: Grid) -> Points | None:
    text = bytes(series.values).translate(None, b'[]" \n\r\t')
    pairs = np.fromstring(text, sep=",").reshape(-1, 2) if text else np.empty((0, 2))
    steps = np.rint((pairs[:, 0] - grid.first_s) / grid.step_s).astype(np.intp)
    usable = np.isfinite(pairs[:, 1]) & (steps >= 0) & (steps < grid.count)
    if not usable.any():
        return None
    steps = steps[usable]
    values = np.full(steps[-1] - steps[0] + 1, np.nan)
    values[steps - steps[0]] = pairs[usable, 1]
    series.metric.pop("__name__", None)
    return Points(series.metric, int(steps[0]), values)


def _cause(error: BaseException) -> str:
    """The innermost error's words. The outer ones quote the whole query."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return str(getattr(error, "strerror", None) or type(error).__name__)
