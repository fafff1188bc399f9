"""Reads the polygons of a map file."""

from pathlib import Path
from typing import Any

import numpy as np
from shapely.geometry.base import BaseGeometry

from starveri.errors import InputError
from starveri.scenario.areas.polygons import Points, enclosed_by, united
from starveri.scenario.features.feature import as_array
from starveri.scenario.features.files import features_in
from starveri.scenario.formats.limits import MAX_AREA_POINTS
from starveri.scenario.formats.text import read_bytes

_ROUNDING_DEG = 1e-6  # exports overshoot the map's edge by about this much


def read_polygons(path: Path, notes: list[str]) -> BaseGeometry:
    """The union of a file's polygons: valid, in (lon, lat) degrees, cut at the 180th meridian."""
    caveats: set[str] = set()
    polygons, count = [], 0
    for kind, coordinates, where, _ in features_in(read_bytes(path), path, notes, False):
        if kind != "polygon":
            caveats.add("its points and lines enclose nothing, and were left out")
        elif rings := as_array(coordinates, where):
            polygons.append((where, rings))
            count += sum(len(ring) for ring in rings if isinstance(ring, list))
            if count > MAX_AREA_POINTS:
                raise InputError(f"{path}: the limit is {MAX_AREA_POINTS:,} points. Simplify it.")
    area = united([_polygon(rings, where, caveats) for where, rings in polygons])
    if area.is_empty:
        raise InputError(
            f"{path}: no polygon in it encloses anything. An area needs a Polygon or a "
            "MultiPolygon; around a point, use circle = { lat, lon, radius_km }."
        )
    notes += (f"{path.name}: {caveat}." for caveat in sorted(caveats))
    return area


def _polygon(rings: list[Any], where: str, caveats: set[str]) -> BaseGeometry:
    outer, *holes = (
        enclosed_by(_points(ring, f"{where}[{index}]"), caveats) for index, ring in enumerate(rings)
    )
    if outer.is_empty:
        caveats.add("a polygon encloses nothing, and was left out")
    if not all(outer.intersects(hole) for hole in holes if not hole.is_empty):
        raise InputError(
            f"{where}: a ring after the first is a hole, but lies outside the first. "
            "Write separate parts as a MultiPolygon."
        )
    return outer.difference(united(holes)) if holes else outer


def _points(ring: Any, where: str) -> Points:
    positions = as_array(ring, where)
    for index, position in enumerate(positions):
        if not (
            isinstance(position, list)
            and len(position) >= 2
            and type(position[0]) in (int, float)
            and type(position[1]) in (int, float)
        ):
            raise InputError(
                f"{where}[{index}]: this is not a position. Write [lon, lat] as numbers, and "
                "check the depth of the brackets."
            )
        if not (abs(position[0]) <= 720 and abs(position[1]) <= 90 + _ROUNDING_DEG):
            raise InputError(
                f"{where}[{index}]: {str(position[:2])[:60]} is not on Earth. A map file has "
                "[lon, lat] in WGS 84 degrees: swap the two, or reproject the file."
            )
    if len(positions) < 3:
        raise InputError(f"{where}: a ring needs at least three corners. Add some, or remove it.")
    points = np.array([position[:2] for position in (*positions, positions[0])], dtype=float)
    edge = np.copysign((180, 90), points)
    return np.where(np.abs(points - edge) <= _ROUNDING_DEG, edge, points)
