"""Prints topologies/paper-pairs.csv: 197 pairs in the regions that the StarVeri paper names.

The paper does not list its pairs, so these follow a rule:

1. Take cities within 50 degrees of the equator, which Starlink (53) and Kuiper (51.9) both cover.
2. From the largest down, skipping any within 500 km of one already taken, take 20 in the
   Americas and 6 in South Asia.
3. Rank pairs by the product of their populations. Keep the first 120 within the Americas and the
   first 77 from the Americas to South Asia.
"""

import csv
import math
import sys
from collections.abc import Iterable
from itertools import combinations, product

from starveri.scenario.atlas.cities import City, cities

AMERICAS = {"NA", "SA"}
SOUTH_ASIA = {"AF", "BD", "BT", "IN", "LK", "MV", "NP", "PK"}
MEAN_EARTH_RADIUS_KM = 6371


def distance_km(a: City, b: City) -> float:
    lat_a, lat_b, apart = map(math.radians, (a.lat_deg, b.lat_deg, a.lon_deg - b.lon_deg))
    cosine = math.sin(lat_a) * math.sin(lat_b) + math.cos(lat_a) * math.cos(lat_b) * math.cos(apart)
    return MEAN_EARTH_RADIUS_KM * math.acos(min(cosine, 1))


def largest_apart(region: Iterable[City], count: int) -> list[City]:
    taken: list[City] = []
    for city in region:
        if abs(city.lat_deg) <= 50 and all(distance_km(city, other) > 500 for other in taken):
            taken.append(city)
            if len(taken) == count:
                break
    return taken


def busiest(pairs: Iterable[tuple[City, City]], count: int) -> list[tuple[City, City]]:
    return sorted(pairs, key=lambda pair: -pair[0].population * pair[1].population)[:count]


def main() -> None:
    american = largest_apart((city for city in cities() if city.continent in AMERICAS), 20)
    asian = largest_apart((city for city in cities() if city.country_code in SOUTH_ASIA), 6)
    sys.stdout.reconfigure(encoding="utf-8")
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(("src", "src_lat", "src_lon", "dst", "dst_lat", "dst_lon"))
    for a, b in busiest(combinations(american, 2), 120) + busiest(product(american, asian), 77):
        table.writerow((a.name, a.lat_deg, a.lon_deg, b.name, b.lat_deg, b.lon_deg))


if __name__ == "__main__":
    main()
