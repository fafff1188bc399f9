"""Runs Starlink's first shell under load for half an hour, and shows its memory and its clock.

    python -m benchmarks.soak [MINUTES]

Each of its four flows carries 10 pings a second and 1 Mbit/s of UDP.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.live import family, process_mb, verdict
from starveri import Testbed, Traffic

SETTLED_MINUTE = 5


def anonymous_mb():
    """Of each process. Pages of files come and go with what else the machine does."""
    return [process_mb(pid, "Anonymous") for pid in family(os.getpid())]


def play_a_minute(net, pool):
    span = net.time_s, net.time_s + 58
    load = [Traffic(flow, "ping", *span, rate_pps=10) for flow in net.scenario.flows]
    load += [Traffic(flow, "udp", *span, rate_mbps=1) for flow in net.scenario.flows]
    results = list(pool.map(net.play, load))[-len(net.scenario.flows) :]
    return sum(result.accepted for result in results), sum(result.sent for result in results)


if __name__ == "__main__":
    minutes, totals_mb = int(sys.argv[1]) if sys.argv[1:] else 30, []
    with Testbed("starlink-egypt", runtime="namespaces") as net, ThreadPoolExecutor(8) as pool:
        # The wall clock is the outside authority: the network keeps time by the monotonic one.
        offsets_ms = []
        net.step_listeners.append(
            lambda step: offsets_ms.append(1000 * (time.time() - step.snapshot.time_s))
        )
        print(
            "minute  descriptors  interfaces  step's offset ms  accepted         MB, and by process"
        )
        for minute in range(1, minutes + 1):
            accepted, sent = play_a_minute(net, pool)
            if minute == 1:
                first_ms = min(offsets_ms)
            interfaces = sum(len(net.neighbours(node)) for node in list(net.network.host.stacks))
            descriptors, each_mb = len(list(Path("/proc/self/fd").iterdir())), anonymous_mb()
            totals_mb.append(sum(each_mb))
            print(
                f"{minute:6}  {descriptors:11}  {interfaces:10}  {min(offsets_ms) - first_ms:16.1f}"
                f"  {accepted} of {sent}  {totals_mb[-1]:.1f}:",
                *(f"{mb:.1f}" for mb in each_mb),
                flush=True,
            )
            offsets_ms.clear()
        print(net.health())
    grown_mb = totals_mb[-1] - totals_mb[SETTLED_MINUTE - 1]
    print(f"{grown_mb:.2f} MB more than after minute {SETTLED_MINUTE}; {verdict(grown_mb < 1)}")
