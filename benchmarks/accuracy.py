"""Counts honest packets lost over many changes of plan, and hijacked ones accepted.

python -m benchmarks.accuracy
"""

from collections import Counter
from itertools import pairwise

from benchmarks.live import twenty_flows, verdict
from starveri.cli.live.run import ping_all
from starveri.emulation.testbed import Testbed

if __name__ == "__main__":
    with Testbed(twenty_flows(), runtime="namespaces") as net:
        honest = ping_all(net, 600, 0.15, lambda line: None)
        step_ms = net.health()["step_work_ms"]
        net.attack("hijack")
        hijacked = []
        while len(hijacked) < 10_000:  # at times no satellite is over Egypt
            hijacked += [
                r for of in ping_all(net, 200, 0.05, lambda _: None) for r in of if r.attacked
            ]
        print(*net.health()["warnings"], sep="\n")

    changes = [
        (flow, new.time_s)
        for flow, results in enumerate(honest)
        for old, new in pairwise(result for result in results if result.path)
        if (old.path, old.relays) != (new.path, new.relays)
    ]
    sent = [(flow, r) for flow, results in enumerate(honest) for r in results if r.path]
    failed = [(flow, result) for flow, result in sent if result.rtt_ms is None]
    near_a_change = sum(
        any(flow == changed and abs(result.time_s - time_s) < 1 for changed, time_s in changes)
        for flow, result in failed
        if result.time_s is not None
    )
    print(
        f"honest: {len(sent)} requests and their replies over {len(changes)} changes of plan;"
        f" {len(failed)} failed, {near_a_change} of them within a second of a change:"
        f" {dict(Counter((r.verdict, r.reply_verdict) for _, r in failed))};"
        f" {sum(map(len, honest)) - len(sent)} more were refused for lack of a plan;"
        f" {verdict(len(failed) <= len(sent) / 1000 and not near_a_change)}"
    )
    missed = sum(result.accepted for result in hijacked)
    print(
        f"hijacked: {len(hijacked)}, {sum(r.entered_risk for r in hijacked)} seen on a risk"
        f" satellite, {missed} accepted: {dict(Counter(r.verdict for r in hijacked))};"
        f" {verdict(not missed)}"
    )
    print(
        f"one step with 20 flows: median {step_ms['median']:.0f} ms, 99th percentile"
        f" {step_ms['p99']:.0f} ms of 1000; {verdict(step_ms['median'] < 100)}"
    )
