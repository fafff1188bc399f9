"""The program at a link's near end, run by the kernel's own tester on frames with chosen times."""

import ctypes
import hashlib
import itertools
import math
import random
import shutil
import struct
import subprocess
import time
from contextlib import closing
from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile
from scipy import stats

from starveri.emulation.host import preflight
from starveri.emulation.host.interface import Channel, Traces
from starveri.emulation.host.kernel import bpf
from starveri.emulation.host.links.ebpf import tables
from starveri.emulation.host.links.ebpf.links import set_channel, trace_values
from starveri.emulation.host.links.ebpf.programs import OBJECT, Programs
from starveri.emulation.host.links.ebpf.reference import Crossing, ReferenceLink
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkQuality
from starveri_agent.core import library
from starveri_agent.marks import CROSSED_MARK, PERIOD_US, marked_us, time_mark

ROOT = Path(__file__).parents[4]
TEST_RUN, LOOPBACK, PASS, DROP, STOLEN = 10, 1, 0, 2, 4
DELAY_NS = 3_000_000
TRACES = Traces((DelayTrace("d", 2, (0, 5, 0.25)),), (BandwidthTrace("b", (1, 1, 4)),))


def frame_of(flow, size_bytes=100):
    """Flow None is not the network's."""
    prefix = b"\xfe\x80" if flow is None else b"\xfd\x53"
    start = bytes(12) + b"\x86\xdd\x60" + bytes(23) + prefix + (flow or 0).to_bytes(2)
    return start.ljust(size_bytes, b"\0")


def run(program_fd, mark, frame):
    """The program's result, and the frame's delivery time afterwards."""
    buffer, context = ctypes.create_string_buffer(frame), ctypes.create_string_buffer(192)
    struct.pack_into("I", context, 8, mark)
    settings = ctypes.create_string_buffer(80)
    data, at = ctypes.addressof(buffer), ctypes.addressof(context)
    struct.pack_into(
        "4I2Q4I2Q", settings, 0, program_fd, 0, len(frame), 0, data, 0, 1, 0, 192, 192, at, at
    )
    bpf.system_call("test a program", TEST_RUN, settings)
    return struct.unpack_from("I", settings, 4)[0], struct.unpack_from("Q", context, 152)[0]


class KernelLink:
    def __init__(self, channel, is_observed=False, path=OBJECT):
        self.programs = Programs(2, [*itertools.chain(*trace_values(TRACES))], path)
        self.close, self.ring = self.programs.close, tables.Ring(self.programs.maps["ring"])
        self.row = self.programs.tables.channels[LOOPBACK]
        self.row.delay_ns, self.row.is_observed = DELAY_NS, is_observed
        set_channel(self.row, channel, TRACES)
        self.zero_ns = self.programs.tables.totals.trace_zero_ns = (
            time.monotonic_ns() // 1000 * 1000
        )

    def cross(self, flow, entered_ns, size_bytes=100):
        frame = frame_of(flow, size_bytes)
        result, time_ns = run(self.programs.leaving_fd, time_mark(entered_ns // 1000), frame)
        if result == PASS:
            return Crossing(time_ns)
        assert result == STOLEN  # and not dropped, which a sender would be told of
        for about, copy in self.ring.take():
            assert copy == frame
            return Crossing(about.time_ns, about.task, about.free_at_ns)
        return None


@pytest.fixture(scope="module")
def rebuilt(tmp_path_factory):
    if not shutil.which("clang"):
        pytest.skip("clang is missing")
    path = tmp_path_factory.mktemp("ebpf") / "programs.o"
    subprocess.run([ROOT / "scripts/build-ebpf", path], check=True)
    return path


def test_the_shipped_object_was_built_from_the_source():
    """If this fails, run `scripts/build-ebpf`."""
    source = OBJECT.with_suffix(".c").read_bytes() + (library.HERE / "links.h").read_bytes()
    with OBJECT.open("rb") as file:
        digest = ELFFile(file).get_section_by_name("digest").data()
    assert digest == hashlib.sha256(source).hexdigest().encode() + b"\0"


def test_the_clang_of_debian_12_builds_the_very_same_code(rebuilt):
    version = subprocess.run(["clang", "--version"], capture_output=True, text=True).stdout
    if "Debian clang version 14.0.6" not in version:
        pytest.skip("another clang chooses other instructions")
    assert bpf.read_object(rebuilt) == bpf.read_object(OBJECT)


def test_python_lays_the_shared_tables_out_as_c_does(tmp_path):
    kinds = {"channel": tables.ChannelRow, "totals": tables.Totals, "frame_info": tables.FrameInfo}
    claims = [f"sizeof(struct {name}) == {ctypes.sizeof(kind)}" for name, kind in kinds.items()]
    claims += [
        f"__builtin_offsetof(struct {name}, {field}) == {getattr(kind, field).offset}"
        for name, kind in kinds.items()
        for field, _ in kind._fields_
    ]
    constants = "MOST_MADE_UP_NS", "QUEUE_MODE_NS", "HOLD", "TRANSMIT", "SEGMENT", "REFUSE"
    claims += [f"{name} == {getattr(tables, name)}" for name in constants]
    (source := tmp_path / "layout.c").write_text("".join(f"_Static_assert({c});" for c in claims))
    header = library.HERE / "links.h"
    subprocess.run(["cc", "-fsyntax-only", "-include", header, source], check=True)


def random_channel(draw):
    """All but what is left to chance."""
    quality = LinkQuality(
        draw.choice([0, 1, 20, 1000]), draw.choice([0] * 9 + [100]), 0, draw.choice([0, 3, 100])
    )
    traces = draw.choice([None, None, 0]), draw.choice([None] * 7 + [0])
    return Channel(quality, *traces, outage_us=draw.choice([None, (5000, 9000)]))


@pytest.mark.live
@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_the_program_does_what_its_reference_does(request, is_rebuilt):
    path, tasks = request.getfixturevalue("rebuilt") if is_rebuilt else OBJECT, set()
    for seed in range(40):
        draw = random.Random(seed)
        with closing(KernelLink(random_channel(draw), draw.random() < 0.2, path)) as link:
            row, traces = tables.ChannelRow.from_buffer_copy(link.row), link.programs.tables.traces
            reference = ReferenceLink(row, traces, link.zero_ns, draw)
            leads_us = {1: 0, 2: draw.choice([0, 300, 40_000]), None: 0}
            now_us, gap_us = link.zero_ns // 1000, draw.choice([10, 1000, 30_000])
            for _ in range(300):
                now_us += round(draw.expovariate(1 / gap_us))
                flow, size_bytes = draw.choice([1, 1, 1, 2, 2, None]), draw.choice([60, 300, 1500])
                entered_ns = 1000 * (now_us + leads_us[flow] + draw.choice([0] * 20 + [700, 5000]))
                expected = reference.cross(flow, entered_ns, size_bytes)
                if expected and expected.task is None:  # a delivery time is even
                    expected = Crossing(expected.time_ns + expected.time_ns % 2)
                assert link.cross(flow, entered_ns, size_bytes) == expected, seed
                tasks.add(expected.task if expected else "lost")
            assert bytes(link.row) == bytes(row)
    assert tasks == {None, tables.HOLD, tables.TRANSMIT, "lost"}


@pytest.mark.live
@pytest.mark.parametrize("burst_packets", [0, 1, 5])
def test_losses_have_the_share_and_the_bursts_that_were_asked_for(burst_packets):
    count, loss = 40_000, 0.1
    quality = LinkQuality(loss_percent=100 * loss, loss_burst_packets=burst_packets)
    with closing(KernelLink(Channel(quality))) as link:
        lost = [link.cross(1, link.zero_ns + 1000 * n) is None for n in range(count)]
    runs = [len([*run]) for is_lost, run in itertools.groupby(lost) if is_lost]
    mean = burst_packets or 1 / (1 - loss)
    assert abs(sum(lost) / count - loss) < 6 * math.sqrt(loss * 2 * mean / count)
    assert abs(sum(runs) / len(runs) - mean) <= 6 * math.sqrt(mean * (mean - 1) / len(runs))


@pytest.mark.live
def test_jitter_is_exponential_and_never_reorders_a_flow():
    with closing(KernelLink(Channel(LinkQuality(jitter_ms=0.5)))) as link:
        apart_ns = [link.zero_ns + n * 12_000_000 for n in range(20_000)]
        waits_ms = [(link.cross(1, at).time_ns - at - DELAY_NS) / 1e6 for at in apart_ns]
        close_ns = [link.cross(2, link.zero_ns + 10_000 * n).time_ns for n in range(2000)]
    assert stats.kstest(waits_ms, "expon", args=(0, 0.5)).pvalue > 1e-9
    assert close_ns == sorted(close_ns)


@pytest.mark.live
def test_a_link_that_is_busy_but_not_filling_costs_no_trip_to_the_queue():
    """As each one is behind a bottleneck of the same rate."""
    with closing(KernelLink(Channel(LinkQuality(bandwidth_mbps=20)))) as link:
        for n in range(500):
            entered_ns = link.zero_ns + n * 600_000
            assert link.cross(1, entered_ns, 1500) == Crossing(entered_ns + DELAY_NS + 600_000)


@pytest.mark.live
def test_nothing_crosses_without_its_delay():
    with closing(KernelLink(Channel(LinkQuality()))) as link:
        programs, before_ns = link.programs, time.monotonic_ns()
        _, time_ns = run(programs.leaving_fd, 0, frame_of(1))
        assert before_ns <= time_ns - DELAY_NS <= time.monotonic_ns()
        assert run(programs.arriving_fd, 0, frame_of(1))[0] == DROP  # it has no time
        link.row.delay_ns = 0
        for mark in (0, time_mark(1), time_mark(1) | CROSSED_MARK):
            assert run(programs.leaving_fd, mark, frame_of(1))[0] == DROP


@pytest.mark.live
def test_a_program_that_the_kernel_refuses_shows_the_verifier_s_log(monkeypatch):
    only_exit = bpf.Code(bytes([0x95]).ljust(8, b"\0"), ())
    monkeypatch.setattr(bpf, "read_object", lambda path: {"leaving": only_exit})
    (problem,) = [finding.problem for finding in preflight.examine() if finding.subject == "eBPF"]
    assert "`leaving`" in problem and "R0 !read_ok" in problem


def test_a_mark_keeps_its_time_across_the_wrap():
    for now_us in (5, PERIOD_US - 5, 7 * PERIOD_US, 2**50):
        for ahead_us in (-(10**8), -10, 0, 10, 10**8):
            assert marked_us(time_mark(now_us + ahead_us), now_us) == now_us + ahead_us
