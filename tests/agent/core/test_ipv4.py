"""IPv4 as cargo: the reference against scapy, and the compiled core against the reference."""

import ctypes
import random

from scapy.layers.inet import ICMP, IP, UDP, IPerror
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoRequest, IPv6

from starveri_agent.core.binding import core
from starveri_agent.protocol import icmp, ipv4
from starveri_agent.protocol.addresses import node_address

NODE = 0x150
ENDS = {"src": "10.53.1.80", "dst": "10.53.0.81"}
PACKET = bytes(IP(**ENDS, ttl=9) / UDP(dport=9) / b"odd")


def as_scapy_would_sum(packet):
    parsed = IPv6(packet)
    for layer in (IP, ICMP):
        if layer in parsed:
            del parsed[layer].chksum
    if ICMPv6DestUnreach in parsed:
        del parsed[ICMPv6DestUnreach].cksum
    return bytes(parsed)


def test_a_packet_is_wrapped_as_scapy_tunnels_it():
    wrapped = ipv4.wrapped(PACKET, NODE)
    assert wrapped == bytes(IPv6(src="fd53:150::1", dst="fd53:51::1", hlim=9) / IP(PACKET))
    assert ipv4.unwrapped(wrapped) == PACKET


def test_unreachable_quotes_the_packet_in_its_own_version_and_answers_no_error():
    own = node_address(NODE)
    in_ipv4 = icmp.unreachable(own, ipv4.wrapped(PACKET, NODE))
    error = IP(ipv4.unwrapped(in_ipv4))
    assert (error.dst, error[ICMP].type, bytes(error[IPerror])) == (ENDS["src"], 3, PACKET)
    in_ipv6 = icmp.unreachable(
        own, bytes(IPv6(src="fd53:150::1") / ICMPv6EchoRequest() / bytes(1400))
    )
    assert ICMPv6DestUnreach in IPv6(in_ipv6) and len(in_ipv6) == 1280
    for packet in (in_ipv4, in_ipv6):
        assert packet == as_scapy_would_sum(packet)
        assert icmp.unreachable(own, packet) is None


def test_the_core_wraps_and_unwraps_what_the_reference_does():
    draw, changed, taken = random.Random(0), 0, 0

    def mutated(packet):
        packet = bytearray(packet[: draw.choice([None, None, draw.randrange(len(packet))])])
        if packet:
            packet[draw.randrange(len(packet))] ^= 1 << draw.randrange(8)
        return bytes(packet)

    for _ in range(3000):
        sent, out = mutated(PACKET), ctypes.create_string_buffer(100)
        size = core().ipv4_wrap(NODE, sent, len(sent), out)
        assert out.raw[:size] == ipv4.wrapped(sent, NODE)
        arrived = mutated(ipv4.wrapped(PACKET, NODE))
        is_cargo = core().ipv4_is_cargo(arrived, len(arrived))
        assert is_cargo == (len(arrived) > 40 and ipv4.unwrapped(arrived) is not None)
        changed, taken = changed + (size > len(sent)), taken + is_cargo
    assert 500 < changed < 2500 and 500 < taken < 2500
