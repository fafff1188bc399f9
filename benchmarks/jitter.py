"""Honest and hijacked pings over 30 satellites or more, on links that jitter or follow a trace.

python -m benchmarks.jitter [TRACE]
"""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import starveri
from benchmarks.live import verdict
from starveri.planning.planner import plan_flows
from starveri.scenario.model import LinkQuality, Links
from starveri.scenario.traces import read_trace

HONEST, HIJACKED, INTERVAL_S, LEAST_SATELLITES = 2000, 500, 0.025, 30
SPAN_S = 90  # longer than both take


def long_flow(scenario):
    """The first shipped flow that is long and under threat all that time, and from when."""
    constellation = starveri.Constellation(scenario)
    for at_s in range(0, 6000, 100):
        snapshots = [constellation.snapshot(at_s + after_s) for after_s in range(SPAN_S)]
        for flow in scenario.flows if all(s.risk_satellites for s in snapshots) else ():
            # By the shortest path, so that the choice does not depend on the setting under test.
            paths = (
                plan_flows(replace(s, risk_by_area=()), [flow], scenario)[0] for s in snapshots
            )
            if all(len(plan.path) >= LEAST_SATELLITES for plan in paths):
                return flow, at_s
    sys.exit("no flow is long enough")


def measure(title, scenario, at_s, links, is_judged=True, **rules):
    scenario = replace(scenario, links=links, verification=replace(scenario.verification, **rules))
    (flow,) = scenario.flows
    with starveri.Testbed(scenario, runtime="namespaces", at_s=at_s) as net:
        honest = net.ping(flow.src, flow.dst, HONEST, INTERVAL_S)
        net.attack("hijack")
        hijacked = net.ping(flow.src, flow.dst, HIJACKED, INTERVAL_S)
        warnings = net.health()["warnings"]
    answered = sum(result.rtt_ms is not None for result in honest)
    lengths = [len(result.path) for result in honest if result.path] or [0]
    failures = Counter(r.reply_verdict or r.verdict for r in honest if r.rtt_ms is None)
    missed = sum(result.accepted for result in hijacked)
    print(
        f"{title}: {answered} of {HONEST} honest pings answered, over {min(lengths)} to"
        f" {max(lengths)} satellites on {len({r.path for r in honest if r.path})} paths"
        f" {dict(failures)}; {missed} of {HIJACKED} hijacked accepted,"
        f" {sum(result.entered_risk for result in hijacked)} seen on a risk satellite",
        f"; {verdict(answered >= 0.995 * HONEST and not missed)}" if is_judged else "",
        *(f"\n  warning: {warning}" for warning in warnings),
        sep="",
        flush=True,
    )


if __name__ == "__main__":
    egypt = starveri.load_scenario("starlink-egypt")
    chosen, start_s = long_flow(egypt)
    print(f"{chosen.src.name} to {chosen.dst.name}, from {start_s} s")
    # The other places stay, as an attacker may use them.
    case = replace(egypt, flows=(chosen,), stations=egypt.places), start_s
    jitter = LinkQuality(jitter_ms=1)
    measure("1 ms of jitter, margin alone", *case, Links(jitter, jitter), is_judged=False)
    measure("1 ms of jitter, planned for", *case, Links(jitter, jitter), false_reject_percent=0.1)
    for name in sys.argv[1:]:
        traced = Links(jitter, jitter, ground_trace=read_trace(Path(name), 10, []))
        for rule in ("timed", "untimed"):
            title = f"and the trace, ground links {rule}"
            measure(
                title, *case, traced, rule == "untimed", false_reject_percent=0.1, ground_links=rule
            )
