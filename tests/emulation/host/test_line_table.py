"""What a link of the delay line does, with given times in place of a clock."""

import random
from array import array
from itertools import groupby
from statistics import mean

import pytest

from starveri.emulation.host.links import line_table as t

ROW, MS, ZERO_NS = t.FIELDS_PER_ROW, 10**6, 7 * 10**12
TRACE_AT = 2 * t.FIELDS_PER_ROW


def table(fields, step_ns=0, values=()):
    made = memoryview(array("q", [0] * TRACE_AT + [len(values), step_ns, *values]))
    made[t.TRACE_ZERO_NS] = ZERO_NS
    for field, value in {t.DELAY_NS: 10 * MS, **fields}.items():
        made[ROW + field] = value
    return made


def due_ms(link, entered_ms, frame_bytes=1514):
    due_ns = t.impaired_due_ns(link, ROW, frame_bytes, ZERO_NS + round(entered_ms * MS))
    return due_ns and (due_ns - ZERO_NS) / MS


def test_an_outage_has_exact_ends():
    link = table({t.OUTAGE_FROM_NS: 100 * MS, t.OUTAGE_UNTIL_NS: 200 * MS})
    assert [due_ms(link, ms) for ms in (99.999, 100, 199.999, 200)] == [109.999, None, None, 210]


def test_a_delay_trace_counts_at_entry_repeats_and_lets_no_packet_pass():
    link = table({t.DELAY_TRACE: TRACE_AT}, 100 * MS, [0, 50 * MS])
    assert [due_ms(link, ms) for ms in (95, 199, 200, 260, 300)] == [105, 259, 259, 270, 360]


def test_a_bandwidth_trace_serves_packets_after_their_delay_and_wastes_the_rest():
    link = table({t.BANDWIDTH_TRACE: TRACE_AT, t.BUFFER_BYTES: 4500}, 0, [5, 20, 20, 50])
    assert [due_ms(link, 0) for _ in range(4)] == [20, 20, 50, None]
    assert [due_ms(link, 100, 764) for _ in range(5)] == [120, 120, 120, 120, 150]
    assert link[t.BUFFER_DROPS] == 1


def test_a_trace_may_be_started_again():
    link = table({t.BANDWIDTH_TRACE: TRACE_AT, t.BUFFER_BYTES: 4500}, 0, [20])
    assert due_ms(link, 9000) == 9020
    link[t.TRACE_ZERO_NS] += 9103 * MS
    assert due_ms(link, 9103) == 9123


def test_a_lost_packet_takes_no_time_on_the_link():
    link = table({t.PS_PER_BYTE: 10**6, t.BUFFER_BYTES: 2000, t.OUTAGE_UNTIL_NS: 1})
    assert [due_ms(link, ms, 1000) for ms in (0, 0, 0.5, 0.5, 0.5)] == [
        None,
        None,
        11.5,
        12.5,
        None,
    ]


def test_losses_come_in_runs():
    random.seed(0)
    link = table({t.LOSS_AFTER_DELIVERY: t.CERTAIN // 16, t.LOSS_AFTER_LOSS: t.CERTAIN * 3 // 4})
    lost = [due_ms(link, ms) is None for ms in range(20_000)]
    runs = [len([*run]) for is_lost, run in groupby(lost) if is_lost]
    assert mean(lost) == pytest.approx(0.2, abs=0.033) and mean(runs) == pytest.approx(4, abs=0.55)


def test_lateness_is_remembered_for_two_seconds_even_beside_a_greater_one():
    link = table({})
    t.note_lateness(link, ROW, ZERO_NS + 999 * MS, 30 * MS)
    t.note_lateness(link, ROW, ZERO_NS + 2500 * MS, 4 * MS)
    t.note_lateness(link, ROW, ZERO_NS + 2600 * MS, 1 * MS)
    told = [t.lateness_ms(link, ROW, ZERO_NS + ms * MS) for ms in (2999, 4499, 5000)]
    assert told == [30, 4, 0]
