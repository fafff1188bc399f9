"""The whole-array arithmetic, against plain loops and the agents' own rule."""

import math

import numpy as np
import pytest

from starveri.evaluation.experiments.changes import run_lengths
from starveri.evaluation.experiments.probing import probe
from starveri.simulation.verdicts import cheapest_leg, is_late, queueing_ms
from starveri_agent.protocol.timing import limit_us, too_slow

NAN = math.nan


def test_legs_are_late_when_the_agents_would_say_so():
    random = np.random.default_rng(0)
    base_ms, threshold_ms = random.uniform(0, 100, (2, 3000))
    elapsed_ms = base_ms + threshold_ms + random.uniform(-0.003, 0.003, 3000)
    expected = [
        too_slow(0, math.floor(elapsed * 1000) + 1, limit_us(base, threshold))
        for elapsed, base, threshold in zip(elapsed_ms, base_ms, threshold_ms, strict=True)
    ]
    assert 500 < sum(expected) < 2500
    assert is_late(elapsed_ms, base_ms, threshold_ms).tolist() == expected
    assert not is_late(np.array([900.0]), np.array([1.0]), np.array([NAN])).any()


@pytest.mark.parametrize(
    ("threshold_ms", "expected_us"),
    [(-9.0, 0), (-2.0, 0), (0.0019, 2001), (4294965.2945, 2**32 - 2), (1e9, 2**32 - 1)],
)
def test_a_limit_is_rounded_down_and_fits_a_stamp_alone_and_in_arrays(threshold_ms, expected_us):
    assert repr(limit_us(2.0, threshold_ms)) == str(expected_us)
    elapsed_ms = np.array([0.0, 2.0, 2.0015, 1e6, NAN])
    late = is_late(elapsed_ms, np.array(2.0), np.array(threshold_ms))
    assert late.tolist() == [ms * 1000 >= expected_us for ms in elapsed_ms.tolist()]


def test_queueing_is_distributed_as_one_exponential_wait_for_each_link():
    random = np.random.default_rng(0)
    link_by_link = random.exponential(0.5, (20_000, 12)).sum(axis=1)
    at_once = queueing_ms(random, np.full(20_000, 12.0), 0.5)
    shares = [5, 50, 95]
    assert np.percentile(at_once, shares) == pytest.approx(
        np.percentile(link_by_link, shares), 0.03
    )


def test_hijacker_takes_one_cheapest_leg_or_none():
    marked = cheapest_leg(np.array([[NAN, 3.0, 3.0], [NAN, NAN, NAN], [5.0, NAN, 4.0]]))
    assert marked.tolist() == [[False, True, False], [False] * 3, [False, False, True]]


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
