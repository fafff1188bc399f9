"""The physical network at one instant: all working links, and every ground link in view."""

import math
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from starveri.constellation.snapshot import Snapshot
from starveri.planning.legs import Node
from starveri.scenario.model import Place


class RiskPath(NamedTuple):
    nodes: tuple[Node, ...]
    risk_satellite: int
    delay_ms: float


class PhysicalNetwork:
    """Any place passes a packet on, to any satellite that it sees."""

    def __init__(self, snapshot: Snapshot) -> None:
        satellites = len(snapshot.layout.shell)
        self._nodes: list[Node] = [*range(satellites), *snapshot.access.rows]
        self._of_place = {place: satellites + row for place, row in snapshot.access.rows.items()}
        ground = snapshot.access.links_in_view(satellites)
        a, b = np.concatenate([snapshot.layout.link_ends[snapshot.link_up], ground.ends]).T
        delay_ms = np.concatenate([snapshot.link_delay_ms[snapshot.link_up], ground.least_delay_ms])
        tails, heads = np.concatenate([a, b]), np.concatenate([b, a])
        arcs = tails.astype(np.int32), heads.astype(np.int32)
        self._links = csr_array((np.tile(delay_ms, 2), arcs), (len(self._nodes),) * 2)

        # The first risk satellite of any walk has a neighbour that is none.
        at_risk = np.zeros(len(self._nodes), dtype=bool)
        at_risk[list(snapshot.risk_satellites)] = True
        self._entries = np.unique(tails[at_risk[tails] & ~at_risk[heads]])
        self._to_risk_ms, self._towards_risk = dijkstra(
            self._links, indices=self._entries, return_predecessors=True
        )
        self._columns: dict[Node, list[float]] = {}

    def through_risk_ms(self, start: Node, end: Node) -> float:
        return min(map(add, self._column(start), self._column(end)), default=math.inf)

    def path(self, start: Node, end: Node) -> RiskPath | None:
        """The quickest through a risk satellite. It may pass any node twice."""
        via_ms = np.add(self._column(start), self._column(end))
        if not (via_ms < math.inf).any():
            return None
        entry = int(via_ms.argmin())
        inbound, outbound = (
            _back_to_root(self._towards_risk[entry], self._index(node)) for node in (start, end)
        )
        return self._joined(inbound, outbound[::-1], via_ms.item(entry))

    def path_avoiding(self, start: Node, end: Node, *avoided: Node) -> RiskPath | None:
        """The quickest that passes through none of those nodes."""
        path = self.path(start, end)
        if path is None or set(avoided).isdisjoint(path.nodes[1:-1]):
            return path
        links = self._links.copy()
        links.data[np.isin(links.indices, [*map(self._index, avoided)])] = math.inf
        out_ms, from_end = dijkstra(links, indices=self._index(end), return_predecessors=True)
        in_ms, from_start = dijkstra(links, indices=self._index(start), return_predecessors=True)
        via_ms = (in_ms + out_ms)[self._entries]
        if via_ms.min() == math.inf:
            return None
        entry = self._entries.item(via_ms.argmin())
        inbound = _back_to_root(from_start, entry)[::-1]
        return self._joined(inbound, _back_to_root(from_end, entry), float(via_ms.min()))

    def _joined(self, inbound: list[int], outbound: list[int], delay_ms: float) -> RiskPath:
        nodes = tuple([self._nodes[n] for n in inbound + outbound[1:]])
        return RiskPath(nodes, inbound[-1], delay_ms)

    def _index(self, node: Node) -> int:
        return self._of_place[node] if isinstance(node, Place) else node

    def _column(self, node: Node) -> list[float]:
        column = self._columns.get(node)
        if column is None:
            column = self._columns[node] = self._to_risk_ms[:, self._index(node)].tolist()
        return column


def _back_to_root(before: NDArray[np.int32], node: int) -> list[int]:
    nodes = []
    while node >= 0:
        nodes.append(node)
        node = before.item(node)
    return nodes
