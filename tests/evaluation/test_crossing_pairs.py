"""The crossing workload's rule, by spherical trigonometry of the test's own."""

from math import asin, atan2, cos, degrees, radians, sin

import shapely

from starveri.evaluation.crossing_pairs import crossing_flows
from starveri.planning.geography import great_circle_km
from starveri.scenario.areas.risk_areas import country_area


def along(flow, km):
    """The point at that distance on the initial bearing."""
    a, b, apart = map(
        radians, (flow.src.lat_deg, flow.dst.lat_deg, flow.dst.lon_deg - flow.src.lon_deg)
    )
    bearing, arc = (
        atan2(sin(apart) * cos(b), cos(a) * sin(b) - sin(a) * cos(b) * cos(apart)),
        km / 6371,
    )
    lat = asin(sin(a) * cos(arc) + cos(a) * sin(arc) * cos(bearing))
    east = atan2(sin(bearing) * sin(arc) * cos(a), cos(arc) - sin(a) * sin(lat))
    return (flow.src.lon_deg + degrees(east) + 180) % 360 - 180, degrees(lat)


def test_each_of_197_pairs_lies_across_the_area_and_away_from_it():
    egypt = country_area("Egypt").shape
    flows, near_egypt = crossing_flows(egypt), egypt.buffer(0.2)
    assert len({frozenset((flow.src, flow.dst)) for flow in flows}) == 197
    for flow in flows:
        whole_km = int(great_circle_km(flow.src, flow.dst))
        inside = [
            km for km in range(0, whole_km, 25) if shapely.contains_xy(near_egypt, *along(flow, km))
        ]
        assert inside and min(inside) > 950 and max(inside) < whole_km - 950
