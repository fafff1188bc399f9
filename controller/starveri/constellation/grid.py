"""Numbers the satellites and joins each to its neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.snapshot import Layout
from starveri.scenario.model import CatalogueShell, Shell, WalkerShell


def lay_out(shells: Sequence[Shell]) -> Layout:
    """Links stay within their shell, and are sorted by their ends."""
    seats: list[tuple[int, int, int]] = []
    links = []
    for index, shell in enumerate(shells):
        if isinstance(shell, CatalogueShell):
            plane_sizes = [len(plane) for plane in shell.orbits_by_plane]
            ends = np.array(shell.links, dtype=np.intp).reshape(-1, 2)
        else:
            plane_sizes = [shell.satellites_per_plane] * shell.planes
            ends = _plus_grid(shell)
        links.append(ends + len(seats))
        seats += [
            (index, plane, slot) for plane, size in enumerate(plane_sizes) for slot in range(size)
        ]
    ends = np.sort(np.concatenate(links), axis=1)
    # A ring of one links a satellite to itself, and a ring of two gives one link twice.
    ends = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
    columns = np.array(seats, dtype=np.intp).T.copy()
    columns.flags.writeable = ends.flags.writeable = False  # every snapshot shares them
    return Layout(columns[0], columns[1], columns[2], ends)


def _plus_grid(shell: WalkerShell) -> NDArray[np.intp]:
    ids = np.arange(shell.size).reshape(shell.planes, shell.satellites_per_plane)
    pairs = [(ids, np.roll(ids, -1, axis=1)), (ids[:-1], ids[1:])]
    # Across a star's seam the planes fly in opposite directions, so no link could hold.
    if shell.pattern == "delta" and shell.planes > 1:
        # Once round all the planes, the phasing has added up to F whole slots.
        shift = 0 if shell.phasing == "alternating" else shell.phasing
        pairs.append((ids[-1], np.roll(ids[0], -shift)))
    return np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
