"""Round trips against the model over 30 hops or more, and what verification adds under load.

python -m benchmarks.fidelity [error] [flows]
"""

import sys

from benchmarks.live import verdict
from starveri.emulation.telemetry.health import spread
from starveri.emulation.testbed import Testbed
from starveri.evaluation.live.steady import steady_path
from starveri.evaluation.live.timing import is_carried, time_under_load
from starveri.evaluation.study import OPTIMAL, make_study

STARLINK_AND_EGYPT = make_study().cases[0]
RELAYS, SATELLITES = 2, 31
FLOW_COUNTS = (1000, 2000, 3000, 4000)
SLOW = {"links": "delay-line", "datapath": "python"}


def error():
    scenario, at_s, plan = steady_path(STARLINK_AND_EGYPT, RELAYS, SATELLITES, 25, OPTIMAL)
    for options in ({}, SLOW, SLOW | {"absorb_processing": False}):
        with Testbed(scenario, runtime="namespaces", at_s=at_s, **options) as net:
            results = net.ping(plan.flow.src, plan.flow.dst, 1000, 0.02)
            _, links, datapath = net.network.backends
            absorbs = net.facts()["absorb_processing"]
            work = net.network.host_health().work.values()
        replied = [result for result in results if result.rtt_ms]
        errors = spread([abs(result.rtt_ms - result.expected_rtt_ms) for result in replied])
        one_way_us = sum(each.busy_ns for each in work) / 1000 / (2 * len(replied))
        print(
            f"{links}, {datapath}, processing {'absorbed' if absorbs else 'added'}:"
            f" {len(replied)} of 1000 replies over {len(plan.path)} satellites; error median"
            f" {errors['median']:.2f} ms, 99th percentile {errors['p99']:.2f} ms; agents work"
            f" {one_way_us:.0f} us a packet;"
            f" {verdict(errors['median'] <= 1.5 and errors['p99'] <= 5)}"
        )


def flows():
    for count in FLOW_COUNTS:
        compare(count)


def compare(count):
    plain, verified = (
        time_under_load(STARLINK_AND_EGYPT, scheme, RELAYS, SATELLITES, [count], OPTIMAL)
        for scheme in ("unverified", "starveri")
    )
    print(f"{plain['flow']}, {plain['satellites']} satellites, {RELAYS} relays")
    for both in zip(plain["batches"], verified["batches"], strict=True):
        medians_ms = [batch["median_rtt_ms"] or float("nan") for batch in both]
        shares = [batch["answered"] / batch["sent"] for batch in both]
        is_whole = is_carried(*both[::-1]) and shares[1] == 1
        print(
            f"{both[0]['flows']:5} flows: model {both[0]['model_rtt_ms']:.1f} ms;"
            f" unverified {medians_ms[0]:.1f} ms, {shares[0]:.1%} answered;"
            f" verified {medians_ms[1]:.1f} ms, {shares[1]:.1%} answered;"
            f" {verdict(is_whole and medians_ms[1] - medians_ms[0] <= 2)}"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["error", "flows"]:
        {"error": error, "flows": flows}[part]()
