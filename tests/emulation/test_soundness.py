"""Attacks that go around the stamps, each shown by a capture to have taken place."""

import socket
from dataclasses import replace

import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest

import starveri
from starveri import NotApplicableError, Reroute, Sabotage, Tap
from starveri.capture.layers import AuthOption
from starveri.emulation.telemetry.results import summarise
from tests.emulation.watching import assert_nearly_all_replied, captures, open_socket, snmp

pytestmark = [pytest.mark.live, pytest.mark.alone]
SRC, DST, RISKY = "Lisbon", "Mumbai", 11
# From 14 s on the plan is 25, 17, 18, 19 with 17 as its relay. Lisbon also sees 3, and Mumbai 41.
FIRST, RELAY, LAST = 25, 17, 19
SECRET = b"nobody over Egypt may read this. " * 4


@pytest.fixture(scope="module", params=["timed", "untimed and sealed"])
def net(request):
    scenario = starveri.load_scenario("demo")
    if request.param != "timed":
        rules = replace(scenario.verification, ground_links="untimed", encrypt=True)
        scenario = replace(scenario, verification=rules)
    with starveri.Testbed(scenario, runtime="namespaces", at_s=20) as testbed:
        yield testbed


def attacked(net, attack, watched=()):
    """Six pings under an attack, of which none may arrive, and Lisbon's packets at those nodes."""
    net.attack(attack)
    try:
        delivered = snmp(net, DST, "Icmp6InMsgs")
        with captures(net, [net.node(name) for name in watched]) as seen:
            results = net.ping(SRC, DST, count=6, interval_s=0.02)
        assert snmp(net, DST, "Icmp6InMsgs") == delivered
    finally:
        net.stop_attack()
    assert all(result.attacked and not result.accepted for result in results)
    return results, [from_source(net, packets) for packets in seen.values()]


def from_source(net, packets):
    return [p for p in packets if AuthOption in p and p.src == net.address(SRC)]


def only_for_lisbon(sabotage):
    def attack(snapshot, plan):
        if plan.flow.src.name != SRC:
            raise NotApplicableError("another flow")
        return sabotage

    return attack


def outcomes(results):
    return {(result.verdict, result.rejected_at, result.risk_satellite) for result in results}


def test_honest_packets_have_the_first_satellite_s_stamp(net):
    with captures(net, [net.node(DST)]) as seen:
        results = net.ping(SRC, DST, count=6, interval_s=0.02)
    assert_nearly_all_replied(results)
    uplink = net.status()["flows"][0]["uplink"]
    assert (uplink["from"], uplink["to"]) == (SRC, f"sat{FIRST}")
    assert (uplink["limit_ms"] is None) == (net.scenario.verification.ground_links == "untimed")
    stamps = [packet[AuthOption] for packet in from_source(net, *seen.values())]
    uplinks_ms = [(s.first_time_us - s.source_time_us) % 2**32 / 1000 for s in stamps]
    assert uplinks_ms == [result.uplink_ms for result in results]
    assert min(uplinks_ms) == pytest.approx(uplink["delay_ms"], abs=1)


def test_hijack_uplink_goes_up_to_another_satellite_and_is_rejected(net):
    results, seen = attacked(net, "hijack-uplink", [3, FIRST, RISKY])
    # The walk comes back from risk by satellite 3, which so sees each packet twice.
    assert [len({p[AuthOption].source_time_us for p in packets}) for packets in seen] == [6, 0, 6]
    assert outcomes(results) == {("relay-skipped", f"sat{RELAY}", RISKY)}


def test_the_first_satellite_stamps_only_what_came_up_the_source_s_link(net):
    around = Reroute(-1, (3, RISKY, 10, 18, 17, FIRST))
    results, _ = attacked(net, only_for_lisbon(Sabotage(around)))
    assert outcomes(results) == {("wrong-link", f"sat{FIRST}", RISKY)}


def test_splice_payload_shows_the_relay_a_blank_and_is_rejected(net):
    results, (sent, relayed, arrived) = attacked(net, "splice-payload", [FIRST, RELAY, DST])
    sent, relayed, arrived = ([bytes(p)[-40:] for p in each] for each in (sent, relayed, arrived))
    assert relayed == [bytes(40)] * 6 != sent == arrived
    assert outcomes(results) == {("bad-relay-mac", DST, None)}


def test_a_walk_that_bounces_at_a_place_is_too_slow(net):
    bounce = Reroute(0, (FIRST, net.place("Madrid"), 3, RISKY, 10, 18, RELAY))
    results, (at_madrid,) = attacked(net, only_for_lisbon(Sabotage(bounce)), ["Madrid"])
    assert len(at_madrid) == 6
    assert outcomes(results) == {("detour", f"sat{RELAY}", RISKY)}


def test_a_place_forwards_nothing_else_though_it_has_a_route(net):
    counters = "Ip6InReceives", "Ip6OutForwDatagrams"
    net.set_next_hop(18, 3, "Madrid")
    net.set_next_hop("Madrid", 3, 18)
    before = [snmp(net, "Madrid", counter) for counter in counters]
    assert net.run(18, ["ping", "-c", "3", "-i", "0.02", "-W", "0.3", "@3"]).returncode == 1
    after = [snmp(net, "Madrid", counter) for counter in counters]
    net.set_next_hop(18, 3, None)
    net.set_next_hop("Madrid", 3, None)
    assert after[0] >= before[0] + 3 and after[1] == before[1]


def test_a_packet_that_comes_down_from_another_satellite_is_rejected(net):
    elsewhere = Reroute(2, (LAST, RISKY, 10, 18, 26, 34, 42, 41))
    results, _ = attacked(net, only_for_lisbon(Sabotage(elsewhere)))
    assert outcomes(results) == {("wrong-link", DST, RISKY)}


def test_a_detour_after_the_last_stamp_is_late_or_is_not_sent_down(net):
    results, _ = attacked(net, only_for_lisbon(Sabotage(Reroute(2, (LAST, RISKY, LAST)))))
    is_timed = net.scenario.verification.ground_links == "timed"
    assert outcomes(results) == {
        ("detour", DST, RISKY) if is_timed else ("wrong-link", f"sat{LAST}", RISKY)
    }


@pytest.mark.parametrize("leg", [-1, 2])
def test_a_long_wait_on_a_ground_link_matters_only_if_it_is_timed(net, leg):
    net.attack(only_for_lisbon(Sabotage(taps=(Tap(leg, hold_ms=100),))))
    results = net.ping(SRC, DST, count=3, interval_s=0.02)
    net.stop_attack()
    late = ("detour", f"sat{FIRST}" if leg == -1 else DST, None)
    is_timed = net.scenario.verification.ground_links == "timed"
    assert outcomes(results) == {late if is_timed else ("accepted", None, None)}


def test_a_copy_reaches_the_risk_satellite_unnoticed_and_is_readable_unless_sealed(net):
    before = net.status()["flows"][0]["there"]
    net.attack("copy")
    with (
        captures(net, [RISKY]) as seen,
        open_socket(net, DST, socket.SOCK_DGRAM) as receiver,
        open_socket(net, SRC, socket.SOCK_DGRAM) as sender,
    ):
        receiver.bind((net.address(DST), 0))
        sender.sendto(SECRET, receiver.getsockname())
        assert receiver.recv(1000) == SECRET
        results = net.ping(SRC, DST, count=6, interval_s=0.02)
    net.stop_attack()
    datagram, *pings = from_source(net, seen[RISKY])
    is_sealed = net.scenario.verification.encrypt
    assert len(pings) == 6 and all((ICMPv6EchoRequest in ping) != is_sealed for ping in pings)
    assert (SECRET[:8] in bytes(datagram)) != is_sealed
    summary, totals = summarise(SRC, DST, results), net.status()["flows"][0]["there"]
    counts = [summary[key] for key in ("accepted", "attacked", "copied", "entered_risk", "missed")]
    assert counts == [6, 6, 6, 0, 0]
    assert (totals["copied"] - before["copied"], totals["missed"]) == (7, 0)


@pytest.mark.parametrize(
    ("kind", "verdict"),
    [("hijack", "detour"), ("tamper-payload", "bad-source-mac"), ("strip-option", "no-option")],
)
def test_each_ping_gets_its_own_verdict_even_if_only_the_ends_can_read_it(net, kind, verdict):
    assert {result.verdict for result in attacked(net, kind)[0]} == {verdict}


def test_traceroute_and_full_packets_work(net):
    trace = net.run(SRC, ["traceroute", "-n", "-q", "1", "-m", "5", f"@{DST}"])
    hops = [line.split()[1] for line in trace.stdout.splitlines()[1:]]
    assert hops == [net.address(node) for node in (*net.plan(SRC, DST).path, DST)]
    assert_nearly_all_replied(net.ping(SRC, DST, 3, 0.02, size_bytes=1452))


@pytest.mark.parametrize("kind", ["hijack", "hijack-uplink", "splice-payload"])
def test_a_path_of_one_satellite_is_as_safe(kind):
    scenario = starveri.load_scenario("demo", planner="optimal")
    with starveri.Testbed(scenario, runtime="namespaces", at_s=60) as own:
        honest = own.ping(SRC, "Porto, Portugal", 3, 0.02)
        own.attack(kind)
        results = own.ping(SRC, "Porto, Portugal", 3, 0.02)
    assert {(result.path, result.reply_verdict) for result in honest} == {((FIRST,), "accepted")}
    assert {(result.attacked, result.accepted) for result in results} == {(True, False)}


def test_a_baseline_refuses_to_run_unencrypted_when_asked_to_encrypt():
    scenario = starveri.load_scenario("demo")
    scenario = replace(scenario, verification=replace(scenario.verification, encrypt=True))
    with pytest.raises(starveri.InputError, match="encrypt needs the scheme starveri"):
        starveri.Testbed(scenario, scheme="epic")


@pytest.mark.parametrize(
    "path", [(40, 41, 42), (FIRST, starveri.Place("Nowhere", 0, 0), RELAY), (FIRST, 3, RELAY)]
)
def test_a_reroute_over_links_that_do_not_exist_is_refused(path):
    with (
        pytest.raises(starveri.InputError, match=r"no walk|has no node"),
        starveri.Testbed("demo", runtime="namespaces", at_s=20) as own,
    ):
        own.attack(only_for_lisbon(Sabotage(Reroute(0, path))))
