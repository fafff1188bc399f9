"""The workloads' rules, by spherical trigonometry of the test's own."""

from math import asin, atan2, cos, degrees, radians, sin

import shapely

from starveri.evaluation.workloads import crossing_flows, neighbour_flows
from starveri.planning.geography import great_circle_km
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.model import Place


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


def test_ten_neighbours_lie_just_outside_the_area_and_their_partners_far_from_it():
    egypt = country_area("Egypt").shape
    flows = neighbour_flows(egypt)
    neighbours, partners = {flow.src for flow in flows}, {flow.dst for flow in flows}
    assert (len(neighbours), len(partners), len(set(flows))) == (10, 20, 200)

    def away_km(place):
        border = shapely.get_coordinates(shapely.segmentize(egypt.boundary, 0.2))
        return min(great_circle_km(place, Place("", lat, lon)) for lon, lat in border)

    assert not any(shapely.contains_xy(egypt, p.lon_deg, p.lat_deg) for p in neighbours)
    assert max(map(away_km, neighbours)) < 1000 <= min(map(away_km, partners))
    assert "Jeddah" in {place.name for place in neighbours}
