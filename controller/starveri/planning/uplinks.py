"""The satellites that the access rule lets each place use in one snapshot."""

import numpy as np

from starveri.constellation.snapshot import Access
from starveri.planning.paths.graph import Ids, whole_ticks
from starveri.scenario.model import AccessRule, Place


class Uplinks(dict[Place, dict[int, float]]):
    """For each place, its satellites with their delays, nearest first."""

    def __init__(self, access: Access, rule: AccessRule) -> None:
        self._access, self._rule = access, rule
        self._delay_ms = whole_ticks(access.delay_ms)
        self._outages_s: dict[Place, float] = {}

    def __missing__(self, place: Place) -> dict[int, float]:
        access = self._access
        row = access.rows[place]
        span = slice(access.starts.item(row), access.starts.item(row + 1))
        allowed = self._allowed(place, access.satellites[span])
        pairs = access.satellites[span][allowed].tolist(), self._delay_ms[span][allowed].tolist()
        uplinks = self[place] = dict(zip(*pairs, strict=True))
        return uplinks

    def outage_s(self, place: Place) -> float:
        """For how much of the step's start a place that has a satellite cannot use it yet."""
        return self._outages_s.get(place, 0.0) if self[place] else 0.0

    def _allowed(self, place: Place, in_view: Ids) -> slice:
        if self._rule == "best":
            return slice(None)
        if self._access.hold is None:
            return slice(1)
        satellite, is_changing, self._outages_s[place] = self._access.hold(place)
        if is_changing:
            return slice(0)
        # While a failure that the scenario does not list takes its satellite, it has the nearest.
        held = np.flatnonzero(in_view == satellite)
        return slice(held[0], held[0] + 1) if len(held) and self._rule != "nearest" else slice(1)
