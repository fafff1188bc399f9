"""A live network's state, as JSON values."""

from typing import TYPE_CHECKING, Any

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
    prober, ledger = net.network.prober, net.network.ledger
    circuit = step.circuits.get(direction)
    terms = circuit.terms_near(step.index) if circuit else None
    reroute = circuit.sabotage.reroute if circuit and circuit.sabotage else None
    with ledger.lock:
        there, back = (
            vars(ledger.totals[d]) | {"rejected": dict(ledger.totals[d].rejected)}
            for d in (direction, direction[::-1])
        )
    return {
        **plan_as_json(step.plans[direction]),
        "legs": [
            {
                "from": net.name_of(leg.nodes[0]),
                "to": net.name_of(leg.nodes[-1]),
                "delay_ms": leg.delay_ms,
                "limit_ms": limit_ms,
                "probed_ms": prober.delay_ms(leg),
                "congested": prober.is_congested(leg),
            }
            for leg, limit_ms in (zip(terms.legs, terms.limits_ms, strict=True) if terms else ())
        ],
        "detour": {"segment": reroute.segment, "path": list(reroute.path)} if reroute else None,
        "not_attacked_because": step.unattacked.get(direction),
        "there": there,
        "back": back,
    }
