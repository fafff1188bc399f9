"""Puts every scheme on one path: what it costs there, and which attacks get past it."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.attacks.catalogue import ATTACKS, why_not
from starveri.emulation.attacks.sabotage import NotApplicableError, Sabotage
from starveri.emulation.schemes import Scheme
from starveri.emulation.testbed import Testbed
from starveri.errors import StarVeriError
from starveri.evaluation.live.steady import steady_path
from starveri.evaluation.live.trial import Record, host_state
from starveri.evaluation.study import DRSA, OPTIMAL, Case, Method
from starveri.planning.alibi import ForbiddenArea, RelayFinder
from starveri.planning.plan import Plan
from starveri.scenario.model import Flow, Place

# So slow that Python keeps up with ICING, and the link alone sets the goodput.
LINK_MBPS, PAYLOAD_BYTES = 0.5, 1024
TCP_S, _WARM_UP_S, _BUFFER_MS = 10, 2, 500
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
    scenario, at_s, plan = steady_path(case, 1, _ATTACKED_HOPS, _HOLD_S, OPTIMAL)
    scenario = replace(scenario, verification=method.rules())
    if scheme == "alibi":
        finder = RelayFinder(ForbiddenArea(scenario.risk_areas[0].shape), stations)
        alibi = finder.choose(plan.flow, 0.0)
        scenario = replace(scenario, relay_stations=(alibi.relay if alibi else stations[0],))
    with Testbed(scenario, runtime="namespaces", scheme=scheme, at_s=at_s) as net:
        cells = {"none": _outcome(net, plan.flow, None)}
        cells |= {kind: _outcome(net, plan.flow, kind) for kind in kinds}
        flow = f"{plan.flow.src.name} to {plan.flow.dst.name}"
        return host_state(net) | {"at_s": at_s, "flow": flow, "cells": cells}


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
