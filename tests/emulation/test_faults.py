"""Links and nodes that fail, and the network failing closed."""

import dataclasses
import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from itertools import pairwise

import pytest

from starveri.emulation.testbed import Testbed
from starveri.scenario.loading import load_scenario
from tests.emulation.watching import (
    TOY,
    assert_nearly_all_replied,
    eventually,
    open_socket,
    replied,
    snmp,
)

pytestmark = pytest.mark.live
SRC, DST = "Lisbon", "Sydney"


@pytest.fixture(scope="module")
def warnings():
    return []


@pytest.fixture(scope="module")
def net(runtime, warnings):
    scenario = load_scenario(TOY)
    rules = dataclasses.replace(scenario.verification, probe_period_s=1, max_relays=4)
    scenario = dataclasses.replace(scenario, verification=rules)
    with Testbed(scenario, runtime=runtime, say=warnings.append) as testbed:
        yield testbed


def pings(net, count=4):
    return net.ping(SRC, DST, count=count, interval_s=0.02)


def flood(net, count, gap_s=0.0):
    """Send datagrams, and return how many arrived."""
    with (
        open_socket(net, DST, socket.SOCK_DGRAM) as receiver,
        open_socket(net, SRC, socket.SOCK_DGRAM) as sender,
    ):
        receiver.bind((net.address(DST), 0))
        receiver.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
        for _ in range(count):
            sender.sendto(bytes(1000), receiver.getsockname())
            time.sleep(gap_s)
        receiver.settimeout(0.6)
        arrived = 0
        with suppress(TimeoutError):
            while receiver.recv(2000):
                arrived += 1
        return arrived


def test_plans_avoid_a_failed_link_at_once_and_stay_sound(net):
    before = net.plan(SRC, DST).path
    net.fail(*before[:2])
    try:
        net.set_next_hop(*before[:2], before[1])  # or the ping would go round the link
        neighbour = ["ping", "-c", "1", "-W", "0.7", f"@{before[1]}"]
        assert net.run(before[0], neighbour).returncode == 1
        results = pings(net)
        assert_nearly_all_replied(results)
        assert all(before[:2] not in pairwise(result.path) for result in results)
        net.attack("hijack")
        assert {(r.entered_risk, r.accepted) for r in pings(net)} == {(True, False)}
    finally:
        net.stop_attack()
        net.recover(*before[:2])
    assert net.run(before[0], neighbour).returncode == 0
    net.set_next_hop(*before[:2], None)
    assert {result.path for result in pings(net)} == {before}


def test_plans_avoid_a_failed_relay(net):
    (relay,) = net.plan(SRC, DST).relays
    net.fail(relay)
    results = pings(net)
    net.recover(relay)
    assert_nearly_all_replied(results)
    assert not any(relay in result.path for result in results)
    assert net.plan(SRC, DST).relays == (relay,)


def test_loss_can_be_set_and_taken_back(net):
    link = net.plan(SRC, DST).path[:2]
    net.set_link(*link, loss_percent=50)
    assert 140 < flood(net, 400, 0.0005) < 260
    net.set_link(*link, loss_percent=0)
    assert flood(net, 400, 0.0005) == 400


def test_bandwidth_can_be_set_and_taken_back(net):
    link = net.plan(SRC, DST).path[:2]
    free_ms = min(r.legs_ms[0] for r in net.ping(SRC, DST, 3, 0.2, size_bytes=1000))
    net.set_link(*link, bandwidth_mbps=0.5)
    slow_ms = min(r.legs_ms[0] for r in net.ping(SRC, DST, 3, 0.2, size_bytes=1000))
    frame_bytes = 14 + 40 + 40 + 8 + 1000
    assert slow_ms - free_ms == pytest.approx(frame_bytes * 8 / 500, abs=1)
    assert flood(net, 100) < 50
    net.set_link(*link, bandwidth_mbps=0)
    assert flood(net, 100) == 100


def test_a_segment_too_congested_to_verify_is_reported_as_congested(net):
    link = net.plan(SRC, DST).path[:2]
    net.set_link(*link, bandwidth_mbps=0.004)  # a probe then takes 150 ms to send
    try:
        eventually(lambda: net.status()["flows"][0]["legs"][0]["congested"])
        assert {r.verdict for r in net.ping(SRC, DST, 3, 0.7)} - {"lost"} == {"congested"}
    finally:
        net.set_link(*link, bandwidth_mbps=0)
    eventually(lambda: not net.status()["flows"][0]["legs"][0]["congested"])


def test_a_full_queue_drops_and_counts(net):
    agent = net.network.host.runtime.agent_pid(net.node(SRC))
    os.kill(agent, signal.SIGSTOP)
    try:
        assert flood(net, 1500) == 0
    finally:
        os.kill(agent, signal.SIGCONT)
    health = net.health()
    assert health["queue_drops"] >= 1500 - 1024
    assert any("queue full" in warning for warning in health["warnings"])
    eventually(lambda: len(replied(pings(net))) == 4)


def test_a_run_warns_when_its_links_were_late():
    with Testbed(TOY, runtime="namespaces", links="delay-line", scheme="unverified") as net:
        line = net.network.host.links.delay._process.pid
        with net.start_ping(SRC, DST, count=20, interval_s=0.01) as ping:
            eventually(lambda: snmp(net, SRC, "Icmp6OutEchos") >= 5)
            os.kill(line, signal.SIGSTOP)
            time.sleep(0.5)
            os.kill(line, signal.SIGCONT)
            list(ping)
        assert any("left a link more than 5 ms late" in w for w in net.health()["warnings"])


@pytest.mark.parametrize("role", ["relay", "destination"])
def test_a_killed_agent_passes_nothing_and_is_restarted(net, warnings, role):
    node = net.plan(SRC, DST).relays[0] if role == "relay" else net.node(DST)
    agent, before = net.network.host.runtime.agent_pid(node), net.health()
    ping = net.command_line(SRC, ["ping", "-c", "3", "-i", "0.02", "-W", "0.5", f"@{DST}"])
    time.sleep(1)  # for the last test's packets to land
    with net.network.lock:  # hold the restart back, to see what happens without an agent
        delivered = snmp(net, DST, "Icmp6InMsgs")
        os.kill(agent, signal.SIGKILL)
        time.sleep(0.2)
        assert subprocess.call(ping) == 1
        assert snmp(net, DST, "Icmp6InMsgs") == delivered
    eventually(lambda: len(replied(pings(net))) == 4)
    health = net.health()
    assert net.network.host.runtime.agent_pid(node) != agent
    assert health["restarts"] == before["restarts"] + 1
    assert health["no_agent_drops"] >= before["no_agent_drops"] + 3
    assert any("has stopped; restarting" in warning for warning in warnings)


def test_sources_refuse_packets_once_a_silent_controller_s_plans_run_out(net):
    with net.start_ping(SRC, DST, count=12, interval_s=0.4) as ping, net.network.lock:
        results = list(ping)
    assert results[0].accepted
    assert [result.verdict for result in results[-3:]] == ["stale-plan"] * 3
    eventually(lambda: len(replied(pings(net))) == 4)
    assert any("fell behind" in warning for warning in net.health()["warnings"])
