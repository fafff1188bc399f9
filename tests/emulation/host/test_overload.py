import pytest

from starveri.emulation.host import overload
from starveri.emulation.telemetry.health import Health

DROPS = {"queue_drops": 0, "unreported": 0}


def stat(*cores):
    rows = [
        f"cpu{n} {user} 0 0 {idle} 0 0 {soft} 0 0 0" for n, (user, idle, soft) in enumerate(cores)
    ]
    return "\n".join(["cpu  9 9 9 9 9 9 9 9 0 0", *rows, "intr 1 2", "softirq 5 1"])


@pytest.mark.parametrize(
    ("cores", "is_saturated"),
    [
        ([(30, 0, 70), *[(0, 100, 0)] * 15], True),  # one sender on a large host
        ([(40, 25, 35), (40, 25, 35)], True),  # it moves between two cores
        ([(10, 65, 25)] * 16, False),  # many flows, each held back by its links
        ([(95, 0, 5), (95, 0, 5)], False),  # busy with other things
    ],
)
def test_a_core_is_saturated_when_it_forwards_more_than_it_idles(cores, is_saturated):
    before = overload.core_ticks(stat(*[(0, 0, 0)] * len(cores)))
    assert overload.is_saturated(before, overload.core_ticks(stat(*cores))) == is_saturated


@pytest.mark.parametrize(
    ("links", "words"),
    [
        ({"overflow_drops": 3}, "3 packets found a queue full, so the emulator limited"),
        ({"trace_changes": 100, "late_trace_changes": 9}, "9 of 100 changes by a trace"),
        ({"trace_changes": 100, "late_trace_changes": 1, "buffer_drops": 500}, None),
    ],
)
def test_health_warns_of_the_emulator_s_limits_and_not_of_a_link_s(links, words):
    warnings = Health(1, print).report(DROPS, links, [])["warnings"]
    assert [words in each for each in warnings] == [True] * bool(words)


@pytest.mark.parametrize(("packets_per_s", "overloaded_s"), [(50_000, 4), (100, 0)])
def test_only_our_own_traffic_is_said_to_be_limited(monkeypatch, packets_per_s, overloaded_s):
    now_s = 0
    monkeypatch.setattr(overload.time, "monotonic", lambda: now_s)
    monkeypatch.setattr(overload, "core_ticks", lambda _: [(100 * now_s, 0, 70 * now_s)])
    watch = overload.Overload(lambda: packets_per_s * now_s)
    while (now_s := now_s + 1) <= 5:
        watch.sample()
    warnings = Health(1, print).report(DROPS, {"overloaded_s": watch.total_s}, [])["warnings"]
    assert watch.total_s == overloaded_s
    assert ["the emulator limited" in each for each in warnings] == [True] * bool(overloaded_s)
