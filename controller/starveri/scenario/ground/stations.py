"""Ground stations from a table, a Hypatia list, JSON such as Starlink's gateways, or a map file."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.features import geojson
from starveri.scenario.features.feature import Feature
from starveri.scenario.features.files import features_in, is_binary
from starveri.scenario.formats.limits import MAX_STATIONS
from starveri.scenario.formats.markup import is_xml
from starveri.scenario.formats.names import fold, quoted, tidy
from starveri.scenario.formats.tables import Row, parse_headless_table, parse_number, parse_table
from starveri.scenario.formats.text import as_text, is_json, located, parse_json, read_bytes
from starveri.scenario.ground.places import PlaceRegistry, checked_place, told_apart
from starveri.scenario.model import Place

LATITUDE_HEADINGS = ("lat", "latitude", "lat deg", "latitude deg", "latitude degrees", "latitude N")
LONGITUDE_HEADINGS = (
    *("lon", "lng", "long", "longitude"),
    *("lon deg", "lng deg", "longitude deg", "longitude degrees", "longitude E"),
)
_NAME_COLUMNS = ("name", "station", "gateway", "site", "town", "city", "place", "location", "id")
_HEIGHTS = ("elevation", "elev", "altitude", "alt", "height")
_COLUMNS = {
    **{column: (f"{column} name",) for column in _NAME_COLUMNS},
    "lat": LATITUDE_HEADINGS,
    "lon": LONGITUDE_HEADINGS,
    "elevation_m": (*_HEIGHTS, *(f"{word} m" for word in _HEIGHTS), "elevation m float"),
    "elevation_km": tuple(f"{word} km" for word in _HEIGHTS),
    "elevation_ft": tuple(f"{word} ft" for word in _HEIGHTS),
    "min_elevation": ("min elevation deg",),
    "enabled": (),
}
_BY_HEADING = {fold(word): name for name, words in _COLUMNS.items() for word in (name, *words)}
_NAMES_SHOWN = 8
_HYPATIA_BASIC = ("id", "name", "lat", "lon", "elevation_m")
_HYPATIA_EXTENDED = (*_HYPATIA_BASIC, "x", "y", "z")
_ANGLE = re.compile(
    r"(?P<before>[NSEW]?) ?(?P<degrees>[^°NSEW ]+) ?"
    r"(?:° ?(?:(?P<minutes>[0-9.,]+) ?['\u2032] ?(?:(?P<seconds>[0-9.,]+) ?[\"\u2033])?)?)? ?"
    r"(?P<after>[NSEW]?)"
)


def read_stations(path: Path, notes: list[str] | None = None) -> tuple[Place, ...]:
    """The places in a file, whose form is told from its content. `notes` hears what was left."""
    notes = [] if notes is None else notes
    places: dict[Place, str] = {}
    left: Counter[str] = Counter()
    for row in at_most(MAX_STATIONS, "stations", _rows(path, notes, left), path):
        if row.text("enabled").lower() in ("false", "no", "0"):
            left["stations are not enabled, and were left out"] += 1
            continue
        if not (name := _name(row)):
            left["stations have no name, and are called by their coordinates"] += 1
        lat, lon, height = degrees(row, "lat", "NS"), degrees(row, "lon", "EW"), _elevation_m(row)
        least_deg = _min_elevation_deg(row)
        with located(row.where):
            place = checked_place(name or f"{lat},{lon}", lat, lon, height, least_deg)
        places.setdefault(place, row.where)
    if not places:
        raise InputError(f"{path}: there are no stations in it. Add a name, lat and lon for each.")
    notes += (f"{path.name}: {count} {what}." for what, count in left.items())
    registry, entered = PlaceRegistry(), []
    for place, where in zip(told_apart([*places]), places.values(), strict=True):
        with located(where):
            entered.append(registry.add(place))
    stations = tuple(dict.fromkeys(entered))
    if renamed := [quoted(place.name) for place in stations if place.shared_name]:
        shown = ", ".join(renamed[:_NAMES_SHOWN]) + ", ..." * (len(renamed) > _NAMES_SHOWN)
        notes.append(f"{path.name}: {len(renamed):,} stations share names, and are called {shown}.")
    return stations


def _rows(path: Path, notes: list[str], left: Counter[str]) -> Iterator[Row]:
    data, heard = read_bytes(path), list[str]()
    if (
        is_binary(data)
        or is_xml(data[:200].decode("latin-1"))
        or is_xml(text := as_text(data, path, heard))
    ):
        return _point_rows(features_in(data, path, notes, needs_names=True), left)
    notes += heard
    if not is_json(text, path):
        return _table_rows(text, path)
    if geojson.is_geojson(document := parse_json(text, path)):
        return _point_rows(geojson.features(document, path), left)
    return _json_rows(document, path)


def degrees(row: Row, column: str, hemispheres: str) -> float:
    """An angle written as -33.9, 33.9 S or 33° 54' S. `hemispheres` has the positive one first."""
    if (value := parse_number(row.text(column))) is not None:
        return value
    if match := _ANGLE.fullmatch(row.text(column).upper()):
        whole, minutes, seconds = (
            parse_number(match[part] or "0") for part in ("degrees", "minutes", "seconds")
        )
        side = match["before"] + match["after"]
        signed = match["degrees"][0] in "-\u2212"
        one_sign = not side or (side in tuple(hemispheres) and not signed)
        if whole is None or minutes is None or seconds is None:
            return row.number(column)
        if one_sign and minutes < 60 and seconds < 60:
            size = abs(whole) + minutes / 60 + seconds / 3600
            return -size if signed or side == hemispheres[1] else size
    return row.number(column)


def at_most(limit: int, things: str, rows: Iterator[Row], path: Path) -> list[Row]:
    """Count the rows before any is worked on, so that a refusal is quick."""
    taken = list(islice(rows, limit + 1))
    if len(taken) > limit:
        raise InputError(f"{path}: too many rows: the limit is {limit:,} {things}. Use fewer.")
    return taken


def _name(row: Row) -> str:
    name = next(filter(None, map(row.text, _NAME_COLUMNS)), "")
    if fold(name) in ("total", "grandtotal", "sum", "average", "mean"):
        raise row.error(f"{quoted(name)} looks like a summary row. Remove it, or rename it.")
    if re.fullmatch(r"-?[0-9]+[.,][0-9]{2,}", name):
        raise row.error(f"the name {quoted(name)} looks like degrees. Check for a missing cell.")
    return name


def _min_elevation_deg(row: Row) -> float | None:
    if not (text := row.text("min_elevation")):
        return None
    angle_deg = parse_number(text.removesuffix("°").removesuffix("deg"))
    return row.number("min_elevation") if angle_deg is None else angle_deg


def _elevation_m(row: Row) -> float:
    for column, metres in (("elevation_km", 1000), ("elevation_ft", 0.3048)):
        if row.text(column) and not row.text("elevation_m"):
            return _height(row, column) * metres
    return _height(row, "elevation_m")


def _height(row: Row, column: str) -> float:
    text = row.text(column).removesuffix(column.removeprefix("elevation_")).replace(" ", "")
    thousands = re.fullmatch(r"[1-9][0-9]?([.,])[0-9]{3}", text)
    if thousands and thousands[1] not in row.text("lat") + row.text("lon"):
        raise row.error(
            f"the elevation {quoted(text)} could have a decimal mark or a thousands mark. "
            "Write a whole number, with no mark."
        )
    height = parse_number(text or "0")
    return row.number(column) if height is None else height


def _table_rows(text: str, path: Path) -> Iterator[Row]:
    if rows := parse_table(text, path, _COLUMNS, required=("lat", "lon")):
        return rows
    for columns in (_HYPATIA_BASIC, _HYPATIA_EXTENDED):
        rows = parse_headless_table(text, path, columns)
        if rows and (first := next(rows, None)) and _has_id(first):
            return map(_whole_hypatia_row, chain([first], rows))
    raise InputError(
        f"{path}: line 1: neither this line nor one below names the columns lat and lon, and the "
        "rows are not Hypatia's id,name,lat,lon,elevation. Add a header such as name,lat,lon."
    )


def _has_id(row: Row) -> bool:
    return re.fullmatch(r"[0-9]+(\.0)?", row.text("id")) is not None


def _whole_hypatia_row(row: Row) -> Row:
    """With no header, a missing cell would shift the others unseen."""
    if not _has_id(row) or not row.text("elevation_m"):
        raise row.error("this is not id,name,lat,lon,elevation. Complete the row, or remove it.")
    return row


def _json_rows(document: Any, path: Path) -> Iterator[Row]:
    """An array of stations, an object of them keyed by id, or an object around one such array."""
    if isinstance(document, dict):
        arrays = [value for value in document.values() if isinstance(value, list)]
        document = arrays[0] if len(arrays) == 1 else document
    if not isinstance(document, dict | list):
        raise InputError(f"{path}: this JSON is a single value. Write an array of stations.")
    for key, fields in document.items() if isinstance(document, dict) else enumerate(document, 1):
        where = f"{path}: entry {quoted(key) if isinstance(key, str) else key}"
        cells = _cells(fields if isinstance(fields, dict) else {}, where)
        if not cells.keys() >= {"lat", "lon"}:
            raise InputError(
                f'{where}: it has no lat and lon. Write {{"name": "A", "lat": 1, "lon": 2}}.'
            )
        yield Row(where, ({"id": tidy(key)} if isinstance(key, str) else {}) | cells)


def _point_rows(features: Iterator[Feature], left: Counter[str]) -> Iterator[Row]:
    for kind, position, where, properties in features:
        if kind != "point":
            left["lines or polygons are no stations, and were left out"] += 1
            continue
        if not (
            isinstance(position, list)
            and len(position) >= 2
            and all(type(number) in (int, float) for number in position[:3])
        ):
            raise InputError(f"{where}: this is not a position. Write [lon, lat] as numbers.")
        cells = _cells(properties, where) | {"lon": str(position[0]), "lat": str(position[1])}
        if any(position[2:3]):  # map tools write 0 for "on the ground"
            cells["elevation_m"] = f"{position[2]:.4f}" if abs(position[2]) < 1e9 else "1e9"
        yield Row(where, cells)


def _cells(fields: Mapping[str, Any], where: str) -> dict[str, str]:
    cells: dict[str, str] = {}
    for field, value in fields.items():
        if not (name := _BY_HEADING.get(fold(field))) or isinstance(value, dict | list | None):
            continue
        if cells.setdefault(name, tidy(str(value))) != tidy(str(value)):
            raise InputError(f"{where}: two fields give its {name}. Remove one.")
    return cells
