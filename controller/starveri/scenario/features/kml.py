"""The shapes of a KML file."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from starveri.errors import InputError
from starveri.scenario.features.feature import Feature
from starveri.scenario.formats.limits import MAX_AREA_POINTS
from starveri.scenario.formats.markup import Element, elements
from starveri.scenario.formats.names import quoted
from starveri.scenario.formats.tables import parse_number

Ring = list[list[float]]
_SIDES = "outerBoundaryIs", "innerBoundaryIs"
_POSITION = re.compile(r"[^\s,]++(?:\s*+,\s*+[^\s,]++)*+|,")


def features(text: str, path: Path, packed_with: Collection[str] = ()) -> Iterator[Feature]:
    """`packed_with` names the other files of a KMZ, which are read too."""
    shapes: list[Feature] = []
    properties: dict[str, str] = {}
    rings: dict[str, list[Ring]] = {side: [] for side in _SIDES}
    positions: Ring = []
    value, root, room = "", "", MAX_AREA_POINTS
    for element in elements(text, path):
        root, where = element.name, f"{path}: line {element.line}"
        match element.name, element.parent:
            case "coordinates", _:
                positions = _positions(element, where, room)
                room -= len(positions)
            case "LinearRing", side if side in _SIDES:
                rings[side].append(positions)
            case "LinearRing", _:
                shapes.append(Feature("polygon", [positions], f"{where}: ring", {}))
            case "Polygon", _:
                outer, holes = rings.values()
                if len(outer) != 1:
                    raise InputError(f"{where}: a Polygon needs one outer ring. Export it again.")
                shapes.append(Feature("polygon", outer + holes, f"{where}: ring", {}))
                rings = {side: [] for side in _SIDES}
            case "Point", _:
                shapes.append(Feature("point", positions[0] if positions else None, where, {}))
            case "LineString" | "Track", _:
                shapes.append(Feature("line", positions, where, {}))
            case "name", "Placemark":
                properties["name"] = element.text
            case "value", "Data":
                value = element.text
            case "Data" | "SimpleData", _:
                properties.setdefault(element.attributes.get("name", ""), element.text or value)
                value = ""
            case "href", "Link" | "Url" if not element.text.lower().endswith(".dae"):
                _require_packed(element.text, packed_with, where)
            case "Placemark", _:
                yield from (shape._replace(properties=properties) for shape in shapes)
                shapes, properties = [], {}
        if element.name != "coordinates" and element.name.endswith(("Ring", "Point", "String")):
            positions = []
    if root not in ("kml", "Document", "Folder", "Placemark"):
        raise InputError(f"{path}: this XML is {quoted(root)}, not KML. Export it as KML.")
    yield from shapes


def _positions(element: Element, where: str, room: int) -> Ring:
    positions: Ring = []
    for found in _POSITION.finditer(element.text):
        if len(positions) >= room or found.end() - found.start() > 200:
            raise InputError(
                f"{where}: the limit is {MAX_AREA_POINTS:,} points, with spaces between them. "
                "Simplify it."
            )
        numbers = [parse_number(part) for part in found[0].split(",")]
        if None in numbers or len(numbers) not in (2, 3):
            raise InputError(
                f"{where}: {quoted(found[0])} is not a position. Write lon,lat or lon,lat,height "
                "with decimal points, and spaces between positions."
            )
        positions.append([number for number in numbers if number is not None])
    return positions


def _require_packed(link: str, packed_with: Collection[str], where: str) -> None:
    """To pass over a link would leave part of an area unguarded."""
    names = {PurePosixPath(name).name for name in packed_with}
    if ":" in link or PurePosixPath(unquote(link)).name not in names:
        raise InputError(
            f"{where}: this links to {quoted(link)}, and links are not followed. "
            "Save what it shows into the file itself."
        )
