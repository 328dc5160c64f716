"""The weigher that nova-scheduler loads. An exception here would fail a boot, so none leaves."""

import logging
import threading
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from nova.scheduler.weights import BaseHostWeigher
from oslo_config import cfg

from freqctl.nova import options
from freqctl.nova.client import Answer, Client

LOG = logging.getLogger(__name__)

MAX_RECENT = 1000
MAX_COUNT = 1000
RUNNERS_UP = 10
# A move or resize repeats how many VMs the original boot had, and then schedules only one.
UNCLAIMED_S = 5.0


# Only weighers enforce these, and this one would outweigh them.
SOFT_POLICIES = ("soft-affinity", "soft-anti-affinity")


@dataclass(eq=False)
class SchedulingRequest:
    """`count` like VMs, which Nova weighs one after another."""

    cores: int
    ram_gb: float
    count: int
    answer: Answer | None = None  # None until the controller has been asked
    turns: dict[str, int] = field(default_factory=dict)  # by VM


class RecentAnswers:
    """The answers that the controller may not yet see as VMs."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[Hashable, tuple[float, dict[str, Any]]] = {}

    def note(
        self, request: SchedulingRequest, turn: int, host: str, vm: str | None, for_s: float
    ) -> None:
        entry = {"host": host, "cores": request.cores, "ram_gb": request.ram_gb}
        with self._lock:
            self._entries.pop((request, turn), None)
            self._entries[vm or (request, turn)] = (
                time.monotonic() + for_s,
                entry | {"vm": vm} if vm else entry,
            )

    def entries(self) -> list[dict[str, Any]]:
        now_s = time.monotonic()
        with self._lock:
            live = [(key, value) for key, value in self._entries.items() if value[0] > now_s]
            self._entries = dict(live[-MAX_RECENT:])
            return [entry for _, entry in self._entries.values()]


class Steering:
    """Turns one answer of the controller into weights for every VM of a scheduling request."""

    def __init__(self, section: cfg.ConfigOpts.GroupAttr) -> None:
        self._client = Client(section)
        self._timeout_s, self._remember_s = section.timeout_s, section.remember_s
        self._recent = RecentAnswers()
        self._asking = threading.Lock()

    def weights(self, request: SchedulingRequest, vm: str, hosts: Sequence[str]) -> list[float]:
        """1 for the host that `vm` should get, 0.5 and down for the next best, otherwise 0."""
        if request.answer is None:
            request.answer = Answer()  # so that not even an exception leads to a second call
            request.answer = self._ask(request, hosts)
        turn = request.turns.setdefault(vm, len(request.turns))
        # Nova's filters run again for each VM, and may have removed the host meant for it.
        wanted = (*request.answer.placements[turn : turn + 1], *request.answer.hosts)
        offered = set(hosts)
        ranked = [host for host in dict.fromkeys(wanted) if host in offered]
        if not ranked:
            return [0.0] * len(hosts)
        self._recent.note(request, turn, ranked[0], vm, self._remember_s)
        weights = {
            host: (RUNNERS_UP - place) / (2 * RUNNERS_UP)
            for place, host in enumerate(ranked[1 : RUNNERS_UP + 1])
        }
        weights[ranked[0]] = 1.0
        return [weights.get(host, 0.0) for host in hosts]

    def _ask(self, request: SchedulingRequest, hosts: Sequence[str]) -> Answer:
        """One request at a time: those that asked together would all get the same host."""
        deadline_s = time.monotonic() + self._timeout_s
        if not self._asking.acquire(timeout=self._timeout_s):
            return Answer()
        try:
            question = {
                "cores": request.cores,
                "ram_gb": request.ram_gb,
                "count": min(request.count, MAX_COUNT),
                "candidates": sorted(set(hosts)),
                "recent": self._recent.entries(),
            }
            answer = self._client.ask(question, deadline_s)
            if not set(hosts).issuperset(answer.hosts + answer.placements):
                return Answer()  # it names hosts that it was not offered, so trust none of it
            for turn, host in enumerate(answer.placements[: request.count]):
                self._recent.note(request, turn, host, None, min(UNCLAIMED_S, self._remember_s))
            return answer
        finally:
            self._asking.release()


def _is_left_to_nova(spec: Any, host_states: Sequence[Any]) -> bool:
    group = spec.instance_group if spec.obj_attr_is_set("instance_group") else None
    if group is not None and group.policy in SOFT_POLICIES:
        return True
    return all(state.hypervisor_type == "ironic" for state in host_states)


class FreqctlWeigher(BaseHostWeigher):  # type: ignore[misc]
    """Steers a VM to the host that freqctl's planner would choose, or weighs all hosts alike."""

    minval, maxval = 0.0, 1.0  # keeps Nova from stretching the weights

    def __init__(self, conf: cfg.ConfigOpts = cfg.CONF) -> None:
        self._current = threading.local()
        self._steering: Steering | None = None
        self._multiplier = 0.0
        try:
            section = options.read(conf)
            if section.weight_multiplier:
                self._steering = Steering(section)
                self._multiplier = section.weight_multiplier
        except Exception as error:
            LOG.error("The freqctl weigher is off. Mend [freqctl] in nova.conf: %s", error)

    def weight_multiplier(self, host_state: Any) -> float:
        return self._multiplier

    def weigh_objects(self, weighed_obj_list: Sequence[Any], weight_properties: Any) -> list[float]:
        try:
            spec, states = weight_properties, [weighed.obj for weighed in weighed_obj_list]
            if self._steering and not _is_left_to_nova(spec, states):
                hosts = [state.host for state in states]
                return self._steering.weights(self._request(spec), spec.instance_uuid, hosts)
        except Exception:
            LOG.exception("The freqctl weigher failed, and leaves this VM to the other weighers")
        return [0.0] * len(weighed_obj_list)

    def _weigh_object(self, host_state: Any, weight_properties: Any) -> float:
        """Required by the base class. Hosts are only ever weighed together."""
        return 0.0

    def _request(self, spec: Any) -> SchedulingRequest:
        """Nova weighs a request on one thread, with one spec whose instance_uuid it changes."""
        if getattr(self._current, "spec", None) is not spec:
            request = SchedulingRequest(spec.vcpus, spec.memory_mb / 1024, spec.num_instances)
            self._current.spec, self._current.request = spec, request
        current: SchedulingRequest = self._current.request
        return current
