"""Debian's kernel and systemd in QEMU, without a network, driven over a serial port."""

import json
import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

from freqctl_agent.cpufreq.policies import limit_path
from freqctl_agent.sysfs import CPU, Sysfs
from tests.support import ROOT

CACHE = ROOT / ".cache" / "kernel"
_PARAMETERS = "module/freqctl_rig/parameters"
_REPLY_TIMEOUT_S = 300
# With random addresses, QEMU would translate Python's machine code again for every process.
_FAST = "norandmaps mitigations=off init_on_alloc=0 cryptomgr.notests"


def _write_units(folder):
    """The shipped unit as it is, and the little that it takes to boot."""
    units = {
        "freqctl-agent.service": (ROOT / "agents/freqctl-agent.service").read_text(),
        # The unit hides /root, /home and /tmp, where a checkout and its Python may lie.
        "freqctl-agent.service.d/test.conf": (
            "[Service]\nProtectHome=tmpfs\n"
            f"BindReadOnlyPaths={ROOT} {sys.prefix} {sys.base_prefix}\n"
            "StandardOutput=append:/run/agent.log\nTimeoutSec=240\n"
        ),
        "inside.service": (
            f"[Service]\nWorkingDirectory={ROOT}\nStandardOutput=append:/dev/console\n"
            f"ExecStart={sys.executable} -m tests.real.kernel.inside\n"
            "[Unit]\nFailureAction=poweroff-immediate\n"
        ),
        **{f"{name}.target": "[Unit]\n" for name in ("sysinit", "basic", "shutdown")},
    }
    for name, text in units.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def _compile_for_guest():
    """Cache the bytecode of all that it imports. It is slow to compile, and cannot keep any."""
    commands = ("daemon", "probe", "restore", "calibrate", "selftest")
    modules = [f"freqctl_agent.commands.{name}" for name in commands]
    modules += ["tests.real.kernel.inside", "tests.real.kernel.count"]
    code = f"import freqctl_agent.cli, {', '.join(modules)}"
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, check=True)


class Guest:
    def __init__(self, folder):
        assert (CACHE / "initramfs.cpio").exists(), "run tests/real/kernel/prepare first"
        units = folder / "units"
        _write_units(units)
        _compile_for_guest()
        self._console = folder / "console.log"
        ours, theirs = socket.socketpair()
        # Software emulation needs no /dev/kvm, and has no frequency driver or RAPL of its own.
        command = f"""
            qemu-system-x86_64 -accel tcg -smp 4,sockets=1 -m 1024 -nodefaults -nic none
            -display none -no-reboot -kernel {CACHE}/vmlinuz -initrd {CACHE}/initramfs.cpio
            -append 'console=ttyS0 quiet panic=-1 {_FAST} freqctl_guest units={units}'
            -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap
            -serial file:{self._console}
            -chardev socket,id=tests,fd={theirs.fileno()} -serial chardev:tests
        """
        with ours, theirs:
            self._qemu = subprocess.Popen(
                shlex.split(command), stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()]
            )
            ours.settimeout(_REPLY_TIMEOUT_S)
            self._port = ours.makefile("rw")

    def wait_until_up(self):
        self._receive()

    def close(self):
        self._qemu.kill()
        self._qemu.wait()
        self._port.close()

    def call(self, method, *args):
        """Call a method of `inside.Services`."""
        print(json.dumps([method, *args]), file=self._port, flush=True)
        reply = self._receive()
        if "errno" in reply:
            raise OSError(reply["errno"], os.strerror(reply["errno"]))
        return reply["result"]

    def run(self, command):
        code, output, errors = self.call("run", command)
        assert code == 0, f"{command}: {output}{errors}"
        return output.strip()

    def _receive(self):
        line = self._port.readline()
        assert line, f"the guest has ended:\n{self._console.read_text(errors='replace')}"
        return json.loads(line)


class GuestSysfs(Sysfs):
    """The agent's own `Sysfs`, at work on the guest's /sys."""

    def __init__(self, guest):
        super().__init__(Path("/guest/sys"))
        self._guest = guest

    def read(self, path):
        return self._guest.call("sysfs", "read", path)

    def write(self, path, value):
        self._guest.call("sysfs", "write", path, value)

    def names(self, folder, pattern):
        return self._guest.call("sysfs", "names", folder, pattern)

    def throttle(self, policy, khz):
        assert policy == "policy2"
        self.write(f"{_PARAMETERS}/throttle_khz", khz or 0)

    def set_bios_limit(self, policy, khz):
        assert policy == "policy2"
        self.write(f"{_PARAMETERS}/bios_khz", khz)


class GuestMachine:
    """The guest with the test module freshly loaded, and the methods of a `FakeMachine`."""

    def __init__(self, guest, **parameters):
        self.sysfs = GuestSysfs(guest)
        for cpu in (2, 3):
            self.set_online(cpu, True)
        words = " ".join(f"{name}={int(value)}" for name, value in parameters.items())
        module = CACHE / "module/freqctl_rig.ko"
        guest.run(f"busybox rmmod freqctl_rig; busybox insmod {module} guest=1 {words}")

    def limits_khz(self):
        return [self.sysfs.number(limit_path(name)) for name in ("policy0", "policy2")]

    def set_online(self, cpu, is_online):
        self.sysfs.write(f"{CPU}/cpu{cpu}/online", int(is_online))

    def add_joules(self, joules):
        self.sysfs.write(f"{_PARAMETERS}/add_uj", round(joules * 1e6))
