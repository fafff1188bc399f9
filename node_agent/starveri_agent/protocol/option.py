"""The AUTH option, alone in its hop-by-hop header.

     0               8               16              24            31
    +---------------+---------------+---------------+---------------+
    |  next header  | header length |  type = 0x3E  |   20 + 16 n   |
    +---------------+---------------+---------------+---------------+
    |                       source's time                           |
    |                       source's MAC                            |
    |                       last satellite's time                   |
    |           first satellite's MAC, then the last's              |
    +---------------------------------------------------------------+ -.
    |                       relay's id                              |  |
    |                       limit of the leg to it                  |  | n times
    |                       relay's time                            |  |
    |                       relay's MAC                             |  |
    +---------------------------------------------------------------+ -'
    |                       first satellite's time                  |
    +---------------------------------------------------------------+

Times and limits are microseconds. A stamp is a time and its MAC, all zero until it is made.
The first satellite's MAC needs no field of its own: the next stamp covers it, so it may be
overwritten, and the destination works it out again.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from starveri_agent.protocol import ipv6
from starveri_agent.protocol.verdict import Reason, RejectedError

OPTION_TYPE = 0x3E  # experimental, skippable and changeable on the way (RFC 4727)
TIME_BYTES = MAC_BYTES = 4
NO_MAC = bytes(MAC_BYTES)

_FIXED = struct.Struct("!BBBBI4sI4s")
_SLOT = struct.Struct("!III4s")
_STAMP = struct.Struct("!I4s")
_LENGTH_WITHOUT_SLOTS = 20
_LENGTHS = frozenset(range(_LENGTH_WITHOUT_SLOTS, 256, _SLOT.size))

SOURCE_STAMP_AT = ipv6.HEADER_BYTES + 4
_LAST_STAMP_AT = SOURCE_STAMP_AT + TIME_BYTES + MAC_BYTES
SLOTS_AT = ipv6.HEADER_BYTES + _FIXED.size
_SHARED_MAC = slice(SLOTS_AT - MAC_BYTES, SLOTS_AT)

Stamp = tuple[int, bytes]


class Auth(NamedTuple):
    next_header: int
    relays: list[tuple[int, int]]  # each one's id, and the limit of the leg that ends there
    # In the order of the path: the source's, the first satellite's, each relay's, the last's.
    # Both satellites' show the one MAC field that they share.
    stamps: list[Stamp]
    payload: bytes

    @property
    def times_us(self) -> list[int]:
        """Of the stamps that have been made."""
        *others, (last_us, _) = self.stamps
        return [time_us for time_us, mac in others if mac != NO_MAC] + [last_us] * bool(last_us)


def header_bytes(relay_count: int) -> int:
    return _FIXED.size + _SLOT.size * relay_count + TIME_BYTES


def time_offset(stamp: int, relay_count: int) -> int:
    """Where in the packet the time of that index in `Auth.stamps` lies."""
    if stamp == 0:
        return SOURCE_STAMP_AT
    if stamp == 1:
        return SLOTS_AT + _SLOT.size * relay_count
    if stamp == relay_count + 2:
        return _LAST_STAMP_AT
    return SLOTS_AT + _SLOT.size * (stamp - 1) - TIME_BYTES - MAC_BYTES


def put_stamp(packet: bytearray, stamp: int, relay_count: int, time_us: int, mac: bytes) -> None:
    time_at = time_offset(stamp, relay_count)
    if stamp == 1:
        packet[time_at : time_at + TIME_BYTES] = time_us.to_bytes(TIME_BYTES)
        packet[_SHARED_MAC] = mac
    else:
        _STAMP.pack_into(packet, time_at, time_us, mac)


def blank_slots(relays: Iterable[tuple[int, int]]) -> bytes:
    return b"".join([_SLOT.pack(relay, limit_us, 0, NO_MAC) for relay, limit_us in relays])


def encode(next_header: int, sent_us: int, source_mac: bytes, slots: bytes) -> bytes:
    """The hop-by-hop header as it leaves the source."""
    fixed = _FIXED.pack(
        next_header,
        2 + len(slots) // 8,
        OPTION_TYPE,
        _LENGTH_WITHOUT_SLOTS + len(slots),
        sent_us,
        source_mac,
        0,
        NO_MAC,
    )
    return fixed + slots + bytes(TIME_BYTES)


def decode(packet: bytes) -> Auth:
    """Read the option of a whole IPv6 packet. Only the one layout above is accepted."""
    ipv6.check_header(packet)
    if packet[ipv6.NEXT_HEADER_AT] != ipv6.HOP_BY_HOP:
        raise RejectedError(Reason.NO_OPTION)
    if len(packet) > ipv6.HEADER_BYTES + 2 and packet[ipv6.HEADER_BYTES + 2] != OPTION_TYPE:
        raise RejectedError(Reason.NO_OPTION)
    if len(packet) < SLOTS_AT:
        raise RejectedError(Reason.MALFORMED)
    next_header, eights, _, length, sent_us, source_mac, last_us, shared_mac = _FIXED.unpack_from(
        packet, ipv6.HEADER_BYTES
    )
    payload_at = SOURCE_STAMP_AT + length
    if (
        length not in _LENGTHS
        or payload_at != ipv6.HEADER_BYTES + 8 * (eights + 1)
        or payload_at > len(packet)
    ):
        raise RejectedError(Reason.MALFORMED)
    slots_end = payload_at - TIME_BYTES
    relays = []
    stamps = [(sent_us, source_mac), (int.from_bytes(packet[slots_end:payload_at]), shared_mac)]
    for relay, limit_us, time_us, mac in _SLOT.iter_unpack(packet[SLOTS_AT:slots_end]):
        relays.append((relay, limit_us))
        stamps.append((time_us, mac))
    stamps.append((last_us, shared_mac))
    return Auth(next_header, relays, stamps, packet[payload_at:])
