"""Keeps a link that has just come back out of plans, until routing daemons have found it.

A limit that counted on it would reject the packets that still go round. Should the daemons take
it early, their path is only quicker, and every path through risk is slower.
"""

import math
from functools import reduce
from operator import or_

from starveri.constellation.snapshot import Snapshot
from starveri.scenario.model import Outage

HOLD_S = 15  # a few hellos, and the 5 s that OSPF waits between two announcements


class HoldDown:
    def __init__(self, step_s: float) -> None:
        self._steps = math.ceil(HOLD_S / step_s)
        self._down: dict[int, Outage] = {}  # by step

    def note(self, index: int, outage: Outage, snapshot: Snapshot) -> None:
        out_of_sight = snapshot.layout.link_ends[~snapshot.link_possible].tolist()
        self._down[index] = outage | Outage(links=frozenset((a, b) for a, b in out_of_sight))
        self._down = {i: down for i, down in self._down.items() if i >= index - 2 * self._steps}

    def at(self, index: int) -> Outage:
        lately = (down for i, down in self._down.items() if index - self._steps <= i < index)
        return reduce(or_, lately, Outage())
