"""Stations that forward packets, as routers with a link to each satellite in their view."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import add

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import Floats
from starveri.constellation.ground.access import Visibility, positions_and_verticals
from starveri.constellation.links import SHORTEST_LINK_KM
from starveri.constellation.motion import Motion
from starveri.constellation.snapshot import LIGHT_KM_PER_MS, Snapshot
from starveri.scenario.model import Outage, Scenario


class RelayStations:
    def __init__(
        self, scenario: Scenario, areas: Sequence[Callable[[Floats], NDArray[np.intp]]]
    ) -> None:
        """Each area tells which of some verticals lie in it."""
        self._first = scenario.satellite_count
        self._visibility = Visibility(scenario.relay_stations, scenario.ground)
        self._position_km, verticals = positions_and_verticals(scenario.relay_stations)
        self._risk_by_area = [tuple((self._first + inside(verticals)).tolist()) for inside in areas]

    def added_to(
        self, snapshot: Snapshot, motion: Motion, travel_km: float, outage: Outage
    ) -> Snapshot:
        """A snapshot of the satellites, with the stations and their links within its horizon."""
        seen = self._visibility.sightings(motion, travel_km)
        ends = np.column_stack([seen.satellites, self._first + seen.rows])[seen.possible]
        range_km, is_up = seen.range_km[seen.possible], seen.in_view[seen.possible]
        if outage.satellites:
            is_up &= ~np.isin(ends, list(outage.satellites)).any(axis=1)
        for link in outage.links:
            is_up &= (ends != sorted(link)).any(axis=1)
        least_ms = np.maximum(range_km - travel_km, SHORTEST_LINK_KM) / LIGHT_KM_PER_MS
        drift_fraction = travel_km / float(range_km.min(initial=np.inf))
        layout = snapshot.layout
        return replace(
            snapshot,
            layout=replace(layout, link_ends=np.concatenate([layout.link_ends, ends])),
            position_km=np.concatenate([snapshot.position_km, self._position_km.T]),
            northbound=np.pad(snapshot.northbound, (0, len(layout.stations))),
            link_delay_ms=np.concatenate([snapshot.link_delay_ms, range_km / LIGHT_KM_PER_MS]),
            link_up=np.concatenate([snapshot.link_up, is_up]),
            link_possible=np.concatenate([snapshot.link_possible, np.ones_like(is_up)]),
            link_drift_fraction=max(snapshot.link_drift_fraction, drift_fraction),
            link_least_delay_ms=np.concatenate([snapshot.link_least_delay_ms, least_ms]),
            risk_by_area=tuple(map(add, snapshot.risk_by_area, self._risk_by_area)),
        )
