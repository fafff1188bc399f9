"""The bound on a worker's clock, against a clock whose truth is known; and the split."""

import random

from starveri.emulation.cluster.membership import split
from starveri.emulation.cluster.offset import Offset


def test_the_bound_holds_for_any_delays_and_stays_small_under_drift():
    draw = random.Random(0)
    for _ in range(50):
        offset, true_us, drift = Offset(), draw.uniform(-1e9, 1e9), draw.uniform(-150e-6, 150e-6)
        lopsided = draw.random()
        for reading in range(300):
            asked_us = reading * 200_000
            there_us, back_us = (
                300 * share + draw.expovariate(1 / 200) for share in (lopsided, 1 - lopsided)
            )
            its_us = asked_us + there_us - true_us - drift * asked_us
            offset.note(asked_us, round(its_us), round(asked_us + there_us + back_us))
            offset.slew() if reading else offset.jump()
            later_us = asked_us + 200_000
            assert abs(offset.applied_us - true_us - drift * later_us) <= offset.error_us(later_us)
        assert offset.error_us(later_us) < 800


def test_a_step_shows_in_the_bound_at_the_next_reading():
    offset = Offset()
    offset.note(0, 5100, 200)
    offset.jump()
    offset.note(200_000, 235_100, 200_200)
    assert offset.error_us(200_200) > 30_000


def test_planes_are_split_whole_and_by_cores():
    planes = [22 * plane for plane in range(1, 73)]
    assert split(planes, [2, 2]) == (792, 1584)
    assert split(planes, [8, 2, 2]) == (48 * 22, 60 * 22, 1584)
    assert split([12], [1, 1, 1])[-1] == 12
