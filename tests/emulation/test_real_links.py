"""Whole networks on eBPF links that have more than a delay."""

import os
import signal
import socket
import time
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from starveri import Testbed, load_scenario
from starveri.emulation.attacks.catalogue import ATTACKS
from starveri.scenario.model import LinkQuality, Links
from tests.emulation import rough_links
from tests.emulation.conftest import FALLBACK
from tests.emulation.watching import TOY, captures, eventually, open_socket, replied

pytestmark = pytest.mark.live
SRC, DST = "Lisbon", "Mumbai"
EBPF = {"runtime": "namespaces", "links": "ebpf"}


def demo(**changes):
    return replace(load_scenario("demo"), **changes)


def test_on_links_with_every_property_no_attack_succeeds_and_no_packet_is_seen_early():
    with Testbed(rough_links.rough_demo(), at_s=20, **EBPF) as net:
        applied = rough_links.assert_no_attack_succeeds(net, SRC, DST)
        rough_links.assert_no_capture_sees_a_packet_early(net, SRC, DST)
    assert {*ATTACKS} - {*applied} == {"advertise"}


def test_a_rate_that_is_not_reached_loss_and_jitter_cost_no_trip_to_user_space():
    quality = LinkQuality(10_000, loss_percent=1e-6, jitter_ms=0.05)
    with Testbed(demo(links=Links(quality, quality)), at_s=20, **EBPF) as net:
        assert len(replied(net.ping(SRC, DST, 50, 0.01))) >= 45
        assert net.health()["links"]["crossings"] == 0


def test_of_equal_links_in_a_row_only_the_first_queues():
    quality = LinkQuality(2, buffer_ms=1000)
    with Testbed(demo(links=Links(quality, quality)), at_s=20, scheme="unverified", **EBPF) as net:
        assert len(net.plan(SRC, DST).path) >= 4
        before = net.health()["links"]["crossings"]
        with (
            open_socket(net, SRC, socket.SOCK_DGRAM) as sender,
            open_socket(net, DST, socket.SOCK_DGRAM) as receiver,
        ):
            receiver.setsockopt(socket.SOL_SOCKET, 33, 1 << 20)
            receiver.bind((net.address(DST), 0))
            for number in range(200):
                sender.sendto(bytes([number]) * 1000, receiver.getsockname())
            assert [receiver.recv(1000)[0] for _ in range(200)] == [*range(200)]
        # Each waits at the first link, and for the observed place. A few probes do too.
        assert 390 <= net.health()["links"]["crossings"] - before < 550


def test_the_uplink_and_the_downlink_have_their_own_settings():
    links = Links(uplink=LinkQuality(1), downlink=LinkQuality(4))
    with Testbed(demo(links=links, risk_areas=()), at_s=20, **EBPF) as net:
        legs = net.status()["flows"][0]
        results = replied(net.ping(SRC, DST, 5, 0.1, size_bytes=1000))
    frame_bits = 8 * (14 + 40 + 24 + 8 + 1000)
    up_ms = min(result.uplink_ms for result in results) - legs["uplink"]["delay_ms"]
    down_ms = min(result.legs_ms[-1] for result in results) - legs["legs"][-1]["delay_ms"]
    assert up_ms == pytest.approx(frame_bits / 1000, abs=0.3)
    assert down_ms == pytest.approx(frame_bits / 4000, abs=0.3)


@pytest.mark.alone
@pytest.mark.parametrize("scheme", ["starveri", "unverified"])
def test_a_short_outage_of_a_handover_lasts_its_own_time_in_both_directions(scheme):
    scenario = demo(ground=replace(load_scenario("demo").ground, handover_outage_s=0.1))
    with (
        Testbed(scenario, at_s=12, scheme=scheme, **EBPF) as net,
        open_socket(net, SRC, socket.SOCK_DGRAM) as near,
        open_socket(net, DST, socket.SOCK_DGRAM) as far,
    ):
        for end, place in ((near, SRC), (far, DST)):
            end.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)
            end.bind((net.address(place), 0))
        first = net.plan(SRC, DST).path[0]
        eventually(lambda: net.time_s > 13.5)
        while (time_s := net.time_s) < 14.6:
            for sender, receiver in ((near, far), (far, near)):
                sender.sendto(str(time_s).encode(), receiver.getsockname())
            time.sleep(0.002)
        assert net.plan(SRC, DST).path[0] != first
        gaps = []
        for receiver in (far, near):
            times_s = [float(receiver.recv(100))]
            while times_s[-1] < 14.5:
                times_s.append(float(receiver.recv(100)))
            gaps.append(max((b - a, a) for a, b in pairwise(sorted(times_s))))
    assert [length_s for length_s, _ in gaps] == pytest.approx([0.1, 0.1], abs=0.02)
    assert gaps[0][1] == pytest.approx(14, abs=0.012)


def stalled_pings(net, pid):
    with net.start_ping(SRC, DST, 100, 0.02) as ping:
        for _ in range(8):
            time.sleep(0.15)
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.1)
            os.kill(pid, signal.SIGCONT)
        return Counter(v for result in ping for v in (result.verdict, result.reply_verdict))


def assert_the_host_is_blamed(net, verdicts):
    assert verdicts["host-late"] and not verdicts["detour"], verdicts
    assert any(f"host-late: {verdicts['host-late']}." in w for w in net.health()["warnings"])


def test_a_stalled_agent_s_packets_are_host_late_where_nothing_else_could_delay_them():
    options = FALLBACK | {"absorb_processing": False}
    with Testbed("demo", runtime="namespaces", at_s=20, **options) as net:
        agent = net.network.host.runtime.agent_pid(0)
        assert_the_host_is_blamed(net, stalled_pings(net, agent))


@pytest.mark.parametrize("stalled", ["agent", "link queue"])
def test_so_they_are_by_measurement_where_jitter_or_a_user_s_program_could(stalled):
    with Testbed(demo(links=Links(LinkQuality(jitter_ms=0.01))), at_s=20, **EBPF) as net:
        host = net.network.host
        pid = host.runtime.agent_pid(0) if stalled == "agent" else host.links.delay._process.pid
        with captures(net, net.plan(SRC, DST).path):
            assert_the_host_is_blamed(net, stalled_pings(net, pid))


def test_a_tunnel_that_leaves_its_checksums_to_the_link_is_dropped_with_a_warning():
    with Testbed(TOY, **EBPF) as net:
        for node, other in ((4, 5), (5, 4)):
            tunnel = f"type vxlan id 7 dstport 4789 remote {net.address(other)}"
            script = f"ip link add own up {tunnel}; ip address add 192.0.2.{node}/24 dev own"
            assert net.run(node, ["sh", "-ec", script]).returncode == 0
        assert net.run(4, ["ping", "-c1", "-W9", "192.0.2.5"]).returncode == 0
        assert not net.health()["links"]["unsupported_frames"]
        net.run(4, ["curl", "-m1", "--noproxy", "*", "192.0.2.5"])
        assert any("cannot carry" in warning for warning in net.health()["warnings"])
