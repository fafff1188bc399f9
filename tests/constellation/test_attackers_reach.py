"""Lingering risk and the ground links, against snapshots taken densely over time."""

from dataclasses import replace

import numpy as np
import pytest

import starveri
from starveri.planning.planner import plan_flows
from starveri.scenario.model import Ground, Outage, Place


def lingering(linger_s):
    scenario = starveri.load_scenario("starlink-egypt")
    return replace(scenario, risk_areas=(replace(scenario.risk_areas[0], linger_s=linger_s),))


@pytest.mark.parametrize(("time_s", "linger_s"), [(0, 95), (1003.5, 200), (47, 4)])
def test_a_satellite_stays_at_risk_for_just_that_long(time_s, linger_s):
    plain = starveri.Constellation(lingering(0))
    times_s = np.linspace(time_s - linger_s, time_s, linger_s // 2 + 1)  # each looks 2 s ahead
    expected = set().union(*(plain.snapshot(t).risk_satellites for t in times_s))
    assert set(starveri.snapshot(lingering(linger_s), time_s).risk_satellites) == expected


def test_lingering_does_not_depend_on_which_snapshots_came_before():
    constellation = starveri.Constellation(lingering(300))
    for time_s in (500, 510, 20, 505):
        fresh = starveri.snapshot(lingering(300), time_s)
        assert constellation.snapshot(time_s).risk_by_area == fresh.risk_by_area


def test_a_satellite_that_was_over_the_area_is_on_no_path_until_it_has_recovered():
    captured = set(starveri.snapshot(lingering(0), 0).risk_satellites)
    used = {0: set(), 600: set()}
    for linger_s, satellites in used.items():
        scenario = lingering(linger_s)
        constellation = starveri.Constellation(scenario)
        for time_s in range(60, 600, 30):
            plans = plan_flows(constellation.snapshot(time_s), scenario.flows, scenario)
            satellites.update(satellite for plan in plans for satellite in plan.path)
    assert used[0] & captured and used[600] and not used[600] & captured


@pytest.mark.parametrize("ground", [Ground(), Ground(max_range_km=1260)])
@pytest.mark.parametrize("step_s", [1, 25])
def test_every_ground_link_of_the_horizon_is_possible_and_never_quicker(ground, step_s):
    scenario = replace(starveri.load_scenario("paper-workload"), ground=ground, step_s=step_s)
    constellation, risen = starveri.Constellation(scenario), 0
    for time_s in (0, 700, 3100):
        # Neither a failure nor asking for fewer places takes a link from the attacker.
        now = constellation.snapshot(time_s, scenario.places[:2], Outage(frozenset(range(500))))
        possible = now.access.possible
        least_ms = dict(
            zip(map(tuple, possible.ends.tolist()), possible.least_delay_ms, strict=True)
        )
        counts = []
        for later_s in np.linspace(time_s, time_s + step_s + 1, 6):
            links = constellation.snapshot(later_s).access.links_in_view(1584)
            for ends, delay_ms in zip(links.ends.tolist(), links.least_delay_ms, strict=True):
                assert least_ms[tuple(ends)] <= delay_ms
            counts.append({*map(tuple, links.ends.tolist())})
        risen += len(counts[-1] - counts[0])
        assert step_s > 1 or len(least_ms) < 1.1 * len(counts[0])
    assert risen


@pytest.mark.parametrize("name", ["demo", "starlink-five-shells"])
def test_no_terminal_bounces_a_packet_quicker_than_the_bound_for_anywhere(name):
    scenario = replace(starveri.load_scenario(name), ground=Ground(bounces="anywhere"))
    draws, constellation = np.random.default_rng(4), starveri.Constellation(scenario)
    terminals = [
        Place(str(n), draws.uniform(-90, 90), draws.uniform(-180, 180), draws.uniform(0, 8000))
        for n in range(300)
    ]
    links = constellation.snapshot(50).access.possible
    least_ms = dict(zip(map(tuple, links.ends.tolist()), links.least_delay_ms, strict=True))
    access, ratios = constellation.snapshot(52, terminals).access, []
    for terminal in terminals:
        seen = sorted(zip(*(column.tolist() for column in access.in_view(terminal)), strict=True))
        for n, (a, a_ms) in enumerate(seen):
            ratios += [least_ms[a, b] / (a_ms + b_ms) for b, b_ms in seen[n + 1 :]]
    assert 0.95 < max(ratios) <= 1
