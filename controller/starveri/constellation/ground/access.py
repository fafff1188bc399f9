"""Which satellites each place on the ground can use."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from skyfield.api import wgs84

from starveri.constellation.earth import VERTICAL_TILT_RAD, Floats, dot, pick, vertical_at
from starveri.constellation.ground.sky_index import SkyIndex
from starveri.constellation.motion import Motion
from starveri.constellation.snapshot import LIGHT_KM_PER_MS, Access, GroundLinkTable
from starveri.scenario.model import Ground, Place

# Orbits rise and fall a little. With this much to spare, the index is seldom built twice.
INDEX_SPARE_RAD = 0.002


def footprint_rad(
    ground: Ground,
    surface_km: Floats | float,
    lowest_km: Floats | float,
    highest_km: Floats | float,
) -> Floats:
    """On a sphere, the widest angle at the centre between a place and a satellite in its view.

    The satellite is between `lowest_km` and `highest_km` from the centre.
    """
    elevation = least_elevation_rad(ground)
    angle: Floats = np.arccos(np.minimum(surface_km * math.cos(elevation) / highest_km, 1.0))
    angle = angle - elevation
    if ground.max_range_km is not None:
        cos = (surface_km**2 + lowest_km**2 - ground.max_range_km**2) / (2 * surface_km * lowest_km)
        angle = np.minimum(angle, np.arccos(np.clip(cos, -1.0, 1.0)))
    return np.maximum(angle, 0.0)


def widest_angle_rad(
    ground: Ground, surface_km: float, motion: Motion, travel_km: float, place: Place | None = None
) -> float:
    """At the centre, between a place and any satellite within `travel_km` of being in its view."""
    elevation = least_elevation_rad(ground, place) - VERTICAL_TILT_RAD
    highest_km = motion.highest_km + travel_km
    angle = math.acos(min(surface_km * math.cos(elevation) / highest_km, 1.0)) - elevation
    if ground.max_range_km is not None and ground.max_range_km < surface_km:
        angle = min(angle, math.asin(ground.max_range_km / surface_km))
    return angle + travel_km / surface_km


def least_elevation_rad(ground: Ground, place: Place | None = None) -> float:
    """However long the range, a place does not see through the Earth."""
    if place is not None and place.min_elevation_deg is not None:
        return math.radians(place.min_elevation_deg)
    return math.radians(ground.min_elevation_deg) if ground.max_range_km is None else 0.0


def positions_and_verticals(places: Iterable[Place]) -> tuple[Floats, Floats]:
    """In kilometres, and as unit vectors."""
    rows = np.array([(p.lat_deg, p.lon_deg, p.elevation_m) for p in places], dtype=np.float64)
    lat_deg, lon_deg, elevation_m = rows.reshape(-1, 3).T
    return wgs84.latlon(lat_deg, lon_deg, elevation_m).itrs_xyz.km, vertical_at(lat_deg, lon_deg)


class Sightings(NamedTuple):
    """Pairs of a place's row and a satellite that is near it."""

    rows: NDArray[np.intp]
    satellites: NDArray[np.intp]
    range_km: Floats
    in_view: NDArray[np.bool_]
    possible: NDArray[np.bool_]  # in view at some moment of the horizon


class Visibility:
    """A list of places, ready for many snapshots. The others count only as an attacker's links."""

    def __init__(
        self, places: tuple[Place, ...], ground: Ground, others: tuple[Place, ...] = ()
    ) -> None:
        self.places = places
        self._ground = ground
        self._rows = {place: row for row, place in enumerate(dict.fromkeys(places))}
        everyone = dict.fromkeys((*places, *others))
        self._count = len(everyone)
        self._position_km, self._vertical = positions_and_verticals(everyone)
        self._least_sin = np.array([math.sin(least_elevation_rad(ground, p)) for p in everyone])
        self._widest = min(everyone, key=lambda p: least_elevation_rad(ground, p), default=None)
        radius_km = np.sqrt(dot(self._position_km, self._position_km))
        self._least_radius_km = float(radius_km.min(initial=np.inf))
        self._directions = self._position_km / radius_km
        self._row_bounds = np.arange(len(self._rows) + 1)
        self._index: SkyIndex | None = None

    def sightings(self, motion: Motion, travel_km: float) -> Sightings:
        """No satellite moves further than `travel_km` over the ground within the horizon."""
        rows, satellites = self._nearby_pairs(motion, travel_km)
        line = pick(motion.position_km, satellites)
        line -= pick(self._position_km, rows)
        range_km = np.sqrt(dot(line, line))
        rise_km = dot(line, pick(self._vertical, rows))
        least_sin = self._least_sin[rows]
        spare_km = rise_km - range_km * least_sin
        usable, possible = spare_km >= 0, spare_km >= -travel_km * (1 + least_sin)
        if self._ground.max_range_km is not None:
            usable &= range_km <= self._ground.max_range_km
            possible &= range_km <= self._ground.max_range_km + travel_km
        return Sightings(rows, satellites, range_km, usable, possible)

    def access(
        self, motion: Motion, working: NDArray[np.bool_] | None, travel_km: float, router_count: int
    ) -> Access:
        rows, satellites, range_km, usable, possible = self.sightings(motion, travel_km)
        near = possible.nonzero()[0]
        links = GroundLinkTable(
            self._count,
            np.array([satellites[near], rows[near] + router_count]).T,
            np.maximum(range_km[near] - travel_km, 0) / LIGHT_KM_PER_MS,
        )
        if self._count > len(self._rows):
            usable &= rows < len(self._rows)
        if working is not None:
            usable &= working[satellites]
        # One key sorts by place and then by range, several times faster than lexsort.
        row_km = 2 * motion.highest_km
        kept = usable.nonzero()[0]
        order = kept[(rows * row_km + range_km)[kept].argsort()]
        return Access(
            self._rows,
            rows[order].searchsorted(self._row_bounds),
            satellites[order],
            range_km[order] / LIGHT_KM_PER_MS,
            links,
        )

    def _nearby_pairs(
        self, motion: Motion, travel_km: float
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Every pair that can be in view within the horizon, and a few more."""
        if not self._count:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        angle = widest_angle_rad(
            self._ground, self._least_radius_km, motion, travel_km, self._widest
        )
        if self._index is None or self._index.angle_rad < angle:
            self._index = SkyIndex(self._directions, angle + INDEX_SPARE_RAD)
        return self._index.pairs(motion.position_km, motion.radius_km)
