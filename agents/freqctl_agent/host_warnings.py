"""The warnings that stand on this host now, for the log and for the controller."""

import logging
import threading
from collections.abc import Sequence

from freqctl.protocol import MAX_WARNING_CHARS, MAX_WARNINGS

LOG = logging.getLogger(__name__)


def first_few(names: Sequence[str]) -> str:
    """`policy0, policy1, policy2 and 5 more`."""
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


class HostWarnings:
    """Warnings by topic. One is logged when it appears or changes, not each time it is seen."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._texts: dict[str, tuple[str, ...]] = {}
        self._lock = threading.Lock()

    def put(self, topic: str, *texts: str) -> None:
        with self._lock:
            known = self._texts.get(topic, ())
            self._texts[topic] = texts
        for text in texts:
            if text not in known:
                LOG.warning("%s: %s", self._host, text)

    def clear(self, topic: str) -> None:
        self.put(topic)

    def current(self) -> tuple[str, ...]:
        with self._lock:
            texts = [text for texts in self._texts.values() for text in texts][:MAX_WARNINGS]
        # A path or another program's message may hold bytes that are not UTF-8.
        return tuple(text.encode(errors="replace").decode()[:MAX_WARNING_CHARS] for text in texts)
