"""What each satellite's routing daemon is told: its configuration and its command."""

import posixpath
from collections.abc import Iterable
from importlib.resources import files
from ipaddress import IPv4Address, IPv6Network

import numpy as np

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.host.interface import ANNOUNCE_METRIC, interface_name
from starveri.emulation.scheduling.session import LiveLeg
from starveri.scenario.model import Routing
from starveri.scenario.software import render
from starveri_agent.protocol.addresses import node_prefix

_BIRD = "bird", "-f", "-c", "{{ config }}", "-s", "{{ folder }}/bird.ctl"
_COST_PER_MS, _MOST_COST = 100, 65_535
_SATELLITES_PER_HELLO_S = 200
# Each new cost is flooded to all, so a cost may be a little stale. The path that daemons take is
# then longer than the shortest by at most twice that share, which has to stay within the margin.
_MOST_STALE_SHARE, _LEAST_CHANGE_MS = 0.02, 0.02
_LONG_LEG_MS = 250


class Configs:
    def __init__(self, routing: Routing, first: Snapshot, margin_ms: float) -> None:
        count = len(first.position_km)
        self.hello_s = -(-count // _SATELLITES_PER_HELLO_S)
        self._command, self._template = routing.command or _BIRD, routing.template
        if not routing.command and not routing.template:
            self._template = files(__package__).joinpath("bird.conf.jinja").read_text()
        self._stale_share = min(_MOST_STALE_SHARE, margin_ms / (2 * _LONG_LEG_MS))
        self._ends, self._delay_ms = first.layout.link_ends, first.link_delay_ms.copy()
        self._links: list[dict[int, int]] = [{} for _ in range(count)]  # by neighbour
        for link, (a, b) in enumerate(self._ends.tolist()):
            self._links[a][b] = self._links[b][a] = link

    def follow(self, snapshot: Snapshot, thin_legs: Iterable[LiveLeg] = ()) -> set[int]:
        """Returns the satellites that have a new cost. It may use up half of a thin threshold."""
        shares = (
            leg.threshold_ms / (4 * leg.delay_ms)
            for leg in thin_legs
            if leg.threshold_ms is not None and leg.delay_ms
        )
        stale_share = min([self._stale_share, *shares])
        allowed_ms = np.maximum(stale_share * self._delay_ms, _LEAST_CHANGE_MS)
        is_stale = abs(snapshot.link_delay_ms - self._delay_ms) > allowed_ms
        self._delay_ms[is_stale] = snapshot.link_delay_ms[is_stale]
        return set(self._ends[is_stale].ravel().tolist()) if self._template else set()

    def text(self, satellite: int, path: str) -> str:
        return render(self._template or "", self._values(satellite, path))

    def command(self, satellite: int, path: str) -> list[str]:
        return [render(word, self._values(satellite, path)) for word in self._command]

    def _values(self, satellite: int, path: str) -> dict[str, object]:
        delays_ms = {other: self._delay_ms.item(i) for other, i in self._links[satellite].items()}
        return {
            "satellite": satellite,
            "router_id": str(IPv4Address(satellite + 1)),
            "prefix": str(IPv6Network((node_prefix(satellite).ljust(16, b"\0"), 32))),
            "links": [
                {
                    "interface": interface_name(other),
                    "neighbour": other,
                    "cost": min(max(round(delay_ms * _COST_PER_MS), 1), _MOST_COST),
                    "delay_ms": delay_ms,
                }
                for other, delay_ms in delays_ms.items()
            ],
            "hello_s": self.hello_s,
            "announce_metric": ANNOUNCE_METRIC,
            "config": path,
            "folder": posixpath.dirname(path),
        }
