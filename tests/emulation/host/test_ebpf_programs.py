"""The program on a link's near end against its Python reference, run by the kernel's own tester."""

import ctypes
import random
import struct
import time
from contextlib import closing

import pytest

from starveri.emulation.host.kernel import bpf
from starveri.emulation.host.links.ebpf_programs import DELAY_US, FIELDS, Programs, mark_after_link
from starveri_agent.marks import PERIOD_US, marked_us, time_mark

FRAME = bytes(12) + b"\x86\xdd\x60" + bytes(23) + b"\xfd\x53" + bytes(14)
TEST_RUN, LOOPBACK, DROP = 10, 1, 2


def run(program_fd, mark, frame=FRAME):
    """The packet's delivery time afterwards, or None if it was dropped."""
    frame, context = ctypes.create_string_buffer(frame), ctypes.create_string_buffer(192)
    struct.pack_into("I", context, 8, mark)
    settings = ctypes.create_string_buffer(80)
    data, at = ctypes.addressof(frame), ctypes.addressof(context)
    struct.pack_into(
        "4I2Q4I2Q", settings, 0, program_fd, 0, len(FRAME), 0, data, 0, 1, 0, 192, 192, at, at
    )
    bpf.system_call("test a program", TEST_RUN, settings)
    is_dropped = struct.unpack_from("I", settings, 4)[0] == DROP
    return None if is_dropped else struct.unpack_from("Q", context, 152)[0]


@pytest.mark.live
def test_the_program_does_what_its_reference_does():
    draw = random.Random(0)
    with closing(Programs(2)) as programs:
        for _ in range(500):
            delay_us = draw.choice([0, 1, draw.randrange(10**6)])
            mark = draw.randrange(4) << 30 | draw.choice([0, PERIOD_US - 1, draw.getrandbits(30)])
            programs.table[LOOPBACK * FIELDS + DELAY_US] = delay_us
            earliest = mark_after_link(mark, time.monotonic_ns(), delay_us)
            found = run(programs.leaving_fd, mark)
            latest = mark_after_link(mark, time.monotonic_ns(), delay_us)
            if earliest == latest:
                assert found == earliest
            else:
                assert found >> 30 == 2
                assert (found - earliest) % PERIOD_US <= (latest - earliest) % PERIOD_US
        programs.table[LOOPBACK * FIELDS + DELAY_US] = 1
        assert run(programs.leaving_fd, 0, FRAME.replace(b"\xfd\x53", b"\xff\x02")) is None
        assert run(programs.arriving_fd, 0) is None  # it has no time, so it passed no delay


def test_a_mark_keeps_its_time_across_the_wrap():
    for now_us in (5, PERIOD_US - 5, 7 * PERIOD_US, 2**50):
        for ahead_us in (-(10**8), -10, 0, 10, 10**8):
            assert marked_us(time_mark(now_us + ahead_us), now_us) == now_us + ahead_us
