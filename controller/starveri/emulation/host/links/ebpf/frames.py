"""What a network card would have done to a frame, which the link queue gets before any card.

This is the reference for the core's `frames.c`.
"""

from socket import IPPROTO_DSTOPTS, IPPROTO_HOPOPTS, IPPROTO_ROUTING, IPPROTO_TCP, IPPROTO_UDP
from typing import NamedTuple

from starveri.emulation.host.links.transmitter import ETHERNET_BYTES

_IPV4, _IPV6, _UDP_BYTES, _TCP_BYTES = 4, 41, 8, 20
_BY_ETHERTYPE = {b"\x08\x00": _IPV4, b"\x86\xdd": _IPV6}


class _Layers(NamedTuple):
    """The innermost IP header, and what follows it and its extensions."""

    ip_at: int
    transport_at: int
    protocol: int


def with_checksum(frame: bytes) -> bytes | None:
    """Completes a TCP or UDP checksum that the kernel has only begun. None if it finds none."""
    if (layers := _layers(frame)) is None:
        return None
    is_udp = layers.protocol == IPPROTO_UDP
    at = layers.transport_at + (6 if is_udp else 16)
    # Else it is a tunnel, and the checksum that is lacking lies inside.
    if is_udp and int.from_bytes(frame[at : at + 2]) != _pseudo_sum(frame, layers):
        return None
    return _put(frame, at, 0xFFFF - _sum(frame[layers.transport_at :]) or 0xFFFF)


def segments(frame: bytes, segment_bytes: int) -> list[bytes]:
    """The datagrams of a burst (UDP_SEGMENT); none for a frame of another kind."""
    layers, ip_at = _layers(frame), ETHERNET_BYTES
    if not (layers and segment_bytes) or (layers.ip_at, layers.protocol) != (ip_at, IPPROTO_UDP):
        return []
    udp_at, datagrams = layers.transport_at, []
    for index, at in enumerate(range(udp_at + _UDP_BYTES, len(frame), segment_bytes)):
        part = frame[: udp_at + _UDP_BYTES] + frame[at : at + segment_bytes]
        if _BY_ETHERTYPE[frame[12:14]] == _IPV6:
            part = _put(part, ip_at + 4, len(part) - ip_at - 40)
        else:
            part = _put(part, ip_at + 2, len(part) - ip_at)
            part = _put(part, ip_at + 4, int.from_bytes(part[ip_at + 4 : ip_at + 6]) + index)
            part = _put(part, ip_at + 10, 0)
            part = _put(part, ip_at + 10, 0xFFFF - _sum(part[ip_at:][: 4 * (part[ip_at] & 15)]))
        part = _put(part, udp_at + 4, len(part) - udp_at)
        part = _put(part, udp_at + 6, _pseudo_sum(part, layers))
        datagrams.append(with_checksum(part) or part)
    return datagrams


def _layers(frame: bytes) -> _Layers | None:
    kind, at, ip_at = _BY_ETHERTYPE.get(frame[12:14]), ETHERNET_BYTES, ETHERNET_BYTES
    while at + _UDP_BYTES <= len(frame):
        if kind == IPPROTO_UDP or (kind == IPPROTO_TCP and at + _TCP_BYTES <= len(frame)):
            return _Layers(ip_at, at, kind)
        if kind == _IPV6:
            ip_at, kind, at = at, frame[at + 6], at + 40
        elif kind == _IPV4 and at + 20 <= len(frame) and frame[at] & 15 >= 5:
            ip_at, kind, at = at, frame[at + 9], at + 4 * (frame[at] & 15)
        elif kind in (IPPROTO_HOPOPTS, IPPROTO_ROUTING, IPPROTO_DSTOPTS):
            kind, at = frame[at], at + 8 * (frame[at + 1] + 1)
        else:
            break
    return None


def _pseudo_sum(frame: bytes, layers: _Layers) -> int:
    """What the kernel leaves in a UDP checksum that it has only begun."""
    ip = frame[layers.ip_at : layers.transport_at]
    addresses = ip[8:40] if ip[0] >> 4 == 6 and len(ip) >= 40 else ip[12:20]
    return _sum(addresses + (IPPROTO_UDP + len(frame) - layers.transport_at).to_bytes(4))


def _sum(data: bytes) -> int:
    total = int.from_bytes(data + bytes(len(data) % 2))
    return total and (total % 0xFFFF or 0xFFFF)


def _put(frame: bytes, at: int, value: int) -> bytes:
    return frame[:at] + (value & 0xFFFF).to_bytes(2) + frame[at + 2 :]
