"""The exact plan for a flow whose shortest usable path needs a few relays too many.

Its best plan is then hardly longer, and so lies in a narrow corridor around that path. The corridor
is small enough for a table of all pairs. It is widened until it holds every path up to the best.
"""

import math

import numpy as np
from scipy.sparse.csgraph import dijkstra

from starveri.planning.choice import Choice
from starveri.planning.paths.graph import Floats, Ids, Tree
from starveri.planning.step import Step
from starveri.scenario.model import Flow

_FIRST_WIDTH_MS, _WIDENING = 0.05, 4
_MOST_SATELLITES = 1000


def best_in_corridor(step: Step, flow: Flow) -> Choice | None:
    """None if the corridor grows too large to tell. It needs `slack_decides`, and a usable path."""
    from_src, from_dst = (step.usable.tree(end).delay_ms[:-1] for end in (flow.src, flow.dst))
    through_ms = from_src + from_dst
    least_ms, width_ms = through_ms.min(), _FIRST_WIDTH_MS
    usable_count = np.isfinite(through_ms).sum()
    while len(satellites := (through_ms <= least_ms + width_ms).nonzero()[0]) <= _MOST_SATELLITES:
        corridor = _Corridor(step, flow, satellites)
        if (
            corridor.best_ms < math.inf
            and not ((through_ms > least_ms + width_ms) & (through_ms < corridor.best_ms)).any()
        ):
            return corridor.choice()
        if len(satellites) == usable_count:
            break
        width_ms = min(width_ms * _WIDENING, corridor.best_ms - least_ms)
    return None


class _Corridor:
    """The best plan among some satellites. Arrays are indexed by position in `satellites`."""

    def __init__(self, step: Step, flow: Flow, satellites: Ids) -> None:
        self._step, self._satellites = step, satellites
        links = step.usable.matrix[satellites][:, satellites]
        self._delay_ms, self._parent = dijkstra(links, return_predecessors=True)
        have_margin = step.thresholds.have_margin(
            lambda risk: risk.via_table_ms(satellites, satellites), self._delay_ms, 0.0
        )
        self._segment_ms = np.where(have_margin, self._delay_ms, np.inf)
        # For each number of segments from 0 on, the least delay from the source.
        self._reached_ms = [self._to_ground_ms(step.safe_uplinks(flow.src))]
        for _ in range(step.scenario.verification.max_relays + 1):
            self._reached_ms.append((self._segment_ms + self._reached_ms[-1]).min(axis=1))
        totals_ms = self._reached_ms[1:] + self._to_ground_ms(step.safe_uplinks(flow.dst))
        # The first of equals has the fewest relays.
        self._relay_count, self._last = divmod(int(totals_ms.argmin()), len(satellites))
        self.best_ms: float = totals_ms.item(self._relay_count, self._last)

    def _to_ground_ms(self, uplinks: dict[int, float]) -> Floats:
        return np.array([uplinks.get(s, math.inf) for s in self._satellites.tolist()])

    def choice(self) -> Choice | None:
        segments, end = [], self._last
        for reached_ms in self._reached_ms[self._relay_count :: -1]:
            start = int((reached_ms + self._segment_ms[end]).argmin())
            path = self._satellites[
                Tree(self._delay_ms[end], self._parent[end]).path_to_root(start)
            ]
            segment = self._step.thresholds.segment(
                tuple(path.tolist()), self._delay_ms.item(end, start)
            )
            if segment is None:
                return None
            segments.append(segment)
            end = start
        return self._step.choice_of(segments[::-1])
