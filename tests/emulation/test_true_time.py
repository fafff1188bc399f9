"""With eBPF a packet runs ahead of its time. Nothing may ever see it early.

Times here are the kernel's own, by the wall clock, and distances are from the model's positions.
"""

import random
import re
import socket
import struct
import time
from contextlib import ExitStack, suppress
from itertools import pairwise

import pytest
from scapy.layers.inet import UDP

import starveri
from starveri import Sabotage, Tap, Testbed
from starveri.capture.layers import AuthOption
from tests.emulation import rough_links
from tests.emulation.watching import captures, open_socket

pytestmark = pytest.mark.live
SRC, DST, PORT = "Lisbon", "Mumbai", 4000
SO_TIMESTAMPNS, UDP_SEGMENT = 35, 103


@pytest.fixture(params=["compiled", "python"])
def datapath(request):
    return request.param


@pytest.fixture
def net(datapath):
    """A new one for each test, as a node that was once watched stays so."""
    with Testbed("demo", runtime="namespaces", at_s=30, links="ebpf", datapath=datapath) as net:
        yield net


def least_ms(net, nodes):
    return rough_links.least_ms(net, nodes, 30)


def whole_path(net):
    return net.node(SRC), *net.plan(SRC, DST).path, net.node(DST)


def send(net, draw, count=40):
    """Datagrams that say when they were sent, at uneven times."""
    with open_socket(net, SRC, socket.SOCK_DGRAM) as sender:
        for _ in range(count):
            time.sleep(draw.choice([0, 0.001, 0.02]))
            sender.sendto(b"sent" + struct.pack("q", time.time_ns()), (net.address(DST), PORT))
    time.sleep(0.4)


def age_ms(packet, seen_ns):
    return (seen_ns - struct.unpack("q", packet[-8:])[0]) / 1e6


def ages_ms(listening):
    listening.setblocking(False)
    with suppress(BlockingIOError):
        while True:
            packet, [(_, _, stamp)], *_ = listening.recvmsg(2000, 64)
            seconds, nanoseconds = struct.unpack("qq", stamp)
            if packet[-12:-8] == b"sent":
                yield age_ms(packet, seconds * 10**9 + nanoseconds)


def listen(net, node, is_capture):
    if is_capture:
        net.command_line(node, ["tcpdump"])
        with net.network.host.stacks[node].entered():
            listening = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
    else:
        listening = open_socket(net, node, socket.SOCK_DGRAM)
        listening.bind((net.address(node), PORT))
    listening.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    return listening


@pytest.mark.parametrize("seed", range(3))
def test_no_program_capture_or_tap_sees_a_packet_early_whatever_the_links(net, seed):
    draw, nodes, tapped_ms = random.Random(seed), whole_path(net), []
    for hop in draw.sample([*pairwise(nodes)], seed):
        net.set_link(
            *hop, **draw.choice([{"jitter_ms": 0.3}, {"bandwidth_mbps": 5}, {"loss_percent": 5}])
        )
    plan = net.plan(SRC, DST)
    leg = draw.randrange(len(plan.segments))

    def note(packet, route):
        if packet[-12:-8] == b"sent":
            tapped_ms.append(age_ms(packet, time.time_ns()))
        return [packet]

    net.attack(lambda _, p: Sabotage(taps=(Tap(leg, note),) if p.flow == plan.flow else ()))
    nodes = whole_path(net)
    with ExitStack() as opened:
        watchers = [
            (len(nodes) - 1, False),
            *((at, True) for at in draw.sample(range(1, len(nodes)), seed)),
        ]
        sockets = [(at, opened.enter_context(listen(net, nodes[at], how))) for at, how in watchers]
        send(net, draw)
        seen = [(at, [*ages_ms(listening)]) for at, listening in sockets]
    assert whole_path(net) == nodes
    seen.append((nodes.index(plan.segments[leg].path[-2]), tapped_ms))
    bounds_ms = least_ms(net, nodes)
    for at, ages in seen:
        assert len(ages) >= 20
        assert bounds_ms[at] <= min(ages) < bounds_ms[at] + 5


def test_a_capture_that_the_network_is_not_told_of_does_see_packets_early(net):
    """So the test above can fail. Only root on the host can look without a command on the node."""
    nodes = whole_path(net)
    with net.network.host.stacks[nodes[-1]].entered():
        listening = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
    with listening:
        listening.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        send(net, random.Random(0), 10)
        assert min(ages_ms(listening)) < least_ms(net, nodes)[-1] - 1


def test_a_risk_satellite_sees_no_packet_early(net):
    net.attack("hijack")
    detour = net.status()["flows"][0]["detour"]["nodes"]
    (risky,) = starveri.snapshot("demo", 30).risk_satellites
    planned, astray = whole_path(net), [*map(net.node, detour)]
    nodes = (*planned[: planned.index(astray[0])], *astray[: astray.index(risky) + 1])
    with net.network.host.stacks[risky].entered():  # unannounced, like an eavesdropper
        listening = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
    with listening:
        listening.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        send(net, random.Random(0), 20)
        ages = [*ages_ms(listening)]
    assert len(ages) >= 20 and least_ms(net, nodes)[-1] <= min(ages)


def test_no_icmp_error_echo_or_stamp_comes_early(net):
    nodes = whole_path(net)
    trace = net.run(SRC, ["traceroute", "-n", "-q", "2", "-m", str(len(nodes) - 1), f"@{DST}"])
    rtts_ms = [
        min(map(float, re.findall(r"([\d.]+) ms", row))) for row in trace.stdout.splitlines()[1:]
    ]
    for rtt_ms, bound_ms in zip(rtts_ms, least_ms(net, nodes)[1:], strict=True):
        assert 2 * bound_ms <= rtt_ms

    a = nodes[1]
    b = next(other for other in net.neighbours(a) if other not in nodes)  # a link that was idle
    echoed = net.run(a, ["ping", "-c", "3", "-i", "0.05", f"@{b}"]).stdout
    assert 2 * least_ms(net, (a, b))[1] <= float(re.search(r"mdev = ([\d.]+)", echoed)[1])

    results = [result for result in net.ping(SRC, DST, 10, 0.02) if result.accepted]
    checkpoints = [0, *(nodes.index(n) for n in (*results[0].relays, *nodes[-2:]))]
    for leg, (start, end) in enumerate(pairwise(checkpoints)):
        bound_ms = least_ms(net, nodes[start : end + 1])[-1]
        assert bound_ms <= min(result.legs_ms[leg] for result in results) < bound_ms + 2


def test_no_packet_of_a_burst_leaves_before_its_stamp(datapath):
    """The kernel gives one time to all parts of a large datagram, and stamps must differ."""
    options = {"links": "ebpf", "datapath": datapath, "absorb_processing": True}
    with Testbed("demo", runtime="namespaces", at_s=30, **options) as net:
        second, dst = net.plan(SRC, DST).path[1], net.address(DST)
        with captures(net, [second]) as seen, open_socket(net, SRC, socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
            sender.sendto(bytes(60_000), (dst, PORT))
            time.sleep(0.3)
    stamps = [packet[AuthOption] for packet in seen[second] if UDP in packet]
    uplinks_us = [(auth.first_time_us - auth.source_time_us) % 2**32 for auth in stamps]
    assert len(stamps) == 60 and min(uplinks_us) >= uplinks_us[0] - 10


@pytest.mark.parametrize("is_next_watched", [False, True])
def test_a_hold_that_a_user_puts_in_a_satellite_s_kernel_counts(net, is_next_watched):
    """A packet's time must not be made up for, as if the host had been late."""
    a, b = next(s.path[1:3] for s in net.plan(SRC, DST).segments if len(s.path) > 2)
    if is_next_watched:
        net.command_line(b, ["tcpdump"])
    shape = ["tc", "qdisc", "add", "dev", f"to-{b}", "root", "tbf", "rate", "40kbit"]
    assert net.run(a, [*shape, "burst", "1300", "limit", "9000"]).returncode == 0
    _, *queued = net.ping(SRC, DST, 3, 0.01, size_bytes=1000)  # each waits 200 ms for the last
    assert [result.accepted for result in queued] == [False, False]
    assert min(sum(result.legs_ms) for result in queued) > 150


def test_a_packet_with_no_payload_is_delivered(net):
    with (
        open_socket(net, DST, socket.SOCK_RAW, 200) as receiver,
        open_socket(net, SRC, socket.SOCK_RAW, 200) as sender,
    ):
        sender.sendto(b"", (net.address(DST), 0))
        assert receiver.recv(100) == b""
    assert net.health()["restarts"] == 0


def test_a_link_counts_the_packets_that_passed_its_satellites_by(net):
    a, b = next(s.path[1:3] for s in net.plan(SRC, DST).segments if len(s.path) > 2)
    before = net.link_traffic(a, b)
    accepted = sum(result.accepted for result in net.ping(SRC, DST, 20, 0.01, size_bytes=1000))
    sent, size, received, _ = (
        now - then for now, then in zip(net.link_traffic(a, b), before, strict=True)
    )
    assert accepted <= sent < 30 and accepted - 2 <= received < 30 and size >= accepted * 1062
