"""The shapes of an ESRI shapefile, which is several files of one name."""

import codecs
import io
import re
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import shapefile

from starveri.errors import InputError
from starveri.scenario.features import geojson
from starveri.scenario.features.feature import Feature
from starveri.scenario.formats.limits import MAX_AREA_POINTS, MAX_SHAPE_RINGS, MAX_STATIONS

_HEADER_BYTES = 100
_POINTS = shapefile.POINT, shapefile.POINTZ, shapefile.POINTM
_WITH_PARTS = 3, 5, 13, 15, 23, 25, 31  # lines, polygons and patches


def features(parts: Mapping[str, bytes], path: Path) -> Iterator[Feature]:
    """`parts` has each file's content by its ending, such as ".shp"."""
    _require_degrees(parts.get(".prj", b"").decode("latin-1"), path)
    shapefile.VERBOSE = False  # or it logs each ring that runs the wrong way
    try:
        _check_sizes(parts[".shp"], path)
        with warnings.catch_warnings(action="ignore"):
            reader = shapefile.Reader(shp=io.BytesIO(parts[".shp"]))
            geometries = [_geometry(shape) for shape in reader.iterShapes()]
            rows = _rows(parts, len(geometries)) if reader.shapeType in _POINTS else []
    except InputError:
        raise
    except Exception:  # the library raises whatever a damaged field leads to
        raise InputError(f"{path}: this shapefile is damaged. Export it again.") from None
    for index, geometry in enumerate(geometries):
        for feature in geojson.features(geometry, path) if geometry else ():
            yield feature._replace(
                where=f"{path}: shape {index + 1}", properties=rows[index] if rows else {}
            )


def _require_degrees(projection: str, path: Path) -> None:
    """Another datum is off by a few hundred metres at most, which no satellite notices."""
    meridian = re.search(r'PRIMEM\[\s*"[^"]*"\s*,\s*([^],\s]*)', projection)
    is_moved = meridian and meridian[1].strip("+-0.")
    if is_moved or re.search(r'PROJC|GEOCCS|UNIT\[\s*"(?i:grad|radian)', projection):
        raise InputError(
            f"{path}: its coordinates are not degrees from Greenwich. Reproject it to WGS 84, as "
            "with `ogr2ogr -t_srs EPSG:4326`."
        )


def _check_sizes(shp: bytes, path: Path) -> None:
    """The library trusts the counts in the file, and would read a cut one in part."""
    at, points = _HEADER_BYTES, 0
    while at < len(shp):
        (words,), (kind,) = (
            struct.unpack_from(">I", shp, at + 4),
            struct.unpack_from("<i", shp, at + 8),
        )
        rings, count = struct.unpack_from("<II", shp, at + 44) if kind in _WITH_PARTS else (0, 1)
        if 4 * rings + 16 * (count - 1) > 2 * words:
            break
        at, points = at + 8 + 2 * words, points + max(count, 1, words // 16 * (not rings))
        if points > MAX_AREA_POINTS or rings > MAX_SHAPE_RINGS:
            raise InputError(
                f"{path}: the limit is {MAX_AREA_POINTS:,} points, and {MAX_SHAPE_RINGS:,} rings "
                "in one shape. Simplify it."
            )
    if at != len(shp) or 2 * int.from_bytes(shp[24:28]) != len(shp):
        raise InputError(f"{path}: this shapefile is cut short or damaged. Export it again.")


def _geometry(shape: Any) -> dict[str, Any] | None:
    if not shape.points:
        return None
    if shape.shapeType == shapefile.POINTZ:
        return {"type": "Point", "coordinates": [*shape.points[0][:2], shape.z[0]]}
    return {key: _as_lists(value) for key, value in shape.__geo_interface__.items()}


def _as_lists(value: Any) -> Any:
    return [*map(_as_lists, value)] if isinstance(value, list | tuple) else value


def _rows(parts: Mapping[str, bytes], count: int) -> list[dict[str, Any]]:
    if ".dbf" not in parts or count > MAX_STATIONS:
        return []
    encoding = "utf-8"
    with suppress(LookupError, ValueError):
        page = parts.get(".cpg", b"").decode().strip().removeprefix("ANSI ")
        encoding = codecs.lookup(f"cp{page}" if page.isdigit() else page).name
    table = shapefile.Reader(
        dbf=io.BytesIO(parts[".dbf"]), encoding=encoding, encodingErrors="replace"
    )
    rows = [
        record.as_dict() for record in islice(table.iterRecords(), count + 1) if record is not None
    ]
    if len(rows) != count:
        raise ValueError("its table has other rows than it has shapes")
    return rows
