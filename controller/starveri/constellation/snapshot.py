"""The network at one instant."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import lat_lon_deg, vertical_and_altitude_km
from starveri.scenario.model import Place

if TYPE_CHECKING:
    import networkx

LIGHT_KM_PER_MS = 299.792458  # exact, by the definition of the metre
NO_SHELL = -1  # the shell of a relay station


@dataclass(frozen=True, eq=False)
class Layout:
    """The routers and their links. Arrays are indexed by a router's id or by link.

    Only relay stations' links ever change. They come last, and only in a snapshot's layout.
    """

    shell: NDArray[np.intp]
    plane: NDArray[np.intp]
    slot: NDArray[np.intp]
    link_ends: NDArray[np.intp]  # (links, 2): every link that can exist, once, the lower id first
    stations: tuple[Place, ...] = ()  # those that relay, whose ids follow the satellites'

    @property
    def satellite_count(self) -> int:
        return len(self.shell) - len(self.stations)

    @cached_property
    def fixed_link_count(self) -> int:
        """Of the links between satellites, which keep their places in `link_ends`."""
        return int(np.count_nonzero(self.link_ends[:, 1] < self.satellite_count))


@dataclass(frozen=True, eq=False)
class GroundLinkTable:
    """Every ground link that a detour may take within the horizon.

    Places are numbered after the routers, in the order of `Access.rows`; then come the
    scenario's other places. Two satellites as ends are a bounce somewhere between them.
    """

    place_count: int
    ends: NDArray[np.intp]  # (links, 2): a satellite, then a higher number
    least_delay_ms: NDArray[np.float64]


class Hold(NamedTuple):
    """The satellite that a place has by the scenario's access rule."""

    satellite: int | None
    is_changing: bool  # the outage of a handover covers this whole step
    outage_s: float = 0.0  # what is left of that outage, also if it ends within the step


@dataclass(frozen=True, eq=False)
class Access:
    """The working satellites in view of each place, nearest first.

    Those of the place in row `r` lie at `starts[r]:starts[r + 1]` of the two arrays.
    """

    rows: Mapping[Place, int]
    starts: NDArray[np.intp]
    satellites: NDArray[np.intp]
    delay_ms: NDArray[np.float64]
    # Also with failed satellites, and those about to rise or set. None is just the links above.
    possible: GroundLinkTable | None = None
    # Only where the past matters: with a rule that keeps a satellite, or an outage at handovers.
    hold: Callable[[Place], Hold] | None = None

    def outage_s(self, place: Place) -> float:
        """From the snapshot's time on, how much longer a handover leaves a place without a link."""
        return self.hold(place).outage_s if self.hold else 0.0

    def links_in_view(self, router_count: int) -> GroundLinkTable:
        places = router_count + np.arange(len(self.rows)).repeat(np.diff(self.starts))
        ends = np.column_stack([self.satellites, places])
        return GroundLinkTable(len(self.rows), ends, self.delay_ms)

    def in_view(self, place: Place) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The satellites that a place sees and the delay to each."""
        row = self.rows[place]
        span = slice(self.starts[row], self.starts[row + 1])
        return self.satellites[span], self.delay_ms[span]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One step. Its horizon ends when the last packet sent in it can no longer be in flight."""

    time_s: float
    layout: Layout
    position_km: NDArray[np.float64]  # (routers, 3), fixed to the Earth
    northbound: NDArray[np.bool_]
    link_delay_ms: NDArray[np.float64]  # of every link in the layout, up or not
    link_up: NDArray[np.bool_]  # paths may use these
    # A detour may use these: also failed links, which can recover under a packet in flight, and
    # links that were in sight a step ago or come into sight within the horizon.
    link_possible: NDArray[np.bool_]
    # Within the horizon no possible link's delay changes by more than this share of itself,
    link_drift_fraction: float
    # and no ground link's by more than this.
    access_drift_ms: float
    risk_by_area: tuple[tuple[int, ...], ...]  # at any moment of the horizon, or lingering
    access: Access
    # Each link's least delay within the horizon. Where planes cross, one short link makes the
    # share above large, even past 1, while this stays tight.
    link_least_delay_ms: NDArray[np.float64]

    @property
    def risk_satellites(self) -> tuple[int, ...]:
        """With the relay stations that lie in an area."""
        return tuple(sorted({satellite for area in self.risk_by_area for satellite in area}))

    @property
    def lat_deg(self) -> NDArray[np.float64]:
        """Geodetic, on the WGS 84 ellipsoid, as are the longitude and the altitude."""
        return self._geodetic[0]

    @property
    def lon_deg(self) -> NDArray[np.float64]:
        return self._geodetic[1]

    @property
    def altitude_km(self) -> NDArray[np.float64]:
        return self._geodetic[2]

    def position(self, router: int) -> tuple[float, float, float]:
        """Latitude and longitude in degrees, and altitude in kilometres."""
        lat_deg, lon_deg, altitude_km = (column.item(router) for column in self._geodetic)
        return lat_deg, lon_deg, altitude_km

    @cached_property
    def _geodetic(self) -> tuple[NDArray[np.float64], ...]:
        verticals, altitude_km = vertical_and_altitude_km(self.position_km.T)
        return (*lat_lon_deg(verticals), altitude_km)

    def graph(self) -> networkx.Graph:
        """A new graph of the routers, by id, and the links that are up, with `delay_ms`.

        Places are left out, since a shortest path must not pass through them.
        """
        import networkx

        graph = networkx.Graph(time_s=self.time_s)
        at_risk = set(self.risk_satellites)
        for satellite, facts in enumerate(self.satellite_rows()):
            graph.add_node(satellite, at_risk=satellite in at_risk, **facts)
        for router, station in enumerate(self.layout.stations, self.layout.satellite_count):
            where = {"lat_deg": station.lat_deg, "lon_deg": station.lon_deg}
            graph.add_node(router, at_risk=router in at_risk, name=station.name, **where)
        graph.add_weighted_edges_from(self.link_rows(), weight="delay_ms")
        return graph

    def satellite_rows(self, altitude_key: str = "altitude_km") -> list[dict[str, float]]:
        """Where each satellite is, in its shell and over the Earth, as plain numbers."""
        keys = "shell", "plane", "slot", "lat_deg", "lon_deg", altitude_key
        columns = self.layout.shell, self.layout.plane, self.layout.slot, *self._geodetic
        count = self.layout.satellite_count
        rows = zip(*(column[:count].tolist() for column in columns), strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows]

    def link_rows(self) -> list[tuple[int, int, float]]:
        """The two ends and the delay of each link that is up."""
        a, b = self.layout.link_ends[self.link_up].T.tolist()
        return list(zip(a, b, self.link_delay_ms[self.link_up].tolist(), strict=True))

    def station_delays_ms(self) -> dict[tuple[int, int], float]:
        """Of each link of a relay station that is up, by its satellite and its station."""
        first = self.layout.fixed_link_count
        links = first + np.flatnonzero(self.link_up[first:])
        ends = zip(*self.layout.link_ends[links].T.tolist(), strict=True)
        return dict(zip(ends, self.link_delay_ms[links].tolist(), strict=True))
