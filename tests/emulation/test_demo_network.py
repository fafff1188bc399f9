"""One demo network for each runtime. It begins after Lisbon's handover, with one relay."""

import random
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6ExtHdrHopByHop, in6_chksum

from starveri.constellation.constellation import Constellation
from starveri.emulation.attacks.catalogue import ATTACKS
from starveri.emulation.testbed import Testbed
from starveri.planning.planner import plan_flows
from tests.emulation.watching import (
    assert_nearly_all_replied,
    captures,
    eventually,
    open_socket,
    replied,
    snmp,
)

pytestmark = pytest.mark.live
SRC, DST = "Lisbon", "Mumbai"


@pytest.fixture(scope="module")
def net(runtime, data_plane):
    with Testbed("demo", runtime=runtime, at_s=14, **data_plane) as testbed:
        yield testbed


@pytest.fixture(autouse=True)
def no_attack_is_left_on(net):
    yield
    if net.attack_name:
        net.stop_attack()


def planned(net, time_s):
    """The plan, worked out apart from the network."""
    snapshot = Constellation(net.scenario).snapshot(time_s // 1)
    return plan_flows(snapshot, net.scenario.flows[:1], net.scenario)[0]


def test_packets_take_the_planned_path_and_carry_the_option(net, plain_scapy):
    dst = net.node(DST)
    with captures(net, [*range(net.scenario.satellite_count), dst]) as seen:
        (result,) = net.ping(SRC, DST, count=1)
    plan = planned(net, result.time_s)
    assert plan.relays

    for kind, path in ((ICMPv6EchoRequest, plan.path), (ICMPv6EchoReply, plan.path[::-1])):
        hops = [(p.hlim, node) for node in seen.keys() - {dst} for p in seen[node] if kind in p]
        assert tuple(node for _, node in sorted(hops, reverse=True)) == path

    (arrived,) = (packet for packet in seen[dst] if ICMPv6EchoRequest in packet)
    auth = arrived[IPv6ExtHdrHopByHop].options[0]
    assert (auth.otype, auth.optlen) == (0x3E, 20 + 16 * len(plan.relays))
    slots = [auth.optdata[at : at + 16] for at in range(16, auth.optlen - 4, 16)]
    assert tuple(int.from_bytes(slot[:4]) for slot in slots) == plan.relays
    assert all(any(fields[-4:]) for fields in [auth.optdata[:16], *slots, auth.optdata])
    assert in6_chksum(58, arrived, bytes(arrived[ICMPv6EchoRequest])) == 0


def test_round_trip_follows_the_model(net):
    results = net.ping(SRC, DST, count=60, interval_s=0.05)
    assert_nearly_all_replied(results)
    errors_ms = [r.rtt_ms - 2 * planned(net, r.time_s).delay_ms for r in replied(results)]
    assert statistics.median(errors_ms) <= 2
    assert min(errors_ms) > -0.1
    # ping rounds to whole milliseconds here.
    assert statistics.median(abs(r.rtt_ms - r.ping_rtt_ms) for r in replied(results)) <= 0.7


REASONS = {
    "hijack": {"detour"},
    "hijack-and-return": {"detour"},
    "hijack-uplink": {"relay-skipped"},
    "splice-payload": {"bad-relay-mac"},
    "skip-relay": {"relay-skipped"},
    "tamper-payload": {"bad-source-mac"},
    "alter-path": {"wrong-path"},
    "forge-timestamp": {"bad-relay-mac"},
    "launder-timestamp": {"bad-relay-mac"},
    "forge-mac": {"bad-relay-mac"},
    "strip-option": {"no-option"},
    "spoof-source": {"bad-source-mac"},
    "delay-probes": {"congested"},
}


# The other three have tests of their own; that of advertise needs routing daemons.
@pytest.mark.parametrize("kind", [k for k in ATTACKS if k not in ("replay", "copy", "advertise")])
def test_attacked_packets_never_reach_the_application(net, kind):
    assert (SRC, DST) not in net.attack(kind)
    delivered = snmp(net, DST, "Icmp6InMsgs")
    results = net.ping(SRC, DST, count=6, interval_s=0.02)
    assert snmp(net, DST, "Icmp6InMsgs") == delivered
    assert all(result.attacked and not result.accepted for result in results), results
    assert statistics.mode(result.verdict for result in results) in REASONS[kind]
    if kind in ("launder-timestamp", "forge-timestamp", "splice-payload"):  # the relay was fooled
        assert statistics.mode(result.rejected_at for result in results) == DST
    net.stop_attack()
    assert_nearly_all_replied(net.ping(SRC, DST, count=4, interval_s=0.02))


def test_no_second_copy_of_a_replayed_packet_reaches_the_application(net):
    net.attack("replay")
    delivered = snmp(net, DST, "Icmp6InEchos")
    results = net.ping(SRC, DST, count=6, interval_s=0.02)
    assert snmp(net, DST, "Icmp6InEchos") - delivered == sum(r.accepted for r in results) >= 5
    assert sum(result.rejected_copies == ("replay",) for result in results) >= 5
    net.stop_attack()
    results = net.ping(SRC, DST, count=4, interval_s=0.02)
    assert_nearly_all_replied(results)
    assert not any(result.rejected_copies for result in results)


@pytest.mark.parametrize("size", [0, 1452, 1453, 30_000])
def test_udp_is_verified_whole_or_in_fragments(net, size):
    data = random.Random(size).randbytes(size)
    accepted = net.status()["flows"][0]["there"]["accepted"]
    with (
        open_socket(net, DST, socket.SOCK_DGRAM) as receiver,
        open_socket(net, SRC, socket.SOCK_DGRAM) as sender,
    ):
        receiver.bind((net.address(DST), 0))
        sender.sendto(data, receiver.getsockname())
        received, (address, *_) = receiver.recvfrom(65536)
    assert (received, address) == (data, net.address(SRC))
    packets = 1 if size <= 1452 else -(-(size + 8) // 1448)
    assert net.status()["flows"][0]["there"]["accepted"] == accepted + packets


@pytest.mark.parametrize(("src", "dst"), [(SRC, DST), (DST, SRC)])
def test_traceroute_iperf_and_tcpdump_work(net, src, dst):
    path = net.plan(src, dst).path
    trace = net.run(src, ["traceroute", "-n", "-q", "1", "-m", str(len(path) + 1), f"@{dst}"])
    hops = [line.split()[1] for line in trace.stdout.splitlines()[1:]]
    assert hops == [*map(net.address, path), net.address(dst)]

    with ThreadPoolExecutor() as pool:
        dump = ["tcpdump", "-n", "-c", "3", "-i", f"to-{path[0]}", "ip6 protochain 6"]
        dumped = pool.submit(net.run, path[1], dump, 60)
        report = net.iperf(src, dst, "--time", "2", "--bitrate", "4M")
    assert report["end"]["sum_received"]["bytes"] > 100_000
    assert dumped.result().stdout.count("HBH") == 3


def test_any_two_cities_can_ping_on_a_running_network(net):
    assert_nearly_all_replied(net.ping("São Paulo", "london", count=4, interval_s=0.05))


def test_a_flow_without_a_plan_is_refused_and_nothing_leaves(net):
    src = net.node("-89,0")
    with captures(net, [net.node(DST)]) as seen:
        results = net.ping("-89,0", DST, count=3, interval_s=0.05)
    assert {(r.verdict, r.rejected_at) for r in results} == {
        ("no-satellite-in-view", net.name_of(src))
    }
    assert not any(ICMPv6EchoRequest in packet for packet in seen[net.node(DST)])


def test_a_program_gets_a_plan_by_writing_to_another_ground_node(net):
    done = net.run("Madrid", ["ping", "-c", "2", "-w", "20", "-i", "0.3", net.address("London")])
    assert done.returncode == 0, done.stdout


def test_malformed_packets_are_counted_and_stop_no_agent(net):
    plan = net.plan(SRC, DST)
    with captures(net, [plan.relays[0], net.node(DST)]) as seen:
        net.ping(SRC, DST, count=1)
    rng = random.Random(2)
    delivered = snmp(net, DST, "Icmp6InMsgs")
    senders = (plan.segments[0].path[-2], plan.path[-1])
    for sender, packets in zip(senders, seen.values(), strict=True):
        (sample,) = (bytes(packet) for packet in packets if ICMPv6EchoRequest in packet)
        with open_socket(net, sender, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
            for _ in range(300):
                broken = bytearray(
                    sample[: rng.choice([len(sample), rng.randint(40, len(sample))])]
                )
                broken[4:6] = (len(broken) - 40).to_bytes(2)
                broken[6] = rng.choice([0, 0, 0, 58, 253])
                if len(broken) > 40:
                    broken[rng.randrange(40, len(broken))] ^= rng.randint(1, 255)
                raw.sendto(broken, (socket.inet_ntop(socket.AF_INET6, sample[24:40]), 0))
    eventually(lambda: net.status()["rejected_without_plan"].get("malformed"))
    time.sleep(0.3)
    assert snmp(net, DST, "Icmp6InMsgs") == delivered
    assert_nearly_all_replied(net.ping(SRC, DST, count=4, interval_s=0.02))
    assert net.health()["restarts"] == 0
