"""The whole-array arithmetic, against plain loops."""

import math

import numpy as np
import pytest

from starveri.evaluation.experiments.changes import run_lengths
from starveri.evaluation.experiments.probing import probe

NAN = math.nan


def test_runs_end_where_a_value_changes_and_steps_without_a_plan_are_one_run():
    ids = np.array([[1, 1, 2, NAN, NAN, 2], [7, 7, 7, 7, 7, 7]]).T
    assert run_lengths(ids).tolist() == [2, 1, 2, 1, 6]


@pytest.mark.parametrize("on_change", [False, True])
@pytest.mark.parametrize("period", [1, 4, 50])
def test_probes_are_those_of_a_timer_stepped_by_hand(period, on_change):
    random = np.random.default_rng(1)
    ids = (random.random((200, 3)) < 0.1).cumsum(axis=0).astype(float)
    ids[ids % 5 == 3] = NAN
    leg_ms = np.where(np.isnan(ids), NAN, random.random(ids.shape))
    probed_ms, sent = probe(leg_ms, ids, period, on_change)
    for leg in range(3):
        last = None
        for step in range(200):
            if math.isnan(ids[step, leg]):
                last = None
                assert math.isnan(probed_ms[step, leg])
            else:
                is_due = last is None or step - last >= period
                if is_due or (on_change and ids[step, leg] != ids[last, leg]):
                    last = step
                assert probed_ms[step, leg] == leg_ms[last, leg]
            assert sent[step, leg] == (last == step)
