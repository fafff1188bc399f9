"""The satellites' links as a sparse matrix, and searches in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from starveri.constellation.snapshot import Layout

Floats = NDArray[np.float64]
Ids = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Delays are whole multiples of this picosecond, so their sums are exact: a path has one delay
# whichever end adds it up, and equal plans compare equal.
TICK_MS = 2.0**-30
# Stands for infinity where delays are subtracted. Sums with it are still exact.
FAR_MS = 2.0**18


def whole_ticks(delay_ms: Floats) -> Floats:
    return np.rint(delay_ms / TICK_MS) * TICK_MS


@dataclass(frozen=True, eq=False)
class Arcs:
    """Every link once in each direction, sorted by the satellite that it leaves."""

    tail: Ids
    head: Ids
    link: Ids
    starts: NDArray[np.int32]  # satellite `s` has the arcs `starts[s]:starts[s + 1]`

    @property
    def satellite_count(self) -> int:
        return len(self.starts) - 1

    def between(self, a: int, b: int) -> Mask:
        """The two arcs of one link."""
        found: Mask = (self.tail == a) & (self.head == b) | (self.tail == b) & (self.head == a)
        return found

    def delays_ms(self, link_delay_ms: Floats, usable_links: Mask) -> Floats:
        """Each arc's delay; infinite where its link may not be used."""
        ticked_ms = np.maximum(whole_ticks(link_delay_ms), TICK_MS)
        return np.where(usable_links, ticked_ms, np.inf)[self.link]

    def matrix(self, arc_delay_ms: Floats) -> csr_array:
        shape = (self.satellite_count, self.satellite_count)
        return csr_array((arc_delay_ms, self.head.astype(np.int32), self.starts), shape=shape)


@lru_cache(maxsize=4)
def arcs_of(layout: Layout) -> Arcs:
    low, high = layout.link_ends.T
    tail, head = np.concatenate([low, high]), np.concatenate([high, low])
    order = np.lexsort((head, tail))
    starts = np.searchsorted(tail[order], np.arange(len(layout.plane) + 1))
    link = np.tile(np.arange(len(low)), 2)
    return Arcs(tail[order], head[order], link[order], starts.astype(np.int32))


@dataclass(slots=True, eq=False)
class Tree:
    """The shortest paths between one root and every satellite."""

    delay_ms: Floats
    parent: NDArray[np.int32]  # negative at the root and where the root is out of reach

    def path_to_root(self, satellite: int) -> list[int]:
        parent = self.parent.data  # a memoryview yields plain ints, several times faster
        path = []
        while satellite >= 0:
            path.append(satellite)
            satellite = parent[satellite]
        return path


def grow_trees(matrix: csr_array, roots: Sequence[int] | Ids) -> list[Tree]:
    if len(roots) == 0:
        return []
    delay_ms, parent = dijkstra(matrix, indices=roots, return_predecessors=True)
    return list(map(Tree, delay_ms, parent))


def grow_trees_from_ground(matrix: csr_array, places: Sequence[Mapping[int, float]]) -> list[Tree]:
    """One search for each place, through all its uplinks. The root is an added node."""
    satellite_count = matrix.shape[0]
    size = satellite_count + len(places)
    delay_ms = np.concatenate([matrix.data, [ms for links in places for ms in links.values()]])
    heads = np.concatenate([matrix.indices, [satellite for links in places for satellite in links]])
    starts = np.concatenate([matrix.indptr, matrix.nnz + np.cumsum([*map(len, places)])])
    arrays = (delay_ms, heads.astype(np.int32), starts.astype(np.int32))
    return grow_trees(csr_array(arrays, shape=(size, size)), range(satellite_count, size))


def paths_to_roots(trees: Sequence[Tree], satellites: Sequence[int]) -> list[tuple[int, ...]]:
    """`path_to_root` for each tree and its satellite, all walked together."""
    offsets = dict.fromkeys(trees, 0)
    size = len(trees[0].parent) + 1
    parents = np.full((len(offsets), size), -1)  # the last column keeps a finished walk at -1
    for row, tree in enumerate(offsets):
        np.maximum(tree.parent, -1, out=parents[row, :-1])
        offsets[tree] = row * size
    offset, flat = np.array([offsets[tree] for tree in trees]), parents.ravel()
    walked = [np.array(satellites)]
    while walked[-1].max() >= 0:
        for _ in range(8):  # the test for the end costs more than a hop
            walked.append(flat[walked[-1] + offset])
    table = np.array(walked).T
    hops = (table >= 0).sum(axis=1).cumsum().tolist()
    joined = tuple(table[table >= 0].tolist())
    return [joined[start:end] for start, end in pairwise([0, *hops])]


def grow_forest(matrix: csr_array, roots: Sequence[int] | Ids) -> Tree:
    """The shortest path from every satellite to whichever root is nearest to it."""
    delay_ms, parent, _ = dijkstra(matrix, indices=roots, return_predecessors=True, min_only=True)
    return Tree(delay_ms, parent)
