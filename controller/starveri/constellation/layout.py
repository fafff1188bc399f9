"""Numbers the satellites and joins each to its neighbours."""

from collections.abc import Sequence

import numpy as np

from starveri.constellation.snapshot import Layout
from starveri.scenario.grid import plus_grid
from starveri.scenario.model import CatalogueShell, Shell


def lay_out(shells: Sequence[Shell]) -> Layout:
    """Links stay within their shell, and are sorted by their ends."""
    numbering: list[tuple[int, int, int]] = []
    links = []
    for index, shell in enumerate(shells):
        if isinstance(shell, CatalogueShell):
            plane_sizes = [len(plane) for plane in shell.orbits_by_plane]
            ends = np.array(shell.links, dtype=np.intp).reshape(-1, 2)
        else:
            plane_sizes = [shell.satellites_per_plane] * shell.planes
            ids = np.arange(shell.size)
            higher = [(to, linked & (ids < to)) for to, linked in plus_grid(shell, ids)]
            ends = np.concatenate([np.column_stack([ids, to])[kept] for to, kept in higher])
        links.append(ends + len(numbering))
        numbering += [
            (index, plane, slot) for plane, size in enumerate(plane_sizes) for slot in range(size)
        ]
    ends = np.sort(np.concatenate(links), axis=1)
    # A ring of two gives one link twice, and a link of a satellite to itself is none.
    ends = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
    columns = np.array(numbering, dtype=np.intp).T.copy()
    columns.flags.writeable = ends.flags.writeable = False  # every snapshot shares them
    return Layout(columns[0], columns[1], columns[2], ends)
