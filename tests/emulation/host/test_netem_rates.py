"""A bandwidth trace as steady rates, against counting the trace's own lines."""

import random
from collections import Counter

import pytest

from starveri.emulation.host.links.netem_rates import stretch_from


def stretches(times_ms, until_ms):
    found = [stretch_from(0, times_ms)]
    while found[-1].end_ms < until_ms:
        found.append(stretch_from(found[-1].end_ms, times_ms))
    return found


@pytest.mark.parametrize("seed", range(20))
def test_each_second_has_the_capacity_of_the_trace(seed):
    draw = random.Random(seed)
    period_ms, count = draw.choice([1, 7, 900, 2500]), draw.choice([1, 5, 300])
    times_ms = [*sorted(draw.randrange(period_ms + 1) for _ in range(count - 1)), period_ms]
    laps = range(-1, 4000 // period_ms + 1)
    expected = Counter((lap * period_ms + ms) // 1000 for lap in laps for ms in times_ms)
    found = Counter()
    for start_ms, end_ms, capacity_bytes in stretches(times_ms, 4000):
        assert start_ms < end_ms
        assert not capacity_bytes or start_ms // 1000 == (end_ms - 1) // 1000
        found[start_ms // 1000] += capacity_bytes
    assert [found[s] for s in range(4)] == [1500 * expected[s] for s in range(4)]


def test_a_gap_is_a_pause_that_ends_with_the_gap():
    times_ms = [*range(1, 310), *range(700, 1001)]
    (pause,) = (each for each in stretches(times_ms, 1000) if not each.capacity_bytes)
    assert 310 <= pause.start_ms <= 330 and pause.end_ms == 700
    assert pause.bucket(1818)[0] == 0


@pytest.mark.parametrize("per_ms", [1, 3, 80])
def test_a_bucket_lets_through_as_many_whole_packets_as_the_trace(per_ms):
    for stretch in stretches([1] * per_ms, 1000):
        bytes_per_s, burst_bytes = stretch.bucket(1818)
        tokens = burst_bytes + bytes_per_s * (stretch.end_ms - stretch.start_ms) / 1000
        assert tokens // 1500 == stretch.capacity_bytes / 1500
