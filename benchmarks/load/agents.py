"""Thousands of light agents in one thread. They speak the protocol, spool, and back off."""

import asyncio
import random
import re
import ssl
import time
from collections import Counter
from dataclasses import dataclass, field

import msgspec
from cloud import vm_ids

from freqctl import protocol
from freqctl.api.tokens import agent_token
from freqctl.protocol import Beta, Interval, Reply, Report, Status, VMUsage

STEPS_KHZ = (1_800_000, 2_000_000, 2_200_000, 2_400_000, 2_600_000)
TIMEOUT_S = 10


@dataclass
class Tally:
    latencies_s: list[float] = field(default_factory=list)  # from when each report was due
    outcomes: Counter[str] = field(default_factory=Counter)


class Agent:
    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None, secret: str) -> None:
        self._host, self._port, self._tls = host, port, tls
        self._head = (
            f"POST {protocol.REPORT_PATH.format(host=host)} HTTP/1.1\r\nHost: localhost\r\n"
            f"Authorization: Bearer {agent_token(secret, host)}\r\n"
        )
        self._random = random.Random(host)
        self._beta = self._random.uniform(0, 0.04)  # drifts, so that each round changes some caps
        self._vms = vm_ids(host)
        self._spool: list[Interval] = []
        self._not_before = 0.0
        self._link: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._sampled_ms = round(time.time() * 1000)
        self.cap_khz: int | None = None
        self.vm_ms = 0  # all that it has sampled

    async def run(self, every_s: float, for_s: float, tally: Tally) -> None:
        due = time.monotonic() + self._random.uniform(0, every_s)
        end = time.monotonic() + for_s
        while due < end:
            await asyncio.sleep(due - time.monotonic())
            self._sample()
            if time.monotonic() >= self._not_before:
                await self._report(due, tally)
            due = max(due + every_s, time.monotonic())

    async def drain(self, within_s: float) -> None:
        end = time.monotonic() + within_s
        while self._spool and time.monotonic() < end:
            await asyncio.sleep(
                max(self._random.uniform(0, 10), self._not_before - time.monotonic())
            )
            await self._report(time.monotonic(), Tally())

    def _sample(self) -> None:
        start_ms = self._sampled_ms
        self._sampled_ms = max(start_ms + 1, round(time.time() * 1000))
        self._beta = min(1, abs(self._beta + self._random.gauss(0, 0.0005)))
        joules = (self._sampled_ms - start_ms) / 1000
        usage = tuple(
            VMUsage(id_, Beta(self._beta, self._beta), self._beta, joules) for id_ in self._vms
        )
        self._spool.append(
            Interval(
                start_ms=start_ms,
                end_ms=self._sampled_ms,
                max_khz=STEPS_KHZ[-1],
                cap_khz=self.cap_khz,
                joules=joules * (len(usage) + 110),
                idle_joules=joules * 100,
                overhead_joules=joules * 10,
                vms=usage,
            )
        )
        self.vm_ms += (self._sampled_ms - start_ms) * len(usage)

    async def _report(self, due: float, tally: Tally) -> None:
        sending = tuple(self._spool[: protocol.MAX_INTERVALS])
        status = Status(STEPS_KHZ, self.cap_khz, watts=130, energy_source="rapl")
        body = msgspec.json.encode(Report(protocol.VERSION, self._host, status, sending))
        try:
            head, content = await asyncio.wait_for(self._post(body), TIMEOUT_S)
        except (OSError, EOFError) as error:
            tally.outcomes[type(error).__name__] += 1
            self.hang_up()
            return
        code = head[9:12].decode()
        tally.outcomes[code] += 1
        if code == "200":
            tally.latencies_s.append(time.monotonic() - due)
            del self._spool[: len(sending)]
            self.cap_khz = msgspec.json.decode(content, type=Reply).cap_khz
        elif wait := re.search(rb"(?i)retry-after: (\d+)", head):
            self._not_before = time.monotonic() + int(wait[1])

    async def _post(self, body: bytes) -> tuple[bytes, bytes]:
        """Like the real agent, it keeps its connection for as long as the controller does."""
        if self._link is None or self._link[0].at_eof():
            self.hang_up()
            self._link = await asyncio.open_connection("127.0.0.1", self._port, ssl=self._tls)
        reader, writer = self._link
        writer.write(f"{self._head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        head = await reader.readuntil(b"\r\n\r\n")
        return head, await reader.readexactly(int(re.search(rb"(?i)length: (\d+)", head)[1]))

    def hang_up(self) -> None:
        if self._link:
            self._link[1].transport.abort()
        self._link = None
