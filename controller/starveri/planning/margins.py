"""The greatest margin with which each single link can be part of a plan."""

import math
from functools import cached_property

import numpy as np

from starveri.constellation.snapshot import Snapshot
from starveri.planning.jitter import JitterAllowance
from starveri.planning.paths.graph import Floats, Mask, whole_ticks
from starveri.planning.paths.risk import risk_of
from starveri.planning.thresholds import Thresholds
from starveri.scenario.model import Place


class Margins:
    """Minus infinity is for a link that no margin makes admissible.

    None of it depends on `margin_ms` or on the access rule, so steps that differ there share it.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        thresholds: Thresholds,
        allowance: JitterAllowance,
        too_close: Mask,
    ) -> None:
        self._snapshot, self._risk = snapshot, risk_of(snapshot)
        self._thresholds, self._allowance, self._too_close = thresholds, allowance, too_close
        self._by_place: dict[Place, dict[int, float]] = {}

    def of_uplinks_ms(self, place: Place) -> dict[int, float]:
        """For each satellite in view: of the link to it, or of the satellite itself if less."""
        margins_ms = self._by_place.get(place)
        if margins_ms is None:
            access = self._snapshot.access
            row = access.rows[place]
            span = slice(access.starts[row], access.starts[row + 1])
            pairs = access.satellites[span].tolist(), self._in_view_ms[span].tolist()
            margins_ms = self._by_place[place] = dict(zip(*pairs, strict=True))
        return margins_ms

    def of_best_uplink_ms(self, place: Place) -> float:
        return max(self.of_uplinks_ms(place).values(), default=-math.inf)

    @cached_property
    def of_arcs_ms(self) -> Floats:
        arcs, (low, high) = self._risk.arcs, self._snapshot.layout.link_ends.T.copy()
        link_ms = np.empty(len(low))
        link_ms[arcs.link] = self._risk.up_delay_ms
        margins_ms = self._thresholds.margins_ms(low, high, link_ms, self._allowance.of_links_ms())
        margins_ms[self._too_close[low] | self._too_close[high]] = -np.inf
        return margins_ms[arcs.link]

    @cached_property
    def of_too_close_ms(self) -> float:
        """The greatest margin that a satellite has although it breaks `theta`."""
        satellites = np.flatnonzero(self._too_close & ~self._risk.at_risk)
        margins_ms = self._thresholds.margins_ms(satellites, satellites, 0.0, 0.0)
        return float(margins_ms.max(initial=-np.inf))

    @cached_property
    def _in_view_ms(self) -> Floats:
        access, satellites = self._snapshot.access, self._snapshot.access.satellites
        margins_ms = self._thresholds.margins_ms(satellites, satellites, 0.0, 0.0)
        margins_ms[self._too_close[satellites]] = -np.inf
        if self._thresholds.times_ground:
            rows = np.arange(len(access.rows)).repeat(np.diff(access.starts))
            up_ms, waits_ms = whole_ticks(access.delay_ms), self._allowance.of_uplinks_ms(access)
            nodes = len(self._too_close) + rows
            links_ms = self._thresholds.margins_ms(nodes, satellites, up_ms, waits_ms)
            np.minimum(margins_ms, links_ms, out=margins_ms)
        return margins_ms
