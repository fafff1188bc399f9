from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from starveri.errors import InputError
from starveri.scenario.model import CatalogueShell, Failure, Orbit, Outage, Scenario, WalkerShell
from tests.constellation.bounds import assert_bounds_hold
from tests.constellation.builders import (
    IRIDIUM,
    MEDIUM,
    ONEWEB,
    POLAR,
    STARLINK,
    constellation,
    link_set,
)

TOY = WalkerShell(5, 5, 53, 550)
COLLIDING = WalkerShell(8, 12, 90, 800, phasing=0)
ECCENTRIC = CatalogueShell(
    tuple(
        tuple(
            Orbit("", Scenario.start, 12, 0.12, 63, 40 * plane, 70 * plane, 45 * slot, 1e-4)
            for slot in range(8)
        )
        for plane in range(3)
    ),
    tuple((a, b) for a in range(24) for b in range(a + 1, 24)),
)


def test_the_grid_of_a_shell_without_phasing_is_a_torus():
    graph = constellation(MEDIUM).snapshot(0).graph()
    torus = nx.grid_2d_graph(10, 8, periodic=True)
    assert nx.utils.edges_equal(
        graph.edges, [(8 * p + s, 8 * q + t) for (p, s), (q, t) in torus.edges]
    )


@pytest.mark.parametrize("phasing", [0, 1, 17, 39, "alternating"])
def test_links_across_the_last_plane_are_no_longer_than_the_others(phasing):
    snapshot = constellation(replace(STARLINK, phasing=phasing)).snapshot(100)
    planes_apart = np.diff(snapshot.layout.plane[snapshot.layout.link_ends]).ravel()
    assert (planes_apart == 71).sum() == 22
    delays_ms = snapshot.link_delay_ms
    assert delays_ms[planes_apart == 71].max() < 1.01 * delays_ms[planes_apart == 1].max()


def test_a_star_has_no_link_across_its_seam():
    layout = constellation(IRIDIUM).layout
    assert set(np.diff(layout.plane[layout.link_ends]).ravel()) == {0, 1}
    assert len(layout.link_ends) == 66 + 55


@pytest.mark.parametrize(
    ("planes", "slots", "phasing", "links"),
    [
        (1, 1, 0, 0),
        (1, 2, 1, 1),
        (2, 1, 1, 1),
        (2, 2, 0, 4),
        (2, 2, 1, 6),
        (1, 5, 2, 5),
        (2, 3, 0, 9),
    ],
)
def test_tiny_shells_have_no_repeated_link_and_no_loop(planes, slots, phasing, links):
    snapshot = constellation(WalkerShell(planes, slots, 53, 550, phasing=phasing)).snapshot(0)
    assert len(snapshot.layout.link_ends) == len(link_set(snapshot.layout)) == links
    assert all(a < b for a, b in snapshot.layout.link_ends)


def test_ids_run_on_from_shell_to_shell_and_links_stay_within_one():
    both, alone = constellation(MEDIUM, IRIDIUM), constellation(IRIDIUM)
    assert both.layout.shell.tolist() == [0] * 80 + [1] * 66
    assert (both.layout.plane[80 + 25], both.layout.slot[80 + 25]) == (2, 3)
    later = {(a - 80, b - 80) for a, b in link_set(both.layout) if b >= 80}
    assert later == link_set(alone.layout)
    assert both.snapshot(9).position_km[80:] == pytest.approx(alone.snapshot(9).position_km)


@pytest.mark.parametrize("shell", [POLAR, TOY, WalkerShell(8, 10, 60, 550), ECCENTRIC])
def test_a_link_is_up_when_every_point_of_it_is_80_km_high(shell):
    snapshot = constellation(shell).snapshot(321)
    a, b = snapshot.position_km[snapshot.layout.link_ends.T]
    points = a + np.linspace(0, 1, 1001)[:, None, None] * (b - a)
    clears = np.linalg.norm(points, axis=2).min(axis=0) >= 6378.137 + 80
    assert not clears.all()
    assert snapshot.link_up.tolist() == clears.tolist()
    assert snapshot.link_delay_ms == pytest.approx(np.linalg.norm(b - a, axis=1) / 299.792458)


def test_a_toy_shell_may_keep_links_through_the_earth():
    snapshot = constellation(replace(TOY, line_of_sight=False), TOY).snapshot(0)
    assert snapshot.link_up[:50].all()
    assert not snapshot.link_up[50:].all()


def test_failed_links_are_down_but_possible_and_a_given_outage_replaces_the_schedule():
    failure = Failure(Outage(frozenset({9}), frozenset({(0, 1)})), at_s=10, until_s=20)
    network = constellation(MEDIUM, failures=(failure,))

    def down(time_s, **options):
        snapshot = network.snapshot(time_s, **options)
        assert snapshot.link_possible.all()
        return link_set(network.layout, ~snapshot.link_up)

    assert down(9) == down(20) == down(15, outage=Outage()) == set()
    assert down(10) == {(0, 1), (1, 9), (8, 9), (9, 10), (9, 17)}
    assert down(15, outage=Outage(links=frozenset({(2, 3)}))) == {(2, 3)}
    assert not network.snapshot(10).graph().has_edge(0, 1)


@pytest.mark.parametrize("satellite", [-1, 80])
def test_an_outage_of_a_satellite_that_does_not_exist_is_refused(satellite):
    with pytest.raises(InputError, match="from 0 to 79"):
        constellation(MEDIUM).snapshot(0, outage=Outage(frozenset({satellite})))


@pytest.mark.parametrize("step_s", [0.1, 1, 9, 120])
@pytest.mark.parametrize(
    "shell",
    [
        WalkerShell(24, 22, 53, 550),
        IRIDIUM,
        ONEWEB,
        POLAR,
        COLLIDING,
        ECCENTRIC,
        WalkerShell(3, 8, 56, 23222),
    ],
)
def test_no_link_leaves_its_bounds_within_the_horizon(shell, step_s):
    network = constellation(shell, step_s=step_s)
    for time_s in (0, 1511, 50000):
        assert_bounds_hold(network, time_s)


def test_a_link_is_possible_from_before_it_comes_into_sight_until_after_it_leaves():
    network = constellation(POLAR)
    snapshots = [network.snapshot(time_s) for time_s in range(120)]
    up = np.array([snapshot.link_up for snapshot in snapshots])
    possible = np.array([snapshot.link_possible for snapshot in snapshots])
    assert (up[1:] & ~up[:-1]).any() and (up[:-1] & ~up[1:]).any()
    assert possible[1:][up[:-1]].all() and possible[:-2][up[2:]].all()


def test_starlinks_delays_drift_by_under_a_tenth_of_a_percent_a_second():
    snapshot = constellation(STARLINK).snapshot(50)
    assert snapshot.link_drift_fraction < 0.002
    assert snapshot.access_drift_ms < 0.06


@pytest.mark.parametrize(
    "shell", [IRIDIUM, ONEWEB, POLAR, WalkerShell(4, 43, 97.6, 560), COLLIDING]
)
def test_crossing_planes_cost_no_link_more_than_a_tenth_of_a_millisecond(shell):
    network = constellation(shell)
    for time_s in range(0, 6000, 250):
        snapshot = network.snapshot(time_s)
        assert np.isfinite(snapshot.link_drift_fraction)
        assert (snapshot.link_least_delay_ms > 0).all()
        assert (snapshot.link_delay_ms - snapshot.link_least_delay_ms).max() < 0.1
