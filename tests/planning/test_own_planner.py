"""A user's planner only chooses: it cannot get a plan past the scenario's rules."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from starveri.planning.plan_json import plan_as_json
from starveri.planning.planner import Choice, Refusal, Step, plan_flows
from tests.planning.cases import FlatGrid

SRC, DST, CORNER = 42, 126, 46  # (2, 2), (6, 6) and (2, 6)


@dataclass
class Says:
    answer: object

    def choose(self, step, flow):
        return self.answer


def plan_with(answer, **rules):
    return plan_flows(*FlatGrid([(4, 4)], **rules).between((2, 2), (6, 6)), Says(answer))[0]


def test_a_good_choice_gets_segments_and_thresholds():
    plan = plan_with(Choice(SRC, (np.int64(CORNER),), DST))
    assert (plan.relays, plan.delay_ms) == ((CORNER,), 44)
    assert [s.threshold_ms for s in plan.segments] == pytest.approx([19.995, 19.995])
    assert json.loads(json.dumps(plan_as_json(plan)))["relays"] == [CORNER]
    assert plan.reversed().path == plan.path[::-1]


@pytest.mark.parametrize(
    ("answer", "rules", "status"),
    [
        (Choice(SRC, (), DST), {}, "too-little-margin"),
        (Choice(SRC, (CORNER,), DST), {"margin_ms": 21}, "too-little-margin"),
        (Choice(SRC, (CORNER,), DST), {"clock_error_ms": 5}, "too-little-margin"),
        (Choice(SRC, (CORNER,), DST), {"theta": 3}, "too-close-to-risk"),
        (Choice(SRC, (84,), DST), {"threshold": "paper"}, "too-close-to-risk"),
        (Choice(SRC, (CORNER,), DST), {"max_relays": 0}, "too-many-relays"),
        (Choice(SRC + 1, (CORNER,), DST), {}, "invalid-choice"),
        (Choice(SRC, (CORNER,), DST + 1), {}, "invalid-choice"),
        (Choice(SRC, (-1,), DST), {}, "invalid-choice"),
        (Choice(SRC, (400,), DST), {}, "invalid-choice"),
        (Choice(SRC, (CORNER, CORNER), DST), {}, "invalid-choice"),
        (None, {}, "invalid-choice"),
        (Refusal("ok", "Trust me."), {}, "invalid-choice"),
        (Refusal("my-own-reason", "It is Tuesday."), {}, "my-own-reason"),
    ],
)
def test_a_choice_that_breaks_a_rule_is_refused(answer, rules, status):
    plan = plan_with(answer, **rules)
    assert (plan.status, plan.path, plan.shortest_delay_ms) == (status, (), 44)


def test_the_names_of_the_first_release_give_what_the_present_ones_do():
    snapshot, (flow,), scenario = FlatGrid([(4, 4)]).between((2, 2), (2, 7))
    step = Step(snapshot, scenario, [flow])
    first, last, _ = step.ways(flow).shortest
    assert step.ways(flow) == step.access(flow)
    assert step.relay_on_the_way(first, last) == step.relay_on_path(first, last) is not None
    assert Choice(SRC, (CORNER,), DST).stops == (SRC, CORNER, DST)


def test_among_equally_short_paths_one_that_keeps_theta_is_taken():
    plan = plan_with(Choice(SRC, (), DST), threshold="paper", theta=2)
    assert plan.ok
    assert min(abs(s // 20 - 4) + abs(s % 20 - 4) for s in plan.path) == 2
