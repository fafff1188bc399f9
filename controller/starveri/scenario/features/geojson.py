"""The shapes of any GeoJSON object."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.features.feature import Feature, as_array
from starveri.scenario.formats.names import quoted

_MEMBERS = {"featurecollection": "features", "geometrycollection": "geometries"}


def is_geojson(document: Any) -> bool:
    kind = document.get("type") if isinstance(document, dict) else None
    return isinstance(kind, str) and kind.strip().lower() in (
        *(*_MEMBERS, "feature", "point", "multipoint", "polygon", "multipolygon"),
    )


def features(document: Any, path: Path) -> Iterator[Feature]:
    pending: list[tuple[Any, str, dict[str, Any]]] = [(document, f"{path}: ", {})]
    while pending:
        node, where, properties = pending.pop()
        kind = node.get("type") if isinstance(node, dict) else None
        if not isinstance(kind, str):
            raise InputError(f'{where}type is missing. A GeoJSON object is {{"type": ..., ...}}.')
        coordinates, at = node.get("coordinates"), f"{where}coordinates"
        match kind.strip().lower():
            case "featurecollection" | "geometrycollection" as collection:
                key = _MEMBERS[collection]
                members = enumerate(as_array(node.get(key), where + key))
                pending += reversed([(m, f"{where}{key}[{i}].", properties) for i, m in members])
            case "feature":
                if node.get("geometry") is not None:
                    pending.append((node["geometry"], f"{where}geometry.", _properties(node)))
            case "polygon":
                yield Feature("polygon", coordinates, at, properties)
            case "multipolygon":
                for i, rings in enumerate(as_array(coordinates, at)):
                    yield Feature("polygon", rings, f"{at}[{i}]", properties)
            case "point":
                yield Feature("point", coordinates, at, properties)
            case "multipoint":
                for i, position in enumerate(as_array(coordinates, at)):
                    yield Feature("point", position, f"{at}[{i}]", properties)
            case "linestring" | "multilinestring":
                yield Feature("line", coordinates, at, properties)
            case _:
                raise InputError(
                    f"{where}type: {quoted(kind)} is not a GeoJSON type. Export it as GeoJSON."
                )


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    return {"id": feature.get("id")} | (properties if isinstance(properties, dict) else {})
