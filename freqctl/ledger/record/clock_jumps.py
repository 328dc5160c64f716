"""Takes back what a leader wrote while its clock had jumped ahead.

The jump looks like an outage. Left alone, the ledger would keep charges for time that has not
come, and bill nothing until it has. So it remembers the gap, and takes back what it wrote after it
when the clock returns to where it would have been without the jump. A clock that merely runs behind
takes nothing back, and final charges are never touched.
"""

import logging

from freqctl.db.ledger import Connection, progress
from freqctl.db.ledger.progress import Progress
from freqctl.ledger.timeline import Margins, exact_iso

LOG = logging.getLogger(__name__)


def gap(last: Progress, now_ms: int) -> dict[str, int]:
    """The gap to remember: the last one, until a longer one comes or the clock has outlived it."""
    length_ms = last.gap_end_ms - last.gap_start_ms
    if now_ms - last.gap_end_ms < length_ms and last.gap_start_ms >= last.final_ms:
        return {}
    return {"gap_start_ms": last.observed_ms or now_ms, "gap_end_ms": now_ms}


def was_a_jump(last: Progress, now_ms: int, margins: Margins) -> bool:
    """Whether the clock is back inside the gap, and no earlier than the time since allows."""
    since_ms = last.observed_ms - last.gap_end_ms
    return (
        last.final_ms <= last.gap_start_ms < now_ms < last.gap_end_ms - margins.skew_ms
        and now_ms >= last.gap_start_ms + since_ms - margins.skew_ms
    )


def undo(connection: Connection, last: Progress, now_ms: int) -> Progress:
    """Return the ledger to the round before the gap."""
    good_ms = last.gap_start_ms
    LOG.warning(
        "The clock had jumped from %s to %s; the ledger takes back what it wrote since",
        exact_iso(good_ms),
        exact_iso(last.gap_end_ms),
    )
    progress.rewind(connection, good_ms, now_ms)  # agents follow our clock, so they jumped too
    progress.update(connection, observed_ms=good_ms, settled_ms=min(last.settled_ms, good_ms))
    progress.update(connection, gap_end_ms=good_ms, observation_id="", pass_id="")
    return progress.read(connection)
