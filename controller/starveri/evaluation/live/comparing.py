"""Puts every scheme on one path: what it costs there, and which attacks get past it."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Snapshot
from starveri.emulation.attacks.catalogue import ATTACKS, why_not
from starveri.emulation.attacks.sabotage import NotApplicableError, Sabotage
from starveri.emulation.schemes import Scheme
from starveri.emulation.testbed import Testbed
from starveri.errors import StarVeriError
from starveri.evaluation.live.steady import SteadyPath, steady_path, steady_paths
from starveri.evaluation.live.trial import Record, host_state
from starveri.evaluation.study import DRSA, OPTIMAL, Case, Method
from starveri.planning.alibi import AlibiPlanner, ForbiddenArea, RelayFinder
from starveri.planning.plan import Plan
from starveri.scenario.model import Flow, Place

# So slow that Python keeps up with ICING, and the link alone sets the goodput.
LINK_MBPS, PAYLOAD_BYTES = 0.5, 1024
TCP_S, _WARM_UP_S, _BUFFER_MS = 10, 2, 500
_WINDOW_BYTES = 16_000  # Linux doubles it: more than the path holds, less than the buffer
PINGS = 5
_HOLD_S = 25
_ATTACKED_HOPS = 20


def cost(case: Case, scheme: Scheme, hops: int) -> Record:
    """All in Python over the delay line, on a path of DRSA's. Few have two relays."""
    scenario, at_s, plan = steady_path(case, None, hops, _HOLD_S, DRSA)
    ends = plan.flow.src, plan.flow.dst
    options = {"runtime": "namespaces", "links": "delay-line", "datapath": "python"}
    with Testbed(scenario, scheme=scheme, at_s=at_s, **options) as net:  # type: ignore[arg-type]
        src, rounds_us = net.node(ends[0]), []
        net.ping(*ends, count=2, interval_s=0.1)  # first use is slow
        for _ in range(3):
            before = net.network.host_health().work
            results = net.ping(*ends, count=PINGS, interval_s=0.1, size_bytes=PAYLOAD_BYTES - 8)
            after = net.network.host_health().work
            if all(result.rtt_ms for result in results):
                busy_ns = sum(w.busy_ns for w in after.values()) - sum(
                    w.busy_ns for w in before.values()
                )
                rounds_us.append(busy_ns / 1000 / (after[src].packets - before[src].packets))
        if not rounds_us:
            raise StarVeriError("every round of pings lost a packet. Try on an idle host.")
        net.set_link(src, plan.path[0], bandwidth_mbps=LINK_MBPS, buffer_ms=_BUFFER_MS)
        tcp = ["--time", TCP_S, "--omit", _WARM_UP_S, "--set-mss", PAYLOAD_BYTES - 20]
        # No loss: data that is held up behind a gap in the warm-up would count for the time after.
        tcp += ["--window", _WINDOW_BYTES]
        report = net.iperf(*ends, *map(str, tcp), "--congestion", "cubic", "--length", "1K")
        return host_state(net) | {
            "at_s": at_s,
            "satellites": len(plan.path),
            "relays": len(plan.relays),
            "packet_us": statistics.median(rounds_us),
            "goodput_mbps": report["end"]["sum_received"]["bits_per_second"] / 1e6,
        }


def outcomes(
    case: Case, scheme: Scheme, method: Method, stations: Sequence[Place], kinds: Sequence[str]
) -> Record:
    """By attack, a cell of the table. All schemes get the flow and the time of one of our plans."""
    (scenario, at_s, plan), station = _attacked_path(case, tuple(stations))
    relays = (station,) if scheme == "alibi" else ()
    scenario = replace(scenario, verification=method.rules(), relay_stations=relays)
    with Testbed(scenario, runtime="namespaces", scheme=scheme, at_s=at_s) as net:
        cells = {kind or "none": _outcome(net, plan.flow, kind) for kind in (None, *kinds)}
        flow = f"{plan.flow.src.name} to {plan.flow.dst.name}"
        return host_state(net) | {"at_s": at_s, "flow": flow, "cells": cells}


@lru_cache(maxsize=1)
def _attacked_path(case: Case, stations: tuple[Place, ...]) -> tuple[SteadyPath, Place]:
    """One where Alibi too avoids risk and passes honest packets, or its cells say nothing."""
    finder = RelayFinder(ForbiddenArea(case.scenario.risk_areas[0].shape), stations)
    for path in steady_paths(case, 1, _ATTACKED_HOPS, _HOLD_S, OPTIMAL):
        if alibi := finder.choose(path.plan.flow, 0.0):
            scenario = replace(path.scenario, relay_stations=(alibi.relay,))
            snapshots = map(Constellation(scenario).snapshot, range(path.at_s, path.at_s + _HOLD_S))
            planner = AlibiPlanner(scenario)
            if all(_is_sound(planner.plans(s, scenario.flows)[0], s) for s in snapshots):
                return path, alibi.relay
    path = steady_path(case, 1, _ATTACKED_HOPS, _HOLD_S, OPTIMAL)
    alibi = finder.choose(path.plan.flow, 0.0)
    return path, alibi.relay if alibi else stations[0]


def _is_sound(plan: Plan, snapshot: Snapshot) -> bool:
    has_slack = all((segment.threshold_ms or 0) > 2 for segment in plan.segments)
    return plan.ok and has_slack and set(plan.path).isdisjoint(snapshot.risk_satellites)


def _outcome(net: Testbed, flow: Flow, kind: str | None) -> str:
    """The destination's kernel is the witness: it counts the pings that reach it."""

    def one_way(snapshot: Snapshot, plan: Plan) -> Sabotage:
        if kind is None or plan.flow != flow:
            raise NotApplicableError("replies are left alone")
        return ATTACKS[kind](snapshot, plan)

    if not net.plan(flow.src, flow.dst).ok:
        return "no plan"
    if kind and (
        why_not(kind, net.scheme) or (flow.src.name, flow.dst.name) in net.attack(one_way)
    ):
        return "does not apply"
    before = _echoes(net, flow.dst)
    results = net.ping(flow.src, flow.dst, PINGS, 0.05)
    delivered = _echoes(net, flow.dst) - before
    if kind and not all(result.attacked for result in results):
        return f"reached {sum(result.attacked for result in results)} of {PINGS}"
    delivered = max(delivered - PINGS, 0) if kind == "replay" else delivered
    if 0 < delivered < PINGS:
        return f"accepted {delivered} of {PINGS}"
    is_lost = all(result.verdict == "lost" for result in results)
    return "accepted" if delivered else "lost" if is_lost else "rejected"


def _echoes(net: Testbed, place: Place) -> int:
    counters = net.run(place, ["cat", "/proc/net/snmp6"]).stdout.split()
    return int(counters[counters.index("Icmp6InEchos") + 1])
