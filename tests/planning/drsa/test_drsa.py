"""DRSA's cases, on a grid where the answers can be read off a sketch."""

from dataclasses import replace

import pytest

import starveri
from starveri.planning.drsa.nlrp import find_nlrps
from starveri.planning.planner import plan_flows
from starveri.scenario.model import CatalogueShell
from tests.planning.cases import FlatGrid


def plan_between(grid, src, dst):
    return plan_flows(*grid.between(src, dst))[0]


def relays_between(grid, src, dst):
    plan = plan_between(grid, src, dst)
    assert plan.ok, plan.reason
    return grid.points(plan.relays)


def test_without_overlap_the_relay_is_the_corner_farther_from_risk():
    assert relays_between(FlatGrid([(9, 1)]), (2, 2), (6, 6)) == [(2, 6)]
    assert relays_between(FlatGrid([(1, 9)]), (2, 2), (6, 6)) == [(6, 2)]


def test_in_semi_overlap_the_relay_is_the_clear_corner():
    assert relays_between(FlatGrid([(6, 3)]), (2, 2), (6, 6)) == [(2, 6)]
    assert relays_between(FlatGrid([(3, 6)]), (2, 2), (6, 6)) == [(6, 2)]


def test_in_full_overlap_two_relays_lie_on_the_nearer_border():
    wall = [(5, slot) for slot in range(2, 8)]
    assert relays_between(FlatGrid(wall), (2, 5), (8, 6)) == [(2, 8), (8, 8)]
    assert relays_between(FlatGrid(wall), (2, 3), (8, 4)) == [(2, 1), (8, 1)]


def test_theta_moves_the_border_out():
    wall = [(5, slot) for slot in range(2, 8)]
    assert relays_between(FlatGrid(wall, theta=3), (1, 5), (9, 6)) == [(1, 10), (9, 10)]


def test_ends_in_one_plane_need_no_relay_unless_risk_lies_between():
    assert relays_between(FlatGrid([(9, 4)]), (4, 2), (4, 7)) == []
    assert relays_between(FlatGrid([(4, 4), (3, 4)]), (4, 2), (4, 7)) == [(5, 2), (5, 7)]


def test_ends_on_one_satellite_have_a_segment_of_that_satellite():
    grid = FlatGrid([(9, 4)])
    assert grid.points(plan_between(grid, (2, 2), (2, 2)).path) == [(2, 2)]


def test_each_flight_direction_has_its_own_nlrp():
    grid = FlatGrid([(3, 3), (4, 4), (13, 8)], southbound=[(13, 8)])
    boxes = {nlrp.northbound: nlrp.box for nlrp in find_nlrps(grid.snapshot, grid.scenario)}
    assert boxes == {True: (2, 5, 2, 5), False: (12, 14, 7, 9)}


def test_ends_in_different_directions_avoid_the_nlrps_of_both():
    southbound = [(plane, slot) for plane in range(20) for slot in range(5, 15)]
    grid = FlatGrid([(2, 4), (6, 7)], southbound=southbound)
    assert relays_between(grid, (2, 2), (6, 9)) in (
        [(4 + side, 2), (4 + side, 9)] for side in (-1, 1)
    )


def test_a_frame_wraps_around_a_plane():
    assert relays_between(FlatGrid([(2, 19)]), (2, 17), (5, 2)) == [(5, 17)]


def test_a_frame_across_the_seam_shifts_its_slots_by_the_phasing():
    # Slot 4 of plane 18 lines up with slot 7 of plane 2, and slot 10 of plane 2 with its slot 7.
    assert relays_between(FlatGrid([(18, 6)], phasing=3), (18, 4), (2, 10)) == [(2, 7)]
    assert relays_between(FlatGrid([(2, 8)], phasing=3), (18, 4), (2, 10)) == [(18, 7)]


def test_an_nlrp_across_the_seam_is_as_small_as_elsewhere():
    grid = FlatGrid([(19, 18), (0, 1)], phasing=3)
    (nlrp,) = find_nlrps(grid.snapshot, grid.scenario)
    assert grid.points(filter(nlrp.holds, range(400))) == [(0, 1), (19, 18)]
    links = set(map(frozenset, grid.snapshot.layout.link_ends.tolist()))
    outline = nlrp.outline
    assert len(outline) == 10
    assert all({outline[n - 1], outline[n]} in links for n in range(10))


def test_a_star_is_not_left_across_its_seam():
    grid = FlatGrid([(0, 5), (1, 5), (2, 5)], pattern="star")
    assert relays_between(grid, (0, 3), (0, 7)) == [(3, 3), (3, 7)]


def test_close_areas_share_one_nlrp():
    grid = FlatGrid([(5, 5)], [(6, 6)], [(12, 12)])
    nlrps = find_nlrps(grid.snapshot, grid.scenario)
    assert [(n.areas, n.box) for n in nlrps] == [((0, 1), (4, 7, 4, 7)), ((2,), (11, 13, 11, 13))]
    assert len(relays_between(grid, (2, 5), (9, 6))) == 2


def test_areas_apart_are_passed_by_way_of_a_waypoint_between_them():
    walls = [(3, slot) for slot in range(2, 9)], [(7, slot) for slot in range(7, 14)]
    caps = [(1, 12), (1, 13), (1, 14), (1, 15)], [(9, 0), (9, 1), (9, 2), (9, 3)]
    plan = plan_between(grid := FlatGrid(*walls, *caps, max_relays=5), (1, 7), (9, 8))
    assert plan.ok, plan.reason
    assert (5, 7) in grid.points(plan.relays)
    fewer = FlatGrid(*walls, *caps, max_relays=2)
    assert plan_between(fewer, (1, 7), (9, 8)).status == "too-many-relays"


@pytest.mark.parametrize(
    ("rules", "src", "status", "words"),
    [
        ({}, (5, 6), "end-inside-nlrp", "here"),
        ({"margin_ms": 12}, (2, 5), "too-little-margin", "10.00 ms of slack"),
        ({"max_relays": 1}, (2, 5), "too-many-relays", "needs 2"),
    ],
)
def test_a_refusal_names_its_cause(rules, src, status, words):
    plan = plan_between(FlatGrid([(5, 5), (6, 6)], **rules), src, (9, 6))
    assert (plan.status, words in plan.reason) == (status, True), plan.reason


def test_optimal_serves_an_end_inside_the_nlrp():
    assert plan_between(FlatGrid([(5, 5), (6, 6)], planner="optimal"), (5, 6), (9, 6)).ok


def test_a_catalogue_shell_is_refused_with_the_fix():
    snapshot, flows, scenario = FlatGrid([(5, 5)]).between((1, 1), (2, 2))
    (plan,) = plan_flows(snapshot, flows, replace(scenario, shells=(CatalogueShell((), ()),)))
    assert plan.status == "needs-grid"
    assert "optimal" in plan.reason


def test_a_segment_that_a_bounce_leaves_too_little_slack_gets_a_spare_relay_on_the_same_path():
    def lagos_to_tehran(threshold="sound", **rules):
        scenario = starveri.load_scenario("starlink-egypt", planner="drsa", threshold=threshold)
        scenario = replace(scenario, verification=replace(scenario.verification, **rules))
        return starveri.plan(scenario)[3]

    papers, sound = lagos_to_tehran("paper"), lagos_to_tehran()
    assert sound.path == papers.path and set(sound.relays) > set(papers.relays)
    assert lagos_to_tehran(max_relays=1).status == "too-little-margin"
