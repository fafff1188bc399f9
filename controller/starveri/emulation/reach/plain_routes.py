"""Shortest paths for traffic with a satellite at one end or both, which nothing verifies.

Only pairs of nodes that talk have routes. Those to one node all lie on its tree, so none loop.
"""

import math
from collections.abc import Iterable
from itertools import pairwise, takewhile
from typing import NamedTuple

from starveri.emulation.host.interface import Host, Pair, StaticRoute, pair
from starveri.emulation.scheduling.nodes import Direction, Nodes, Path
from starveri.emulation.scheduling.scheduler import LiveStep
from starveri.emulation.scheduling.topology import Topology
from starveri.planning.paths.graph import Tree, grow_trees, grow_trees_from_ground
from starveri.planning.step import Step
from starveri.scenario.model import Scenario
from starveri_agent.protocol.addresses import node_address

_MOST_PAIRS = 256  # each costs a step two searches
_IDLE_US = 30_000_000
_LINGER_US = 2_000_000  # for the packets that are on their way
_BEFORE_SESSIONS, _AFTER_SESSIONS = 512, 2**32 - 1  # metrics


class Way(NamedTuple):
    satellites: Path
    delay_ms: float


_NO_WAY = Way((), math.inf)


class PlainRoutes:
    """Not thread-safe, but for `ways`: `Network` calls it under its lock."""

    def __init__(
        self, host: Host, nodes: Nodes, topology: Topology, scenario: Scenario, verifies: bool
    ) -> None:
        self.ways: dict[Direction, Way] = {}
        self.with_programs: set[int] = set()
        self._host, self._nodes, self._topology, self._scenario = host, nodes, topology, scenario
        # Unverified flows go by their ends' own addresses too, and must keep to their plans.
        self._metric = _BEFORE_SESSIONS if verifies else _AFTER_SESSIONS
        self._pairs: dict[Pair, int] = {}  # oldest first; with their packets at the last sweep
        self._swept_us = host.now_us()
        self._next_hops: dict[Direction, int] = {}  # by node and destination
        self._used_us: dict[Direction, int] = {}
        self._links_used_us: dict[Pair, int] = {}
        self._planning: Step | None = None
        self._trees: dict[int, Tree] = {}
        self._led: set[Direction] = set()  # the hops that this round has seen to

    @property
    def pairs(self) -> list[Pair]:
        return list(self._pairs)

    def add(self, a: int, b: int, step: LiveStep) -> bool:
        """Keep routes both ways while the two talk. Returns whether there is a way now."""
        ends = pair(a, b)
        self._pairs.pop(ends, None)
        self._pairs[ends] = -1
        if len(self._pairs) > _MOST_PAIRS:
            self._forget(next(iter(self._pairs)))
        self._route([ends], step)
        return (a, b) in self.ways

    def follow(self, step: LiveStep) -> None:
        now_us = self._host.now_us()
        if now_us > self._swept_us + _IDLE_US:
            self._swept_us = now_us
            self._forget_idle_pairs()
        self._route(self.pairs, step)
        if self._scenario.routing:  # the daemons announce a place while it has a link
            for node in self._nodes.places:
                for satellite in self._uplinks(node, step):
                    self._use_link((satellite, node), step)
        self._remove_unused(now_us - _LINGER_US)
        for node in self.with_programs:
            self.guard_dead_links(node, step)

    def guard_dead_links(self, node: int, step: LiveStep) -> None:
        """A link's own route would swallow what a program sends to the neighbour."""
        for other in () if self._scenario.routing else self._topology.neighbours(node):
            if self._topology.is_dead(pair(node, other)) and (node, other) not in self.ways:
                self._set_next_hop(node, other, node, step)

    def clear(self) -> None:
        """Take all routes out until the next `follow`, as nodes are about to be replaced."""
        self._remove_unused(math.inf)

    def _route(self, pairs: list[Pair], step: LiveStep) -> None:
        self._led = set()
        if pairs:
            self._grow_trees({node for ends in pairs for node in ends}, step)
        for ends in pairs:
            for src, dst in (ends, ends[::-1]):
                path = self._path(src, dst, step)
                if not path:
                    self.ways.pop((src, dst), None)
                    self._remove((src, dst))
                    continue
                self._lead(path, step)
                self.ways[src, dst] = self._way(path, step)
            for src, dst in (ends, ends[::-1]):  # for the answers to traceroute, where paths tie
                for satellite in self.ways.get((src, dst), _NO_WAY).satellites:
                    if satellite != src and (satellite, src) not in self._led:
                        self._lead(self._path(satellite, src, step), step)

    def _lead(self, path: Path, step: LiveStep) -> None:
        """From its far end, so that no packet finds half a route."""
        new = takewhile(lambda hop: (hop[0], path[-1]) not in self._led, pairwise(path))
        for node, following in reversed(list(new)):
            self._led.add((node, path[-1]))
            if node in self._nodes.places or not self._scenario.routing:
                self._set_next_hop(node, path[-1], following, step)

    def _way(self, path: Path, step: LiveStep) -> Way:
        src, first, dst = path[0], path[path[0] in self._nodes.places], path[-1]
        up_ms = 0.0 if first == src else self._uplinks(src, step)[first]
        satellites = tuple([node for node in path if node not in self._nodes.places])
        return Way(satellites, up_ms + self._trees[dst].delay_ms.item(first))

    def _path(self, src: int, dst: int, step: LiveStep) -> Path:
        """Empty if there is none."""
        delay_ms = self._trees[dst].delay_ms
        starts = self._uplinks(src, step) if src in self._nodes.places else {src: 0.0}
        first = min(starts, key=lambda start: starts[start] + delay_ms[start], default=None)
        if first is None or delay_ms[first] == math.inf:
            return ()
        *before, _ = self._trees[dst].path_to_root(first)
        return (*([] if first == src else [src]), *before, dst)

    def _planning_of(self, step: LiveStep) -> Step:
        if self._planning is None or self._planning.snapshot is not step.snapshot:
            self._planning, self._trees = Step(step.snapshot, self._scenario), {}
        return self._planning

    def _uplinks(self, node: int, step: LiveStep) -> dict[int, float]:
        if (place := self._nodes.places[node]) not in step.snapshot.access.rows:
            return {}
        uplinks = self._planning_of(step).uplinks(place)
        return dict([*uplinks.items()][:1]) if self._scenario.routing else uplinks

    def _grow_trees(self, roots: Iterable[int], step: LiveStep) -> None:
        matrix = self._planning_of(step).routes.matrix
        missing = [root for root in roots if root not in self._trees]
        satellites = [root for root in missing if root not in self._nodes.places]
        self._trees.update(zip(satellites, grow_trees(matrix, satellites), strict=True))
        if places := [root for root in missing if root in self._nodes.places]:
            trees = grow_trees_from_ground(matrix, [self._uplinks(node, step) for node in places])
            self._trees.update(zip(places, trees, strict=True))

    def _set_next_hop(self, node: int, dst: int, following: int, step: LiveStep) -> None:
        self._used_us[node, dst] = self._host.now_us()
        if following != node:
            self._use_link(pair(node, following), step)
        if (earlier := self._next_hops.get((node, dst))) != following:
            route = StaticRoute(node, node_address(dst), following, self._metric)
            self._host.install(f"{node} to {dst} by {following}", [route])
            self._next_hops[node, dst] = following
            if earlier is not None:
                self._host.uninstall(f"{node} to {dst} by {earlier}")

    def _use_link(self, ends: Pair, step: LiveStep) -> None:
        if ends not in self._links_used_us:
            self._topology.acquire(ends, step.ground_delays_ms)
        self._links_used_us[ends] = self._host.now_us()

    def _remove(self, hop: Direction) -> None:
        if hop in self._next_hops:
            self._host.uninstall(f"{hop[0]} to {hop[1]} by {self._next_hops.pop(hop)}")
            del self._used_us[hop]

    def _remove_unused(self, since_us: float) -> None:
        for hop in [hop for hop, used_us in self._used_us.items() if used_us < since_us]:
            self._remove(hop)
        for ends in [e for e, used_us in self._links_used_us.items() if used_us < since_us]:
            del self._links_used_us[ends]
            self._topology.release(ends)

    def _forget_idle_pairs(self) -> None:
        for ends, earlier in list(self._pairs.items()):
            self._pairs[ends] = sum(map(self._host.delivered_packets, ends))
            if self._pairs[ends] == earlier:
                self._forget(ends)

    def _forget(self, ends: Pair) -> None:
        del self._pairs[ends]
        for direction in (ends, ends[::-1]):
            self.ways.pop(direction, None)
