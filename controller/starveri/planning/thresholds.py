"""How much longer than its shortest path a segment may take, and whether that is enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from starveri.constellation.snapshot import Snapshot
from starveri.planning.graph import Floats, Mask
from starveri.planning.plan import Segment
from starveri.planning.risk import RiskDistances, risk_of
from starveri.scenario.model import Verification

# Two timestamps and the limit are each rounded to a microsecond.
ROUNDING_GUARD_MS = 0.005
# Up to this drift every link is taken to shrink by the worst one's share, which costs a 100 ms
# detour at most 0.2 ms and saves a search from each risk satellite.
SMALL_DRIFT_FRACTION = 0.002


class Thresholds:
    """The scenario's threshold rule in one snapshot. docs/planning.md derives the guard."""

    def __init__(self, snapshot: Snapshot, verification: Verification) -> None:
        self.sound = verification.threshold == "sound"
        risk = risk_of(snapshot)
        self._now = risk.over_possible_links
        # Within the horizon no detour is quicker than this share of these distances.
        self._share, self._drifted = 1 - snapshot.link_drift_fraction, self._now
        if self.sound and snapshot.link_drift_fraction > SMALL_DRIFT_FRACTION:
            self._share, self._drifted = 1.0, risk.at_least_delays
        self._margin_ms = verification.margin_ms
        # Two clocks that are each off can make a detour look quicker, or an honest packet slower.
        self._clock_ms = 2 * verification.clock_error_ms
        self._guard_ms = self._clock_ms + snapshot.access_drift_ms + ROUNDING_GUARD_MS

    def slack_ms(self, a: int, b: int, delay_ms: float) -> float:
        """What the cheapest detour through a risk satellite adds to the delay from `a` to `b`."""
        return self._now.via_ms(a, b) - delay_ms

    def threshold_ms(self, path: Sequence[int], delay_ms: float) -> float | None:
        """For a segment; or, given one satellite and no delay, for the way down from it."""
        if self.sound:
            quickest_detour_ms = self._share * self._drifted.via_ms(path[0], path[-1])
            threshold_ms = quickest_detour_ms - self._guard_ms - delay_ms
        else:
            threshold_ms = 2 * min(map(self._now.nearest_ms.item, path))
        return threshold_ms if threshold_ms < math.inf else None

    def segment(self, path: tuple[int, ...], delay_ms: float) -> Segment | None:
        """None unless the slack reaches the margin and the threshold has room for clock error."""
        threshold_ms = self.threshold_ms(path, delay_ms)
        if self.sound and threshold_ms is not None:
            if threshold_ms < self._clock_ms:
                return None
            # The threshold is under the slack, so a large one settles the matter.
            margin_ms = self._margin_ms
            if threshold_ms < margin_ms and self.slack_ms(path[0], path[-1], delay_ms) < margin_ms:
                return None
        return Segment(path, delay_ms, threshold_ms)

    def has_margin(self, satellite: int) -> bool:
        """Whether a satellite is far enough from risk to lie on any segment."""
        return self.segment((satellite,), 0.0) is not None

    def have_margin(
        self, via_ms: Callable[[RiskDistances], Floats], delay_ms: Floats
    ) -> Mask | bool:
        """The test of `segment` for many at once, given how to look up their cheapest detours."""
        if not self.sound:
            return True
        now_ms = via_ms(self._now)
        drifted_ms = now_ms if self._drifted is self._now else via_ms(self._drifted)
        limit_ms = self._share * drifted_ms - self._guard_ms
        return (now_ms >= delay_ms + self._margin_ms) & (limit_ms >= delay_ms + self._clock_ms)
