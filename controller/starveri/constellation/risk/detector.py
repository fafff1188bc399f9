"""Which satellites are at risk from an area at any moment of a stretch of time.

Each test asks whether any point in a ball is at risk, and may err only towards yes. First one ball
holds a satellite's whole track; where that leaves doubt, a row of small balls does.
"""

import math

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import (
    ECCENTRICITY_SQUARED,
    EQUATOR_RADIUS_KM,
    LEAST_CURVATURE_RADIUS_KM,
    POLE_RADIUS_KM,
    ROUGH_VERTICAL_RAD,
    VERTICAL_TILT_RAD,
    Floats,
    altitude_km,
    dot,
    rough_vertical,
)
from starveri.constellation.ground.access import footprint_rad
from starveri.constellation.motion import Motion
from starveri.constellation.risk.regions import CircleRegion, PolygonRegion
from starveri.scenario.model import Circle, Ground, RiskArea

TRACK_SPACING_KM = 0.5


class RiskDetector:
    def __init__(self, area: RiskArea, ground: Ground) -> None:
        shape = area.shape
        self._region = CircleRegion(shape) if isinstance(shape, Circle) else PolygonRegion(shape)
        self._view = ground if area.reach == "visible" else None

    def at_risk(self, motion: Motion) -> list[int]:
        half_track_km = motion.top_speed_km_per_s * motion.span_s / 2
        nearby = self._nearby(motion, 2 * half_track_km)
        if not len(nearby):
            return []
        position, velocity = motion.course(nearby)
        at_risk, maybe = self._test(
            position + velocity * (motion.span_s / 2), half_track_km + motion.stray_km
        )
        doubtful = (maybe & ~at_risk).nonzero()[0]
        if len(doubtful):
            count = math.ceil(2 * half_track_km / TRACK_SPACING_KM)
            after_s = (np.arange(count) + 0.5) * (motion.span_s / count)
            track = position[:, doubtful, None] + velocity[:, doubtful, None] * after_s
            _, maybe = self._test(track.reshape(3, -1), half_track_km / count + motion.stray_km)
            at_risk[doubtful] = maybe.reshape(-1, count).any(axis=1)
        satellites: list[int] = nearby[at_risk].tolist()
        return satellites

    def inside(self, verticals: Floats) -> NDArray[np.intp]:
        """Which of some points on the ground lie in the area, whatever its reach."""
        return np.flatnonzero(self._region.distance_rad(verticals, within_rad=0.0) <= 0)

    def _nearby(self, motion: Motion, travel_km: float) -> NDArray[np.intp]:
        angle = self._region.radius_rad + VERTICAL_TILT_RAD + travel_km / LEAST_CURVATURE_RADIUS_KM
        if self._view is not None:
            surface_km = LEAST_CURVATURE_RADIUS_KM
            top_km = surface_km + motion.highest_km + travel_km - POLE_RADIUS_KM
            angle += float(footprint_rad(self._view, surface_km, surface_km, top_km))
        least_cos = math.cos(angle) if angle < math.pi else -2.0
        near = self._region.centre @ motion.position_km >= least_cos * motion.radius_km
        satellites: NDArray[np.intp] = near.nonzero()[0]
        return satellites

    def _test(
        self, centre_km: Floats, ball_km: float
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Whether each centre is at risk, and whether any point within `ball_km` of it may be."""
        radius_km = np.sqrt(dot(centre_km, centre_km))
        verticals = rough_vertical(centre_km, radius_km)
        least_altitude_km = min(radius_km.tolist()) - EQUATOR_RADIUS_KM - ball_km
        ball_rad = ball_km / (LEAST_CURVATURE_RADIUS_KM + least_altitude_km) + ROUGH_VERTICAL_RAD
        if self._view is None:
            distance = self._region.distance_rad(verticals, within_rad=ball_rad)
            return distance <= 0, distance <= ball_rad

        height_km = altitude_km(centre_km, verticals)
        surface_km = _curvature_radius_km(self._view, verticals, height_km + ball_km, ball_rad)
        radius_km = surface_km + height_km
        reach = footprint_rad(self._view, surface_km, radius_km - ball_km, radius_km + ball_km)
        reach += ball_rad
        distance = self._region.distance_rad(verticals, within_rad=float(reach.max()))
        surely = distance <= footprint_rad(self._view, surface_km, radius_km, radius_km)
        return surely, distance <= reach


def _curvature_radius_km(
    view: Ground, verticals: Floats, height_km: Floats, beyond_rad: float
) -> Floats:
    """The ellipsoid's tightest curve within a satellite's footprint.

    On a sphere of that radius, the footprint spans at least as wide an angle as the true one.
    """
    surface_km = LEAST_CURVATURE_RADIUS_KM
    widest = footprint_rad(view, surface_km, surface_km, surface_km + height_km) + beyond_rad
    lowest_lat = np.maximum(np.arcsin(np.minimum(np.abs(verticals[2]), 1.0)) - widest, 0.0)
    radius_km: Floats = surface_km / (1 - ECCENTRICITY_SQUARED * np.sin(lowest_lat) ** 2) ** 1.5
    return radius_km
