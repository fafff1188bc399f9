"""A catalogue whose order counts, such as Hypatia's tles.txt."""

import re
from datetime import datetime
from itertools import groupby
from pathlib import Path

from starveri.scenario.formats.text import read_text
from starveri.scenario.model import Orbit
from starveri.scenario.orbits.entry import Entry
from starveri.scenario.orbits.files import entries_in
from starveri.scenario.orbits.links import link_planes
from starveri.scenario.orbits.planes import satellites_at

_HEADER = re.compile(r"\s*(\d{1,6})[ \t\xa0]+(\d{1,6})[ \t\xa0]*\n")
_LEAST_FOR_A_GRID = 3

Planes = tuple[tuple[Orbit, ...], ...]
Links = tuple[tuple[int, int], ...]


def read_with_planes(path: Path, notes: list[str]) -> tuple[list[Entry], Planes | None]:
    """Also the planes, if the file begins as Hypatia's does: with their number and their size."""
    text = read_text(path, notes=notes)
    entries, header = entries_in(text, path), _HEADER.match(text)
    if not header:
        return entries, None
    planes, size = map(int, header.groups())
    if planes * size != len(entries):
        notes.append(
            f"{path.name}: its first line says {planes} planes of {size}, but it has "
            f"{len(entries):,} objects. The line was passed over, so ids may not be Hypatia's."
        )
        return entries, None
    if min(planes, size) < _LEAST_FOR_A_GRID:  # such as "1 17" for a few of several planes
        return entries, planes_by_node(entries)
    orbits = [entry.orbit for entry in entries]
    return entries, tuple(tuple(orbits[at : at + size]) for at in range(0, len(orbits), size))


def planes_by_node(entries: list[Entry]) -> Planes:
    planes = groupby((entry.orbit for entry in entries), lambda orbit: orbit.right_ascension_deg)
    return tuple(tuple(plane) for _, plane in planes)


def stated_links(
    planes: Planes, path: Path, start: datetime | None, line_of_sight: bool, notes: list[str]
) -> Links:
    """Its +Grid joins equal slots of neighbouring planes, the last plane and the first too."""
    size, count = len(planes[0]), sum(map(len, planes))
    is_grid = min(len(planes), size) >= _LEAST_FOR_A_GRID and {*map(len, planes)} == {size}
    notes.append(
        f"{path.name}: this is Hypatia's form, so its {count:,} satellites keep their ids, in "
        f"{len(planes)} planes. "
        + ("They have its +Grid." if is_grid else "They make no +Grid, so links were guessed.")
        + ' For other links, add links = { file = "isls.txt" }.'
    )
    if is_grid:
        ends = ((a, b) for a in range(count) for b in (a - a % size + (a + 1) % size, a + size))
        return tuple(sorted({(min(a, b % count), max(a, b % count)) for a, b in ends}))
    placed = [satellites_at(plane, start or planes[0][0].epoch) for plane in planes]
    return link_planes(placed, line_of_sight) if sum(map(len, placed)) == count else ()
