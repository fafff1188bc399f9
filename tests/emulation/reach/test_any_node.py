"""Traffic with a satellite at an end, against networkx's shortest paths."""

import random
import re
import socket
import statistics

import networkx
import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrRouting,
    fragment6,
)

import starveri
from starveri.emulation.reach import plain_routes
from tests.emulation.watching import eventually, open_socket, replied, snmp

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def net(data_plane):
    with starveri.Testbed("demo", runtime="namespaces", at_s=20, **data_plane) as testbed:
        yield testbed


def shortest(net, a, b):
    """The one-way delay and the nodes, with each place under its nearest satellite."""
    snapshot = net.network.current_step.snapshot
    graph = snapshot.graph()
    for end in (a, b):
        if place := net.network.nodes.places.get(end):
            satellites, delays_ms = snapshot.access.in_view(place)
            graph.add_edge(end, int(satellites[0]), delay_ms=float(delays_ms[0]))
    return networkx.single_source_dijkstra(graph, a, b, weight="delay_ms")


def test_random_pairs_ping_each_other_at_the_first_try(net):
    draw, places = random.Random(0), list(net.network.nodes.places)
    pairs = [draw.sample(range(80), 2) for _ in range(4)]
    pairs += [[draw.randrange(30, 80), place][::way] for place in places[:2] for way in (1, -1)]
    errors_ms = []
    for a, b in pairs:
        (result,) = net.ping(a, b, count=1)
        model_ms = 2 * shortest(net, a, b)[0]
        assert result.verdict == "unverified"
        assert result.expected_rtt_ms == pytest.approx(model_ms, abs=0.2)
        errors_ms.append(result.rtt_ms - model_ms)
    assert min(errors_ms) > -1  # ping prints three digits
    assert statistics.median(errors_ms) < 2
    assert [net.name_of(end) for end in sorted(pairs[-1])] in net.status()["unverified"]


def test_a_program_that_names_nobody_loses_not_even_its_first_packet(net):
    for a, b in ((60, 13), ("Dubai", 50), (70, "Madrid")):
        net.command_line(a, []), net.command_line(b, [])
        with (
            open_socket(net, a, socket.SOCK_DGRAM) as sender,
            open_socket(net, b, socket.SOCK_DGRAM) as receiver,
        ):
            receiver.bind((net.address(b), 0))
            sender.sendto(b"the only one", receiver.getsockname())
            assert receiver.recv(100) == b"the only one"
            sender.sendto(bytes(5000), receiver.getsockname())
            assert receiver.recv(9000) == bytes(5000)


def test_a_first_ipv4_packet_makes_its_flow_and_is_verified(net):
    ends = net.node("Dubai"), net.node("Lisbon")
    sockets = []
    for node in ends:
        with net.network.host.stacks[node].entered():
            sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    with sockets[0] as sender, sockets[1] as receiver:
        receiver.settimeout(10)
        receiver.bind((f"10.53.0.{ends[1]}", 0))
        sender.sendto(b"the only one", receiver.getsockname())
        assert receiver.recvfrom(100)[1][0] == f"10.53.0.{ends[0]}"
    assert net.status()["flows"][-1]["there"]["accepted"] == 1


def test_traceroute_shows_the_shortest_path_by_name_in_both_directions(net):
    for a, b in ((net.node("Lisbon"), 62), (62, net.node("Mumbai"))):
        printed = net.run(a, ["traceroute", "-q", "1", net.name_of(b).lower()]).stdout
        hops = [net.node(name) for name in re.findall(r"(?m)^ ?\d+  (\S+)", printed)]
        delay_ms, path = shortest(net, a, b)
        assert (len(hops), hops[-1]) == (len(path) - 1, b)
        walked_km = sum(map(net.distance_km, [a, *hops], hops))
        assert walked_km / 299.792458 == pytest.approx(delay_ms, abs=0.3)


def test_where_there_is_no_way_the_sender_is_told(net):
    net.fail(45)
    try:
        for name, command in (
            (44, ["ping", "-c", "1", "sat45"]),  # its neighbour
            (3, ["ping", "-c", "1", "sat45"]),
            ("Lisbon", ["ping", "-c", "1", "sat45"]),
            ("Lisbon", ["ping", "-c", "1", "fd53:999::1"]),
            ("Lisbon", ["ping", "-c", "1", "10.53.0.3"]),  # satellites have no IPv4
            ("Lisbon", ["ping", "-c", "1", "@89,0"]),  # which sees no satellite
            ("Lisbon", ["ping", "-4", "-c", "1", "89-0"]),
        ):
            assert "unreachable" in net.run(name, command).stdout.lower(), (name, command)
        assert [result.verdict for result in net.ping(3, 45, count=1)] == ["no-route"]
    finally:
        net.recover(45)
    assert replied(net.ping(3, 45, count=1))


def test_a_failed_link_between_neighbours_is_gone_round(net):
    net.fail(52, 53)
    try:
        (result,) = net.ping(52, 53, count=1)
    finally:
        net.recover(52, 53)
    assert len(result.path) == 4
    assert result.rtt_ms > result.expected_rtt_ms - 1


def test_it_is_no_way_round_verification(net):
    """An attacker on the downlink sends what it likes. Only a satellite's own name gets through."""
    last, mumbai = net.plan("Lisbon", "Mumbai").path[-1], net.node("Mumbai")
    assert replied(net.ping(last, "Mumbai", count=1)) and replied(net.ping("Lisbon", last, count=1))
    net.command_line(last, []), net.command_line(mumbai, [])
    place, satellite = (IPv6(src=net.address(n), dst=net.address(mumbai)) for n in ("Lisbon", last))
    data, to_lisbon = UDP(dport=9) / bytes(200), IPv6(src=place.dst, dst=place.src) / UDP()
    in_ipv4 = IP(src="10.53.0.80", dst="10.53.0.81") / ICMP()
    forged = [
        place / data,
        place / ICMPv6EchoRequest(),
        *fragment6(place / IPv6ExtHdrFragment() / data, 160),
        satellite / place / data,
        satellite / in_ipv4,
        satellite / IPv6ExtHdrRouting(addresses=[place.dst]) / data,
        satellite / IPv6ExtHdrDestOpt() / ICMPv6DestUnreach() / to_lisbon,
        satellite / ICMPv6DestUnreach(code=4) / to_lisbon,
        satellite / ICMPv6PacketTooBig(mtu=1280) / to_lisbon,
        satellite / IPv6ExtHdrFragment() / ICMPv6DestUnreach() / to_lisbon,
    ]
    with net.network.host.stacks[last].entered():
        raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
    counters = "Ip6InReceives", "Ip6InDelivers", "Ip6ReasmReqds"
    before = [snmp(net, mumbai, counter) for counter in counters]
    with raw, open_socket(net, mumbai, socket.SOCK_DGRAM) as receiver:
        receiver.bind((place.dst, 9))
        for packet in [*forged, satellite / UDP(dport=9) / b"honest"]:
            raw.sendto(bytes(packet), (place.dst, 0))
        assert receiver.recv(300) == b"honest"
    after = [snmp(net, mumbai, counter) for counter in counters]
    assert after[0] - before[0] > len(forged)
    assert after[1:] == [before[1] + 1, before[2]]
    totals = net.status()["flows"][0]["there"]
    assert replied(net.ping("Lisbon", "Mumbai", 3, 0.02))
    assert net.status()["flows"][0]["there"]["sent"] == totals["sent"] + 3


def test_a_place_cannot_speak_in_another_s_ipv4_name(net):
    net.plan("Madrid", "Mumbai"), net.command_line("Mumbai", [])
    outer = IPv6(src=net.address("Madrid"), dst=net.address("Mumbai"))
    with net.network.host.stacks[net.node("Madrid")].entered():
        raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
    with net.network.host.stacks[net.node("Mumbai")].entered():
        receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with raw, receiver:
        receiver.settimeout(10)
        receiver.bind(("10.53.0.81", 9))
        for claimed in 5 * ["Lisbon"] + 5 * ["Madrid"]:
            inner = IP(src=f"10.53.0.{net.node(claimed)}", dst="10.53.0.81") / UDP(dport=9)
            raw.sendto(bytes(outer / inner / claimed.encode()), (outer.dst, 0))
        assert receiver.recv(100) == b"Madrid"


def test_tcp_follows_a_handover_and_idle_routes_go(monkeypatch):
    monkeypatch.setattr(plain_routes, "_IDLE_US", 1_000_000)
    with starveri.Testbed("demo", runtime="namespaces", at_s=12) as net:
        net.command_line("Lisbon", []), net.command_line(66, [])
        far, lisbon = f"{net.address(66)}/128", net.node("Lisbon")
        with (
            open_socket(net, 66, socket.SOCK_STREAM) as listener,
            open_socket(net, lisbon, socket.SOCK_STREAM) as client,
        ):
            listener.bind((net.address(66), 0))
            listener.listen()
            client.connect(listener.getsockname())
            uplinks = set()
            with listener.accept()[0] as server:
                while net.time_s < 16.5:
                    uplinks.add(dict(net.routes(lisbon))[far])
                    client.sendall(b"x")
                    server.sendall(server.recv(1))
                    assert client.recv(1) == b"x"
        assert len(uplinks) == 2
        eventually(lambda: not any(far in dict(net.routes(n)) for n in [*range(80), lisbon]))
        assert net.status()["unverified"] == []
