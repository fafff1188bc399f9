"""ICMPv6: telling pings apart, the error that traceroute lives on, and "unreachable"."""

from starveri_agent.protocol import ipv4, ipv6

UNREACHABLE = 1
TIME_EXCEEDED = 3
ECHO_REQUEST = 128
ECHO_REPLY = 129
HEADER_BYTES = 8
_MAX_QUOTE_BYTES = 1280 - ipv6.HEADER_BYTES - HEADER_BYTES  # an error fits the least MTU

# ping puts its own time first in the data; the pattern that it was given follows.
_TAG = slice(HEADER_BYTES + 16, HEADER_BYTES + 20)

Echo = tuple[int, int, int]  # type, tag and sequence number


def read_echo(packet: bytes) -> Echo | None:
    """What identifies a ping, in a packet with or without the option."""
    if len(packet) < ipv6.HEADER_BYTES:
        return None
    kind, message = ipv6.after_hop_by_hop(packet)
    if kind != ipv6.ICMP or len(message) < _TAG.stop:
        return None
    if message[0] not in (ECHO_REQUEST, ECHO_REPLY):
        return None
    return message[0], int.from_bytes(message[_TAG]), int.from_bytes(message[6:8])


def build(source: bytes, destination: bytes, kind: int, rest: bytes) -> bytes:
    """A message with code 0, and `rest` after its checksum."""
    message = bytes([kind, 0, 0, 0]) + rest
    summed = source + destination + len(message).to_bytes(4) + ipv6.ICMP.to_bytes(4) + message
    return ipv6.build(source, destination, ipv6.ICMP, message[:2] + ipv6.checksum(summed) + rest)


def unreachable(own: bytes, packet: bytes) -> bytes | None:
    """What the node with that address tells its program of a packet that has no way to go."""
    kind, message = packet[ipv6.NEXT_HEADER_AT], packet[ipv6.HEADER_BYTES :]
    if kind == ipv4.NEXT_HEADER:
        return ipv4.error(ipv4.UNREACHABLE, own, packet)
    if kind == ipv6.ICMP and message[:1] < bytes([ECHO_REQUEST]):  # itself an error
        return None
    return build(own, own, UNREACHABLE, bytes(4) + packet[:_MAX_QUOTE_BYTES])


def time_exceeded(source: bytes, quoted: bytes) -> bytes:
    return build(source, quoted[ipv6.SOURCE], TIME_EXCEEDED, bytes(4) + quoted[:_MAX_QUOTE_BYTES])


def quote_in_time_exceeded(packet: bytes) -> bytes | None:
    quote_at = ipv6.HEADER_BYTES + HEADER_BYTES
    if len(packet) < quote_at + ipv6.HEADER_BYTES or packet[ipv6.NEXT_HEADER_AT] != ipv6.ICMP:
        return None
    return packet[quote_at:] if packet[ipv6.HEADER_BYTES] == TIME_EXCEEDED else None
