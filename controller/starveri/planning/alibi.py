"""Alibi Routing (Levin and others, SIGCOMM 2015), with ground stations as its relays.

A pair keeps one relay for good. Its packets go to the relay and on to the destination, each leg by
the shortest path. A leg has an alibi when its round trip is too short to have visited the area.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from starveri.constellation.earth import MEAN_RADIUS_KM, Floats, vertical_at
from starveri.constellation.snapshot import LIGHT_KM_PER_MS, Snapshot
from starveri.errors import InputError
from starveri.planning import choice
from starveri.planning.geography import great_circles_km, verticals
from starveri.planning.paths.graph import Mask, grow_trees
from starveri.planning.plan import OK, GroundLink, Plan, Segment
from starveri.planning.step import Step
from starveri.scenario.model import Circle, Flow, Place, Scenario

FIBRE_SHARE_OF_C = 2 / 3  # the original's top speed, which a laser in space exceeds
_BORDER_SPACING_DEG = 0.03
_SAME_SITE_KM = 25.0  # a station this near to an end is that end, and no relay


class ForbiddenArea:
    """An area's polygons, in (lon, lat) degrees."""

    def __init__(self, shape: shapely.Geometry) -> None:
        self._shape = shape
        border = shapely.segmentize(shape.boundary, _BORDER_SPACING_DEG)
        lon_deg, lat_deg = shapely.get_coordinates(border).T
        self._border = vertical_at(lat_deg, lon_deg)

    def through_km(self, end: Place, others: Sequence[Place]) -> Floats:
        """The shortest path from `end` to each place that touches the area; up to 3.4 km less.

        Erring low keeps a great circle that crosses the area out of the target region at f = 0.
        """
        here, there = verticals([end]), verticals(others)
        by_border_km = great_circles_km(here, self._border) + great_circles_km(there, self._border)
        least_km = by_border_km.min(axis=1) - math.radians(_BORDER_SPACING_DEG) * MEAN_RADIUS_KM
        direct_km: Floats = great_circles_km(here, there)[0]
        if shapely.intersects_xy(self._shape, end.lon_deg, end.lat_deg):
            return direct_km
        through_km: Floats = np.maximum(least_km, direct_km)
        return through_km


@dataclass(frozen=True)
class Alibi:
    relay: Place
    through_km: tuple[float, float]  # through the area: source to relay, and destination to relay


class RelayFinder:
    def __init__(self, area: ForbiddenArea, stations: Sequence[Place]) -> None:
        self._area, self._stations = area, stations
        self._known: dict[Place, tuple[Floats, Floats]] = {}

    def in_target_region(self, flow: Flow, f: float) -> Mask:
        """For each station: (1 + f) times each leg is shorter than that leg through the area."""
        (src_km, src_through_km), (dst_km, dst_through_km) = map(self._from, (flow.src, flow.dst))
        return ((1 + f) * src_km < src_through_km) & ((1 + f) * dst_km < dst_through_km)

    def choose(self, flow: Flow, f: float) -> Alibi | None:
        """The station of the target region that lengthens the great circle least."""
        (src_km, src_through_km), (dst_km, dst_through_km) = map(self._from, (flow.src, flow.dst))
        usable = self.in_target_region(flow, f) & (np.minimum(src_km, dst_km) > _SAME_SITE_KM)
        if not usable.any():
            return None
        best = int(np.where(usable, src_km + dst_km, np.inf).argmin())
        return Alibi(self._stations[best], (src_through_km.item(best), dst_through_km.item(best)))

    def _from(self, end: Place) -> tuple[Floats, Floats]:
        if end not in self._known:
            direct_km = great_circles_km(verticals([end]), verticals(self._stations))[0]
            self._known[end] = direct_km, self._area.through_km(end, self._stations)
        return self._known[end]


def has_alibi(rtt_ms: Floats, through_km: Floats, f: float, share_of_c: float) -> Mask:
    """The round-trip test of one leg, for signals no faster than that share of light's speed."""
    return (1 + f) * rtt_ms < 2 * through_km / (share_of_c * LIGHT_KM_PER_MS)


class AlibiPlanner:
    """For a live network, at f = 0 and the original's speed. It chooses among the relay stations.

    A threshold is what the leg's limit leaves beyond its delay, and is negative if it leaves none.
    """

    def __init__(self, scenario: Scenario) -> None:
        shapes = [area.shape for area in scenario.risk_areas]
        if not (scenario.relay_stations and shapes) or any(isinstance(s, Circle) for s in shapes):
            raise InputError(
                "alibi needs relay_stations to choose its relays from, and risk areas that are"
                " countries or polygons."
            )
        self._scenario = scenario
        area = ForbiddenArea(shapely.union_all(shapes))
        self._finder = RelayFinder(area, scenario.relay_stations)

    def plans(self, snapshot: Snapshot, flows: Sequence[Flow]) -> list[Plan]:
        step = Step(snapshot, self._scenario)
        return [self._plan(step, flow) for flow in flows]

    def _plan(self, step: Step, flow: Flow) -> Plan:
        if (alibi := self._finder.choose(flow, 0.0)) is None:
            return Plan(flow, choice.NO_ROUTE, "No relay station lies in Alibi's target region.")
        first_station, arcs = self._scenario.satellite_count, step.risk.arcs
        relay = first_station + self._scenario.relay_stations.index(alibi.relay)
        is_of_other = (arcs.tail >= first_station) & (arcs.tail != relay)
        (tree,) = grow_trees(
            arcs.matrix(np.where(is_of_other, np.inf, step.risk.up_delay_ms)), [relay]
        )
        segments, links = [], []
        for place, through_km, way in zip(
            (flow.src, flow.dst), alibi.through_km, (1, -1), strict=True
        ):
            ways = ((tree.delay_ms.item(s) + ms, s, ms) for s, ms in step.uplinks(place).items())
            leg_ms, satellite, ground_ms = min(ways, default=(math.inf, 0, 0.0))
            if leg_ms == math.inf:
                return Plan(flow, choice.NO_ROUTE, f"No links join {place.name} to its relay.")
            limit_ms = through_km / (FIBRE_SHARE_OF_C * LIGHT_KM_PER_MS)
            path = tuple(tree.path_to_root(satellite)[::way])
            segments.append(Segment(path, leg_ms - ground_ms, limit_ms - leg_ms))
            links.append(GroundLink(ground_ms, None, timed=False))
        shortest = step.access(flow).shortest
        shortest_ms, outages_s = shortest and shortest.delay_ms, step.outages_s(flow)
        return Plan(
            flow, OK, None, tuple(segments), links[0], links[1], shortest_ms, outages_s=outages_s
        )
