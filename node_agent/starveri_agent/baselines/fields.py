"""A baseline's fields in a hop-by-hop header, cut into options of at most 255 bytes.

A first option of one byte names the scheme. Linux takes eight options, so seven hold fields.
"""

from hashlib import sha256

from starveri_agent.protocol import epic, ipv6, option
from starveri_agent.protocol.verdict import Reason, RejectedError

NAMES = {1: "opt", 2: "icing", 3: "alibi", epic.SCHEME: "epic"}  # users' own take 128 and up
_PIECE_BYTES, _MOST_PIECES = 255, 7
MOST_BYTES = _PIECE_BYTES * _MOST_PIECES
_TAG = bytes([epic.OPTION_TYPE, 1])
_TAG_AT, _PIECES_AT = ipv6.HEADER_BYTES + 2, ipv6.HEADER_BYTES + 5


def header_bytes(field_bytes: int) -> int:
    return -(-(5 + field_bytes + 2 * -(-field_bytes // _PIECE_BYTES)) // 8) * 8


def with_fields(packet: bytes, destination: bytes, scheme: int, fields: bytes) -> bytes:
    """In place of any that it has."""
    next_header, payload = ipv6.after_hop_by_hop(packet)
    pieces = (fields[at : at + _PIECE_BYTES] for at in range(0, len(fields), _PIECE_BYTES))
    options = b"".join([bytes([option.OPTION_TYPE, len(piece)]) + piece for piece in pieces])
    size = header_bytes(len(fields))
    header = bytes([next_header, size // 8 - 1]) + _TAG + bytes([scheme]) + options
    return ipv6.rebuild(packet, destination, ipv6.HOP_BY_HOP, header.ljust(size, b"\0") + payload)


def passed_on(packet: bytes, destination: bytes, scheme: int, fields: bytes) -> bytes:
    return with_fields(bytes(ipv6.passed_on(packet, destination)), destination, scheme, fields)


def scheme_of(packet: bytes) -> int | None:
    is_tagged = packet[ipv6.NEXT_HEADER_AT] == ipv6.HOP_BY_HOP and packet.startswith(_TAG, _TAG_AT)
    return packet[_PIECES_AT - 1] if is_tagged and len(packet) >= _PIECES_AT else None


def any_fields(packet: bytes) -> bytes:
    """Of a packet that `scheme_of` knows."""
    end, at, fields = ipv6.HEADER_BYTES + 8 * (packet[ipv6.HEADER_BYTES + 1] + 1), _PIECES_AT, b""
    if end > len(packet):
        raise RejectedError(Reason.MALFORMED)
    while at + 2 <= end and packet[at] == option.OPTION_TYPE:
        fields += packet[at + 2 : (at := at + 2 + packet[at + 1])]
    if at > end:
        raise RejectedError(Reason.MALFORMED)
    return fields


def fields_of(packet: bytes, scheme: int, field_bytes: int) -> bytes:
    if scheme_of(packet) != scheme:
        raise RejectedError(Reason.NO_OPTION)
    if len(fields := any_fields(packet)) != field_bytes:
        raise RejectedError(Reason.MALFORMED)
    return fields


def cargo_digest(packet: bytes) -> bytes:
    """Of the source's address, and of all that follows the hop-by-hop header."""
    next_header, payload = ipv6.after_hop_by_hop(packet)
    return sha256(packet[ipv6.SOURCE] + bytes([next_header]) + payload).digest()
