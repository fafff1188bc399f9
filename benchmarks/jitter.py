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
from starveri.scenario.ground.traces import read_trace
from starveri.scenario.model import LinkQuality, Links

HONEST, HIJACKED, INTERVAL_S, LEAST_SATELLITES = 2000, 500, 0.025, 30
SPAN_S = 90  # longer than both take


def first_long_flow(scenario):
    """The first that is long and under threat for a whole measurement, whatever the jitter."""
    constellation = starveri.Constellation(scenario)
    for at_s in range(0, 6000, 100):
        snapshots = [constellation.snapshot(at_s + after_s) for after_s in range(SPAN_S)]
        flows = scenario.flows if all(snapshot.risk_satellites for snapshot in snapshots) else ()
        for snapshot in snapshots:
            shortest = plan_flows(replace(snapshot, risk_by_area=()), flows, scenario)
            flows = [plan.flow for plan in shortest if len(plan.path) >= LEAST_SATELLITES]
        if flows:
            # The other places stay, as an attacker may use them.
            return replace(scenario, flows=(flows[0],), stations=scenario.places), at_s
    sys.exit("no flow is long enough")


def measure(title, scenario, at_s, links, is_judged=True, **rules):
    rules = {"max_relays": 2, "margin_ms": 10.0} | rules  # as limits, so that none is given up
    scenario = replace(
        scenario,
        links=links,
        ground=replace(scenario.ground, access="nearest"),
        verification=replace(scenario.verification, **rules),
    )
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
    if failures["too-many-relays"] and scenario.verification.max_relays < 4:
        measure(f"{title}, max_relays = 4", scenario, at_s, links, is_judged, max_relays=4)


def measure_all(scenario, traces):
    case = (chosen, at_s) = first_long_flow(scenario)
    print(
        f"{scenario.name}: {chosen.flows[0].src.name} to {chosen.flows[0].dst.name}, from {at_s} s"
    )
    jitter, planned = LinkQuality(jitter_ms=1), {"false_reject_percent": 0.1}
    measure("1 ms of jitter, margin alone", *case, Links(jitter, jitter), is_judged=False)
    measure("1 ms of jitter, planned for", *case, Links(jitter, jitter), **planned)
    for trace in traces:
        links = Links(jitter, jitter, ground_trace=trace)
        measure("and the trace, timed", *case, links, is_judged=False, **planned)
        measure("and the trace, untimed", *case, links, ground_links="untimed", **planned)


if __name__ == "__main__":
    given = [read_trace(Path(name), 10, []) for name in sys.argv[1:]]
    for name in ("paper-workload", "starlink-egypt"):  # ends far from Egypt, and ends close to it
        measure_all(starveri.load_scenario(name), given)
