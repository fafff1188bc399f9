"""The controller's child processes. Each ends by itself when its socket to us closes."""

import os
import platform
import signal
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from starveri_agent.libc import libc

_PATIENCE_S = 30
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}


def start_module(
    module: str, *descriptors: int, extra: Sequence[str] = ()
) -> subprocess.Popen[bytes]:
    """Run a module with those descriptors as its first arguments, out of reach of Ctrl-C."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, descriptors), *extra],
        pass_fds=descriptors,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )


def raise_priority(pid: int) -> None:
    """Put a process ahead of ordinary ones, where allowed: a held packet looks like a detour."""
    try:
        os.sched_setscheduler(pid, os.SCHED_RR, os.sched_param(1))
    except PermissionError:  # as in most containers
        # Since Linux 6.12 a task with a short slice goes first when it wakes. Python has no call.
        if number := _SCHED_SETATTR.get(platform.machine()):
            nice, slice_ns = -20, 100_000
            settings = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, nice, 0, slice_ns, 0, 0)
            libc().syscall(number, pid, settings, 0)
    except ProcessLookupError:
        pass


def reap(process: subprocess.Popen[Any]) -> None:
    """Wait for a process that has been told to end, and end it if it will not."""
    try:
        process.wait(_PATIENCE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def end_group(process: subprocess.Popen[Any]) -> None:
    """End a process that leads its own session, with its children."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
