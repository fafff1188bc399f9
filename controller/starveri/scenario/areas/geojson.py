"""Reads the polygons of any GeoJSON object."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from shapely.geometry.base import BaseGeometry

from starveri.errors import InputError
from starveri.scenario.areas.polygons import Points, enclosed_by, united
from starveri.scenario.formats.limits import MAX_AREA_POINTS
from starveri.scenario.formats.names import quoted
from starveri.scenario.formats.text import located, parse_json, read_text

_MEMBERS = {"featurecollection": "features", "geometrycollection": "geometries"}
_WITHOUT_AREA = ("point", "multipoint", "linestring", "multilinestring")
_ROUNDING_DEG = 1e-6  # exports overshoot the map's edge by about this much


def read_polygons(path: Path, notes: list[str]) -> BaseGeometry:
    """The union of a file's polygons: valid, in (lon, lat) degrees, cut at the 180th meridian."""
    document = parse_json(read_text(path, only_ascii_matters=True), path)
    caveats: set[str] = set()
    with located(path):
        polygons = list(_polygons(document, "", caveats))
        count = sum(len(ring) for _, rings in polygons for ring in rings if isinstance(ring, list))
        if count > MAX_AREA_POINTS:
            raise InputError(
                f"it has {count:,} points, and the limit is {MAX_AREA_POINTS:,}. Simplify it."
            )
        area = united([_polygon(rings, where, caveats) for where, rings in polygons if rings])
    if area.is_empty:
        raise InputError(
            f"{path}: no polygon in it encloses anything. An area needs a Polygon or a "
            "MultiPolygon; around a point, use circle = { lat, lon, radius_km }."
        )
    notes += (f"{path.name}: {caveat}." for caveat in sorted(caveats))
    return area


def _polygons(root: Any, where: str, caveats: set[str]) -> Iterator[tuple[str, list[Any]]]:
    """Each polygon's place in the file, and its rings."""
    pending = [(root, where)]
    while pending:
        node, where = pending.pop()
        kind = node.get("type") if isinstance(node, dict) else None
        if not isinstance(kind, str):
            raise InputError(f'{where}type is missing. A GeoJSON object is {{"type": ..., ...}}.')
        match kind.strip().lower():
            case "featurecollection" | "geometrycollection" as collection:
                key = _MEMBERS[collection]
                members = enumerate(_array(node.get(key), where + key))
                pending += reversed([(member, f"{where}{key}[{i}].") for i, member in members])
            case "feature":
                if node.get("geometry") is not None:
                    pending.append((node["geometry"], f"{where}geometry."))
            case "polygon":
                yield f"{where}coordinates", _array(node.get("coordinates"), f"{where}coordinates")
            case "multipolygon":
                for i, rings in enumerate(_array(node.get("coordinates"), f"{where}coordinates")):
                    yield f"{where}coordinates[{i}]", _array(rings, f"{where}coordinates[{i}]")
            case other if other in _WITHOUT_AREA:
                caveats.add("its points and lines enclose nothing, and were left out")
            case _:
                raise InputError(
                    f"{where}type: {quoted(kind)} is not a GeoJSON type. Export it as GeoJSON."
                )


def _array(value: Any, where: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{where}: this is missing or not an array. Export the file again.")
    return value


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
    positions = _array(ring, where)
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
                f"{where}[{index}]: {str(position[:2])[:60]} is not on Earth. GeoJSON has "
                "[lon, lat] in WGS 84 degrees: swap the two, or reproject the file."
            )
    if len(positions) < 3:
        raise InputError(f"{where}: a ring needs at least three corners. Add some, or remove it.")
    points = np.array([position[:2] for position in (*positions, positions[0])], dtype=float)
    edge = np.copysign((180, 90), points)
    return np.where(np.abs(points - edge) <= _ROUNDING_DEG, edge, points)
