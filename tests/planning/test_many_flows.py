"""The search that many flows share, against brute force and against one flow at a time."""

import random
from dataclasses import replace

import numpy as np
import pytest

from starveri.constellation.constellation import Constellation
from starveri.planning.optimal import middle_segments, planner, relay_search
from starveri.planning.paths import risk_distances
from starveri.planning.paths.least_by_key import LeastByKey
from starveri.planning.planner import plan_flows
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.loading import load_scenario
from tests.planning.cases import random_case
from tests.planning.reference import CLOSE_MS, Reference


@pytest.mark.parametrize("size", ["small", "large", "out of memory"])
def test_two_relays_give_the_least_delay(monkeypatch, size):
    """Small shells are planned by the methods that only many flows, or hard ones, get."""
    monkeypatch.setattr(planner, "_TOGETHER_FROM", 0)
    if size != "small":
        monkeypatch.setattr(middle_segments, "_BOUNDS_PAY_FROM", 0)
        monkeypatch.setattr(middle_segments, "_LABELS_IN_A_ROUND", 1)  # so relays become landmarks
        monkeypatch.setattr(middle_segments, "_LABELS_PER_SEARCHED_SATELLITE", 0)
        monkeypatch.setattr(risk_distances, "_MANY_ENTRIES", 1)
    if size == "out of memory":
        monkeypatch.setattr(relay_search, "_KEPT_BYTES", 0)
        monkeypatch.setattr(risk_distances, "_MOST_COPIED_CELLS", 0)
        monkeypatch.setattr(risk_distances, "_BLOCK_CELLS", 0)
    longer = 0
    for seed in range(200, 260):
        scenario, snapshot = random_case(seed, max_relays=2, threshold="sound")
        reference = Reference(scenario, snapshot)
        segment_ms = reference.admissible_ms()
        for plan in plan_flows(snapshot, scenario.flows, scenario):
            best_ms = reference.best_by_relay_count(plan.flow, segment_ms, 2)
            assert plan.ok == (best_ms[-1] < np.inf), (seed, plan)
            if plan.ok:
                assert abs(plan.delay_ms - best_ms[-1]) < CLOSE_MS, seed
                assert best_ms[-1] + 1e-10 < min(best_ms[: len(plan.relays)], default=np.inf)
                reference.assert_keeps_the_rules(plan)
                longer += len(plan.relays) == 2 and plan.inflation_percent > 0
    assert longer >= 10


@pytest.mark.parametrize(("planes", "slots", "area"), [(72, 22, "Ukraine"), (110, 40, "Iran")])
def test_flows_together_get_the_plans_that_each_gets_alone(planes, slots, area):
    workload = load_scenario("paper-workload")
    shell = replace(workload.shells[0], planes=planes, satellites_per_plane=slots)
    scenario = replace(workload, shells=(shell,), risk_areas=(country_area(area),))
    snapshot = Constellation(scenario).snapshot(1234)
    together = [p for p in plan_flows(snapshot, scenario.flows, scenario) if len(p.relays) > 1]
    assert len(together) > 20
    for plan in together:
        assert plan_flows(snapshot, [plan.flow], scenario) == [plan]


def test_the_table_of_least_values_agrees_with_a_dict():
    rng, table, known = random.Random(1), LeastByKey(0), {}
    for _ in range(60):
        keys = [rng.randrange(3000) * 42_000**2 for _ in range(rng.randrange(400))]
        values = [float(rng.randrange(20)) for _ in keys]
        before = dict(known)
        for key, value in zip(keys, values, strict=True):
            known[key] = min(known.get(key, np.inf), value)
        winners = table.lower(np.array(keys, np.intp), np.array(values)).tolist()
        assert sorted((keys[n], values[n]) for n in winners) == sorted(
            known.items() - before.items()
        )
