"""Probes, which walk a path and back, and are authenticated by each pair of neighbours.

 0               8               16              24            31
+---------------------------------------------------------------+
|                        nonce (8 bytes)                        |
+---------------------------------------------------------------+
|              microseconds spent inside nodes so far           |
+-------------------------------+-------------------------------+
|      links crossed so far     |     n, nodes on the path      |
+-------------------------------+-------------------------------+
|                  node ids (2 bytes, n times)                  |
+---------------------------------------------------------------+
|           MAC of the above, by the link's key (8 bytes)       |
+---------------------------------------------------------------+
"""

import struct
from hmac import compare_digest
from typing import NamedTuple

from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import node_address, probe_address
from starveri_agent.protocol.keys import Identity
from starveri_agent.protocol.timing import STAMP_MASK
from starveri_agent.protocol.verdict import Reason, RejectedError

NEXT_HEADER = 253  # experimental (RFC 3692)
NONCE_BYTES = 8
_MAC_BYTES = 8
_FIXED = struct.Struct("!8sIHH")


class Probe(NamedTuple):
    nonce: bytes
    path: tuple[int, ...]
    crossed: int = 0
    # Data packets pass most of these nodes without meeting an agent, so this is taken off.
    inside_nodes_us: int = 0

    def node_after(self, crossed: int) -> int:
        far_end = len(self.path) - 1
        return self.path[far_end - abs(far_end - crossed)]

    @property
    def is_home(self) -> bool:
        return self.crossed == 2 * (len(self.path) - 1)


def send_on(probe: Probe, identity: Identity, held_us: int) -> bytes:
    """The packet that takes the probe over its next link."""
    neighbour = probe.node_after(probe.crossed + 1)
    if not identity.knows(neighbour):
        raise RejectedError(Reason.BAD_PROBE)
    inside_nodes_us = min(probe.inside_nodes_us + held_us, STAMP_MASK)
    body = _FIXED.pack(probe.nonce, inside_nodes_us, probe.crossed + 1, len(probe.path))
    body += struct.pack(f"!{len(probe.path)}H", *probe.path)
    payload = body + identity.link_key(neighbour).mac(body, _MAC_BYTES)
    return ipv6.build(node_address(identity.node), probe_address(neighbour), NEXT_HEADER, payload)


def decode(packet: bytes) -> Probe:
    """Read a probe from a whole IPv6 packet, without checking its MAC."""
    ipv6.check_header(packet)
    path_at = ipv6.HEADER_BYTES + _FIXED.size
    if len(packet) < path_at:
        raise RejectedError(Reason.MALFORMED)
    nonce, inside_nodes_us, crossed, nodes = _FIXED.unpack_from(packet, ipv6.HEADER_BYTES)
    if len(packet) != path_at + 2 * nodes + _MAC_BYTES or not 0 < crossed <= 2 * (nodes - 1):
        raise RejectedError(Reason.MALFORMED)
    return Probe(nonce, struct.unpack_from(f"!{nodes}H", packet, path_at), crossed, inside_nodes_us)


def receive(packet: bytes, identity: Identity) -> Probe:
    probe = decode(packet)
    sender = probe.node_after(probe.crossed - 1)
    if probe.node_after(probe.crossed) != identity.node or not identity.knows(sender):
        raise RejectedError(Reason.BAD_PROBE)
    body, mac = packet[ipv6.HEADER_BYTES : -_MAC_BYTES], packet[-_MAC_BYTES:]
    if not compare_digest(mac, identity.link_key(sender).mac(body, _MAC_BYTES)):
        raise RejectedError(Reason.BAD_PROBE)
    return probe
