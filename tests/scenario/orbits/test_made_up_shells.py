"""Catalogues that are kept less neatly than Starlink's, and whose true planes are known."""

import numpy as np
import pytest

from starveri.errors import InputError
from tests.scenario.orbits.catalogues import as_json, read, record

# Planes, slots, inclination and altitude; then what differs from a neat shell.
KINDS = {
    "steps of 1 km": ((12, 30, 87.9, 1180), {"arc_deg": 180, "step_km": 1}),
    "steps of 4 km": ((12, 40, 87.9, 1180), {"arc_deg": 180, "step_km": 4}),
    "steps of 10 km": ((8, 20, 55, 900), {"step_km": 10}),
    "steps of 20 km": ((6, 12, 70, 1100), {"step_km": 20}),
    "steps that repeat": ((24, 15, 53, 600), {"step_km": 8, "levels": 4}),
    "two heights": ((18, 20, 53, 600), {"step_km": 5, "levels": 2}),
    "sparse planes": ((8, 3, 52, 1414), {"node_deg": 2.5}),
    "drifting planes": ((6, 11, 86.4, 780), {"arc_deg": 180, "node_deg": 1.5}),
    "crowded drifting planes": ((24, 25, 53, 550), {"node_deg": 1}),
    "sparse drifting steps": ((8, 5, 45, 800), {"node_deg": 2, "step_km": 7}),
    "close planes": ((400, 3, 53, 550), {"node_deg": 0.02}),
    "loose heights": ((10, 10, 72, 700), {"height_km": 4}),
    "loose inclinations": ((6, 6, 55, 20180), {"node_deg": 2, "tilt_deg": 0.8}),
    "one plane": ((1, 30, 98, 700), {"node_deg": 0.7}),
}


def made_up(shape, seed, **differences):
    planes, slots, inclination_deg, altitude_km = shape
    neat = {"arc_deg": 360, "step_km": 0, "levels": planes}
    how = neat | {"node_deg": 0.08, "height_km": 0.03, "tilt_deg": 0.003} | differences
    random = np.random.default_rng(seed)
    steps, first_deg = random.permutation(planes) % how["levels"], random.uniform(0, 360)
    return [
        record(
            f"{plane}/{slot}",
            inclination_deg + random.normal(0, how["tilt_deg"]),
            altitude_km + how["step_km"] * steps[plane] + random.normal(0, how["height_km"]),
            first_deg + how["arc_deg"] * plane / planes + random.normal(0, how["node_deg"]),
            360 * slot / slots + random.normal(0, 0.2),
            age_days=random.uniform(0, 0.2),
        )
        for plane in range(planes)
        for slot in range(slots)
    ]


def on_the_move(shape, count, seed):
    """Climbing from far below, or retired above."""
    random, (*_, inclination_deg, altitude_km) = np.random.default_rng(seed), shape
    away_km = (random.uniform(*random.choice([(-250, -60), (200, 500)])) for _ in range(count))
    return [
        record("moving/0", inclination_deg, altitude_km + km, *random.uniform(0, 360, 2))
        for km in away_km
    ]


def true_planes(found):
    return [{orbit.name.split("/")[0] for orbit in plane} for plane in found.orbits_by_plane]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_true_planes_are_found_without_the_satellites_on_the_move(tmp_path, kind, seed):
    shape, differences = KINDS[kind]
    records = made_up(shape, seed, **differences)
    moving = on_the_move(shape, len(records) // 10, seed)
    found, _ = read(tmp_path / "f", as_json(records + moving))
    assert sorted(map(sorted, true_planes(found))) == sorted([str(n)] for n in range(shape[0]))
    assert found.size >= 0.95 * len(records)


def test_a_satellite_that_passes_through_another_planes_height_is_left_out(tmp_path):
    records = [
        record(f"{plane}/{slot}", 87.9, 1176 + 4 * plane, 15 * plane, 12 * slot)
        for plane in range(12)
        for slot in range(30)
    ]
    passing = [record("moving/0", 87.9, 1176 + 4 * n, 15 * (n + 3), 5) for n in range(8)]
    found, (note,) = read(tmp_path / "f", as_json(records + passing))
    assert found.size == 360 and "8 leaving or joining their plane" in note


@pytest.mark.parametrize(("apart_km", "turn_deg"), [(4.5, 0), (10, 0), (20, 15), (10, 15)])
def test_two_whole_shells_at_one_inclination_stay_two(tmp_path, apart_km, turn_deg):
    records = [
        record(f"{plane}/{slot}", 53, 550 + apart_km * n, 30 * plane + turn_deg * n, 18 * slot)
        for n in range(2)
        for plane in range(12)
        for slot in range(20)
    ]
    with pytest.raises(InputError, match="2 shells are in this file"):
        read(tmp_path / "f", as_json(records))
    assert read(tmp_path / "f", None, 53, 550)[0].size == 240


def test_parked_batches_are_no_steps_of_the_shell_above_them(tmp_path):
    shell = made_up((12, 20, 53, 550), 0)
    node_deg = shell[0]["RA_OF_ASC_NODE"] + 15
    parked = [
        record("moving/0", 53, 550 - 20 * n, node_deg + 30 * n, 18 * slot)
        for n in (1, 2, 3)
        for slot in range(20)
    ]
    assert read(tmp_path / "f", as_json(shell + parked), 53, 550)[0].size == 240
