import pytest

from starveri_agent.messages import ProbeReport
from starveri_agent.protocol import probe
from tests.agent.protocol.rehearsal import (
    LEG_US,
    LINK_IFINDEX,
    OUTSIDER,
    START_US,
    Rehearsal,
    identity_of,
)

PROBED_PATH = (3, 4, 5, 6)


def receive(flow, node, packet, at_us=START_US):
    return flow.nodes[node].handle(packet, LINK_IFINDEX, at_us, 0)


@pytest.mark.parametrize("held_us", [0, 700])
@pytest.mark.parametrize("start_us", [START_US, 2**32 - LEG_US])
def test_a_probe_measures_the_links_and_not_the_nodes(held_us, start_us):
    flow = Rehearsal(start_us=start_us)
    forms, home_us = flow.walk_probe(PROBED_PATH, held_us=held_us)
    assert receive(flow, 3, forms[-1], home_us) is None
    assert flow.reports == [ProbeReport(3, PROBED_PATH, 3 * LEG_US)]


def test_a_probe_counts_once():
    flow = Rehearsal()
    forms, home_us = flow.walk_probe(PROBED_PATH)
    receive(flow, 3, forms[-1], home_us)
    flow.walk_probe(PROBED_PATH)  # the next one is on its way
    receive(flow, 3, forms[-1], home_us + LEG_US)
    assert flow.verdict == ("bad-probe", 3, None)


def test_any_flipped_bit_of_a_probe_is_rejected():
    flow = Rehearsal()
    packet = flow.walk_probe(PROBED_PATH)[0][1]
    assert receive(flow, 5, packet)
    for bit in range(8 * (len(packet) - 40)):
        assert receive(flow, 5, (int.from_bytes(packet) ^ 1 << bit).to_bytes(len(packet))) is None
        assert flow.verdict[0] in ("bad-probe", "malformed")


def test_a_probe_is_taken_only_by_the_next_node_on_its_path():
    flow = Rehearsal()
    packet = flow.walk_probe(PROBED_PATH)[0][1]
    assert [node for node in flow.nodes if receive(flow, node, packet)] == [5]


@pytest.mark.parametrize("claims_to_be", [OUTSIDER, 4])
def test_a_node_that_is_no_neighbour_cannot_send_a_probe(claims_to_be):
    flow, outsider = Rehearsal(), identity_of(OUTSIDER)
    outsider.node = claims_to_be
    outsider.learn(5, identity_of(5).public_key)
    forged = probe.send_on(probe.Probe(bytes(8), (claims_to_be, 5, 6)), outsider, 0)
    assert receive(flow, 5, forged) is None
    assert flow.verdict == ("bad-probe", 5, None)


def test_a_neighbour_cannot_answer_a_probe_that_was_never_sent():
    flow = Rehearsal()
    flow.walk_probe(PROBED_PATH)
    receive(
        flow, 3, probe.send_on(probe.Probe(bytes(8), PROBED_PATH, 5), flow.nodes[4].identity, 0)
    )
    assert flow.verdict == ("bad-probe", 3, None)


def test_a_neighbour_cannot_pass_one_paths_probe_off_as_anothers():
    flow = Rehearsal()
    seen = probe.decode(flow.nodes[4].start_probe((4, 5), START_US))
    answer = probe.Probe(seen.nonce, (4, 5, 6, 7), crossed=5)
    receive(flow, 4, probe.send_on(answer, flow.nodes[5].identity, 0))
    assert flow.verdict == ("bad-probe", 4, None)


def test_keys_that_lay_idle_are_forgotten_and_come_back_the_same():
    identity = Rehearsal().nodes[4].identity
    idle, used = identity.link_key(3), identity.link_key(5)
    for _ in range(2):
        identity.forget_idle_keys()
        assert identity.link_key(5) is used
    assert identity.link_key(3) is not idle
    assert identity.link_key(3).mac(b"x", 32) == idle.mac(b"x", 32)
