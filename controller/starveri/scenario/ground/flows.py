"""Flows from a table of pairs."""

from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_FLOWS
from starveri.scenario.formats.names import quoted
from starveri.scenario.formats.tables import Columns, Row, parse_table
from starveri.scenario.formats.text import located, read_text
from starveri.scenario.ground.places import PlaceRegistry, checked_place
from starveri.scenario.ground.stations import (
    LATITUDE_HEADINGS,
    LONGITUDE_HEADINGS,
    at_most,
    degrees,
)
from starveri.scenario.model import Flow, Place

_ENDS = {
    "src": ("src", "source", "from", "origin"),
    "dst": ("dst", "destination", "dest", "to", "target"),
}


def read_flows(
    path: Path, registry: PlaceRegistry | None = None, notes: list[str] | None = None
) -> tuple[Flow, ...]:
    """The pairs of a table with src and dst columns. Their ends are entered in `registry`."""
    registry = registry or PlaceRegistry()
    text = read_text(path, notes=notes)
    table = parse_table(text, path, _columns(), required=_ENDS) or parse_table(
        text, path, _columns(), required=("src_lat", "src_lon", "dst_lat", "dst_lon")
    )
    if table is None:
        raise InputError(
            f"{path}: no line names the columns src and dst. Add the header src,dst at the top."
        )
    rows = at_most(MAX_FLOWS, "flows", table, path)
    if not rows:
        raise InputError(f"{path}: there are no flows under the header. Add a row for each pair.")
    # A row may name a place that a later row defines.
    defined = [[_defined_end(row, end, registry) for end in _ENDS] for row in rows]
    flows = []
    for row, (src, dst) in zip(rows, defined, strict=True):
        with located(row.where):
            src = src or _named_end(row, "src", registry)
            dst = dst or _named_end(row, "dst", registry)
            flows.append(checked_flow(src, dst))
    return tuple(flows)


def checked_flow(src: Place, dst: Place) -> Flow:
    if src == dst:
        raise InputError(f"src and dst are both {quoted(src.name)}. Name two different places.")
    return Flow(src, dst)


def _columns() -> Columns:
    columns: dict[str, list[str]] = {}
    for end, words in _ENDS.items():
        columns[end] = [word + kind for word in words for kind in ("", "name", "city", "station")]
        for axis, headings in (("lat", LATITUDE_HEADINGS), ("lon", LONGITUDE_HEADINGS)):
            columns[f"{end}_{axis}"] = [
                joined for w in words for h in headings for joined in (w + h, h + w)
            ]
        columns[f"{end}_country"] = [word + "country" for word in words]
    return columns


def _defined_end(row: Row, end: str, registry: PlaceRegistry) -> Place | None:
    if not (row.text(f"{end}_lat") or row.text(f"{end}_lon")):
        return None
    lat, lon = degrees(row, f"{end}_lat", "NS"), degrees(row, f"{end}_lon", "EW")
    with located(f"{row.where}: {end}"):
        return registry.add(checked_place(row.text(end) or f"{lat},{lon}", lat, lon))


def _named_end(row: Row, end: str, registry: PlaceRegistry) -> Place:
    if not row.text(end):
        raise InputError(f"{end} is empty. Name a place, or remove the row.")
    name = ", ".join(filter(None, (row.text(end), row.text(f"{end}_country"))))
    return registry.add(registry.find(name))
