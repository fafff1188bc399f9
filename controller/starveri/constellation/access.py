"""Which satellites each place on the ground can use."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from skyfield.api import wgs84

from starveri.constellation.earth import VERTICAL_TILT_RAD, Floats, dot, vertical_at
from starveri.constellation.motion import Motion
from starveri.constellation.snapshot import LIGHT_KM_PER_MS, Access
from starveri.scenario.model import Ground, Place

# Pairs of a place and a satellite that are compared at once. So few stay in the processor's
# cache, and BLAS starts no threads for them.
BLOCK_PAIRS = 65536


def footprint_rad(
    ground: Ground,
    surface_km: Floats | float,
    lowest_km: Floats | float,
    highest_km: Floats | float,
) -> Floats:
    """On a sphere, the widest angle at the centre between a place and a satellite in its view.

    The satellite is between `lowest_km` and `highest_km` from the centre.
    """
    elevation = _least_elevation_rad(ground)
    angle: Floats = np.arccos(np.minimum(surface_km * math.cos(elevation) / highest_km, 1.0))
    angle = angle - elevation
    if ground.max_range_km is not None:
        cos = (surface_km**2 + lowest_km**2 - ground.max_range_km**2) / (2 * surface_km * lowest_km)
        angle = np.minimum(angle, np.arccos(np.clip(cos, -1.0, 1.0)))
    return np.maximum(angle, 0.0)


def _least_elevation_rad(ground: Ground) -> float:
    """However long the range, a place does not see through the Earth."""
    return math.radians(ground.min_elevation_deg) if ground.max_range_km is None else 0.0


class Stations:
    """A list of places, ready for many snapshots."""

    def __init__(self, places: tuple[Place, ...], ground: Ground) -> None:
        self.places = places
        self._ground = ground
        self._rows = {place: row for row, place in enumerate(dict.fromkeys(places))}
        lat_deg, lon_deg, elevation_m = (
            np.array([(p.lat_deg, p.lon_deg, p.elevation_m) for p in self._rows], dtype=np.float64)
            .reshape(-1, 3)
            .T
        )
        self._position_km: Floats = wgs84.latlon(lat_deg, lon_deg, elevation_m).itrs_xyz.km
        self._vertical = vertical_at(lat_deg, lon_deg)
        radius_km = np.sqrt(dot(self._position_km, self._position_km))
        self._least_radius_km = float(radius_km.min(initial=np.inf))
        self._directions = np.ascontiguousarray((self._position_km / radius_km).T, np.float32)

    def access(self, motion: Motion, working: NDArray[np.bool_]) -> Access:
        rows, satellites = self._nearby_pairs(motion)
        line = motion.position_km.take(satellites, axis=1)
        line -= self._position_km.take(rows, axis=1)
        range_km = np.sqrt(dot(line, line))
        rise_km = dot(line, self._vertical.take(rows, axis=1))
        usable = rise_km >= range_km * math.sin(_least_elevation_rad(self._ground))
        if self._ground.max_range_km is not None:
            usable &= range_km <= self._ground.max_range_km
        kept = np.flatnonzero(usable & working[satellites])
        rows, range_km = rows[kept], range_km[kept]
        # One key sorts by place and then by range, several times faster than lexsort.
        order = np.argsort(rows * (range_km.max(initial=0.0) + 1) + range_km)
        return Access(
            self._rows,
            np.searchsorted(rows, np.arange(len(self._rows) + 1)),
            satellites[kept[order]],
            range_km[order] / LIGHT_KM_PER_MS,
        )

    def _nearby_pairs(self, motion: Motion) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Every pair in view and a few more, in the places' order, by a quick test of angles."""
        if not self._rows:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        count = len(motion.radius_km)
        # 1e-6 is more than single precision can lose.
        least_cos = np.float32(math.cos(self._widest_angle_rad(motion)) - 1e-6)
        directions = (motion.position_km / motion.radius_km).astype(np.float32)
        block = max(1, BLOCK_PAIRS // count)
        pairs = np.concatenate(
            [
                np.flatnonzero(self._directions[first : first + block] @ directions >= least_cos)
                + first * count
                for first in range(0, len(self._rows), block)
            ]
        )
        rows = pairs // count
        return rows, pairs - rows * count

    def _widest_angle_rad(self, motion: Motion) -> float:
        elevation = _least_elevation_rad(self._ground) - VERTICAL_TILT_RAD
        highest_km, surface_km = float(motion.radius_km.max()), self._least_radius_km
        angle = math.acos(min(surface_km * math.cos(elevation) / highest_km, 1.0)) - elevation
        if self._ground.max_range_km is not None and self._ground.max_range_km < surface_km:
            angle = min(angle, math.asin(self._ground.max_range_km / surface_km))
        return angle
