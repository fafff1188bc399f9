"""What StarryNet's API can do, on one live network."""

import math
from ipaddress import IPv6Address, IPv6Network
from itertools import pairwise

import pytest

import starveri

pytestmark = pytest.mark.live

ENDS = "Lisbon", "Mumbai"
IDLE_LINK = 60, 61
LIGHT_KM_PER_MS = 299.792458


@pytest.fixture(scope="module")
def net():
    with starveri.Testbed("demo", runtime="namespaces", at_s=20) as testbed:
        yield testbed


def answers_ping(net, node, neighbour, count=1, size=56):
    command = ["ping", "-c", str(count), "-i", "0.05", "-W", "1", "-s", str(size), f"@{neighbour}"]
    return net.run(node, command).returncode == 0


def verified_pings(net):
    results = net.ping(*ENDS, count=6, interval_s=0.1)
    return [result for result in results if result.rtt_ms is not None]


def test_positions_and_distances_are_the_snapshots(net):
    with net.network.lock:  # so that the step stays
        time_s, position = net.status()["time_s"], net.position("sat7")
        link_km, up_km = net.distance_km(7, 15), net.distance_km("Lisbon", net.plan(*ENDS).path[0])
    now = starveri.snapshot("demo", time_s)
    assert position == pytest.approx((now.lat_deg[7], now.lon_deg[7], now.altitude_km[7]))
    assert link_km == pytest.approx(math.dist(now.position_km[7], now.position_km[15]), abs=0.01)
    up_ms = starveri.plan("demo", time_s)[0].src_link.delay_ms
    assert up_km == pytest.approx(up_ms * LIGHT_KM_PER_MS, abs=0.5)
    assert net.position("Lisbon") == pytest.approx((38.72, -9.14, 0), abs=0.05)


def test_neighbours_are_the_grids_and_the_ground_link(net):
    assert sorted(net.neighbours(60)) == sorted(starveri.snapshot("demo", 20).graph()[60])
    assert net.plan(*ENDS).path[0] in net.neighbours("Lisbon")


@pytest.mark.parametrize("node", [12, "Mumbai"])
def test_the_address_is_the_one_that_the_node_has(net, node):
    assert f"inet6 {net.address(node)}/128" in net.run(node, ["ip", "-6", "address"]).stdout


def test_routes_lead_along_the_plan_and_are_the_kernels(net):
    with net.network.lock:
        path = net.plan(*ENDS).path
        for node, following in pairwise(path):
            routes, table = net.routes(node), net.run(node, ["ip", "-6", "route"]).stdout
            assert following in [via for prefix, via in routes if prefix.endswith("/128")]
            for prefix, via in routes:
                assert f"{prefix.removesuffix('/128')} via fe80::1 dev to-{via} " in table
    assert any(
        IPv6Address(net.address(61)) in IPv6Network(prefix) and via == 61
        for prefix, via in net.routes(60)
    )


def test_link_traffic_counts_what_crossed(net):
    before = net.link_traffic(*IDLE_LINK)
    assert answers_ping(net, *IDLE_LINK, count=3, size=938)  # frames of 1,000 bytes
    net.run(60, ["bash", "-c", f"printf x > /dev/udp/{net.address(61)}/9; sleep 0.5"])
    after = net.link_traffic(*IDLE_LINK)
    datagram, refusal = 14 + 40 + 8 + 1, 14 + 40 + 8 + 40 + 8 + 1
    assert after.sent_packets - before.sent_packets == 4
    assert after.sent_bytes - before.sent_bytes == 3000 + datagram
    assert after.received_bytes - before.received_bytes == 3000 + refusal


def test_pings_are_verified_and_take_no_less_than_light(net):
    replied = verified_pings(net)
    assert replied
    assert all(r.accepted and r.relays and r.rtt_ms > r.expected_rtt_ms - 0.5 for r in replied)


def test_iperf_is_held_to_a_links_bandwidth(net):
    link = net.plan(*ENDS).path[:2]
    net.set_link(*link, bandwidth_mbps=2)
    try:
        report = net.iperf(*ENDS, "--time", "2")
    finally:
        net.set_link(*link, bandwidth_mbps=0)
    assert 0 < report["end"]["sum_received"]["bits_per_second"] < 2e6


def test_a_failed_link_carries_nothing_until_it_recovers(net):
    net.fail(*IDLE_LINK)
    assert answers_ping(net, *IDLE_LINK)  # by a way round
    net.set_next_hop(*IDLE_LINK, IDLE_LINK[1])
    assert not answers_ping(net, *IDLE_LINK)
    net.recover(*IDLE_LINK)
    assert answers_ping(net, *IDLE_LINK)
    net.set_next_hop(*IDLE_LINK, None)


def test_a_failed_relay_is_routed_around_until_it_recovers(net):
    relay = net.plan(*ENDS).relays[0]
    net.fail(relay)
    around = verified_pings(net)
    net.recover(relay)
    assert around and all(relay not in result.path for result in around)
    assert relay in net.plan(*ENDS).path


def test_a_chosen_next_hop_takes_the_flows_packets_until_it_is_undone(net):
    path = net.plan(*ENDS).path
    astray = next(n for n in net.neighbours(path[0]) if n not in path and n < 80)
    before = net.link_traffic(path[0], astray).sent_bytes
    net.set_next_hop(path[0], "Mumbai", astray)
    assert (f"{net.address('Mumbai')}/128", astray) in net.routes(path[0])
    results = net.ping(*ENDS, count=3, interval_s=0.1, size_bytes=1400)
    net.set_next_hop(path[0], "Mumbai", None)
    assert net.link_traffic(path[0], astray).sent_bytes - before > 3 * 1400
    assert not any(result.accepted for result in results)
    assert verified_pings(net)


def test_plain_packets_follow_chosen_next_hops(net):
    def crossed():
        before = net.link_traffic(68, 69).sent_packets
        assert answers_ping(net, 60, 62)
        return net.link_traffic(68, 69).sent_packets - before

    assert crossed() == 0
    for node, following in pairwise((60, 68, 69, 70, 62)):
        net.set_next_hop(node, 62, following)
    assert crossed() == 1


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda net: net.position(999), "no satellite 999"),
        (lambda net: net.link_traffic(60, 5), "no link"),
        (lambda net: net.set_next_hop(60, "Mumbai", 5), "no link"),
        (lambda net: net.fail("Lisbon"), "only satellites"),
        (lambda net: net.ping("Lisbon", "Mumbay"), "Mumbai"),
        (lambda net: net.run(1, "ip route"), "list of arguments"),
    ],
)
def test_a_wrong_use_is_explained_and_leaves_the_network_up(net, use, words):
    with pytest.raises(starveri.InputError, match=words):
        use(net)
    assert net.status()["nodes"] == 84
