"""Measures how long the machine itself stands still, as when a hypervisor takes a core away.

On each core a process wakes every 2 ms, ahead of every process that the testbed runs. So a packet
that the testbed holds up or loses does not show here.
"""

import os
import select
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

_PERIOD_S = 0.002


@contextmanager
def longest_stalls_ms():
    """When the block ends, the list holds each core's longest."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    cores, found = os.sched_getaffinity(0), []
    watchers = [subprocess.Popen([sys.executable, __file__, str(core)], **pipes) for core in cores]
    try:
        yield found
    finally:
        found += [float(watcher.communicate()[0]) for watcher in watchers]


if __name__ == "__main__":
    os.sched_setaffinity(0, [int(sys.argv[1])])
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))
    longest_s, woke_s = 0.0, time.monotonic()
    while not select.select([sys.stdin], [], [], _PERIOD_S)[0]:
        slept_s, woke_s = woke_s, time.monotonic()
        longest_s = max(longest_s, woke_s - slept_s - _PERIOD_S)
    print(1000 * longest_s)
