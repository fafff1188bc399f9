"""Turns a ring of (lon, lat) points into the valid planar polygons that it means on the globe."""

import math

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

Points = NDArray[np.float64]

# An edge this wide nearly always means the short way, across the 180th meridian.
_SURELY_CROSSING_DEG = 270


def enclosed_by(ring: Points, caveats: set[str]) -> BaseGeometry:
    """What a closed ring encloses in either direction, cut at the 180th meridian.

    `caveats` is told of each reading that the ring's author may not have meant.
    """
    ring = ring[np.r_[True, np.diff(ring, axis=0).any(axis=1)]]
    if len(ring) < 4:
        return shapely.Polygon()
    jumps = _jumps(ring)
    if jumps.any() and _crosses_meridian(ring, jumps):
        ring = ring - np.column_stack((np.r_[0, 360 * jumps.cumsum()], np.zeros(len(ring))))
        if jumps.sum():
            ring = _closed_over_pole(ring)
            pole = "North" if ring[-2, 1] > 0 else "South"
            caveats.add(f"a ring goes around the globe, and was read as holding the {pole} Pole")
        else:
            caveats.add("an edge over 180 degrees wide was read as crossing the 180th meridian")
    elif jumps.any():
        caveats.add(
            "an edge over 180 degrees wide was read as drawn, the long way round; "
            "if it crosses the 180th meridian, cut it there"
        )
    polygon = shapely.Polygon(ring)
    if not polygon.is_valid:
        caveats.add("a ring touches or crosses itself, and all that it encloses was taken")
        polygon = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    return _cut_at_meridian(polygon)


def united(shapes: list[BaseGeometry]) -> BaseGeometry:
    """One polygon or multipolygon, without the lines and points that cutting leaves."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    polygons = parts[shapely.area(parts) > 0]
    if len(polygons) == 1:
        return polygons[0]
    apart = shapely.multipolygons(polygons) if len(polygons) else shapely.Polygon()
    return apart if apart.is_valid else shapely.union_all(polygons)


def _jumps(ring: Points) -> Points:
    """For each edge, the whole turns to take off so that it goes the short way."""
    lon, lat = ring.T
    widths = np.diff(lon)
    if np.abs(widths).max() <= 180:
        return np.zeros(len(widths))
    along_meridian = widths == 0
    # A band or a cap that is already cut has edges that really do span the map.
    spans_map = (np.abs(widths) == 360) & (
        np.roll(along_meridian, 1) | np.roll(along_meridian, -1) | (np.abs(widths) == 180).any()
    )
    along_pole = (np.abs(lat[1:]) == 90) & (lat[1:] == lat[:-1])
    jumps: Points = np.where((np.abs(widths) > 180) & ~spans_map, np.round(widths / 360), 0.0)
    # An edge along a pole has no length, so it goes whichever way closes the ring.
    if along_pole.any():
        jumps[along_pole] = 0
        jumps[along_pole.argmax()] = -jumps.sum()
    return jumps


def _crosses_meridian(ring: Points, jumps: Points) -> bool:
    """RFC 7946 draws every edge straight on the map, but many files cross the meridian uncut."""
    widths = np.abs(np.diff(ring[:, 0]))
    on_meridian = np.abs(ring[:, 0]) == 180
    cut_there = (on_meridian[1:] != on_meridian[:-1]) & (widths < 350)
    sure = (jumps != 0) & (widths >= _SURELY_CROSSING_DEG) & ~cut_there
    goes_round = abs(jumps.sum()) == 1 and np.count_nonzero(jumps) == 1 and len(ring) > 4
    one_way = goes_round and len(set(np.sign(np.diff(ring[:, 0]) - 360 * jumps))) == 1
    high = bool((np.abs(ring[:, 1]) > 45).all())
    return bool(sure.any()) or (one_way and high) or not shapely.Polygon(ring).is_valid


def _closed_over_pole(line: Points) -> Points:
    """Close a line that went once around the globe, over the pole of the smaller cap."""
    turn = np.array([line[-1, 0] - line[0, 0], 0])
    mean_sine = np.trapezoid(np.sin(np.radians(line[:, 1])), line[:, 0]) / turn[0]
    pole = math.copysign(90, mean_sine)
    # From the point nearest the pole, the way there cannot cross the line.
    start = int((line[:-1, 1] * pole).argmax())
    line = np.vstack((line[start:-1], line[: start + 1] + turn))
    return np.vstack((line, [line[-1, 0], pole], [line[0, 0], pole], line[0]))


def _cut_at_meridian(shape: BaseGeometry) -> BaseGeometry:
    if shape.is_empty or (shape.bounds[0] >= -180 and shape.bounds[2] <= 180):
        return shape
    first, last = (math.floor((lon + 180) / 360) for lon in shape.bounds[::2])
    world = shapely.box(-180, -90, 180, 90)
    # Rounding joins a cap's two sides again, which moving by 360 degrees leaves a hair apart.
    return united(
        [
            shapely.intersection(_moved(shape, -360 * turn), world, grid_size=1e-9)
            for turn in range(first, last + 1)
        ]
    )


def _moved(shape: BaseGeometry, east_deg: float) -> BaseGeometry:
    return shapely.make_valid(translate(shape, east_deg), method="structure", keep_collapsed=False)
