"""Lines on a flat map. Points are (lon, lat), and a line's longitudes run on past 180 degrees."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from starveri.constellation.earth import Floats, vertical_at

_ARC_POINTS = 13
_FLATTEST, _TALLEST = 0.42, 0.62  # a window's height, as a share of its width


class Window(NamedTuple):
    west: float
    east: float
    south: float
    north: float

    @property
    def width(self) -> float:
        return self.east - self.west

    def near(self, points: Floats) -> Floats:
        """The copy of each point that is nearest to the middle."""
        turns = np.round((points[:, 0] - (self.west + self.east) / 2) / 360)
        return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])

    def copies(self, lines: Iterable[Floats]) -> list[Floats]:
        """Every copy of the lines, a whole turn apart, that may show."""
        copies = []
        for line in lines:
            (west, south), (east, north) = line.min(axis=0), line.max(axis=0)
            if south <= self.north and north >= self.south:
                turns = np.arange(np.ceil((self.west - east) / 360), (self.east - west) / 360)
                copies += [line + np.array([360 * turn, 0]) for turn in turns]
        return copies


WORLD = Window(-180, 180, -90, 90)


def arcs(starts: Floats, ends: Floats) -> Floats:
    """The great circle between each pair of points, as (pairs, points, 2)."""
    a, b = (vertical_at(points[:, 1], points[:, 0])[..., None] for points in (starts, ends))
    x, y, z = a + (b - a) * np.linspace(0, 1, _ARC_POINTS)
    points: Floats = np.degrees(
        np.stack([np.unwrap(np.arctan2(y, x)), np.arctan2(z, np.hypot(x, y))], -1)
    )
    return points


def line_through(points: Floats) -> Floats:
    line = arcs(points[:-1], points[1:]).reshape(-1, 2)
    line[:, 0] = np.unwrap(line[:, 0], period=360)
    return line


def window_around(points: Floats) -> Window:
    """With a margin, leaving out the widest stretch of longitude that has no point."""
    lons = np.sort((points[:, 0] + 180) % 360 - 180)
    gaps = np.diff(lons, prepend=lons[-1] - 360)
    span = 360 - float(gaps.max())
    south, north = float(points[:, 1].min()), float(points[:, 1].max())
    height = (north - south) * 1.1 + 10
    width = max(span * 1.12 + 14, height / _TALLEST)
    if width >= 360:
        return WORLD
    height = min(max(height, width * _FLATTEST), 180)
    lon = lons[gaps.argmax()] + span / 2
    lat = np.clip((south + north) / 2, height / 2 - 90, 90 - height / 2)
    return Window(lon - width / 2, lon + width / 2, lat - height / 2, lat + height / 2)
