"""The links between satellites: their lengths, who sees whom, and bounds on both over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import EQUATOR_RADIUS_KM, Floats, dot, pick
from starveri.constellation.motion import VELOCITY_ERROR_KM_PER_S, Motion
from starveri.constellation.snapshot import Layout
from starveri.scenario.model import LINK_CLEARANCE_KM, Outage, Scenario

CLEARANCE_RADIUS_KM = EQUATOR_RADIUS_KM + LINK_CLEARANCE_KM
# Orbits that cross can put two satellites in one spot, and graphs take a delay of 0 for no link.
SHORTEST_LINK_KM = 1e-6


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
        self._every_link = np.ones(len(self._a), dtype=np.bool_)
        ignores_earth = np.array([not shell.line_of_sight for shell in scenario.shells])
        self._ignores_earth = ignores_earth[layout.shell[self._a]]

    def measure(self, motion: Motion) -> LinkSpan:
        span_s = motion.span_s
        gap = self._across(motion.position_km)
        # In axes that do not turn, only the difference in gravity bends the gap's straight course.
        rate = self._across(motion.velocity_km_per_s)
        length = np.sqrt(dot(gap, gap))
        length += SHORTEST_LINK_KM
        # On a straight course the length is convex in time: above its tangent, below a parabola.
        per_length = span_s / length
        change = dot(gap, rate) * per_length
        most = np.maximum(length + change + dot(rate, rate) * per_length * (span_s / 2), length)
        bend = most * (motion.gravity_gradient_per_s2 * span_s**2 / 2)
        bend += 2 * VELOCITY_ERROR_KM_PER_S * span_s
        most += bend
        least = np.maximum(np.minimum(length + change, length) - bend, SHORTEST_LINK_KM)

        # Usually even the lowest satellite could bridge the longest link.
        if (length.max(initial=0.0) / 2) ** 2 + CLEARANCE_RADIUS_KM**2 < motion.lowest_km**2:
            in_sight = self._every_link
            return LinkSpan(length, in_sight.copy(), least, most, in_sight.copy())

        climb_km_per_s = dot(motion.position_km, motion.velocity_km_per_s) / motion.radius_km
        highest_km = motion.radius_km + np.abs(climb_km_per_s) * span_s + motion.stray_km
        return LinkSpan(
            length,
            self._clears_earth(length, motion.radius_km),
            least,
            most,
            self._clears_earth(least, highest_km),
        )

    def in_service(self, outage: Outage, working: NDArray[np.bool_]) -> NDArray[np.bool_]:
        serving: NDArray[np.bool_] = working[self._a] & working[self._b]
        if outage.links:
            count = len(working)
            failed = [min(ends) * count + max(ends) for ends in outage.links]
            serving &= ~np.isin(self._a * count + self._b, failed)
        return serving

    def _across(self, vectors: Floats) -> Floats:
        difference = pick(vectors, self._b)
        difference -= pick(vectors, self._a)
        return difference

    def _clears_earth(self, length_km: Floats, radius_km: Floats) -> NDArray[np.bool_]:
        """Two satellites see each other until their link is as long as their two tangents."""
        with np.errstate(invalid="ignore"):  # one inside the air has no tangent, and sees nothing
            tangent_km = np.sqrt(radius_km * radius_km - CLEARANCE_RADIUS_KM**2)
        clear: NDArray[np.bool_] = length_km <= tangent_km[self._a] + tangent_km[self._b]
        clear |= self._ignores_earth
        return clear
