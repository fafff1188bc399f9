"""The AUTH option, alone in its hop-by-hop header.

     0               8               16              24            31
    +---------------+---------------+---------------+---------------+
    |  next header  | header length |  type = 0x3E  |   16 + 16 n   |
    +---------------+---------------+---------------+---------------+
    |                       source's time                           |
    |                       source's MAC                            |
    |                       last satellite's time                   |
    |                       last satellite's MAC                    |
    +---------------------------------------------------------------+ -.
    |                       relay's id                              |  |
    |                       limit of the leg to it                  |  | n times
    |                       relay's time                            |  |
    |                       relay's MAC                             |  |
    +---------------+---------------+-------------------------------+ -'
    |    PadN = 1   |       2       |               0               |
    +---------------+---------------+-------------------------------+

Times and limits are microseconds. A stamp is a time and its MAC, all zero until it is made.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from starveri_agent.protocol import ipv6
from starveri_agent.protocol.verdict import Reason, RejectedError

OPTION_TYPE = 0x3E  # experimental, skippable and changeable on the way (RFC 4727)
MAC_BYTES = 4
NO_MAC = bytes(MAC_BYTES)

STAMP = struct.Struct("!I4s")
_FIXED = struct.Struct("!BBBBI4sI4s")
_SLOT = struct.Struct("!III4s")
_PADDING = b"\x01\x02\0\0"

SOURCE_STAMP_AT = ipv6.HEADER_BYTES + 4
_LAST_STAMP_AT = SOURCE_STAMP_AT + STAMP.size
SLOTS_AT = ipv6.HEADER_BYTES + _FIXED.size


class Auth(NamedTuple):
    next_header: int
    relays: list[tuple[int, int]]  # each one's id, and the limit of the leg that ends there
    stamps: list[tuple[int, bytes]]  # the source's, each relay's, then the last satellite's
    payload: bytes


def header_bytes(relay_count: int) -> int:
    return _FIXED.size + _SLOT.size * relay_count + len(_PADDING)


def stamp_offset(stamp: int, relay_count: int) -> int:
    """Where in the packet the stamp of that index in `Auth.stamps` lies."""
    if stamp == 0:
        return SOURCE_STAMP_AT
    return SLOTS_AT + _SLOT.size * stamp - STAMP.size if stamp <= relay_count else _LAST_STAMP_AT


def blank_slots(relays: Iterable[tuple[int, int]]) -> bytes:
    return b"".join([_SLOT.pack(relay, limit_us, 0, NO_MAC) for relay, limit_us in relays])


def encode(next_header: int, sent_us: int, source_mac: bytes, slots: bytes) -> bytes:
    """The hop-by-hop header as it leaves the source."""
    fixed = _FIXED.pack(
        next_header,
        2 + len(slots) // 8,
        OPTION_TYPE,
        16 + len(slots),
        sent_us,
        source_mac,
        0,
        NO_MAC,
    )
    return fixed + slots + _PADDING


def decode(packet: bytes) -> Auth:
    """Read the option of a whole IPv6 packet. Only the one layout above is accepted."""
    ipv6.check_header(packet)
    if packet[ipv6.NEXT_HEADER_AT] != ipv6.HOP_BY_HOP:
        raise RejectedError(Reason.NO_OPTION)
    if len(packet) > ipv6.HEADER_BYTES + 2 and packet[ipv6.HEADER_BYTES + 2] != OPTION_TYPE:
        raise RejectedError(Reason.NO_OPTION)
    if len(packet) < SLOTS_AT:
        raise RejectedError(Reason.MALFORMED)
    next_header, eights, _, length, sent_us, source_mac, last_us, last_mac = _FIXED.unpack_from(
        packet, ipv6.HEADER_BYTES
    )
    slots_end = SOURCE_STAMP_AT + length
    payload_at = slots_end + len(_PADDING)
    if (
        length == 0
        or length % 16
        or length != 8 * eights
        or packet[slots_end:payload_at] != _PADDING
    ):
        raise RejectedError(Reason.MALFORMED)
    relays, stamps = [], [(sent_us, source_mac)]
    for relay, limit_us, time_us, mac in _SLOT.iter_unpack(packet[SLOTS_AT:slots_end]):
        relays.append((relay, limit_us))
        stamps.append((time_us, mac))
    stamps.append((last_us, last_mac))
    return Auth(next_header, relays, stamps, packet[payload_at:])
