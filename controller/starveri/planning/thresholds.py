"""How much longer than its shortest path a leg may take, and whether that is enough."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from starveri.constellation.snapshot import Snapshot
from starveri.planning.jitter import JitterAllowance
from starveri.planning.paths.graph import Floats, Ids, Mask
from starveri.planning.paths.risk import risk_of
from starveri.planning.paths.risk_distances import RiskDistances
from starveri.planning.plan import GroundLink, Segment
from starveri.scenario.model import Place, Verification

# Two timestamps and the limit are each rounded to a microsecond.
ROUNDING_GUARD_MS = 0.005
# Up to this drift every link is taken to shrink by the worst one's share, which costs a 100 ms
# detour at most 0.2 ms and saves a search from each risk satellite.
SMALL_DRIFT_FRACTION = 0.002


class Thresholds:
    """The scenario's threshold rule in one snapshot. docs/planning.md derives the guard."""

    def __init__(self, snapshot: Snapshot, rules: Verification, allowance: JitterAllowance) -> None:
        self.sound = rules.threshold == "sound"
        self._risk = risk = risk_of(snapshot)
        self._allowance, self._has_waits = allowance, allowance.arc_wait_us is not None
        self.now = risk.over_links_and_ground if self.sound else risk.over_possible_links
        # Within the horizon no detour is quicker than this share of these distances.
        self._share, self._drifted = 1 - snapshot.link_drift_fraction, self.now
        if self.sound and snapshot.link_drift_fraction > SMALL_DRIFT_FRACTION:
            self._share, self._drifted = 1.0, risk.at_least_delays
        self._margin_ms = float(rules.margin_ms)
        self.times_ground = rules.ground_links == "timed"
        # Two clocks that are each off can make a detour look quicker, or an honest packet slower.
        self._clock_ms = 2 * rules.clock_error_ms
        self._guard_ms = self._clock_ms + ROUNDING_GUARD_MS

    def slack_ms(self, a: int, b: int, delay_ms: float) -> float:
        """What the cheapest detour through a risk satellite adds to the delay from `a` to `b`."""
        return self.now.via_ms(a, b) - delay_ms

    def segment(self, path: tuple[int, ...], delay_ms: float) -> Segment | None:
        """None unless the slack reaches the margin, with room for clock error and jitter."""
        if not self.sound:
            return Segment(path, delay_ms, _finite(self._paper_ms(path)))
        wait_ms = self._allowance.of_path_ms(path) if self._has_waits else 0.0
        threshold_ms = self._sound_ms(path[0], path[-1], delay_ms, wait_ms)
        return None if threshold_ms is None else Segment(path, delay_ms, _finite(threshold_ms))

    def ground_link(self, place: Place, satellite: int, delay_ms: float) -> GroundLink | None:
        """Likewise for a place's link, which is a leg in either direction."""
        if not self.times_ground:
            return GroundLink(delay_ms, None, timed=False)
        if not self.sound:
            return GroundLink(delay_ms, _finite(self._paper_ms([satellite])))
        wait_ms = self._allowance.of_ground_ms(place, satellite)
        threshold_ms = self._sound_ms(self._risk.node_of(place), satellite, delay_ms, wait_ms)
        return None if threshold_ms is None else GroundLink(delay_ms, _finite(threshold_ms))

    def has_margin(self, satellite: int) -> bool:
        """Whether a satellite is far enough from risk to lie on any segment."""
        return self.segment((satellite,), 0.0) is not None

    def fits(self, a: int, b: int, delay_ms: float) -> bool:
        """The test of `segment` under the sound rule, for links without jitter."""
        return self._sound_ms(a, b, delay_ms, 0.0) is not None

    def have_margin(
        self, via_ms: Callable[[RiskDistances], Floats], delay_ms: Floats, wait_ms: Floats | float
    ) -> Mask | bool:
        """The test of `segment` for many at once, given how to look up their cheapest detours."""
        if not self.sound:
            return True
        now_ms, has_room = self._room(via_ms, delay_ms, wait_ms)
        return (now_ms >= delay_ms + self._margin_ms) & has_room

    def margins_ms(
        self, a: Ids, b: Ids, delay_ms: Floats | float, wait_ms: Floats | float
    ) -> Floats:
        """The greatest margin that each leg keeps, or minus infinity if it lacks other room."""
        margins_ms = np.full(len(a), -np.inf)
        is_up = np.isfinite(delay_ms)
        if not self.sound:
            return np.where(is_up, np.inf, margins_ms)
        now_ms, has_room = self._room(lambda risk: risk.via_pairs_ms(a, b), delay_ms, wait_ms)
        np.subtract(now_ms, delay_ms, out=margins_ms, where=has_room & is_up)
        return margins_ms

    def shortfall(self, a: int, b: int, delay_ms: float, wait_ms: float) -> str:
        """The end of a sentence on a leg that has too little room."""
        slack_ms = self.slack_ms(a, b, delay_ms)
        if slack_ms < self._margin_ms:
            need = f"the margin is {self._margin_ms:g} ms"
        elif wait_ms:
            need = f"false_reject_percent needs a threshold of {wait_ms + self._clock_ms:.2f} ms"
        else:
            need = "clock error and drift need more"
        return f"has {slack_ms:.2f} ms of slack, but {need}."

    def _room(
        self,
        via_ms: Callable[[RiskDistances], Floats],
        delay_ms: Floats | float,
        wait_ms: Floats | float,
    ) -> tuple[Floats, Mask]:
        """The cheapest detours, and where their limits leave room for clock error and jitter."""
        now_ms = via_ms(self.now)
        drifted_ms = now_ms if self._drifted is self.now else via_ms(self._drifted)
        limit_ms = self._share * drifted_ms - self._guard_ms
        return now_ms, limit_ms >= delay_ms + (self._clock_ms + wait_ms)

    def _sound_ms(self, a: int, b: int, delay_ms: float, wait_ms: float) -> float | None:
        """None if the leg has too little room."""
        threshold_ms = self._share * self._drifted.via_ms(a, b) - self._guard_ms - delay_ms
        if threshold_ms < self._clock_ms + wait_ms:
            return None
        # The threshold is under the slack, so a large one settles the matter.
        if threshold_ms >= self._margin_ms or self.slack_ms(a, b, delay_ms) >= self._margin_ms:
            return threshold_ms
        return None

    def _paper_ms(self, path: Sequence[int]) -> float:
        nearest_ms: float = min(map(self.now.nearest_ms.item, path))
        return 2 * nearest_ms


def _finite(threshold_ms: float) -> float | None:
    return threshold_ms if threshold_ms < math.inf else None
