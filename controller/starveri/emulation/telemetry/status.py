"""A live network's state, as JSON values. Callers hold the network's lock."""

from dataclasses import dataclass
from typing import Any

from starveri.emulation.scheduling.nodes import Direction
from starveri.emulation.scheduling.scheduler import LiveStep, Scheduler
from starveri.emulation.scheduling.session import LiveDetour, StepLimits, from_the_ground
from starveri.emulation.telemetry.ledger import Ledger
from starveri.planning.plan_json import plan_as_json

_SHOWN_REJECTIONS = 10


@dataclass
class Status:
    scheduler: Scheduler
    ledger: Ledger

    def of_step(self, step: LiveStep, attack_name: str | None) -> dict[str, Any]:
        """Each flow's plan, probes, detour and counts of all traffic so far."""
        outage = self.scheduler.outage_at(step.snapshot.time_s)
        directions = map(self.scheduler.nodes.direction, self.scheduler.flows)
        return {
            "time_s": step.snapshot.time_s,
            "attack": attack_name,
            "risk_satellites": list(step.snapshot.risk_satellites),
            "failed_satellites": sorted(outage.satellites),
            "failed_links": sorted(outage.links),
            "flows": [self._flow(step, d) for d in directions if d in step.plans],
        }

    def rejections(self) -> dict[str, Any]:
        with self.ledger.lock:
            without_plan = dict(self.ledger.rejected_without_plan)
            rejections = [v for v in self.ledger.recent if v.outcome != "accepted"]
        name_of = self.scheduler.nodes.name_of
        return {
            "rejected_without_plan": without_plan,
            "last_rejections": [
                {"time_s": v.time_s, "reason": v.outcome, "at": name_of(v.node), "leg": v.leg}
                for v in rejections[-_SHOWN_REJECTIONS:]
            ],
        }

    def _flow(self, step: LiveStep, direction: Direction) -> dict[str, Any]:
        session, totals = step.sessions.get(direction), self.ledger.totals
        uplink, legs = self._legs(session.limits_near(step.index)) if session else (None, [])
        with self.ledger.lock:
            there, back = (
                vars(totals[d]) | {"rejected": dict(totals[d].rejected)}
                for d in (direction, direction[::-1])
            )
        return {
            **plan_as_json(step.plans[direction]),
            "uplink": uplink,
            "legs": legs,
            "detour": self._detour(session.detour) if session and session.detour else None,
            "not_attacked_because": step.unattacked.get(direction),
            "there": there,
            "back": back,
        }

    def _legs(self, limits: StepLimits) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """The uplink alone; and all legs, of which the first counts from the ground."""
        prober, name_of, legs = self.scheduler.prober, self.scheduler.nodes.name_of, limits.legs
        uplink, first, *later = (
            {
                "from": name_of(leg.nodes[0]),
                "to": name_of(leg.nodes[-1]),
                "delay_ms": leg.delay_ms,
                "limit_ms": limit_ms,
                "probed_ms": prober.delay_ms(leg),
                "congested": prober.is_congested(leg),
            }
            for leg, limit_ms in zip(legs, limits.limits_ms, strict=True)
        )
        delays_ms, limits_ms = from_the_ground([leg.delay_ms for leg in legs], limits.limits_ms)
        up_ms, first_ms = map(prober.delay_ms, legs[:2])
        joined = first | {
            "from": uplink["from"],
            "delay_ms": delays_ms[0],
            "limit_ms": limits_ms[0],
            "probed_ms": None if up_ms is None or first_ms is None else up_ms + first_ms,
            "congested": uplink["congested"] or first["congested"],
        }
        return uplink, [joined, *later]

    def _detour(self, detour: LiveDetour) -> dict[str, Any]:
        nodes = self.scheduler.nodes
        return {
            "segment": detour.leg,
            "path": [node for node in detour.nodes if node not in nodes.places],
            "nodes": [*map(nodes.name_of, detour.nodes)],  # with the places that it bounces at
        }
