"""The controller's child processes. Each ends by itself when its socket to us closes."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_PATIENCE_S = 30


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


def hurry(pid: int) -> None:
    """Put a process ahead of ordinary ones, where allowed: a held packet looks like a detour."""
    with suppress(PermissionError, ProcessLookupError):
        os.setpriority(os.PRIO_PROCESS, pid, -20)
        os.sched_setscheduler(pid, os.SCHED_RR, os.sched_param(1))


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
