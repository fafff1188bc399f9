"""Pairs satellites with the places near them, without trying every pair."""

import math

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import Floats, vertical_at

ROWS = 120
CELL_RAD = math.pi / ROWS
# One row and one column more, for exactly 90 degrees north and 180 degrees east.
SHAPE = (ROWS + 1, 2 * ROWS + 1)


class SkyIndex:
    """For each cell of latitude and longitude, the places within `angle_rad` of any part of it.

    Directions and angles are as seen from the Earth's centre.
    """

    def __init__(self, directions: Floats, angle_rad: float) -> None:
        self.angle_rad = angle_rad
        least_cos = math.cos(min(angle_rad + CELL_RAD / math.sqrt(2), math.pi))
        lon_deg = np.degrees((np.arange(SHAPE[1]) + 0.5) * CELL_RAD) - 180
        lat_deg = np.degrees((np.arange(SHAPE[0]) + 0.5) * CELL_RAD) - 90
        equator = vertical_at(np.zeros(SHAPE[1]), lon_deg).T @ directions
        counts, places = [], []
        for lat_rad in np.radians(lat_deg).tolist():
            near = equator >= (least_cos - math.sin(lat_rad) * directions[2]) / abs(
                math.cos(lat_rad)
            )
            cells, nearby = near.nonzero()
            counts.append(np.bincount(cells, minlength=SHAPE[1]))
            places.append(nearby.copy())
        self._places = np.concatenate(places)
        self._starts = np.concatenate([[0], *counts]).cumsum()

    def pairs(
        self, position_km: Floats, radius_km: Floats
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Places and satellites, as two arrays: all pairs within the angle, and a few more."""
        x, y, z = position_km
        row = np.arcsin(z / radius_km) * (1 / CELL_RAD) + ROWS / 2
        column = np.arctan2(y, x) * (1 / CELL_RAD) + ROWS
        cells = row.astype(np.intp) * SHAPE[1] + column.astype(np.intp)
        ends = self._starts[1:][cells]
        counts = ends - self._starts[cells]
        satellites = np.arange(len(cells)).repeat(counts)
        entries = np.arange(len(satellites)) + (ends - counts.cumsum())[satellites]
        return self._places[entries], satellites
