"""Which links exist, and each one's delay and quality in this step."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.host.interface import Host, Link, Pair, pair
from starveri.emulation.scheduling.nodes import Nodes
from starveri.scenario.model import LinkQuality, Links, Outage

# A link that no route uses may be this much slower than the model, which spares most changes. It is
# never quicker, or a detour that took it up in mid-step could beat a sound limit.
_IDLE_TOLERANCE_US = 10
_DEAD = LinkQuality(loss_percent=100)


class Topology:
    def __init__(self, host: Host, nodes: Nodes, first: Snapshot, links: Links) -> None:
        self.links = links  # the scenario's, as commands have changed them
        self._host, self._nodes = host, nodes
        self._users: Counter[Pair] = Counter()
        self._outage = Outage()
        self._buffer_limits_ms: dict[Pair, float] = {}
        self._fixed = fixed = slice(first.layout.fixed_link_count)
        self._grid: list[Pair] = [(a, b) for a, b in first.layout.link_ends[fixed].tolist()]
        self._grid_index = {ends: index for index, ends in enumerate(self._grid)}
        self._grid_delay_us = np.rint(first.link_delay_ms[fixed] * 1000).astype(np.int64)
        self._grid_in_sight = first.link_possible[fixed]
        self._ground_delay_us: dict[Pair, int] = {}
        self._neighbours: defaultdict[int, set[int]] = defaultdict(set)
        for ends in self._grid:
            self._join(ends)
        self._send(self._grid)

    def neighbours(self, node: int) -> list[int]:
        return sorted(self._neighbours[node])

    def is_linked(self, a: int, b: int) -> bool:
        return b in self._neighbours[a]

    def is_in_grid(self, ends: Pair) -> bool:
        return ends in self._grid_index

    def is_dead(self, ends: Pair) -> bool:
        index = self._grid_index.get(ends)
        return (
            ends in self._outage.links
            or not self._outage.satellites.isdisjoint(ends)
            or (index is not None and not self._grid_in_sight[index])
        )

    def working_ground_links(self) -> frozenset[Pair]:
        return frozenset(ends for ends in self._ground_delay_us if not self.is_dead(ends))

    def working_grid(self) -> NDArray[np.bool_]:
        """For each of the layout's links."""
        working = self._grid_in_sight.copy()
        failed = {pair(a, b) for a in self._outage.satellites for b in self._neighbours[a]}
        indices = map(self._grid_index.get, failed | self._outage.links)
        working[[index for index in indices if index is not None]] = False
        return working

    def acquire(self, ends: Pair, ground_delays_ms: Mapping[Pair, float]) -> None:
        """Note that routes use a link. A place's or a station's exists only while some do."""
        if not self.is_linked(*ends):
            self._ground_delay_us[ends] = round(ground_delays_ms.get(ends, 0.0) * 1000)
            self._join(ends)
            self._send([ends])
        self._users[ends] += 1

    def release(self, ends: Pair) -> None:
        self._users[ends] -= 1
        if self._users[ends]:
            return
        del self._users[ends]
        if self._ground_delay_us.pop(ends, None) is not None:
            for node, other in (ends, ends[::-1]):
                self._neighbours[node] = {*self._neighbours[node]} - {other}  # a set never shrinks
            self._host.remove_link(ends)

    def follow(self, snapshot: Snapshot, ground_delays_ms: Mapping[Pair, float]) -> None:
        """Bring the links' delays to this step."""
        delay_us = np.rint(snapshot.link_delay_ms[self._fixed] * 1000).astype(np.int64)
        tolerance_us = np.full(len(delay_us), _IDLE_TOLERANCE_US)
        tolerance_us[[self._grid_index[e] for e in self._users if e in self._grid_index]] = 0
        has_grown = delay_us > self._grid_delay_us
        changed = has_grown | (delay_us + tolerance_us < self._grid_delay_us)
        changed |= snapshot.link_possible[self._fixed] != self._grid_in_sight
        self._grid_delay_us[changed] = (delay_us + has_grown * tolerance_us)[changed]
        self._grid_in_sight = snapshot.link_possible[self._fixed]
        in_view = self._ground_delay_us.keys() & ground_delays_ms.keys()
        self._ground_delay_us |= {ends: round(ground_delays_ms[ends] * 1000) for ends in in_view}
        self._send([*(self._grid[index] for index in np.flatnonzero(changed).tolist()), *in_view])

    def set_outage(self, outage: Outage) -> None:
        changes = (outage - self._outage) | (self._outage - outage)
        self._outage = outage
        of_satellites = {pair(a, b) for a in changes.satellites for b in self._neighbours[a]}
        self._send(changes.links | of_satellites)

    def limit_buffers(self, limits_ms: dict[Pair, float]) -> None:
        changed = {ends for ends, _ in limits_ms.items() ^ self._buffer_limits_ms.items()}
        self._buffer_limits_ms = limits_ms
        self._send(changed)

    def has_bandwidth(self, path: Iterable[int]) -> bool:
        hops = pairwise(path) if self.links.have_bandwidths else ()
        return any(self.quality(pair(*hop)).bandwidth_mbps for hop in hops)

    def quality(self, ends: Pair) -> LinkQuality:
        if place := self._nodes.places.get(ends[1]):
            return self.links.to_ground(place, ends[0])
        return self.links.between(*ends)

    def set_quality(self, ends: Pair, quality: LinkQuality) -> None:
        satellite, other = ends
        self.links = self.links.changed(self._nodes.places.get(other, other), satellite, quality)
        self._send([ends])

    def _join(self, ends: Pair) -> None:
        for node, other in (ends, ends[::-1]):
            self._neighbours[node].add(other)

    def _send(self, changed: Iterable[Pair]) -> None:
        self._host.set_links([self._link(ends) for ends in changed if self.is_linked(*ends)])

    def _link(self, ends: Pair) -> Link:
        index = self._grid_index.get(ends)
        delay_us = self._ground_delay_us[ends] if index is None else self._grid_delay_us.item(index)
        quality = _DEAD if self.is_dead(ends) else self.quality(ends)
        if (limit_ms := self._buffer_limits_ms.get(ends, math.inf)) < quality.buffer_ms:
            quality = replace(quality, buffer_ms=limit_ms)
        return Link(ends, delay_us, quality, ends[1] >= self._nodes.router_count)
