"""One shape of a map file, whatever the file's format."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from starveri.errors import InputError


class Feature(NamedTuple):
    kind: Literal["point", "line", "polygon"]
    coordinates: Any  # as in GeoJSON, and not yet checked: a position, or a polygon's rings
    where: str  # its file and its place there, for messages
    properties: Mapping[str, Any]


def as_array(value: Any, where: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{where}: this is missing or not an array. Export the file again.")
    return value
