"""Links a real shell: each satellite to one ahead, one behind, one east and one west at most."""

import math
from itertools import accumulate, pairwise
from statistics import median

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from starveri.scenario.model import LINK_CLEARANCE_KM
from starveri.scenario.orbits.elements import EARTH_RADIUS_KM, mean_altitude_km
from starveri.scenario.orbits.planes import Floats, Ids, Plane, plane_node_deg

# The nearest satellite of the next plane all but collides with its partner where the planes
# cross. A link that keeps this share of its length changes by at most 0.2 % a second.
STEADY_SHARE = 0.25
SHORTEST_KM = 50.0
# Past the least that keeps it steady, a partner is at most this many slots ahead or behind.
SLOTS_AWAY = 1.5
# Where the next plane is short of satellites, those left over try the planes beyond it.
PLANES_AWAY = 3
# Planes at a wider angle fly against each other.
OPPOSED_DEG = 100.0


def link_planes(planes: list[Plane], line_of_sight: bool) -> tuple[tuple[int, int], ...]:
    """Satellites count from 0, plane after plane. No link is out of sight all the time."""
    shell = _Shell(planes)
    reach_km = shell.sight_km if line_of_sight else math.inf
    links = set()
    for ids in shell.ids:
        ahead = np.roll(ids, -1)
        least_km, _ = shell.extremes_km(ids, ahead)
        links |= _pairs(ids, ahead, (least_km <= reach_km) & (ids != ahead))

    free_east, free_west = np.ones((2, shell.size), dtype=np.bool_)
    for away in range(1, min(PLANES_AWAY, len(planes) - 1) + 1):
        for west, west_ids in enumerate(shell.ids):
            east = (west + away) % len(planes)
            if not shell.fly_together(west, east):
                continue
            east_ids = shell.ids[east]
            slot_km = math.tau * shell.radius_km / min(len(west_ids), len(east_ids))
            a, b = west_ids[free_east[west_ids]], east_ids[free_west[east_ids]]
            least_km, most_km = shell.extremes_km(a[:, None], b[None, :])
            steady_km = np.maximum(STEADY_SHARE * most_km, SHORTEST_KM)
            usable = (steady_km <= least_km) & (least_km <= steady_km + SLOTS_AWAY * slot_km)
            usable &= least_km <= reach_km if away == 1 else most_km <= shell.sight_km
            rows, columns = _match(most_km, usable)
            free_east[a[rows]] = free_west[b[columns]] = False
            links |= _pairs(a[rows], b[columns], slice(None))
    return tuple(sorted(links))


def _match(length_km: Floats, usable: NDArray[np.bool_]) -> tuple[Ids, Ids]:
    """Pair rows with columns by least squares, so that links are short and do not cross."""
    cost = length_km**2
    rows, columns = linear_sum_assignment(np.where(usable, cost, 2 * cost[usable].max(initial=0)))
    kept = usable[rows, columns]
    return rows[kept], columns[kept]


def _pairs(a: Ids, b: Ids, kept: NDArray[np.bool_] | slice) -> set[tuple[int, int]]:
    return set(zip(np.minimum(a, b)[kept].tolist(), np.maximum(a, b)[kept].tolist(), strict=True))


class _Shell:
    """Circular orbits of one period, which is near enough to choose partners."""

    def __init__(self, planes: list[Plane]) -> None:
        satellites = [satellite for plane in planes for satellite in plane]
        self.size = len(satellites)
        self.ids = [np.arange(a, b) for a, b in pairwise(accumulate(map(len, planes), initial=0))]
        self.radius_km = EARTH_RADIUS_KM + median(mean_altitude_km(s.orbit) for s in satellites)
        air_km = EARTH_RADIUS_KM + LINK_CLEARANCE_KM
        self.sight_km = 2 * math.sqrt(max(self.radius_km**2 - air_km**2, 0.0))
        self._nodes_deg = [plane_node_deg(plane) for plane in planes]

        tilt, node, phase = np.radians(
            [(s.orbit.inclination_deg, s.node_deg, s.phase_deg) for s in satellites]
        ).T
        self._tilt_rad = float(np.median(tilt))
        to_node = np.stack([np.cos(node), np.sin(node), np.zeros(self.size)], axis=1)
        to_apex = np.stack(
            [-np.sin(node) * np.cos(tilt), np.cos(node) * np.cos(tilt), np.sin(tilt)], axis=1
        )
        # After turning by an angle t, a satellite's direction is the real part of this * e^(it).
        self._circles = (to_node - 1j * to_apex) * np.exp(1j * phase)[:, None]

    def extremes_km(self, a: Ids, b: Ids) -> tuple[Floats, Floats]:
        """The least and the greatest distance between satellites over an orbit."""
        mean_cos = (self._circles[a] * self._circles[b].conj()).sum(axis=-1).real / 2
        swing = np.abs((self._circles[a] * self._circles[b]).sum(axis=-1)) / 2
        return (
            self.radius_km * np.sqrt(np.abs(2 - 2 * (mean_cos + swing))),
            self.radius_km * np.sqrt(np.abs(2 - 2 * (mean_cos - swing))),
        )

    def fly_together(self, west: int, east: int) -> bool:
        """False across the seam of a star pattern."""
        apart_deg = (self._nodes_deg[east] - self._nodes_deg[west]) % 360
        half_angle = math.asin(math.sin(self._tilt_rad) * math.sin(math.radians(apart_deg / 2)))
        return apart_deg <= 180 and 2 * math.degrees(half_angle) <= OPPOSED_DEG
