"""Surveys of the full Starlink shell, against networkx and the simulator."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import networkx
import numpy as np
import pytest

import starveri
from starveri.adversary.search import Adversary
from starveri.constellation.constellation import Constellation
from starveri.evaluation.baselines.alibi_survey import alibi_routes
from starveri.evaluation.experiments.accuracy import error_rates
from starveri.evaluation.store import Store
from starveri.evaluation.study import DRSA, METHODS, OPTIMAL, SHORTEST, make_study
from starveri.evaluation.survey import run_survey
from starveri.planning.planner import plan_flows


@pytest.fixture(scope="module")
def study():
    full = make_study(coarse_stride=2000)
    case = full.cases[0]
    scenario = replace(case.scenario, flows=case.scenario.flows[::10])
    return replace(full, cases=(replace(case, scenario=scenario),))


def surveyed(survey, folder):
    store = Store(folder)
    store.make_parts(list(survey.parts()), 1, lambda count: None)
    return store.readings(survey)


def test_alibis_legs_are_networkxs_shortest_paths_from_each_end_to_the_relay(study, tmp_path):
    (case,) = study.cases
    routes = alibi_routes(study, case)
    readings = surveyed(routes.survey, tmp_path)
    delays_ms, meets = (routes.of_legs(readings, 0.0, name) for name in ("delay_ms", "meets_risk"))
    assert 0 < np.nansum(meets) < meets.size
    for row, time_s in enumerate(routes.survey.steps):
        snapshot = Constellation(routes.survey.scenario).snapshot(time_s)
        graph = snapshot.graph()
        for column, (pair, alibi) in enumerate(routes.alibis[0.0].items()):
            flow = case.scenario.flows[pair]
            for leg, end in enumerate((flow.src, flow.dst)):
                (ups, up_ms), (downs, down_ms) = map(snapshot.access.in_view, (end, alibi.relay))
                ms, path = networkx.bidirectional_dijkstra(graph, ups[0], downs[0], "delay_ms")
                assert delays_ms[row, column, leg] == pytest.approx(up_ms[0] + ms + down_ms[0])
                assert meets[row, column, leg] == any(graph.nodes[s]["at_risk"] for s in path)


def test_legs_add_up_to_the_plan_and_hide_the_detours_that_the_simulator_finds(study, tmp_path):
    (case,) = study.cases
    survey = study.attacks(case)
    readings = surveyed(survey, tmp_path)
    for method in METHODS:
        delay_ms, leg_ms, extra_ms, threshold_ms, links, satellites = (
            readings.of(method.routing(), name)
            for name in ("delay_ms", "leg_ms", "hijack_ms", "threshold_ms", "links", "satellites")
        )
        assert np.nansum(leg_ms, axis=-1) == pytest.approx(delay_ms)
        assert (np.nansum(links, axis=-1) == satellites + 1).all()
        scenario = replace(case.scenario, verification=method.rules())
        for row, time_s in enumerate(survey.steps):
            snapshot = Constellation(scenario).snapshot(time_s)
            plans = plan_flows(snapshot, scenario.flows, scenario)
            hidden = (extra_ms[row] < threshold_ms[row] - 0.002).any(axis=-1)
            assert hidden.tolist() == [
                bool(Adversary(snapshot).quickest_accepted(plan)) for plan in plans
            ]


def test_sound_threshold_misses_no_hijack_at_any_jitter_while_the_papers_does(study, tmp_path):
    readings = surveyed(study.attacks(study.cases[0]), tmp_path)
    papers, sound = (error_rates(readings, m, np.random.default_rng(0)) for m in (DRSA, OPTIMAL))
    assert set(sound["hijack"] + sound["hijack-and-return"]) == {0}
    assert papers["hijack"][0] > 50
    assert papers["hijack-and-return"][0] == papers["honest"][0] == sound["honest"][0] == 0
    assert sound["honest"][-1] > 10


def test_parts_give_what_one_piece_would(study, tmp_path):
    survey = replace(study.plans(study.cases[0], 1), routings=(SHORTEST,), steps=range(0, 24, 3))
    survey = replace(survey, scenario=replace(survey.scenario, flows=study.distance_flows))
    assert len(list(survey.parts())) == 2
    readings = surveyed(survey, tmp_path)
    for name, array in run_survey(survey).items():
        np.testing.assert_array_equal(readings.network(name), array)


def test_kept_work_is_never_taken_for_another_cases_or_settings(tmp_path):
    store, studies = Store(tmp_path), [make_study(stride=stride) for stride in (5, 6)]
    parts = [part for s in studies for case in s.cases for part in s.plans(case, 1).parts()]
    assert len({store.part_path(part) for part in parts}) == len(parts)


def test_kept_work_is_made_again_only_when_the_code_that_made_it_changes(tmp_path):
    copy = shutil.copytree(Path(starveri.__file__).parent, tmp_path / "starveri")
    program = (
        "from pathlib import Path; from types import SimpleNamespace;"
        "from starveri.evaluation.store import Store;"
        "print(Store(Path('kept')).part_path(SimpleNamespace(identity='a part')))"
    )

    def name_after_editing(module):
        with (copy / module).open("a") as file:
            file.write("# edited\n")
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)

    before = name_after_editing("evaluation/paper.py")
    assert name_after_editing("evaluation/findings.py") == before
    makers = ["scenario/model.py", "constellation/earth.py", "planning/drsa/planner.py"]
    makers += ["adversary/search.py", "simulation/step.py", "evaluation/survey.py"]
    assert len({before, *map(name_after_editing, makers)}) == 1 + len(makers)
