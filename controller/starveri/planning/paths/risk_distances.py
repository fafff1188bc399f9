"""The delay of the cheapest detour between any two nodes, from a search at each entry."""

from collections.abc import Iterator
from functools import cached_property
from operator import add

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from starveri.planning.paths.graph import FAR_MS, Floats, Ids, Tree, grow_trees

# From this many entries on, arrays are quicker than lists, and it pays to leave entries out.
_MANY_ENTRIES = 32
_MOST_COPIED_CELLS = 2**23
_BLOCK_CELLS = 2**19  # the most that are summed in one array


class _Columns(dict[int, list[float]]):
    """A table's columns as lists, on which a few sums are quicker than on arrays."""

    def __init__(self, table: Floats) -> None:
        self._table = table

    def __missing__(self, column: int) -> list[float]:
        values: list[float] = self._table[:, column].tolist()
        self[column] = values
        return values


class RiskDistances:
    """The delays between each entry and every node, over one set of links.

    Arrays hold the satellites alone. `via_ms` and `via_pairs_ms` also take a place's number.
    """

    def __init__(self, links: csr_array, entries: Ids, satellite_count: int) -> None:
        self._links, self._entries = links, entries
        out_of_reach = np.full((1, links.shape[0]), np.inf)
        self._table_ms: Floats = dijkstra(links, indices=entries) if len(entries) else out_of_reach
        self.by_entry_ms: Floats = self._table_ms[:, :satellite_count]
        self._columns = _Columns(self._table_ms)
        self._has_few = len(entries) < _MANY_ENTRIES

    @cached_property
    def trees(self) -> list[Tree]:
        return grow_trees(self._links, self._entries)

    @cached_property
    def nearest_ms(self) -> Floats:
        nearest_ms: Floats = self.by_entry_ms.min(axis=0)
        return nearest_ms

    def via_ms(self, a: int, b: int) -> float:
        """The least delay from `a` to `b` through a risk satellite."""
        if self._has_few:
            least_ms: float = min(map(add, self._columns[a], self._columns[b]))
            return least_ms
        sums_ms: Floats = self._by_node_ms[a] + self._by_node_ms[b]
        return sums_ms.item(sums_ms.argmin())

    def via_to_all_ms(self, a: int) -> Floats:
        from_a_ms = self._table_ms[:, a].tolist()
        return _least(self.by_entry_ms[row] + from_a_ms[row] for row in self._first_entries(a))

    def via_pairs_ms(self, a: Ids, b: Ids) -> Floats:
        """For each `a` with the `b` at the same position."""
        if self._has_few or len(a) * len(self._table_ms) > _BLOCK_CELLS:
            return _least(row_ms[a] + row_ms[b] for row_ms in self._table_ms)
        least_ms: Floats = (self._by_node_ms[a] + self._by_node_ms[b]).min(axis=1)
        return least_ms

    def via_table_ms(self, a: Ids, b: Ids) -> Floats:
        """A row for each `a` and a column for each `b`. `FAR_MS` or more stands for no detour."""
        a_ms, b_ms = (np.minimum(self._by_node_ms[ends], FAR_MS) for ends in (a, b))
        # The least sum is the greatest difference from a constant, which scipy finds in C.
        least_ms: Floats = 2 * FAR_MS - cdist(2 * FAR_MS - a_ms, b_ms, "chebyshev")
        return least_ms

    def _first_entries(self, a: int) -> list[int] | range:
        """Without the entries that `a` reaches through another, as they offer nothing cheaper."""
        if self._has_few:
            return range(len(self._table_ms))
        from_a_ms = self._by_node_ms[a]
        is_first = (from_a_ms[:, None] + self._between_entries_ms).min(axis=0) > from_a_ms
        return is_first.nonzero()[0].tolist() or [0]

    @cached_property
    def _by_node_ms(self) -> Floats:
        """Each node's delays lie side by side in memory, unless the copy would be too large."""
        by_node_ms = self._table_ms.T
        return by_node_ms.copy() if by_node_ms.size <= _MOST_COPIED_CELLS else by_node_ms

    @cached_property
    def _between_entries_ms(self) -> Floats:
        between_ms = self._table_ms[:, self._entries]
        np.fill_diagonal(between_ms, np.inf)
        return between_ms


def _least(rows: Iterator[Floats]) -> Floats:
    """A row at a time stays in the processor's cache, where a whole table would not."""
    least = next(rows)
    for row in rows:
        np.minimum(least, row, out=least)
    return least
