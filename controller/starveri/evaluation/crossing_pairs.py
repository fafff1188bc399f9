"""The second workload, whose pairs lie on opposite sides of the area. The rule sees no orbit."""

from functools import lru_cache
from itertools import islice

import numpy as np
import shapely

from starveri.constellation.earth import lat_lon_deg, vertical_at
from starveri.planning.geography import great_circles_km, spread_cities, verticals
from starveri.scenario.model import Flow

PAIRS = 197
_CITIES, _LEAST_AWAY_KM, _POINTS = 165, 1000, 400
CROSSING_RULE = (
    f"Of the {_CITIES} largest cities within 50 degrees of the equator and 500 km apart, those"
    f" at least {_LEAST_AWAY_KM:,} km from the area are paired if their great circle passes over"
    f" it. The {PAIRS} pairs whose smaller city is largest are kept."
)


@lru_cache(maxsize=4)
def crossing_flows(area: shapely.Geometry) -> tuple[Flow, ...]:
    lon_deg, lat_deg = shapely.get_coordinates(shapely.segmentize(area.boundary, 0.1)).T
    cities = spread_cities(_CITIES)  # the largest first
    away_km = great_circles_km(verticals(cities), vertical_at(lat_deg, lon_deg)).min(axis=1)
    far = [city for city, km in zip(cities, away_km, strict=True) if km >= _LEAST_AWAY_KM]

    def passes_over(flow: Flow) -> bool:
        ends, share = verticals([flow.src, flow.dst]), np.linspace(0, 1, _POINTS)
        chord = ends @ np.array([share, 1 - share])
        lat_deg, lon_deg = lat_lon_deg(chord / np.linalg.norm(chord, axis=0))
        return bool(shapely.intersects_xy(area, lon_deg, lat_deg).any())

    pairs = (Flow(larger, city) for rank, city in enumerate(far) for larger in far[:rank])
    return tuple(islice(filter(passes_over, pairs), PAIRS))
