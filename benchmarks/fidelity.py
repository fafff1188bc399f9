"""Round trips against the model over 30 hops or more, and what verification adds under load.

python -m benchmarks.fidelity [error] [flows]
"""

import statistics
import sys
import time
from contextlib import ExitStack

from benchmarks.live import steady_flow, verdict
from starveri.emulation.health import spread
from starveri.emulation.testbed import Testbed

FLOWS = 1000
SECONDS = 12


def error():
    scenario, at_s = steady_flow("optimal", lambda p: len(p.path) >= 30 and p.relays, 25)
    (flow,) = scenario.flows
    for absorbs in (True, False):
        with Testbed(scenario, runtime="namespaces", at_s=at_s, absorb_processing=absorbs) as net:
            results = net.ping(flow.src, flow.dst, 1000, 0.02)
            net.health()
            work = net.network.agents.work.values()
        replied = [result for result in results if result.rtt_ms]
        errors = spread([abs(result.rtt_ms - result.expected_rtt_ms) for result in replied])
        hops = min(len(result.path) for result in replied)
        holds = errors["median"] <= 1.5 and errors["p99"] <= 5
        one_way_us = sum(each.busy_ns for each in work) / 1000 / (2 * len(replied))
        print(
            f"{net.network.delay.name}, processing {'absorbed' if absorbs else 'added'}:"
            f" {len(replied)} of 1000 replies over {hops} satellites or"
            f" more, {statistics.mean(len(r.relays) for r in replied):.1f} relays; error median"
            f" {errors['median']:.2f} ms, 99th percentile {errors['p99']:.2f} ms; agents work"
            f" {one_way_us:.0f} us a packet; {verdict(holds)}"
        )


def loaded_median_ms(scenario, at_s, scheme):
    """The median of ping's own figures, for the seconds in which all flows run."""
    (flow,) = scenario.flows
    options = {"at_s": at_s, "scheme": scheme, "absorb_processing": False}
    with Testbed(scenario, runtime="namespaces", **options) as net, ExitStack() as running:
        # Starting a thousand programs takes seconds, so each waits for its own moment.
        begin_s, pings = time.time() + 12, []
        for index in range(FLOWS):
            wait = f"{max(begin_s + index / FLOWS - time.time(), 0):.4f}"
            ping = f"sleep {wait}; exec ping -n -c {SECONDS} -W 3 {net.address(flow.dst)}"
            pings.append(running.enter_context(net.popen(flow.src, ["sh", "-c", ping], stdout=-1)))
        lines = [line.split() for ping in pings for line in ping.stdout if b"time=" in line]
        hops, health = len(net.plan(flow.src, flow.dst).path), net.health()
    middle = [words for words in lines if 4 <= int(words[4].split(b"=")[1]) <= SECONDS - 3]
    rtts_ms = [float(words[6].split(b"=")[1]) for words in middle]
    median_ms = statistics.median_grouped(rtts_ms)  # ping prints whole milliseconds
    print(
        f"  {scheme}: median {median_ms:.1f} ms, {len(lines)} of {FLOWS * SECONDS} replies over"
        f" {hops} satellites; {health['warnings'] or 'no warning'}"
    )
    return median_ms


def flows():
    scenario, at_s = steady_flow("drsa", lambda plan: len(plan.relays) == 2, SECONDS + 16)
    plain_ms, verified_ms = (
        loaded_median_ms(scenario, at_s, s) for s in ("unverified", "starveri")
    )
    added_ms = verified_ms - plain_ms
    print(
        f"{FLOWS} flows, two relays: verification adds {added_ms:.1f} ms; {verdict(added_ms <= 5)}"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["error", "flows"]:
        {"error": error, "flows": flows}[part]()
