"""Why a leg took longer than its limit. The node that rejects the packet cannot tell."""

from collections.abc import Container
from dataclasses import dataclass

from starveri.emulation.scheduling.scheduler import Scheduler
from starveri.emulation.scheduling.session import LiveLeg, Session, StepLimits
from starveri_agent.protocol.addresses import UPLINK
from starveri_agent.protocol.verdict import Reason

CONGESTED, THIN_MARGIN, HOST_LATE = "congested", "thin-margin", "host-late"
_AGENT_MS = 1.0  # what a stamp may take by the model


@dataclass
class Blame:
    scheduler: Scheduler
    with_programs: Container[int]  # a user's program can hold a packet up, as an attacker would

    def of(
        self, session: Session, limits: StepLimits, number: int, took_ms: float, was_in_risk: bool
    ) -> str:
        leg, limit_ms = limits.legs[number - UPLINK], limits.limits_ms[number - UPLINK]
        host, topology = self.scheduler.host, self.scheduler.topology
        if host.is_queueing(leg.nodes):
            return CONGESTED
        is_honest = not was_in_risk and number < session.first_attacked_leg
        is_thin = limits.is_thin and not was_in_risk and not session.sabotage
        if is_honest and not is_thin and limit_ms is not None:
            if host.lateness_ms(leg.nodes) >= took_ms - limit_ms > 0:
                return HOST_LATE
            if self._is_steady(session, leg, limit_ms):
                return CONGESTED if topology.has_bandwidth(leg.nodes) else HOST_LATE
        if self.scheduler.prober.is_congested(leg):
            return CONGESTED
        return THIN_MARGIN if is_thin else Reason.DETOUR.value

    def _is_steady(self, session: Session, leg: LiveLeg, limit_ms: float) -> bool:
        """Whether only a link's queue could make a packet late there, by the model."""
        satellites = set(leg.nodes) - {session.route.src, session.route.dst}
        scenario = self.scheduler.clock.scenario
        return (
            limit_ms - leg.delay_ms > 2 * scenario.verification.clock_error_ms + _AGENT_MS
            and not leg.mean_wait_ms
            and not any(satellite in self.with_programs for satellite in satellites)
            and not (scenario.routing or session.has_chosen_hops)
        )
