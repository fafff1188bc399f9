"""A live network's state, as JSON values."""

from typing import TYPE_CHECKING, Any

from starveri.emulation.circuit import Circuit, Terms, from_the_ground
from starveri.planning.plan_json import plan_as_json

if TYPE_CHECKING:
    from starveri.emulation.conductor import Direction, LiveStep
    from starveri.emulation.testbed import Testbed

_SHOWN_REJECTIONS = 10


def network_facts(net: "Testbed") -> dict[str, Any]:
    return {
        "name": net.name,
        "scenario": net.scenario.name,
        "runtime": net.network.runtime.name,
        "links": net.network.delay.name,
        "nodes": len(net.network.fabric.stacks),
        "planner": net.scenario.verification.planner,
        "threshold": net.scenario.verification.threshold,
        "ground_links": net.scenario.verification.ground_links,
        "false_reject_percent": net.scenario.verification.false_reject_percent,
        "encrypt": net.scenario.verification.encrypt,
        # netem cannot take an agent's time out of the next link.
        "absorb_processing": net.network.setup.absorbs_processing
        and net.network.delay.name != "netem",
    }


def step_state(net: "Testbed", step: "LiveStep") -> dict[str, Any]:
    """Each flow's plan, probes, detour and counts of all traffic so far."""
    network = net.network
    with network.lock:
        outage = network.conductor.outage_at(step.snapshot.time_s)
        nodes = network.ground_nodes
        directions = [(nodes[flow.src], nodes[flow.dst]) for flow in network.conductor.flows]
        flows = [_flow(net, step, d) for d in directions if d in step.plans]
    return {
        "time_s": step.snapshot.time_s,
        "attack": net.attack_name,
        "risk_satellites": list(step.snapshot.risk_satellites),
        "failed_satellites": sorted(outage.satellites),
        "failed_links": sorted(outage.links),
        "flows": flows,
    }


def network_status(net: "Testbed") -> dict[str, Any]:
    health = net.health()  # first, as it has the agents report what they hold back
    with net.network.lock:
        state = step_state(net, net.network.conductor.current)
    with net.network.ledger.lock:
        strays = dict(net.network.ledger.strays)
        rejections = [v for v in net.network.ledger.recent if v.outcome != "accepted"]
    return {
        **network_facts(net),
        **state,
        "rejected_without_plan": strays,
        "last_rejections": [
            {"time_s": v.time_s, "reason": v.outcome, "at": net.name_of(v.node), "leg": v.leg}
            for v in rejections[-_SHOWN_REJECTIONS:]
        ],
        "health": health,
    }


def _flow(net: "Testbed", step: "LiveStep", direction: "Direction") -> dict[str, Any]:
    ledger = net.network.ledger
    circuit = step.circuits.get(direction)
    terms = circuit.terms_near(step.index) if circuit else None
    uplink, legs = _legs(net, terms) if terms else (None, [])
    with ledger.lock:
        there, back = (
            vars(ledger.totals[d]) | {"rejected": dict(ledger.totals[d].rejected)}
            for d in (direction, direction[::-1])
        )
    return {
        **plan_as_json(step.plans[direction]),
        "uplink": uplink,
        "legs": legs,
        "detour": _detour(net, circuit) if circuit else None,
        "not_attacked_because": step.unattacked.get(direction),
        "there": there,
        "back": back,
    }


def _legs(net: "Testbed", terms: Terms) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The uplink alone; and all legs, of which the first counts from the ground."""
    prober = net.network.prober
    uplink, first, *later = (
        {
            "from": net.name_of(leg.nodes[0]),
            "to": net.name_of(leg.nodes[-1]),
            "delay_ms": leg.delay_ms,
            "limit_ms": limit_ms,
            "probed_ms": prober.delay_ms(leg),
            "congested": prober.is_congested(leg),
        }
        for leg, limit_ms in zip(terms.legs, terms.limits_ms, strict=True)
    )
    delays_ms, limits_ms = from_the_ground([leg.delay_ms for leg in terms.legs], terms.limits_ms)
    up_ms, first_ms = map(prober.delay_ms, terms.legs[:2])
    joined = first | {
        "from": uplink["from"],
        "delay_ms": delays_ms[0],
        "limit_ms": limits_ms[0],
        "probed_ms": None if up_ms is None or first_ms is None else up_ms + first_ms,
        "congested": uplink["congested"] or first["congested"],
    }
    return uplink, [joined, *later]


def _detour(net: "Testbed", circuit: Circuit) -> dict[str, Any] | None:
    if circuit.detour is None:
        return None
    leg, nodes = circuit.detour
    return {
        "segment": leg,
        "path": [node for node in nodes if node < net.scenario.satellite_count],
        "nodes": [net.name_of(node) for node in nodes],  # with the places that it bounces at
    }
