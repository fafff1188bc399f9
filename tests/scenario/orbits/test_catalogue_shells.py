from collections import Counter
from datetime import timedelta

import networkx as nx
import numpy as np
import pytest

from starveri.errors import InputError
from tests.constellation.builders import constellation
from tests.scenario.orbits.catalogues import EPOCH, as_json, orbits_of, read, record, shell


@pytest.fixture
def load(tmp_path):
    return lambda records, *selection, **options: read(
        tmp_path / "orbits.json", as_json(records), *selection, **options
    )


def seats(found):
    return [tuple(map(int, orbit.name.split("/"))) for orbit in orbits_of(found)]


def planes_joined(found):
    planes = [plane for plane, _ in seats(found)]
    return Counter(tuple(sorted((planes[a], planes[b]))) for a, b in found.links)


def test_a_full_shell_becomes_a_grid_of_neighbours_though_its_epochs_differ(load):
    # The nodes turn by up to 9 degrees between these epochs, and the planes are 5 apart.
    found, notes = load(shell(72, 12, 53, 550))
    assert [len(plane) for plane in found.orbits_by_plane] == [12] * 72
    expected = {(p, p): 12 for p in range(72)} | {(p, p + 1): 12 for p in range(71)} | {(0, 71): 12}
    assert planes_joined(found) == expected
    assert len(notes) == 1 and "864 of the 864 objects, in 72 planes" in notes[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_shell_with_gaps_keeps_its_planes_and_its_order_and_stays_connected(load, seed):
    records = shell(24, 22, 53, 550, missing=0.2, seed=seed)
    found, _ = load(records)
    assert found.size == len(records)
    assert len(found.orbits_by_plane) == 24
    for plane in found.orbits_by_plane:
        planes, slots = np.array([orbit.name.split("/") for orbit in plane], dtype=int).T
        assert len(set(planes)) == 1
        assert (np.roll(slots, -1) < slots).sum() == 1
    network = constellation(found, start=EPOCH)
    for time_s in (0, 1400, 2900):
        snapshot = network.snapshot(time_s)
        degrees = [degree for _, degree in snapshot.graph().degree]
        assert nx.is_connected(snapshot.graph())
        assert max(degrees) == 4 and np.mean(degrees) > 3.6
        assert snapshot.link_drift_fraction < 0.006


@pytest.mark.parametrize("line_of_sight", [True, False])
@pytest.mark.parametrize(("planes", "inclination_deg"), [(6, 86.4), (3, 90), (8, 60)])
def test_no_link_crosses_the_seam_of_a_star(load, planes, inclination_deg, line_of_sight):
    records = shell(planes, 11, inclination_deg, 780, spread_deg=180)
    found, _ = load(records, line_of_sight=line_of_sight)
    assert [plane for plane, _ in seats(found)] == sorted(list(range(planes)) * 11)
    assert {b - a for a, b in planes_joined(found)} == {0, 1}


def test_what_does_not_belong_is_left_out_and_counted(load):
    records = [
        *shell(12, 20, 53, 550),
        *(record("ROCKET DEB", 53, 550, 30 * n, 9) for n in range(2)),
        *(record("climber", 53, 400 + 20 * n, 30, 9) for n in range(3)),
        *(record("polar", 97, 550 + 9 * n, 30, 9) for n in range(4)),
        record("stray", 53, 550, 15, 9),
        record("oval", 53, 550, 60, 9) | {"ECCENTRICITY": 0.02},
        *(record(name, 53, 550, 0, 9) for name in ("spare", "spare")),
    ]
    found, (note,) = load(records)
    assert [orbit.name for orbit in orbits_of(found) if "/" not in orbit.name] == ["spare"]
    assert max(Counter(np.ravel(found.links)).values()) == 4
    for count in ("2 debris", "3 lower", "4 at other", "1 between", "1 in ecc", "1 right beside"):
        assert count in note


def test_planes_that_fly_at_staggered_altitudes_are_one_shell(load):
    records = [
        record(f"{plane}/{slot}", 87.9, 1176 + 4 * (plane * 5 % 12), 15.2 * plane, 12 * slot)
        for plane in range(12)
        for slot in range(30)
    ]
    found, _ = load(records)
    assert [len(plane) for plane in found.orbits_by_plane] == [30] * 12


def test_an_equatorial_ring_is_one_plane_whatever_its_nodes(load):
    records = [record(f"0/{n}", 0.05, 8060, 77 * n, 30 * n - 77 * n) for n in range(12)]
    found, _ = load(records)
    slots = [slot for _, slot in seats(found)]
    assert {(slots[a] - slots[b]) % 12 for a, b in found.links} == {1, 11}
    assert len(found.links) == 12


def test_one_satellite_is_a_shell(load):
    found, _ = load([record("alone", 51.6, 420, 0, 0)])
    assert (found.size, found.links) == (1, ())


def test_a_shell_too_sparse_for_links_says_so(load):
    records = shell(2, 3, 53, 550, spread_deg=120)
    assert "no link in sight joins" in load(records)[1][-1]
    found, notes = load(records, line_of_sight=False)
    assert len(notes) == 1 and nx.is_connected(
        constellation(found, start=EPOCH).snapshot(0).graph()
    )


@pytest.fixture(scope="module")
def mixed():
    return shell(8, 12, 53.05, 547) + shell(9, 12, 53.2, 540) + shell(5, 12, 70, 572)


@pytest.mark.parametrize(
    ("selection", "planes"), [((53, 550), 8), ((53.2, 540), 9), ((70, None), 5), ((None, 580), 5)]
)
def test_round_figures_select_a_shell(load, mixed, selection, planes):
    assert load(mixed, *selection)[0].size == planes * 12


@pytest.mark.parametrize("selection", [(None, None), (53, None), (43, 550), (53, 1200)])
def test_a_selection_that_is_missing_or_unmatched_gets_the_list_of_shells(load, mixed, selection):
    with pytest.raises(InputError) as error:
        load(mixed, *selection)
    assert "inclination_deg = 53.05, altitude_km = 547  (96 objects)" in str(error.value)
    assert "inclination_deg = 53.2, altitude_km = 540  (108 objects)" in str(error.value)


@pytest.mark.parametrize(("days", "warning"), [(40, "40 days after"), (-9, "9 days before")])
def test_a_start_far_from_the_epoch_gets_a_warning(load, days, warning):
    records = [record(f"0/{slot}", 53, 550, 0, 18 * slot) for slot in range(20)]
    assert len(load(records, start=EPOCH + timedelta(days=2))[1]) == 1
    assert warning in load(records, start=EPOCH + timedelta(days=days))[1][1]


def test_a_shell_that_has_decayed_by_the_start_is_refused(load):
    records = [fields | {"BSTAR": 0.01} for fields in shell(2, 12, 53, 300)]
    with pytest.raises(InputError, match=r"decayed at the start\. Set start near 2024-05-"):
        load(records, start=EPOCH + timedelta(days=30))
