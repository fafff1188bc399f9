"""How much longer than its shortest path a segment may take, and whether that is enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from starveri.constellation.snapshot import Snapshot
from starveri.planning.graph import Floats, Mask
from starveri.planning.plan import Segment
from starveri.planning.risk import RiskDistances, risk_of
from starveri.scenario.model import Verification

# Two timestamps and the limit are each rounded to a microsecond.
ROUNDING_GUARD_MS = 0.005


class Thresholds:
    """The scenario's threshold rule in one snapshot. docs/planning.md derives the guard."""

    def __init__(self, snapshot: Snapshot, verification: Verification) -> None:
        self.sound = verification.threshold == "sound"
        self._risk = risk_of(snapshot)
        self._margin_ms = verification.margin_ms
        # Two clocks that are each off can make a detour look quicker, or an honest packet slower.
        self._clock_ms = 2 * verification.clock_error_ms
        self._guard_ms = self._clock_ms + snapshot.access_drift_ms + ROUNDING_GUARD_MS
        self._least_slack_ms = self._guard_ms + self._clock_ms
        self._ample_ms = self._margin_ms + self._clock_ms

    def slack_ms(self, a: int, b: int, delay_ms: float) -> float:
        """What the cheapest detour through a risk satellite adds to the delay from `a` to `b`."""
        return self._risk.over_possible_links.via_ms(a, b) - delay_ms

    def threshold_ms(self, path: Sequence[int], delay_ms: float) -> float | None:
        """For a segment; or, given one satellite and no delay, for the way down from it."""
        if self.sound:
            quickest_detour_ms = self._risk.at_least_delays.via_ms(path[0], path[-1])
            threshold_ms = quickest_detour_ms - self._guard_ms - delay_ms
        else:
            nearest_ms = self._risk.over_possible_links.nearest_ms
            threshold_ms = 2 * min(map(nearest_ms.item, path))
        return threshold_ms if threshold_ms < math.inf else None

    def segment(self, path: tuple[int, ...], delay_ms: float) -> Segment | None:
        """None unless the segment has its margin."""
        threshold_ms = self.threshold_ms(path, delay_ms)
        if (
            self.sound
            and threshold_ms is not None
            # The threshold is under the slack, so a large one settles the matter.
            and threshold_ms < self._ample_ms
            and not self.has_margin(path[0], path[-1], delay_ms)
        ):
            return None
        return Segment(path, delay_ms, threshold_ms)

    def has_margin(self, a: int, b: int, delay_ms: float) -> bool:
        """Whether the slack reaches the margin and the threshold has room for the clock error."""
        return not self.sound or (
            self.slack_ms(a, b, delay_ms) >= self._margin_ms
            and self._risk.at_least_delays.via_ms(a, b) >= delay_ms + self._least_slack_ms
        )

    def have_margin(
        self, via_ms: Callable[[RiskDistances], Floats], delay_ms: Floats
    ) -> Mask | bool:
        """`has_margin` for many segments, given how to look up their detours."""
        if not self.sound:
            return True
        fits = via_ms(self._risk.over_possible_links) >= delay_ms + self._margin_ms
        if self._margin_covers_guard:
            return fits
        return fits & (via_ms(self._risk.at_least_delays) >= delay_ms + self._least_slack_ms)

    @cached_property
    def _margin_covers_guard(self) -> bool:
        """As it usually does, which saves `have_margin` half its work."""
        now_ms = self._risk.over_possible_links.by_gate_ms
        reachable = now_ms < math.inf
        drift_ms = now_ms[reachable] - self._risk.at_least_delays.by_gate_ms[reachable]
        return bool(self._margin_ms > self._least_slack_ms + 2 * drift_ms.max(initial=0.0))
