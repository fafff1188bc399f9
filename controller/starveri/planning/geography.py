"""Great circles, and the cities that stand in for lists that the paper does not give."""

from collections.abc import Sequence

import numpy as np

from starveri.constellation.earth import MEAN_RADIUS_KM, Floats, vertical_at
from starveri.scenario.atlas.cities import cities
from starveri.scenario.model import Place

CITY_RULE = (
    "the most populous cities within 50 degrees of the equator,"
    " skipping any within 500 km of a larger one"
)
_MOST_LATITUDE_DEG = 50
_LEAST_APART_KM = 500


def verticals(places: Sequence[Place]) -> Floats:
    return vertical_at(np.array([p.lat_deg for p in places]), np.array([p.lon_deg for p in places]))


def great_circles_km(a: Floats, b: Floats) -> Floats:
    """From each vertical of `a`, a row, to each of `b`, a column."""
    distance_km: Floats = MEAN_RADIUS_KM * np.arccos(np.clip(a.T @ b, -1.0, 1.0))
    return distance_km


def great_circle_km(a: Place, b: Place) -> float:
    return float(great_circles_km(verticals([a]), verticals([b]))[0, 0])


def spread_cities(count: int) -> tuple[Place, ...]:
    """The first `count` by CITY_RULE."""
    taken: list[Place] = []
    for city in cities():
        if abs(city.lat_deg) > _MOST_LATITUDE_DEG:
            continue
        place = Place(city.name, city.lat_deg, city.lon_deg)
        if (great_circles_km(verticals(taken), verticals([place])) > _LEAST_APART_KM).all():
            taken.append(place)
            if len(taken) == count:
                break
    return tuple(taken)
