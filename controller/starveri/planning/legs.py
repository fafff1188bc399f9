"""A plan cut into legs, each from one node that stamps or checks to the next."""

from itertools import pairwise
from typing import NamedTuple

from starveri.planning.plan import Plan
from starveri.scenario.model import DelayTrace, LinkQuality, Links, Place
from starveri_agent.protocol.addresses import UPLINK

Node = int | Place  # a router's id, or a place


class Leg(NamedTuple):
    number: int  # -1 for the uplink, k for segment k, and then one more for the downlink
    nodes: tuple[Node, ...]
    delay_ms: float
    threshold_ms: float | None

    def qualities(self, links: Links) -> list[LinkQuality]:
        """Of each of its links, in its own direction."""
        match self.nodes:
            case (Place() as place, int(satellite)):
                return [links.from_ground(place, satellite)]
            case (int(satellite), Place() as place):
                return [links.to_ground(place, satellite)]
        return [links.between(*hop) for hop in pairwise(self.satellites)]

    def jitters_ms(self, links: Links) -> list[float]:
        return [quality.jitter_ms for quality in self.qualities(links)]

    def delay_trace(self, links: Links) -> DelayTrace | None:
        is_uplink = isinstance(self.nodes[0], Place)
        return links.delay_trace(is_uplink) if self.is_ground_link else None

    @property
    def satellites(self) -> list[int]:
        return [node for node in self.nodes if not isinstance(node, Place)]

    @property
    def is_ground_link(self) -> bool:
        return isinstance(self.nodes[0], Place) or isinstance(self.nodes[-1], Place)

    def mean_wait_ms(self, links: Links) -> float:
        """What jitter and a delay trace add. Sending at a rate is not counted."""
        trace = self.delay_trace(links)
        return sum(self.jitters_ms(links)) + (trace.mean_ms if trace else 0.0)


def legs_of(plan: Plan) -> tuple[Leg, ...]:
    """From the source on. A flow without a plan has none."""
    up, down, segments = plan.src_link, plan.dst_link, plan.segments
    if up is None or down is None:
        return ()
    first, last = segments[0].path[0], segments[-1].path[-1]
    return (
        Leg(UPLINK, (plan.flow.src, first), up.delay_ms, up.threshold_ms),
        *(Leg(k, s.path, s.delay_ms, s.threshold_ms) for k, s in enumerate(segments)),
        Leg(len(segments), (last, plan.flow.dst), down.delay_ms, down.threshold_ms),
    )
