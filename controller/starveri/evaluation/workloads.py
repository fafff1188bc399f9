"""Pairs on opposite sides of the area, and pairs with an end beside it. No rule sees an orbit."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
import shapely

from starveri.constellation.earth import Floats, lat_lon_deg, vertical_at
from starveri.planning.geography import great_circle_km, great_circles_km, spread_cities, verticals
from starveri.scenario.atlas.cities import cities
from starveri.scenario.model import Flow, Place

PAIRS = 197
_CITIES, _LEAST_AWAY_KM, _POINTS = 165, 1000, 400
CROSSING_RULE = (
    f"Of the {_CITIES} largest cities within 50 degrees of the equator and 500 km apart, those"
    f" at least {_LEAST_AWAY_KM:,} km from the area are paired if their great circle passes over"
    f" it. The {PAIRS} pairs whose smaller city is largest are kept."
)
_NEIGHBOURS, _PARTNERS, _NEIGHBOURS_APART_KM = 10, 20, 200
NEIGHBOUR_RULE = (
    f"The neighbours are the {_NEIGHBOURS} largest cities outside the area, less than"
    f" {_LEAST_AWAY_KM:,} km from it and {_NEIGHBOURS_APART_KM} km apart. Each is paired with the"
    f" {_PARTNERS} largest cities that are further from the area, within 50 degrees of the equator"
    " and 500 km apart."
)


@lru_cache(maxsize=4)
def neighbour_flows(area: shapely.Geometry) -> tuple[Flow, ...]:
    places = [Place(city.name, city.lat_deg, city.lon_deg) for city in cities()]  # largest first
    outside = [p for p in places if not shapely.intersects_xy(area, p.lon_deg, p.lat_deg)]
    near: list[Place] = []
    for place, away_km in zip(outside, _away_km(outside, area), strict=True):
        is_wanted = away_km < _LEAST_AWAY_KM and len(near) < _NEIGHBOURS
        if is_wanted and all(great_circle_km(place, o) > _NEIGHBOURS_APART_KM for o in near):
            near.append(place)
    return tuple(Flow(place, partner) for place in near for partner in _far(area)[:_PARTNERS])


def _away_km(places: Sequence[Place], area: shapely.Geometry) -> Floats:
    """From the area's border."""
    lon_deg, lat_deg = shapely.get_coordinates(shapely.segmentize(area.boundary, 0.1)).T
    km: Floats = great_circles_km(verticals(places), vertical_at(lat_deg, lon_deg)).min(axis=1)
    return km


@lru_cache(maxsize=4)
def _far(area: shapely.Geometry) -> list[Place]:
    """The largest first."""
    spread = spread_cities(_CITIES)
    return [c for c, km in zip(spread, _away_km(spread, area), strict=True) if km >= _LEAST_AWAY_KM]


@lru_cache(maxsize=4)
def crossing_flows(area: shapely.Geometry) -> tuple[Flow, ...]:
    far = _far(area)

    def passes_over(flow: Flow) -> bool:
        ends, share = verticals([flow.src, flow.dst]), np.linspace(0, 1, _POINTS)
        chord = ends @ np.array([share, 1 - share])
        lat_deg, lon_deg = lat_lon_deg(chord / np.linalg.norm(chord, axis=0))
        return bool(shapely.intersects_xy(area, lon_deg, lat_deg).any())

    pairs = (Flow(larger, city) for rank, city in enumerate(far) for larger in far[:rank])
    return tuple(islice(filter(passes_over, pairs), PAIRS))
