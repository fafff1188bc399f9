"""OSPF on shells of several sizes, and pings between any nodes of Starlink's first shell.

    python -m benchmarks.routing [pairs] [SATELLITES ...]

Each network's start is set against the same one's with the controller's routes.
"""

import math
import os
import random
import statistics
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import networkx

from benchmarks.live import family_mb, verdict
from benchmarks.startup import settled_kernel_mb
from starveri import NotApplicableError, Testbed, load_scenario, snapshot
from starveri.cli.live.text import ping_line
from starveri.emulation.attacks.catalogue import ATTACKS
from starveri.emulation.software import capacity
from starveri.planning.planner import plan_flows
from starveri.scenario.model import Routing

SIZES = 80, 144, 400, 600
PINGS, INTERVAL_S = 3000, 0.02


def shell_of(count):
    """The demo, with more satellites."""
    demo = load_scenario("demo")
    planes = next(n for n in range(math.isqrt(count - 1) + 1, count) if count % n == 0)
    shell = replace(demo.shells[0], planes=planes, satellites_per_plane=count // planes)
    rules = replace(demo.verification, planner="drsa" if count == 80 else "optimal")
    return replace(demo, shells=(shell,), verification=rules)


def first_time_to_attack(scenario):
    """On a sparse shell Egypt often has no satellite, and then there is nothing to test."""

    def applies(at_s):
        now = snapshot(scenario, at_s)
        (plan,) = plan_flows(now, scenario.flows[:1], scenario)
        with suppress(NotApplicableError):
            return plan.ok and ATTACKS["advertise"](now, plan)
        return False

    return next(t for t in range(0, 6000, 10) if all(applies(t + s) for s in range(0, 80, 10)))


def busy_s():
    user, nice, system, _, _, irq, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + soft) / os.sysconf("SC_CLK_TCK")


def after_s(net, cause):
    deadline_s = time.monotonic() + 60
    while not (times_s := [r.after_s for r in net.convergence() if r.cause == cause]):
        if time.monotonic() > deadline_s:
            return math.nan
        time.sleep(0.2)
    return statistics.median(times_s)


def ospf(count):
    scenario = shell_of(count)
    flow, options = (
        scenario.flows[0],
        {"runtime": "namespaces", "at_s": first_time_to_attack(scenario)},
    )
    with Testbed(scenario, **options) as net:
        planned_s, planned_mb = net.startup_s, family_mb(os.getpid())
    settled_kernel_mb()
    with Testbed(replace(scenario, routing=Routing()), **options) as net:
        added_mb = family_mb(os.getpid()) - planned_mb
        began_s, busy_before_s = time.monotonic(), busy_s()
        honest = net.ping(flow.src, flow.dst, PINGS, INTERVAL_S)
        cores = (busy_s() - busy_before_s) / (time.monotonic() - began_s)
        net.attack("advertise")
        drawn = net.ping(flow.src, flow.dst, 200, INTERVAL_S)
        net.stop_attack()
        handover_s = after_s(net, "handover")
        net.fail(*net.plan(flow.src, flow.dst).path[:2])
        failure_s, start_s = after_s(net, "failure"), after_s(net, "start")
        warnings = net.health()["warnings"]
    answered = sum(result.rtt_ms is not None for result in honest)
    in_risk = [result for result in drawn if result.entered_risk]
    missed = sum(result.accepted for result in in_risk)
    print(
        f"{count} satellites: up after {net.startup_s:.1f} s, {net.startup_s / planned_s:.1f} times"
        f" the planned routes'; converged {start_s:.1f} s after the start, {failure_s:.1f} s after"
        f" a failure, {handover_s:.1f} s after a handover; {added_mb / count:.2f} MB a daemon;"
        f" {cores:.2f} cores busy; {answered} of {PINGS} honest pings answered,"
        f" {dict(Counter(result.verdict for result in honest))},"
        f" {sum(result.entered_risk for result in honest)} entered risk; advertise drew"
        f" {len(in_risk)} of 200, {missed} accepted; {warnings or 'no warning'};"
        f" {verdict(answered >= 0.99 * PINGS and bool(in_risk) and not missed)}",
        flush=True,
    )


def model_rtt_ms(net, now, ends):
    graph = now.graph()
    for node, place in net.network.nodes.places.items():
        satellites, delays_ms = now.access.in_view(place)
        graph.add_edge(node, int(satellites[0]), delay_ms=float(delays_ms[0]))
    return 2 * networkx.dijkstra_path_length(graph, *ends, weight="delay_ms")


def pairs():
    """A quarter of each kind. Two places are judged by their plan, the others by networkx."""
    draw, errors_ms, failed = random.Random(0), [], []
    with Testbed("starlink-egypt", runtime="namespaces") as net:
        satellites, places = range(net.scenario.satellite_count), list(net.network.nodes.places)
        time.sleep(10)
        idle_ms = net.health()["step_work_ms"]["median"]
        for number in range(100):
            first = draw.choice(places if number % 2 else satellites)
            second = draw.choice(
                [n for n in (places if number % 4 > 1 else satellites) if n != first]
            )
            with net.start_ping(first, second, count=1) as ping:
                now = net.network.current_step.snapshot
                (result,) = ping
            model_ms = None if number % 4 == 3 else model_rtt_ms(net, now, (first, second))
            if result.rtt_ms is None:
                failed.append(f"{result.src} -> {result.dst}: {result.verdict}")
            else:
                errors_ms.append(abs(result.rtt_ms - (model_ms or result.expected_rtt_ms)))
                if errors_ms[-1] > 2:
                    print(f"against {model_ms} ms: {ping_line(result)}")
        work_ms = net.health()["step_work_ms"]
    print(
        f"{len(errors_ms)} of 100 pairs answered their first ping {failed}; error median"
        f" {statistics.median(errors_ms):.2f} ms, most {max(errors_ms):.2f} ms; a step took"
        f" {idle_ms:.0f} ms before, and {work_ms['median']:.0f} ms at the median meanwhile;"
        f" {verdict(not failed and max(errors_ms) <= 2)}"
    )


if __name__ == "__main__":
    capacity.most_daemons = lambda: math.inf  # which this is to find
    for part in sys.argv[1:] or ["pairs", *SIZES]:
        pairs() if part == "pairs" else ospf(int(part))
