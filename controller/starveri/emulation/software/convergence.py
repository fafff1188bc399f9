"""The routes that daemons have learnt, and whether they lead everywhere."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv6Network

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from starveri.emulation.host.interface import Pair, RouteChange
from starveri_agent.protocol.addresses import NETWORK_PREFIX, node_of


@dataclass(frozen=True)
class Convergence:
    """How long the daemons took until every satellite had a working route to every node."""

    cause: str  # "start", "failure", "recovery" or "handover"
    time_s: float  # of the cause, in the scenario
    after_s: float | None  # None if they had not by the end


@dataclass(frozen=True, eq=False)
class Wiring:
    """The links that carry packets."""

    grid: NDArray[np.intp]  # (links, 2)
    ground: frozenset[Pair]


class LearntRoutes:
    def __init__(self, satellite_count: int) -> None:
        self._count = count = satellite_count
        self._to_nodes: defaultdict[int, NDArray[np.int32]] = defaultdict(
            lambda: np.full(count, -1, np.int32)
        )  # each satellite's next hop, by destination
        self._others: set[tuple[int, str]] = set()

    def apply(self, changes: Iterable[RouteChange]) -> None:
        for node, prefix, next_hop in changes:
            if (dst := _owner(prefix)) is not None:
                self._to_nodes[dst][node] = -1 if next_hop is None else next_hop
            elif next_hop is None:
                self._others.discard((node, prefix))
            else:
                self._others.add((node, prefix))

    def forget(self, node: int) -> None:
        for next_hops in self._to_nodes.values():
            next_hops[node] = -1
        self._others = {route for route in self._others if route[0] != node}

    def has(self, node: int, prefix: str) -> bool:
        if (dst := _owner(prefix)) is None:
            return (node, prefix) in self._others
        return dst in self._to_nodes and node < self._count and self._to_nodes[dst][node] >= 0

    def gap(self, wiring: Wiring, uses_every_link: bool) -> Pair | None:
        """A satellite, and a node that links join it to and routes do not.

        With `uses_every_link`, a neighbour must also be reached directly.
        """
        count, (a, b) = self._count, wiring.grid.T
        nodes = [*range(count), *sorted({place for _, place in wiring.ground})]
        next_hops = np.array([self._to_nodes[node] for node in nodes])
        if uses_every_link:
            for near, far in ((a, b), (b, a)):
                for index in np.flatnonzero(next_hops[far, near] != far)[:1]:
                    return int(near[index]), int(far[index])
        is_linked = np.zeros((count, count + 1), bool)  # the last column is for no next hop
        is_linked[a, b] = is_linked[b, a] = True
        is_end = np.eye(len(nodes), count, dtype=bool)
        for satellite, place in wiring.ground:
            is_end[nodes.index(place, count), satellite] = True
        here = np.arange(count)
        next_hops[next_hops >= count] = -1
        reached = np.where(is_linked[here, next_hops] & ~is_end, next_hops, here)
        for _ in range(count.bit_length()):  # each round doubles the hops that have been followed
            reached = np.take_along_axis(reached, reached, axis=1)
        parts, part = connected_components(coo_array((np.ones(len(a)), (a, b)), (count, count)))
        in_reach = np.zeros((len(nodes), parts), bool)
        rows, ends = np.nonzero(is_end)
        in_reach[rows, part[ends]] = True
        missing = np.argwhere(in_reach[:, part] & ~np.take_along_axis(is_end, reached, axis=1))
        return (int(missing[0, 1]), nodes[missing[0, 0]]) if len(missing) else None


@lru_cache(maxsize=8192)
def _owner(prefix: str) -> int | None:
    """The node whose whole prefix it is."""
    network = IPv6Network(prefix)
    address = network.network_address.packed
    return node_of(address) if network.prefixlen == 32 and address[:2] == NETWORK_PREFIX else None
