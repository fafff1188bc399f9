"""The little of IPv6 that the protocol needs."""

import struct

from starveri_agent.protocol.verdict import Reason, RejectedError

HEADER_BYTES = 40
NEXT_HEADER_AT = 6
HOP_LIMIT_AT = 7
SOURCE = slice(8, 24)
DESTINATION = slice(24, 40)

HOP_BY_HOP = 0
ICMP = 58

HEADER = struct.Struct("!4sHBB16s16s")
_PLAIN_FIRST_WORD = b"\x60\0\0\0"


def check_header(packet: bytes) -> None:
    length_on_wire = len(packet) - HEADER_BYTES
    if length_on_wire < 0 or packet[0] >> 4 != 6 or int.from_bytes(packet[4:6]) != length_on_wire:
        raise RejectedError(Reason.MALFORMED)


def checksum(data: bytes) -> bytes:
    """The internet checksum, by way of the bytes' value modulo 0xFFFF."""
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)


def build(
    source: bytes, destination: bytes, next_header: int, payload: bytes, hop_limit: int = 255
) -> bytes:
    header = HEADER.pack(
        _PLAIN_FIRST_WORD, len(payload), next_header, hop_limit, source, destination
    )
    return header + payload


def rebuild(packet: bytes, destination: bytes, next_header: int, payload: bytes) -> bytes:
    """The packet with its class, flow label, hop limit and source, and all else replaced."""
    first_word, _, _, hop_limit, source, _ = HEADER.unpack_from(packet)
    header = HEADER.pack(first_word, len(payload), next_header, hop_limit, source, destination)
    return header + payload


def after_hop_by_hop(packet: bytes) -> tuple[int, bytes]:
    """The type and the bytes of what follows the hop-by-hop header, if there is one."""
    if packet[NEXT_HEADER_AT] != HOP_BY_HOP or len(packet) < HEADER_BYTES + 2:
        return packet[NEXT_HEADER_AT], packet[HEADER_BYTES:]
    return packet[HEADER_BYTES], packet[HEADER_BYTES + 8 * (packet[HEADER_BYTES + 1] + 1) :]


def without_hop_by_hop(packet: bytes, destination: bytes) -> bytes:
    return rebuild(packet, destination, *after_hop_by_hop(packet))


def readdressed(packet: bytes, destination: bytes) -> bytes:
    return packet[: DESTINATION.start] + destination + packet[HEADER_BYTES:]


def passed_on(packet: bytes, destination: bytes) -> bytearray:
    """A copy to edit, one hop older and bound for the next checkpoint."""
    onward = bytearray(packet)
    onward[HOP_LIMIT_AT] = max(packet[HOP_LIMIT_AT] - 1, 0)
    onward[DESTINATION] = destination
    return onward
