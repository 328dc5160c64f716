"""Child processes with a log each, which fail a test at once, and legibly, when they die."""

import contextlib
import os
import signal
import subprocess

from tests.support import wait_for

PATIENCE_S = 400  # for a loaded machine; a quiet one needs a tenth of it


class Processes:
    def __init__(self, logs, env=None):
        logs.mkdir(parents=True, exist_ok=True)
        self._logs = logs
        self._env = {**os.environ, **(env or {})}
        self._running = {}

    def __contains__(self, name):
        return name in self._running

    def _spawn(self, name, command, env):
        with (self._logs / f"{name}.log").open("a") as log:
            return subprocess.Popen(
                [str(word) for word in command],
                env=self._env | {key: str(value) for key, value in env.items()},
                cwd=self._logs,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def run(self, name, *command):
        """Run a command to its end."""
        if self._spawn(name, command, {}).wait(PATIENCE_S):
            raise AssertionError(f"{name} failed:\n{self.log(name)[-3000:]}")

    def start(self, name, *command, **env):
        self._running[name] = self._spawn(name, command, env)

    def send(self, name, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._running[name].pid, number)

    def stop(self, name, number=signal.SIGKILL):
        self.send(name, number)
        return self._running.pop(name).wait(PATIENCE_S)

    def stop_all(self):
        for name in reversed(list(self._running)):
            self.stop(name)

    def log(self, name):
        return (self._logs / f"{name}.log").read_text(errors="replace")

    def wait_for(self, condition, what, timeout_s=PATIENCE_S):
        def alive_and_true():
            for name, process in list(self._running.items()):
                if process.poll() is not None and name in self._running:
                    raise AssertionError(f"{name} exited:\n{self.log(name)[-3000:]}")
            return condition()

        return wait_for(alive_and_true, what, timeout_s, every_s=0.25)
