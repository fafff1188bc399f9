"""What a place reaches by one segment. The flows of one step share it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from starveri.planning.paths.graph import TICK_MS, Floats, Ids, Mask
from starveri.planning.step import Step
from starveri.scenario.model import Place


class Frontier(NamedTuple):
    """The arcs that lead out of what has been reached."""

    tail: Ids
    head: Ids
    head_ms: Floats  # from the source to the head, by this arc


def frontier(step: Step, reached_ms: Floats, tails: Mask | None = None) -> Frontier:
    arcs = step.risk.arcs
    head_ms = reached_ms[arcs.tail] + step.usable.arcs_ms
    leads_out = head_ms < reached_ms[arcs.head]
    exits = (leads_out if tails is None else leads_out & tails[arcs.tail]).nonzero()[0]
    return Frontier(arcs.tail[exits], arcs.head[exits], head_ms[exits])


@dataclass(eq=False)
class Endpoint:
    """A place as seen from each satellite."""

    place: Place
    uplinks: dict[int, float]  # only those that a plan may use
    one_segment_ms: Floats  # to the ground by one admissible segment
    uplink: Ids  # the satellite that this segment ends on
    least_ms: Floats  # to the ground by any path: a lower bound for every plan
    _exits: Frontier | None = None

    @classmethod
    def of(cls, step: Step, place: Place, uplinks: dict[int, float]) -> "Endpoint":
        """With one or more of the place's safe uplinks."""
        step.routes.prepare(uplinks)
        (first, first_ms), *others = uplinks.items()
        one_segment_ms = step.admissible_delays_ms(first) + first_ms
        least_ms = step.routes.tree(first).delay_ms + first_ms
        uplink = np.broadcast_to(first, len(least_ms))
        for satellite, up_ms in others:
            through_ms = step.admissible_delays_ms(satellite) + up_ms
            uplink = np.where(through_ms < one_segment_ms, satellite, uplink)
            np.minimum(one_segment_ms, through_ms, out=one_segment_ms)
            np.minimum(least_ms, step.routes.tree(satellite).delay_ms + up_ms, out=least_ms)
        return cls(place, uplinks, one_segment_ms, uplink, np.floor(least_ms / TICK_MS) * TICK_MS)

    def exits(self, step: Step) -> Frontier:
        if self._exits is None:
            self._exits = frontier(step, self.one_segment_ms)
        return self._exits
