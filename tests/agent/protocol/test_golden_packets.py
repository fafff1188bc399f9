"""The bytes on the wire, against a second derivation that shares no code with the agent."""

import hashlib
import hmac
from unittest.mock import patch

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scapy.layers.inet6 import (
    HBHOptUnknown,
    ICMPv6EchoRequest,
    ICMPv6TimeExceeded,
    IPv6,
    IPv6ExtHdrHopByHop,
    in6_chksum,
)

from starveri_agent.messages import Join
from starveri_agent.protocol import epic, option, starveri
from tests.agent.protocol.rehearsal import PATH, Rehearsal, echo_request, private_bytes

SENT_US = 0x1_FFFF_D000  # the stamps wrap between the first satellite and the first relay
DATA = b"0123456789abcdefghijklmn"

GOLDEN_OPTION = bytes.fromhex(
    "60000000 005800fb"  # IPv6
    "fd530050 00000000 00000000 00000001"  # source
    "fd530051 00010003 00000007 0000fff5"  # label
    "3a063e34"  # option
    "ffffd000 197123ea"  # the source's stamp
    "00006c40 245eb6f8"  # the last satellite's
    "00000004 00003a98 00001e20 44b91969"  # relay 4
    "00000006 00003a98 00004530 518dea64"  # relay 6
    "fffff710"  # the first satellite's time
    "80009940 12340001 30313233 34353637 38396162 63646566 6768696a 6b6c6d6e"  # echo request
)
GOLDEN_PROBE = bytes.fromhex(
    "60000000 001efdff"  # IPv6
    "fd530004 00000000 00000000 00000001"  # source
    "fd530005 00010000 00000000 00000000"  # destination
    "61206e6f 6e636521"  # nonce
    "000000fa 00020003"  # time inside nodes, links crossed, nodes
    "00030004 0005"  # path
    "c8d59b85 866451d5"  # MAC
)


def x25519(scalar, u):
    """The Montgomery ladder of RFC 7748."""
    p = 2**255 - 19
    k = int.from_bytes(scalar, "little") & (2**255 - 8) | 2**254
    low, high = (1, 0), (u, 1)
    for bit in reversed(range(255)):
        if k >> bit & 1:
            low, high = high, low
        a, b, c, d = low[0] + low[1], low[0] - low[1], high[0] + high[1], high[0] - high[1]
        e = a * a - b * b
        high = (d * a + c * b) ** 2 % p, u * (d * a - c * b) ** 2 % p
        low = a * a * b * b % p, e * (a * a + 121665 * e) % p
        if k >> bit & 1:
            low, high = high, low
    return low[0] * pow(low[1], -1, p) % p


def key(a, b, purpose):
    """HKDF of RFC 5869, for one block."""
    secret = x25519(private_bytes(a), x25519(private_bytes(b), 9)).to_bytes(32, "little")
    return hmac.digest(hmac.digest(b"StarVeri 1", secret, "sha256"), purpose + b"\1", "sha256")


def mac(key, message, length):
    return hmac.digest(key, message, "sha256")[:length]


def words(*numbers):
    return b"".join((number % 2**32).to_bytes(4) for number in numbers)


def session_key(stamp, node, hub=81, leg_ends=(4, 6, 8)):
    return key(node, hub, b"session" + words(stamp, 7, 80, 81, 6, 3, 4, 5, 6, 7, 8, *leg_ends))


def ping():
    return IPv6(src="fd53:50::1", dst="fd53:51::1", hlim=255) / ICMPv6EchoRequest(
        id=0x1234, seq=1, data=DATA
    )


def option_data(stamps_made):
    slots = words(4, 15_000, 0, 0, 6, 15_000, 0, 0)
    digest = hashlib.sha256(bytes([58, 32]) + slots + bytes(ping())[40:]).digest()
    chain = [words(SENT_US) + mac(session_key(0, 80), SENT_US.to_bytes(8) + digest, 4)]
    for index, satellite in enumerate((3, 4, 6, 8)[:stamps_made], 1):
        time = words(SENT_US + index * 10_000)
        chain.append(time + mac(session_key(index, satellite), chain[-1] + time + digest, 4))
    source, first, *relays, last = chain + [bytes(8)] * (4 - stamps_made)
    shared = last if stamps_made == 4 else bytes(4) + first[4:]
    return source + shared + words(4, 15_000) + relays[0] + words(6, 15_000) + relays[1] + first[:4]


def test_each_legs_packet_is_what_the_format_says():
    *on_legs, delivered = Rehearsal(start_us=SENT_US).carry()
    for made, (packet, stop) in enumerate(zip(on_legs, (3, 4, 6, 8, 81), strict=True)):
        parsed, leg = IPv6(packet), (made - 1) % 2**16
        assert packet[24:38].hex(":", 2) == f"fd53:{stop:04x}:0001:{leg:04x}:0000:0007:0000"
        options = [HBHOptUnknown(otype=0x3E, optdata=option_data(made))]
        expected = (
            IPv6(src="fd53:50::1", dst=parsed.dst, hlim=255 - made)
            / IPv6ExtHdrHopByHop(options=options, autopad=0)
            / ICMPv6EchoRequest(id=0x1234, seq=1, data=DATA)  # scapy sums it over the label
        )
        assert packet == bytes(expected)
    assert on_legs[-1] == GOLDEN_OPTION
    assert IPv6(delivered).hlim == 251
    assert delivered[8:] == bytes(ping())[8:] == echo_request()[8:]


def test_a_sealed_payload_is_what_the_format_says_and_only_the_ends_have_its_key():
    flow = Rehearsal(start_us=SENT_US, encrypts=True)
    *on_legs, delivered = flow.carry()
    secret = key(80, 81, b"seal session" + words(0, 7, 80, 81, 6, 3, 4, 5, 6, 7, 8, 4, 6, 8))
    cipher = Cipher(algorithms.AES(secret), modes.GCM(SENT_US.to_bytes(12))).encryptor()
    sealed = cipher.update(b"\x3a" + bytes(ping())[40:]) + cipher.finalize() + cipher.tag
    assert {(packet[40], packet[96:]) for packet in on_legs} == {(254, sealed)}
    assert delivered[8:] == echo_request()[8:]
    assert option.decode(flow.send()).payload[:8] != sealed[:8]  # in the same microsecond
    holders = [n for n in flow.nodes if starveri.seal_secret(flow.nodes[n].identity, flow.route)]
    assert holders == [80, 81]


def test_a_sealed_payload_is_safe_even_from_one_who_can_make_the_short_macs():
    flow = Rehearsal(encrypts=True)
    flow.nodes[80].join(Join(80, flow.route, None, 0, 10**6, encrypts=False))
    flow.open_step(flow.start_us)
    assert flow.carry()[-1] is None
    assert flow.verdict == ("bad-source-mac", 81, None)


def test_the_golden_packet_reads_as_scapy_reads_it(plain_scapy):
    auth, parsed = option.decode(GOLDEN_OPTION), IPv6(GOLDEN_OPTION)
    data = parsed[IPv6ExtHdrHopByHop].options[0].optdata
    assert (auth.next_header, auth.payload) == (58, bytes(parsed[ICMPv6EchoRequest]))
    assert auth.relays == [(4, 15_000), (6, 15_000)]
    assert auth.stamps == [
        (int.from_bytes(data[time_at : time_at + 4]), data[mac_at : mac_at + 4])
        for time_at, mac_at in ((0, 4), (48, 12), (24, 28), (40, 44), (8, 12))
    ]


def test_the_header_has_24_bytes_and_16_for_each_relay():
    for relays in range(15):  # an option's length is one byte
        leg_ends = tuple(range(20, 21 + relays))
        *on_legs, delivered = Rehearsal(leg_ends, (3, *leg_ends)).carry()
        assert IPv6(on_legs[-1])[IPv6ExtHdrHopByHop].options[0].optlen == 20 + 16 * relays
        assert len(on_legs[-1]) - len(delivered) == 24 + 16 * relays
        assert delivered[8:] == echo_request()[8:]


def test_a_probe_on_each_link_is_what_the_format_says():
    with patch("starveri_agent.node.token_bytes", lambda count: b"a nonce!"):
        probes, _ = Rehearsal().walk_probe((3, 4, 5), held_us=250)
    for index, (a, b) in enumerate([(3, 4), (4, 5), (5, 4), (4, 3)]):
        body = b"a nonce!" + words(250 * index) + bytes([0, index + 1, 0, 3, 0, 3, 0, 4, 0, 5])
        header = IPv6(src=f"fd53:{a}::1", dst=f"fd53:{b}:1::", nh=253, hlim=255)
        assert probes[index] == bytes(header / (body + mac(key(a, b, b"probe"), body, 8)))
    assert probes[1] == GOLDEN_PROBE


def test_epics_fields_are_what_the_format_says(plain_scapy):
    sent, *_, last, _ = Rehearsal(PATH, is_epic=True, start_us=SENT_US).carry()
    time = SENT_US.to_bytes(8)
    macs = {s: mac(session_key(n, s, 80, PATH), time, 6) for n, s in enumerate(PATH, 1)}
    before = b"".join(s.to_bytes(2) + macs[s][:3] for s in PATH)
    after = b"".join(s.to_bytes(2) + macs[s][3:] for s in PATH)
    whole = mac(session_key(0, 81, 80, PATH), time + after + b"\x3a" + bytes(ping())[40:], 16)
    for packet, hops in ((sent, before), (last, after)):
        name, fields, *_ = IPv6(packet)[IPv6ExtHdrHopByHop].options
        assert (name.otype, name.optdata) == (epic.OPTION_TYPE, b"\4")
        assert (fields.optdata, fields.optlen) == (time + whole + hops, 24 + 5 * len(PATH))
        assert fields.otype == 0x3E  # its third bit says that it changes on the way (RFC 8200)


def test_a_stop_answers_traceroute_with_a_valid_error():
    flow = Rehearsal()
    sent = flow.send(bytes(IPv6(src="fd53:50::1", dst="fd53:51::1", hlim=1) / ICMPv6EchoRequest()))
    error = flow.arrive(-1, sent, flow.start_us)
    parsed = IPv6(error)
    assert (parsed.src, parsed.dst, error[48:]) == ("fd53:3::1", "fd53:50::1", sent)
    unsummed = error[40:42] + bytes(2) + error[44:]
    assert parsed[ICMPv6TimeExceeded].cksum == in6_chksum(58, parsed, unsummed)
