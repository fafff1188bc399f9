"""IPv4 between places, as the cargo of IPv6 packets (RFC 2473). Node n is 10.53.0.0 + n."""

import struct

from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import node_address, node_of

NEXT_HEADER = 4
NETWORK_PREFIX = bytes([10, 53])
HEADER_BYTES = 20
UNREACHABLE, TIME_EXCEEDED = 3, 11
SOURCE, DESTINATION = slice(12, 16), slice(16, 20)

_HEADER = struct.Struct("!BxH4xBB2x4s4s")
_TTL_AT, _PROTOCOL_AT, _ICMP = 8, 9, 1
_QUERIES = b"\0", b"\x08"  # echo reply and request
_MAX_QUOTE_BYTES = 576 - HEADER_BYTES - 8


def address(node: int) -> bytes:
    return NETWORK_PREFIX + node.to_bytes(2)


def wrapped(packet: bytes, node: int) -> bytes:
    """What a program of that node sent, as IPv6. Any other IPv4 is left to be rejected."""
    if not _leads_from(packet, node) or not packet[DESTINATION].startswith(NETWORK_PREFIX):
        return packet
    dst = int.from_bytes(packet[DESTINATION][2:])
    ends = node_address(node), node_address(dst)
    return ipv6.build(*ends, NEXT_HEADER, packet, hop_limit=packet[_TTL_AT])  # for traceroute


def unwrapped(packet: bytes) -> bytes | None:
    """The cargo, if it names the same two nodes: no place may speak in another's name."""
    cargo, dst = packet[ipv6.HEADER_BYTES :], node_of(packet[ipv6.DESTINATION])
    if packet[ipv6.NEXT_HEADER_AT] != NEXT_HEADER or cargo[DESTINATION] != address(dst):
        return None
    return cargo if _leads_from(cargo, node_of(packet[ipv6.SOURCE])) else None


def error(kind: int, sender: bytes, quoted: bytes) -> bytes | None:
    """An ICMP error about a wrapped packet's cargo, itself wrapped. None answers another error."""
    cargo = quoted[ipv6.HEADER_BYTES :]
    if len(cargo) < HEADER_BYTES or int.from_bytes(cargo[6:8]) & 0x1FFF:  # a later fragment
        return None
    if cargo[_PROTOCOL_AT] == _ICMP and cargo[4 * (cargo[0] & 15) :][:1] not in _QUERIES:
        return None
    start, rest = bytes([kind, 0]), bytes(4) + cargo[:_MAX_QUOTE_BYTES]
    message = start + ipv6.checksum(start + rest) + rest
    ends = address(node_of(sender)), cargo[SOURCE]
    header = _HEADER.pack(0x45, HEADER_BYTES + len(message), 64, _ICMP, *ends)
    packet = header[:10] + ipv6.checksum(header) + header[12:] + message
    return ipv6.build(sender, quoted[ipv6.SOURCE], NEXT_HEADER, packet)


def _leads_from(packet: bytes, node: int) -> bool:
    return len(packet) >= HEADER_BYTES and packet[0] >> 4 == 4 and packet[SOURCE] == address(node)
