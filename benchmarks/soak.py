"""Runs Starlink's first shell for half an hour, and shows its memory and its clock.

python -m benchmarks.soak [MINUTES]
"""

import os
import sys
import time
from pathlib import Path

from benchmarks.live import family_mb
from starveri.cli.live.run import ping_all
from starveri.emulation.testbed import Testbed

if __name__ == "__main__":
    minutes = int(sys.argv[1]) if sys.argv[1:] else 30
    with Testbed("starlink-egypt", runtime="namespaces") as net:
        # The wall clock is the outside authority: the network keeps time by the monotonic one.
        offsets_ms = []
        net.step_listeners.append(
            lambda step: offsets_ms.append(1000 * (time.time() - step.snapshot.time_s))
        )
        print("minute  processes MB  descriptors  interfaces  step's offset ms  replies")
        for minute in range(1, minutes + 1):
            results = [r for flow in ping_all(net, 60, 1.0, lambda _: None) for r in flow if r.path]
            if minute == 1:
                first_ms = min(offsets_ms)
            interfaces = sum(len(net.neighbours(node)) for node in list(net.network.host.stacks))
            descriptors = len(list(Path("/proc/self/fd").iterdir()))
            print(
                f"{minute:6}  {family_mb(os.getpid()):12.1f}  {descriptors:11}"
                f"  {interfaces:10}  {min(offsets_ms) - first_ms:16.1f}"
                f"  {sum(r.rtt_ms is not None for r in results)} of {len(results)}",
                flush=True,
            )
            offsets_ms.clear()
        print(net.health())
