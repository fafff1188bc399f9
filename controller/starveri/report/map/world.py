"""What a map shows that never changes: borders, risk areas and the constellation's layout."""

import base64
import json
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from starveri.constellation.earth import MEAN_RADIUS_KM, Floats
from starveri.constellation.snapshot import Layout
from starveri.scenario.atlas.countries import STEPS_PER_DEGREE, countries
from starveri.scenario.model import Circle, RiskArea, Scenario
from starveri.scenario.summary import relay_stations_json

Record = dict[str, Any]

_AREA_TOLERANCE_DEG = 0.005
_CIRCLE_POINTS = 361


def world_json(scenario: Scenario, layout: Layout, facts: Record) -> str:
    """`facts` say where the steps come from: `source`, and what `network_facts` has, if known."""
    areas = [
        {"name": area.name, "rings": [ring.round(3).ravel().tolist() for ring in area_rings(area)]}
        for area in scenario.risk_areas
    ]
    world = {
        **facts,
        "scenario": scenario.name,
        "start": scenario.start.isoformat(),
        "step_s": scenario.step_s,
        "areas": areas,
        "shell": packed(layout.shell[: layout.satellite_count], "<u4"),
        "plane": packed(layout.plane[: layout.satellite_count], "<u4"),
        "slot": packed(layout.slot[: layout.satellite_count], "<u4"),
        "relay_stations": relay_stations_json(scenario),
        "link_ends": packed(layout.link_ends, "<u4"),
        "border_steps_per_degree": STEPS_PER_DEGREE,
    }
    # The shipped borders are JSON already: polygons of rings, each point a step from the last.
    borders = ",".join(country.packed_rings for country in countries())
    return f'{compact_json(world)[:-1]},"borders":[{borders}]}}'


def compact_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def packed(values: NDArray[Any], dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def area_rings(area: RiskArea) -> list[Floats]:
    """Closed rings of (lon, lat), holes running the other way. A circle's may pass 180 degrees."""
    if isinstance(area.shape, Circle):
        return _circle_rings(area.shape)
    polygons = shapely.orient_polygons(area.shape.simplify(_AREA_TOLERANCE_DEG))
    return [np.array(ring.coords) for ring in shapely.get_rings(shapely.get_parts(polygons))]


def _circle_rings(circle: Circle) -> list[Floats]:
    # At a pole itself bearings mean nothing.
    centre = np.radians(np.clip(circle.lat_deg, -89.999, 89.999))
    radius = min(circle.radius_km / MEAN_RADIUS_KM, np.pi - 1e-4)
    bearing = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS)
    sin_lat = np.sin(centre) * np.cos(radius) + np.cos(centre) * np.sin(radius) * np.cos(bearing)
    east = np.arctan2(
        np.sin(bearing) * np.sin(radius) * np.cos(centre),
        np.cos(radius) - np.sin(centre) * sin_lat,
    )
    lon = circle.lon_deg + np.degrees(np.unwrap(east))
    ring = np.column_stack([lon, np.degrees(np.arcsin(sin_lat.clip(-1, 1)))])
    poles = [90 * side for side in (1, -1) if np.pi / 2 - side * centre < radius]
    if len(poles) == 1:  # the rim goes once around the world, so close it over the pole
        return [np.vstack([ring, [lon[-1], poles[0]], [lon[0], poles[0]], ring[0]])]
    if len(poles) == 2:  # the rim encloses the little that lies outside
        west, east = lon[0] - 180, lon[0] + 180
        everything = [[west, -90], [west, 90], [east, 90], [east, -90], [west, -90]]
        return [np.array(everything), ring]
    return [ring]
