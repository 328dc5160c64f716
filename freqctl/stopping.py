"""Waits for SIGINT or SIGTERM, in a daemon that has threads."""

import os
import signal


class Stop:
    """The kernel may give a signal to any thread, as it does just after a SIGCONT. A main thread
    that waited on a lock would sleep on, and Python's handler would never run. A pipe wakes it."""

    def __init__(self) -> None:
        self._read_end, self._write_end = os.pipe()
        os.set_blocking(self._write_end, False)
        signal.set_wakeup_fd(self._write_end)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)

    def set(self) -> None:
        os.write(self._write_end, b"\0")

    def wait(self) -> None:
        os.read(self._read_end, 1)
