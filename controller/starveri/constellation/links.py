"""The links between satellites: their lengths, who sees whom, and bounds on both over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import EQUATOR_RADIUS_KM, Floats, dot
from starveri.constellation.motion import VELOCITY_ERROR_KM_PER_S, Motion
from starveri.constellation.snapshot import Layout
from starveri.scenario.model import Outage, Scenario

# Below this the air bends and absorbs a laser.
CLEARANCE_RADIUS_KM = EQUATOR_RADIUS_KM + 80.0


@dataclass(frozen=True, eq=False)
class LinkSpan:
    """Each link at the start of a stretch of time, and its extremes within it."""

    length_km: Floats
    in_sight: NDArray[np.bool_]
    least_km: Floats
    most_km: Floats
    ever_in_sight: NDArray[np.bool_]

    def followed_by(self, later: LinkSpan) -> LinkSpan:
        return LinkSpan(
            self.length_km,
            self.in_sight,
            np.minimum(self.least_km, later.least_km),
            np.maximum(self.most_km, later.most_km),
            self.ever_in_sight | later.ever_in_sight,
        )


class LinkGeometry:
    def __init__(self, scenario: Scenario, layout: Layout) -> None:
        self._a, self._b = layout.link_ends.T.copy()
        self._satellite_count = len(layout.shell)
        ignores_earth = np.array([not shell.line_of_sight for shell in scenario.shells])
        self._ignores_earth = ignores_earth[layout.shell[self._a]]

    def measure(self, motion: Motion) -> LinkSpan:
        span_s = motion.span_s
        gap = self._across(motion.position_km)
        # In axes that do not turn, only the difference in gravity bends the gap's straight course.
        rate = self._across(motion.inertial_velocity_km_per_s)
        gap_gap, gap_rate, rate_rate = dot(gap, gap), dot(gap, rate), dot(rate, rate)
        length = np.sqrt(gap_gap)

        def straight_length_km(after_s: Floats | float) -> Floats:
            squared = gap_gap + after_s * (2 * gap_rate + after_s * rate_rate)
            return np.sqrt(np.abs(squared))  # rounding can take a near miss below zero

        closest_s = np.clip(-gap_rate / (rate_rate + 1e-30), 0.0, span_s)
        longest = np.maximum(length, straight_length_km(span_s))
        bend = longest * (motion.gravity_gradient_per_s2 * span_s**2 / 2)
        bend += 2 * VELOCITY_ERROR_KM_PER_S * span_s
        least = np.maximum(straight_length_km(closest_s) - bend, 0.0)

        climb_km_per_s = dot(motion.position_km, motion.velocity_km_per_s) / motion.radius_km
        highest_km = motion.radius_km + np.abs(climb_km_per_s) * span_s + motion.stray_km
        return LinkSpan(
            length,
            self._clears_earth(length, motion.radius_km),
            least,
            longest + bend,
            self._clears_earth(least, highest_km),
        )

    def in_service(self, outage: Outage) -> NDArray[np.bool_]:
        working = working_satellites(outage, self._satellite_count)
        serving = working[self._a] & working[self._b]
        if outage.links:
            count = self._satellite_count
            failed = [min(ends) * count + max(ends) for ends in outage.links]
            serving &= ~np.isin(self._a * count + self._b, failed)
        return serving

    def _across(self, vectors: Floats) -> Floats:
        difference: Floats = vectors.take(self._b, axis=1)
        difference -= vectors.take(self._a, axis=1)
        return difference

    def _clears_earth(self, length_km: Floats, radius_km: Floats) -> NDArray[np.bool_]:
        """Two satellites see each other until their link is as long as their two tangents."""
        with np.errstate(invalid="ignore"):  # one inside the air has no tangent, and sees nothing
            tangent_km = np.sqrt(radius_km * radius_km - CLEARANCE_RADIUS_KM**2)
        clear: NDArray[np.bool_] = length_km <= tangent_km[self._a] + tangent_km[self._b]
        return clear | self._ignores_earth


def working_satellites(outage: Outage, satellite_count: int) -> NDArray[np.bool_]:
    working = np.ones(satellite_count, dtype=np.bool_)
    working[list(outage.satellites)] = False
    return working
