"""Which links exist, and each one's delay and quality in this step."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.host.interface import Channel, Host, Link, Pair, Traces, pair
from starveri.emulation.scheduling.nodes import Nodes
from starveri.scenario.model import LinkQuality, Links, Outage

# A link that no route uses may be this much slower than the model, which spares most changes. It is
# never quicker, or a detour that took it up in mid-step could beat a sound limit.
_IDLE_TOLERANCE_US = 10
_DEAD = Channel(LinkQuality(loss_percent=100))


def traces_of(links: Links) -> Traces:
    delay = links.delay_trace(is_uplink=True), links.delay_trace(is_uplink=False)
    bandwidth = (quality.bandwidth_trace for quality in links.qualities)
    return Traces(
        (*dict.fromkeys(filter(None, delay)),), (*dict.fromkeys(filter(None, bandwidth)),)
    )


class Topology:
    def __init__(self, host: Host, nodes: Nodes, first: Snapshot, links: Links) -> None:
        self.links = links  # the scenario's, as commands have changed them
        self._host, self._nodes = host, nodes
        self._users: Counter[Pair] = Counter()
        self._outage = Outage()
        self._traces = traces_of(links)
        self._buffer_limits_ms: dict[Pair, float] = {}  # by sender and receiver
        self._handovers_us: dict[int, tuple[int, int]] = {}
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
        changed = {pair(*hop) for hop, _ in limits_ms.items() ^ self._buffer_limits_ms.items()}
        self._buffer_limits_ms = limits_ms
        self._send(changed)

    def set_handovers(self, outages_us: dict[int, tuple[int, int]]) -> None:
        """When places' links lose all packets, in microseconds of the scenario."""
        places = {node for node, _ in outages_us.items() ^ self._handovers_us.items()}
        self._handovers_us = outages_us
        self._send([pair(node, other) for node in places for other in self._neighbours[node]])

    def has_bandwidth(self, path: Iterable[int]) -> bool:
        hops = pairwise(path) if self.links.have_bandwidths else ()
        return any(self.quality(*hop).bandwidth_mbps for hop in hops)

    def quality(self, sender: int, receiver: int) -> LinkQuality:
        if place := self._nodes.places.get(sender):
            return self.links.from_ground(place, receiver)
        if place := self._nodes.places.get(receiver):
            return self.links.to_ground(place, sender)
        return self.links.between(sender, receiver)

    def change_quality(self, ends: Pair, changes: Mapping[str, Any]) -> None:
        satellite, other = ends
        if "bandwidth_mbps" in changes:
            changes = {**changes, "bandwidth_trace": None}
        down, up = (replace(self.quality(*hop), **changes) for hop in (ends, ends[::-1]))
        self.links = self.links.changed(self._nodes.places.get(other, other), satellite, down, up)
        self._send([ends])

    def _join(self, ends: Pair) -> None:
        for node, other in (ends, ends[::-1]):
            self._neighbours[node].add(other)

    def _send(self, changed: Iterable[Pair]) -> None:
        self._host.set_links([self._link(ends) for ends in changed if self.is_linked(*ends)])

    def _link(self, ends: Pair) -> Link:
        index = self._grid_index.get(ends)
        delay_us = self._ground_delay_us[ends] if index is None else self._grid_delay_us.item(index)
        is_ground_link = ends[1] >= self._nodes.router_count
        if self.is_dead(ends):
            return Link(ends, delay_us, (_DEAD,), is_ground_link)
        there = self._channel(*ends)
        back = self._channel(*ends[::-1]) if is_ground_link or self._buffer_limits_ms else there
        return Link(ends, delay_us, (there,) if back == there else (there, back), is_ground_link)

    def _channel(self, sender: int, receiver: int) -> Channel:
        quality, traces = self.quality(sender, receiver), self._traces
        limit_ms = self._buffer_limits_ms.get((sender, receiver))
        if trace := quality.bandwidth_trace:
            number = traces.bandwidth.index(trace)
            channel = Channel(replace(quality, bandwidth_trace=None), None, number, limit_ms)
        elif limit_ms is not None and limit_ms < quality.buffer_ms:
            channel = Channel(replace(quality, buffer_ms=limit_ms))
        else:
            channel = Channel(quality)
        if (place := max(sender, receiver)) < self._nodes.router_count:
            return channel
        delays = self.links.delay_trace(is_uplink=sender == place)
        return channel._replace(
            delay_trace=traces.delay.index(delays) if delays else None,
            outage_us=self._handovers_us.get(place),
        )
