"""How far every satellite is from the risk satellites. Worked out once for each snapshot."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from starveri.constellation.snapshot import Snapshot
from starveri.planning.paths.graph import TICK_MS, Floats, Ids, Mask, arcs_of
from starveri.planning.paths.risk_distances import RiskDistances
from starveri.scenario.model import Place


class Risk:
    """A snapshot's risk satellites.

    A path from outside first touches an entry: a risk satellite with a link to a safe one or to
    the ground. So only entries need a search, and a large area costs about as much as its border.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.arcs = arcs = arcs_of(snapshot.layout)
        self.satellites = snapshot.risk_satellites
        self.at_risk: Mask = np.zeros(arcs.satellite_count, dtype=bool)
        self.at_risk[list(self.satellites)] = True
        self._arc_possible = snapshot.link_possible[arcs.link]
        leads_out = self._arc_possible & self.at_risk[arcs.tail] & ~self.at_risk[arcs.head]
        self.entries: Ids = np.unique(arcs.tail[leads_out])
        self._rows = snapshot.access.rows
        self._ground = snapshot.access.possible or snapshot.access.links_in_view(len(self.at_risk))
        self.up_delay_ms = arcs.delays_ms(snapshot.link_delay_ms, snapshot.link_up)
        self._possible_delay_ms = arcs.delays_ms(snapshot.link_delay_ms, snapshot.link_possible)
        self._least_delay_ms = arcs.delays_ms(snapshot.link_least_delay_ms, snapshot.link_possible)

    def node_of(self, place: Place) -> int:
        return len(self.at_risk) + self._rows[place]

    @cached_property
    def at_least_delays(self) -> RiskDistances:
        """What sound limits allow for: every possible link at its shortest within the horizon."""
        return self._with_ground(self._least_delay_ms)

    @cached_property
    def over_links_and_ground(self) -> RiskDistances:
        """What slack is measured by: every possible link as long as it is now, and the ground."""
        return self._with_ground(self._possible_delay_ms)

    @cached_property
    def over_possible_links(self) -> RiskDistances:
        """What the paper prices: the links between satellites alone."""
        return self._in_space(self._possible_delay_ms)

    @cached_property
    def over_up_links(self) -> RiskDistances:
        """Those of them that work at this instant."""
        if np.array_equal(self.up_delay_ms, self._possible_delay_ms):
            return self.over_possible_links
        return self._in_space(self.up_delay_ms)

    def _in_space(self, arc_delay_ms: Floats) -> RiskDistances:
        return RiskDistances(self.arcs.matrix(arc_delay_ms), self.entries, len(self.at_risk))

    def _with_ground(self, arc_delay_ms: Floats) -> RiskDistances:
        arcs, ground, is_real = self.arcs, self._ground, self._arc_possible
        size = len(self.at_risk) + ground.place_count
        low, high = ground.ends.T
        ground_ms = np.maximum(np.floor(ground.least_delay_ms / TICK_MS), 1) * TICK_MS
        if (high < len(self.at_risk)).any():  # a bounce never beats a link between the same two
            is_new = ~np.isin(low * size + high, (arcs.tail * size + arcs.head)[is_real])
            low, high, ground_ms = low[is_new], high[is_new], ground_ms[is_new]
        tail = np.concatenate([arcs.tail[is_real], low, high])
        head = np.concatenate([arcs.head[is_real], high, low])
        delay_ms = np.concatenate([arc_delay_ms[is_real], ground_ms, ground_ms])
        at_risk = np.concatenate([self.at_risk, np.zeros(ground.place_count, dtype=bool)])
        entries = np.unique(tail[at_risk[tail] & ~at_risk[head]])
        links = csr_array((delay_ms, (tail.astype(np.int32), head.astype(np.int32))), (size, size))
        return RiskDistances(links, entries, len(self.at_risk))

    def closer_than(self, hops: int) -> Mask:
        """The risk satellites, and those that are fewer than `hops` links from one."""
        near = self.at_risk.copy()
        for _ in range(hops - 1):
            reached = self.arcs.head[self._arc_possible & near[self.arcs.tail]]
            if near[reached].all():
                break
            near[reached] = True
        return near


_BY_SNAPSHOT: WeakKeyDictionary[Snapshot, Risk] = WeakKeyDictionary()


def risk_of(snapshot: Snapshot) -> Risk:
    """Shared by everything that looks at this snapshot, and freed with it."""
    risk = _BY_SNAPSHOT.get(snapshot)
    if risk is None:
        risk = _BY_SNAPSHOT[snapshot] = Risk(snapshot)
    return risk
