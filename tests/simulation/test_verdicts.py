"""Verdicts on whole arrays, against plain loops and the agents' own rule."""

import math

import numpy as np
import pytest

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
