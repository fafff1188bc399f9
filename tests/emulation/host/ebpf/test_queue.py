"""The link queue's logic, in C and in Python, against a simulated queue and against scapy."""

import ctypes
import random
from collections import deque

import pytest
from scapy.layers.inet import IP, TCP, UDP, in4_pseudoheader
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, in6_pseudoheader
from scapy.layers.l2 import GRE, Ether
from scapy.layers.vxlan import VXLAN
from scapy.utils import checksum

from starveri.emulation.host.interface import Channel, Traces
from starveri.emulation.host.links.ebpf import frames, queue
from starveri.emulation.host.links.ebpf.links import set_channel
from starveri.emulation.host.links.ebpf.tables import QUANTILES, ChannelRow, FrameInfo, Totals
from starveri.scenario.model import BandwidthTrace, LinkQuality
from starveri_agent.core.binding import core

ZERO_NS, MS = 5 * 10**12, 10**6
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6 = IP(src="10.1.1.1", dst="10.2.2.2", id=0xFFFE), IPv6(src="fd53:1::1", dst="fd53:2::1")


class Python:
    transmit = staticmethod(queue.transmit)
    with_checksum, segments = staticmethod(frames.with_checksum), staticmethod(frames.segments)


class Compiled:
    @staticmethod
    def transmit(row, traces, zero_ns, frame):
        table, totals = (ctypes.c_int64 * len(traces)).from_buffer(traces), Totals(0, zero_ns)
        sent_ns = core().link_transmit(*map(ctypes.byref, (row, table, totals, frame)))
        return None if sent_ns < 0 else sent_ns

    @staticmethod
    def with_checksum(frame):
        buffer = ctypes.create_string_buffer(frame, len(frame))
        return buffer.raw if core().frame_finish_checksum(buffer, len(frame)) else None

    @staticmethod
    def segments(frame, segment_bytes):
        out, parts = ctypes.create_string_buffer(len(frame)), []
        while size := core().frame_segment(frame, len(frame), segment_bytes, len(parts), out):
            parts.append(out.raw[:size])
        return parts


@pytest.fixture(params=[Python, Compiled])
def code(request):
    return request.param


def link(channel, times_ms=(1,)):
    row = ChannelRow()
    set_channel(row, channel, Traces((), (BandwidthTrace("own", tuple(times_ms)),)))
    table = (ctypes.c_int64 * (QUANTILES + len(times_ms)))(*[0] * QUANTILES, *times_ms)
    return row, memoryview(table).cast("B").cast("q")


def by_opportunities(arrivals, times_ms, buffer_bytes):
    """Each frame's time, by playing the trace line by line."""
    waiting, sent, coming = deque(), [None] * len(arrivals), deque(enumerate(arrivals))
    for lap in range(10**6):
        for at_ns in (ZERO_NS + (lap * times_ms[-1] + ms) * MS for ms in times_ms):
            while coming and coming[0][1][0] <= at_ns:
                index, (_, size) = coming.popleft()
                if sum(left for _, left in waiting) + size - 14 <= buffer_bytes:
                    waiting.append([index, size - 14])
            room = 1500
            while waiting and room:
                used = min(room, waiting[0][1])
                room, waiting[0][1] = room - used, waiting[0][1] - used
                if not waiting[0][1]:
                    sent[waiting.popleft()[0]] = at_ns
        if not (waiting or coming):
            return sent
    raise AssertionError


@pytest.mark.parametrize("seed", range(20))
def test_a_trace_delivers_as_if_it_were_played_line_by_line(code, seed):
    draw = random.Random(seed)
    times_ms = sorted([*draw.choices(range(30), k=draw.randrange(40)), 30])
    quality = LinkQuality(12, buffer_ms=draw.choice([0, 5, 100]))
    row, traces = link(Channel(quality, bandwidth_trace=0), times_ms)
    arrivals, at_ns = [], ZERO_NS + 1
    for _ in range(300):
        at_ns += draw.choice([0, MS - at_ns % MS, draw.randrange(4 * MS)])
        arrivals.append((at_ns, draw.choice([60, 700, 1514, 1814])))
    found = [
        code.transmit(row, traces, ZERO_NS, FrameInfo(at, bytes=size)) for at, size in arrivals
    ]
    assert found == by_opportunities(arrivals, times_ms, quality.buffer_bytes)


def test_a_trace_drops_what_would_wait_for_too_long(code):
    row, traces = link(Channel(LinkQuality(12), None, 0, most_wait_ms=5), [2, 20])
    arrivals = (FrameInfo(ZERO_NS + ms * MS, bytes=1514) for ms in (1, 3, 16))
    sent = [code.transmit(row, traces, ZERO_NS, frame) for frame in arrivals]
    assert sent == [ZERO_NS + 2 * MS, None, ZERO_NS + 20 * MS]


def test_a_rate_sends_frames_in_turn_and_drops_at_the_tail(code):
    row, traces = link(Channel(LinkQuality(8, buffer_ms=3)))
    sent = [code.transmit(row, traces, 0, FrameInfo(ZERO_NS, bytes=1000)) for _ in range(4)]
    assert sent == [ZERO_NS + MS, ZERO_NS + 2 * MS, ZERO_NS + 3 * MS, None]
    assert row.half_full_at_ns == ZERO_NS + 3 * MS and not row.late_ns


def test_a_frame_that_the_host_brings_late_is_noted_and_not_dropped_for_that(code):
    row, traces = link(Channel(LinkQuality(8, buffer_ms=3)))
    code.transmit(row, traces, 0, FrameInfo(ZERO_NS + 50 * MS, bytes=1000))
    assert code.transmit(row, traces, 0, FrameInfo(ZERO_NS, bytes=1000)) == ZERO_NS + 52 * MS
    assert row.late_ns == 50 * MS


@pytest.mark.parametrize("seed", range(10))
def test_c_and_python_keep_the_same_account(seed):
    draw = random.Random(seed)
    quality = LinkQuality(draw.choice([0.001, 3, 10_000]), buffer_ms=draw.choice([0, 2, 100]))
    channel = Channel(quality, None, draw.choice([None, 0]), draw.choice([None, 4]))
    (first, traces), (second, _) = (link(channel, [0, 3, 3, 9]) for _ in range(2))
    at_ns = ZERO_NS - 20 * MS
    for _ in range(500):
        at_ns += draw.randrange(-MS, 3 * MS)
        frame = FrameInfo(at_ns, draw.choice([0, at_ns + MS]), bytes=draw.randrange(14, 1815))
        sent_ns = Python.transmit(first, traces, ZERO_NS, frame)
        assert Compiled.transmit(second, traces, ZERO_NS, frame) == sent_ns
        assert bytes(first) == bytes(second)


def begun(packet):
    """The frame as the kernel leaves it to a network card."""
    packet = Ether(bytes(packet))
    transport = [layer for layer in packet.iterpayloads() if isinstance(layer, TCP | UDP)][-1]
    ip = [layer for layer in packet.iterpayloads() if type(layer) in (IP, IPv6)][-1]
    pseudo_header = in4_pseudoheader if isinstance(ip, IP) else in6_pseudoheader
    protocol = 6 if isinstance(transport, TCP) else 17
    transport.chksum = 0xFFFF - checksum(bytes(pseudo_header(protocol, ip, len(transport))))
    return bytes(packet)


@pytest.mark.parametrize("transport", [TCP(), UDP(sport=7, dport=9)], ids=["tcp", "udp"])
@pytest.mark.parametrize("ip", [V4, V6, V6 / IPv6ExtHdrDestOpt(), V6 / V4, V4 / V6], ids=range(5))
def test_a_checksum_is_completed_as_scapy_would(code, ip, transport):
    for size in (0, 1, 1001):
        packet = ETHERNET / ip / transport / random.Random(size).randbytes(size)
        assert code.with_checksum(begun(packet)) == bytes(packet)


@pytest.mark.parametrize("tunnel", [UDP() / VXLAN() / ETHERNET, GRE()], ids=["vxlan", "gre"])
def test_a_checksum_inside_a_tunnel_is_not_guessed_at(code, tunnel):
    assert code.with_checksum(begun(ETHERNET / V6 / tunnel / V4 / TCP())) is None


@pytest.mark.parametrize("ip", [V4, V6], ids=["ipv4", "ipv6"])
def test_a_burst_becomes_the_datagrams_that_scapy_would_make(code, ip):
    data, expected = random.Random(0).randbytes(3501), []
    for index, at in enumerate(range(0, len(data), 1000)):
        part = ETHERNET / ip / UDP(sport=7, dport=9) / data[at : at + 1000]
        if IP in part:
            part[IP].id = (ip.id + index) % 2**16
        expected.append(bytes(part))
    assert code.segments(begun(ETHERNET / ip / UDP(sport=7, dport=9) / data), 1000) == expected
    assert code.segments(begun(ETHERNET / ip / TCP() / data), 1000) == []


def test_c_and_python_agree_on_damaged_frames():
    draw = random.Random(0)
    whole = [
        begun(ETHERNET / ip / t / bytes(50)) for ip in (V4, V6, V6 / V4) for t in (TCP(), UDP())
    ]
    for _ in range(20_000):
        frame = bytearray(draw.choice(whole))
        for _ in range(draw.randrange(3)):
            frame[draw.randrange(12, 60)] = draw.choice(
                [0, 4, 6, 17, 41, 0x4F, draw.getrandbits(8)]
            )
        frame = bytes(frame[: draw.choice([None, draw.randrange(1, len(frame))])])
        assert Compiled.with_checksum(frame) == Python.with_checksum(frame)
        assert Compiled.segments(frame, 20) == Python.segments(frame, 20)
