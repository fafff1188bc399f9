"""The satellites' places at a few key times, between which the page moves them by itself.

Against the stars a round orbit is a great circle flown at an even pace, so keys can lie minutes
apart. That keeps positions out of the live network's steps, and a replay small.
"""

import math

import numpy as np

from starveri.constellation.earth import lat_lon_deg, vertical_and_altitude_km
from starveri.constellation.motion import Propagator
from starveri.report.map.world import Record, packed
from starveri.scenario.model import CatalogueShell, Scenario

BYTES_PER_SATELLITE = 6
_ROUND_GAP_S, _OVAL_GAP_S = 240.0, 30.0
_ROUND_ECCENTRICITY = 0.01
_TURN = 2**16  # a whole turn in a key's angles, which makes one unit 600 m


class Sky:
    def __init__(self, scenario: Scenario) -> None:
        self._propagator = Propagator(scenario)
        is_oval = any(
            orbit.eccentricity > _ROUND_ECCENTRICITY
            for shell in scenario.shells
            if isinstance(shell, CatalogueShell)
            for orbit in shell.orbits
        )
        self.gap_s = _OVAL_GAP_S if is_oval else _ROUND_GAP_S

    def times_around(self, first_s: float, last_s: float) -> list[float]:
        """The key times that enclose a span."""
        first, last = math.floor(first_s / self.gap_s), math.floor(last_s / self.gap_s) + 1
        return [key * self.gap_s for key in range(first, last + 1)]

    def keys(self, times_s: list[float]) -> Record:
        return {"gap_s": self.gap_s, "keys": [self._key(time_s) for time_s in times_s]}

    def _key(self, time_s: float) -> Record:
        verticals, altitude_km = vertical_and_altitude_km(self._propagator.at(time_s).position_km)
        lat_deg, lon_deg = lat_lon_deg(verticals)
        return {
            "time_s": time_s,
            "lat": packed(_angle_units(lat_deg), "<i2"),
            "lon": packed(_angle_units(lon_deg), "<i2"),
            "altitude_km": packed(np.rint(altitude_km).clip(0, 2**16 - 1), "<u2"),
        }


def _angle_units(angle_deg: np.ndarray) -> np.ndarray:
    units: np.ndarray = np.rint(angle_deg * (_TURN / 360)).astype(np.int32)
    return units
