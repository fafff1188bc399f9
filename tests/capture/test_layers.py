import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrHopByHop

from starveri.capture.layers import AuthOption, EpicOption, Label, Probe, RelaySlot, label_of
from starveri_agent.protocol import option, probe
from tests.agent.protocol.rehearsal import PATH, SESSION, Rehearsal
from tests.capture import samples


def test_the_option_reads_as_the_agent_reads_it():
    for leg, packet in enumerate(samples.ON_LEGS):
        parsed, auth = IPv6(packet), option.decode(packet)
        layer = parsed[AuthOption]
        stamps = [(layer.source_time_us, layer.source_mac), (layer.first_time_us, layer.last_mac)]
        stamps += [(slot.time_us, slot.mac) for slot in layer.relays]
        stamps += [(layer.last_time_us, layer.last_mac)]
        assert stamps == [(time_us, int.from_bytes(mac)) for time_us, mac in auth.stamps]
        assert [(slot.relay, slot.limit_us) for slot in layer.relays] == auth.relays
        assert parsed[ICMPv6EchoRequest].seq == 1
        label = label_of(parsed)
        assert (label.stop, label.leg, label.session) == ((4, 6, 8, 81)[leg], leg, SESSION)
    assert label_of(IPv6(samples.ON_UPLINK)).leg == -1
    assert label_of(IPv6(samples.DELIVERED)) is None


def test_probes_and_epic_are_dissected():
    layer, read = IPv6(samples.PROBES[2])[Probe], probe.decode(samples.PROBES[2])
    assert (layer.nonce.to_bytes(8), layer.path, layer.crossed) == (read.nonce, [3, 4, 5], 3)
    assert tuple(hop.satellite for hop in IPv6(samples.EPIC)[EpicOption].hops) == PATH


@pytest.mark.parametrize("packet", [*samples.ON_LEGS, samples.PROBES[0], samples.EPIC], ids=len)
def test_a_dissected_packet_is_rebuilt_to_the_same_bytes(packet):
    parsed = IPv6(packet)
    parsed.clear_cache()
    assert bytes(parsed) == packet


def test_a_packet_crafted_from_the_layers_gets_past_a_relay_and_fails_on_its_mac():
    flow = Rehearsal()
    slots = [RelaySlot(relay=4, limit_us=15_000), RelaySlot(relay=6, limit_us=15_000)]
    crafted = (
        IPv6(src="fd53:50::1", dst=Label(flow.route.label(-1)).address)
        / IPv6ExtHdrHopByHop(
            options=[AuthOption(source_time_us=flow.start_us, source_mac=1, relays=slots)]
        )
        / ICMPv6EchoRequest()
    )
    flow.carry(edits={-1: lambda packet: bytes(crafted)})
    assert flow.verdict == ("bad-source-mac", 81, None)
