"""Promises that hold for every single packet, on both runtimes."""

import hashlib
import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest

from starveri.constellation.constellation import Constellation
from starveri.emulation.testbed import Testbed
from tests.emulation.watching import captures, open_socket

pytestmark = [pytest.mark.live, pytest.mark.alone]
SRC, DST = "Lisbon", "Mumbai"
SO_MAX_PACING_RATE = 47


def test_ten_megabytes_cross_a_handover_unchanged_and_no_ping_is_lost(runtime):
    with Testbed("demo", runtime=runtime, at_s=9) as net:
        cross_the_handover(net)


def cross_the_handover(net):
    data = random.Random(1).randbytes(10_000_000)
    before = net.plan(SRC, DST).path

    def receive(listener):
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as stream:
            return hashlib.sha256(stream.read()).digest()

    with (
        open_socket(net, DST, socket.SOCK_STREAM) as listener,
        open_socket(net, SRC, socket.SOCK_STREAM) as sender,
        ThreadPoolExecutor() as pool,
    ):
        listener.bind((net.address(DST), 0))
        listener.listen()
        checksum = pool.submit(receive, listener)
        pings = pool.submit(net.ping, SRC, DST, 140, 0.05)
        sender.connect(listener.getsockname())
        # Unpaced, TCP sends bursts that two cores cannot carry over all the links in time.
        sender.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 1_100_000)
        sender.sendall(data)
        sender.shutdown(socket.SHUT_WR)
        after = net.plan(SRC, DST).path
        assert checksum.result() == hashlib.sha256(data).digest()
    assert before[0] != after[0]
    assert {result.path for result in pings.result()} == {before, after}
    assert [result for result in pings.result() if result.rtt_ms is None] == []


def test_hijacked_packets_are_all_seen_on_the_risk_satellite_and_none_is_accepted(runtime):
    with Testbed("demo", runtime=runtime, at_s=20) as net:
        hijack(net)


def hijack(net):
    (risky,) = Constellation(net.scenario).snapshot(net.time_s).risk_satellites
    with captures(net, [risky]) as honest:
        net.ping(SRC, DST, count=5, interval_s=0.02)
    net.attack("hijack")
    with captures(net, [risky]) as hijacked:
        results = net.ping(SRC, DST, count=50, interval_s=0.01)
    assert not any(ICMPv6EchoRequest in packet for packet in honest[risky])
    seen = {p[ICMPv6EchoRequest].seq for p in hijacked[risky] if ICMPv6EchoRequest in p}
    assert seen == set(range(1, 51)), results
    assert {r.seq for r in results if r.risk_satellite == risky} == seen
    assert not any(result.accepted for result in results)
    totals = net.status()["flows"][0]["there"]
    assert (totals["entered_risk"], totals["missed"]) == (50, 0)
