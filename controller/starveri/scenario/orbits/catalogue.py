"""A file of real orbits in; one shell of it, in planes and linked, out."""

from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median, median_low

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from starveri.errors import InputError
from starveri.scenario.model import CatalogueShell, Orbit
from starveri.scenario.orbits.elements import mean_altitude_km
from starveri.scenario.orbits.entry import Entry
from starveri.scenario.orbits.hypatia import (
    Links,
    Planes,
    planes_by_node,
    read_with_planes,
    stated_links,
)
from starveri.scenario.orbits.link_files import read_links
from starveri.scenario.orbits.links import link_planes
from starveri.scenario.orbits.planes import find_planes, in_flying_order, satellites_at
from starveri.scenario.orbits.shells import Group, find_shells, select_shell

# Operators steer against drag and SGP4 does not, so a low shell drifts apart within days.
FRESH_DAYS = 3
# An orbit that swings 35 km more than the shell's only crosses it.
EXTRA_ECCENTRICITY = 0.005
OTHER_INCLINATION_DEG = 1.5


def read_catalogue_shell(
    path: Path,
    *,
    inclination_deg: float | None,
    altitude_km: float | None,
    start: datetime | None,
    line_of_sight: bool = True,
    is_linked: bool = True,
) -> tuple[CatalogueShell, list[str]]:
    """The shell as it flies at `start`, or at its median epoch, and notes for the user."""
    notes: list[str] = []
    left_out: Counter[str] = Counter()
    entries, stated = read_with_planes(path, notes)
    if stated:
        select_shell(
            [Group.of(entry.orbit for entry in entries)], path, inclination_deg, altitude_km
        )
        links = stated_links(stated, path, start, line_of_sight, notes) if is_linked else ()
        return _as_listed(stated, links, path, start, line_of_sight, notes), notes
    orbits = _newest(entries, left_out)
    if not orbits:
        raise InputError(f"{path}: every object is debris. Use a catalogue of satellites.")
    shells = find_shells(orbits)
    chosen = select_shell(shells, path, inclination_deg, altitude_km)
    members = _members(chosen, orbits, shells, left_out)

    epoch = median_low(orbit.epoch for orbit in members)
    satellites = satellites_at(members, start or epoch)
    if not satellites:
        raise InputError(
            f"{path}: by SGP4, the whole shell has decayed at the start. {_fix(epoch)}"
        )
    left_out["decayed at the start, by SGP4"] = len(members) - len(satellites)
    found = find_planes(satellites)
    left_out["between planes"] = len(satellites) - sum(map(len, found))
    if len(chosen.layers) > 1:
        left_out["leaving or joining their plane"] = sum(map(len, found))
        found = [chosen.at_their_height(plane) for plane in found]
        left_out["leaving or joining their plane"] -= sum(map(len, found))
    planes = [in_flying_order(plane) for plane in found]
    left_out["right beside another satellite"] = sum(map(len, found)) - sum(map(len, planes))
    shell = CatalogueShell(
        tuple(tuple(satellite.orbit for satellite in plane) for plane in planes),
        link_planes(planes, line_of_sight) if is_linked else (),
        line_of_sight,
    )

    reasons = "; ".join(f"{count:,} {reason}" for reason, count in (+left_out).most_common())
    notes.append(
        f"{path.name}: the shell at {chosen.inclination_deg:g} degrees and {chosen.altitude_km} km "
        f"has {shell.size:,} of the {len(entries):,} objects, in {len(planes)} "
        f"{'plane' if len(planes) == 1 else 'planes'}."
        + (f" Left out: {reasons}." if reasons else "")
    )
    _note_if_stale(path, epoch, start, notes)
    if is_linked and (cut_off := _cut_off(shell)) > 0:
        notes.append(
            f"{path.name}: no link in sight joins {cut_off:,} of the satellites to the rest. "
            "With line_of_sight = false, links may pass through the Earth."
        )
    return shell, notes


def read_listed_shell(
    path: Path, links_path: Path, start: datetime | None, line_of_sight: bool, notes: list[str]
) -> CatalogueShell:
    """Every object in the file's order, since that is how a file of links counts them."""
    entries, stated = read_with_planes(path, notes)
    links = read_links(links_path, len(entries), notes)
    return _as_listed(stated or planes_by_node(entries), links, path, start, line_of_sight, notes)


def _as_listed(
    planes: Planes,
    links: Links,
    path: Path,
    start: datetime | None,
    line_of_sight: bool,
    notes: list[str],
) -> CatalogueShell:
    shell = CatalogueShell(planes, links, line_of_sight)
    _note_if_stale(path, median_low(orbit.epoch for orbit in shell.orbits), start, notes)
    return shell


def _note_if_stale(path: Path, epoch: datetime, start: datetime | None, notes: list[str]) -> None:
    days = ((start or epoch) - epoch) / timedelta(days=1)
    if abs(days) > FRESH_DAYS:
        notes.append(
            f"{path.name}: the start is {abs(days):,.0f} days {'after' if days > 0 else 'before'} "
            f"the elements' epoch, so the satellites are not where they really were. {_fix(epoch)}"
        )


def _fix(epoch: datetime) -> str:
    return f"Set start near {epoch:%Y-%m-%dT%H:%M:%SZ}, or leave it out."


def _newest(entries: list[Entry], left_out: Counter[str]) -> list[Orbit]:
    """Each satellite's latest elements."""
    newest: dict[object, Orbit] = {}
    for number, is_debris, orbit in sorted(entries, key=lambda entry: entry.orbit.epoch):
        if is_debris:
            left_out["debris or rocket bodies"] += 1
            continue
        key = number or orbit
        left_out["listed again with the same or newer elements"] += key in newest
        newest[key] = orbit
    return list(newest.values())


def _members(
    chosen: Group, orbits: list[Orbit], shells: list[Group], left_out: Counter[str]
) -> list[Orbit]:
    greatest_eccentricity = median(o.eccentricity for o in chosen.orbits) + EXTRA_ECCENTRICITY
    shell_of = {id(orbit): shell for shell in shells for orbit in shell.orbits}
    members = []
    for orbit in orbits:
        shell = shell_of.get(id(orbit))
        if shell is chosen and orbit.eccentricity <= greatest_eccentricity:
            members.append(orbit)
        elif shell is chosen:
            left_out["in eccentric orbits"] += 1
        elif abs(orbit.inclination_deg - chosen.inclination_deg) > OTHER_INCLINATION_DEG:
            left_out["at other inclinations"] += 1
        elif shell is not None:
            left_out["in other shells or parking orbits"] += 1
        elif mean_altitude_km(orbit) < chosen.altitude_km - 1:
            left_out["lower (climbing, spare or coming down)"] += 1
        else:
            left_out["higher or drifting"] += 1
    return members


def _cut_off(shell: CatalogueShell) -> int:
    """How many satellites are outside the largest connected part."""
    a, b = np.array(shell.links, dtype=np.intp).reshape(-1, 2).T
    graph = coo_array((np.ones(len(a)), (a, b)), shape=(shell.size, shell.size))
    _, parts = connected_components(graph, directed=False)
    return shell.size - int(np.bincount(parts).max())
