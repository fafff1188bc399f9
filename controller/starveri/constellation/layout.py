"""Numbers the routers, and joins each satellite to its neighbours."""

from collections.abc import Sequence

import numpy as np

from starveri.constellation.snapshot import NO_SHELL, Layout
from starveri.scenario.grid import is_grid, plus_grid
from starveri.scenario.model import CatalogueShell, Place, Shell


def lay_out(shells: Sequence[Shell], stations: tuple[Place, ...] = ()) -> Layout:
    """Links stay within their shell, and are sorted by their ends."""
    numbering: list[tuple[int, int, int]] = []
    links = []
    for index, shell in enumerate(shells):
        if isinstance(shell, CatalogueShell):
            plane_sizes = [len(plane) for plane in shell.orbits_by_plane]
        else:
            plane_sizes = [shell.satellites_per_plane] * shell.planes
        if is_grid(shell):
            ids = np.arange(shell.size)
            higher = [(to, linked & (ids < to)) for to, linked in plus_grid(shell, ids)]
            ends = np.concatenate([np.column_stack([ids, to])[kept] for to, kept in higher])
        else:
            ends = np.array(shell.links, dtype=np.intp).reshape(-1, 2)
        links.append(ends + len(numbering))
        numbering += [
            (index, plane, slot) for plane, size in enumerate(plane_sizes) for slot in range(size)
        ]
    numbering += [(NO_SHELL, 0, slot) for slot in range(len(stations))]
    ends = np.sort(np.concatenate(links), axis=1)
    # A ring of two gives one link twice, and a link of a satellite to itself is none.
    ends = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
    columns = np.array(numbering, dtype=np.intp).T.copy()
    columns.flags.writeable = ends.flags.writeable = False  # every snapshot shares them
    return Layout(columns[0], columns[1], columns[2], ends, stations)
