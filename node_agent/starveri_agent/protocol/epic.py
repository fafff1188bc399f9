"""The paper's baseline EPIC (level 3), in which every satellite on the path checks a MAC.

Its fields are 24 + 5 N bytes for N satellites: a time (8), a MAC for the destination (16), and for
each satellite its id (2) and a proof (3). The satellite replaces the proof with the next three
bytes of the same MAC, and the destination's MAC covers those replacements.

They change on the way, so they lie in an option of the changeable type, as StarVeri's do. An option
of one byte before it names the scheme.
"""

from hmac import compare_digest

from starveri_agent.protocol import ipv6, option
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.verdict import Reason, RejectedError

OPTION_TYPE = 0x1E  # names a baseline: experimental, skippable and unchanging (RFC 4727)
SCHEME = 4
MAX_SATELLITES = 46  # an option's length is one byte

_OPTIONS = bytes([OPTION_TYPE, 1, SCHEME, option.OPTION_TYPE])
_TIME = slice(47, 55)
_DESTINATION_MAC = slice(55, 71)
_HOPS_AT = 71
_HOP_BYTES = 5


def key_holders(route: Route) -> dict[int, tuple[int, ...]]:
    return {key: (route.src, node) for key, node in enumerate((route.dst, *route.leg_ends))}


def header_bytes(satellite_count: int) -> int:
    return -(-(7 + 24 + _HOP_BYTES * satellite_count) // 8) * 8


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    route = session.route
    next_header, payload = packet[ipv6.NEXT_HEADER_AT], packet[ipv6.HEADER_BYTES :]
    time = session.fresh_stamp_us(now_us).to_bytes(8)
    sent = expected = b""
    for leg, end in enumerate(route.leg_ends):
        mac = session.keys[leg + 1].mac(time, 6)
        sent += end.to_bytes(2) + mac[:3]
        expected += end.to_bytes(2) + mac[3:]
    fields = time + session.keys[0].mac(time + expected + bytes([next_header]) + payload, 16) + sent
    size = header_bytes(len(route.leg_ends))
    header = bytes([next_header, size // 8 - 1, *_OPTIONS, len(fields)]) + fields
    return ipv6.rebuild(
        packet, route.labels[0], ipv6.HOP_BY_HOP, header.ljust(size, b"\0") + payload
    )


def stamp_at_checkpoint(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    _require_layout(packet, session.route)
    proof = slice(_HOPS_AT + _HOP_BYTES * leg + 2, _HOPS_AT + _HOP_BYTES * (leg + 1))
    mac = session.keys[leg + 1].mac(packet[_TIME], 6)
    if not compare_digest(packet[proof], mac[:3]):
        raise RejectedError(Reason.BAD_RELAY_MAC, leg)
    onward = ipv6.passed_on(packet, session.route.labels[leg + 1])
    onward[proof] = mac[3:]
    return bytes(onward)


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    original = _authenticated(packet, session)
    session.replays.admit(int.from_bytes(packet[_TIME]), now_us)
    return original


def _authenticated(packet: bytes, session: Session) -> bytes:
    _require_layout(packet, session.route)
    hops = packet[_HOPS_AT : _HOPS_AT + _HOP_BYTES * len(session.route.leg_ends)]
    next_header, payload = ipv6.after_hop_by_hop(packet)
    expected = session.keys[0].mac(packet[_TIME] + hops + bytes([next_header]) + payload, 16)
    if not compare_digest(packet[_DESTINATION_MAC], expected):
        raise RejectedError(Reason.BAD_SOURCE_MAC)
    if packet[ipv6.SOURCE] != session.src_address:
        raise RejectedError(Reason.BAD_SOURCE_MAC)
    return ipv6.rebuild(packet, session.dst_address, next_header, payload)


def _require_layout(packet: bytes, route: Route) -> None:
    ipv6.check_header(packet)
    if packet[ipv6.NEXT_HEADER_AT] != ipv6.HOP_BY_HOP:
        raise RejectedError(Reason.NO_OPTION)
    size = header_bytes(len(route.leg_ends))
    if len(packet) < ipv6.HEADER_BYTES + size or packet[41:46] != bytes([size // 8 - 1, *_OPTIONS]):
        raise RejectedError(Reason.MALFORMED)
