"""What the demo's shell and start were chosen for."""

from itertools import pairwise

import pytest

from starveri.constellation.constellation import Constellation
from starveri.planning.planner import plan_flows
from starveri.scenario.loading import load_scenario


@pytest.fixture(scope="module")
def demo():
    return load_scenario("demo")


@pytest.fixture(scope="module")
def snapshots(demo):
    network = Constellation(demo)
    return [network.snapshot(time_s) for time_s in range(int(demo.duration_s) + 1)]


@pytest.fixture(scope="module")
def plans_by_flow(demo, snapshots):
    return list(zip(*(plan_flows(s, demo.flows, demo) for s in snapshots), strict=True))


def handovers_s(plans):
    ends = [(plan.path[0], plan.path[-1]) for plan in plans]
    return [time_s for time_s, (a, b) in enumerate(pairwise(ends), 1) if a != b]


def test_the_demo_is_small_and_its_links_clear_the_earth(demo, snapshots):
    assert demo.satellite_count <= 100
    assert (demo.verification.planner, demo.verification.threshold) == ("drsa", "sound")
    assert demo.shells[0].line_of_sight
    assert all(snapshot.link_up.all() for snapshot in snapshots)


def test_a_satellite_is_over_egypt_throughout(demo, snapshots):
    assert [(area.name, area.reach) for area in demo.risk_areas] == [("Egypt", "overhead")]
    assert all(snapshot.risk_satellites for snapshot in snapshots)


@pytest.mark.parametrize("planner", ["drsa", "optimal"])
def test_every_flow_has_a_plan_at_every_step(snapshots, planner):
    demo = load_scenario("demo", planner=planner)
    assert {p.status for s in snapshots for p in plan_flows(s, demo.flows, demo)} == {"ok"}


def test_lisbon_to_mumbai_always_leaves_the_shortest_path_through_a_relay(plans_by_flow):
    for plan in plans_by_flow[0]:
        assert (plan.flow.src.name, plan.flow.dst.name) == ("Lisbon", "Mumbai")
        assert plan.relays
        assert plan.delay_ms > plan.shortest_delay_ms + 0.5


def test_lisbon_hands_over_early_and_the_other_flow_later(plans_by_flow):
    first, second = map(handovers_s, plans_by_flow)
    assert 10 <= first[0] <= 20
    assert len([time_s for time_s in second if time_s > 20]) >= 2
