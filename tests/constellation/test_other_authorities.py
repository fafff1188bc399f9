"""Checks against other projects' work that need no file from outside the environment."""

import math
import re
from datetime import timedelta
from importlib.resources import files
from itertools import product

import ephem
import networkx as nx
import numpy as np
import pytest

from starveri import load_scenario
from starveri.constellation.constellation import Constellation
from starveri.planning.planner import plan_flows
from tests.constellation.builders import constellation
from tests.scenario.orbits.catalogues import EPOCH, as_tle, read, record

MANILA, DALIAN = (14.6042, 120.9822), (38.913811, 121.602322)
SCENARIO = f"""
shells = [{{ catalogue = "tles.txt" }}]
ground = {{ max_range_km = 1260, access = "best" }}
flows = [{{ src = "{MANILA[0]},{MANILA[1]}", dst = "{DALIAN[0]},{DALIAN[1]}" }}]
"""


def hypatias_delay_ms(bodies, moment):
    """Its method: PyEphem's ranges, the +Grid, and the shortest path."""
    graph, observer, positions_m = nx.Graph(), ephem.Observer(), []
    observer.date = observer.epoch = moment.replace(tzinfo=None)
    for place in (MANILA, DALIAN):
        observer.lat, observer.lon = map(math.radians, place)
        for n, body in enumerate(bodies):
            body.compute(observer)
            if body.range <= 1_260_000:
                graph.add_edge(place, divmod(n, 34), weight=body.range)
    for body in bodies:
        flat, up = math.cos(body.dec), math.sin(body.dec)
        positions_m.append(
            body.range * np.array([flat * math.cos(body.ra), flat * math.sin(body.ra), up])
        )
    for a, b in nx.grid_2d_graph(34, 34, periodic=True).edges:
        ends_m = (positions_m[34 * plane + slot] for plane, slot in (a, b))
        graph.add_edge(a, b, weight=math.dist(*ends_m))
    return nx.shortest_path_length(graph, MANILA, DALIAN, "weight") / 299_792.458


def test_delays_over_a_file_of_hypatias_form_are_those_of_its_method(tmp_path):
    text = as_tle(
        [
            record(f"{p}/{s}", 51.9, 630, 360 * p / 34, 360 * (s + p % 2 / 2) / 34)
            for p, s in product(range(34), repeat=2)
        ]
    )
    (tmp_path / "tles.txt").write_text("34 34\n" + text)
    (tmp_path / "kuiper.toml").write_text(SCENARIO)
    scenario, lines = load_scenario(tmp_path / "kuiper.toml"), text.splitlines()
    bodies = [ephem.readtle(*lines[at : at + 3]) for at in range(0, len(lines), 3)]
    for time_s in range(0, 200, 20):
        snapshot = Constellation(scenario).snapshot(time_s)
        expected_ms = hypatias_delay_ms(bodies, EPOCH + timedelta(seconds=time_s))
        (plan,) = plan_flows(snapshot, scenario.flows, scenario)
        assert plan.delay_ms == pytest.approx(expected_ms, abs=0.05)


@pytest.mark.parametrize("number", ["06251", "28057", "28129"])
def test_real_satellites_are_where_vallados_reference_run_has_them(tmp_path, number):
    """The sgp4 package ships both files. The Earth's turning changes no radius and no height."""
    elements, run = ((files("sgp4") / name).read_text() for name in ("SGP4-VER.TLE", "tcppver.out"))
    found, _ = read(tmp_path / "f", "\n".join(re.findall(rf"(?m)^[12] {number}.{{62}}", elements)))
    rows = re.search(rf"(?m)^ *{int(number)} xx\n((?: +-?\d+\.\d+ .*\n)+)", run)[1].splitlines()
    network = constellation(found, start=found.orbits[0].epoch)
    assert len(rows) > 10
    for minutes, *position_km in ([*map(float, row.split()[:4])] for row in rows):
        (ours_km,) = network.snapshot(60 * minutes).position_km
        assert math.hypot(*ours_km) == pytest.approx(math.hypot(*position_km), abs=0.01)
        assert ours_km[2] == pytest.approx(position_km[2], abs=0.01)
