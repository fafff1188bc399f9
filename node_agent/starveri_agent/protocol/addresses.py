"""Addresses. Each node owns fd53:<node>::/32, and is itself fd53:<node>::1.

On the wire a packet's destination is a label, which names its plan and the leg that it is on:

    fd53 : checkpoint : 0001 : leg : session (32 bits) : sender : balance

`checkpoint` is the node that takes the packet next. Every plan has its own routes, so a packet
keeps the path under which it was sent, and steering adds no byte. `balance` gives it the same
checksum as the real destination, so that captures show valid ICMP, TCP and UDP checksums.

`sender` is 0, or one more than the id of a satellite that may send this label but never forward it.
That is how a last satellite sends down only what it has just stamped.
"""

import struct
from ipaddress import IPv6Address
from typing import NamedTuple

_PREFIX = 0xFD53
_LABEL_KIND = 1
_LABEL = struct.Struct("!HHHhIHH")

NETWORK_PREFIX = _PREFIX.to_bytes(2)
MAX_NODE = 0xFFFF
SENDER_AT = 12
# The leg from the source to its first satellite. Leg k is then the plan's segment k.
UPLINK = -1


class Label(NamedTuple):
    checkpoint: int
    leg: int
    session: int


def node_prefix(node: int) -> bytes:
    return NETWORK_PREFIX + node.to_bytes(2)


def node_address(node: int) -> bytes:
    return node_prefix(node) + (1).to_bytes(12)


def node_of(address: bytes) -> int:
    return int.from_bytes(address[2:4])


def label_prefix(node: int) -> bytes:
    """What all labels for this checkpoint begin with."""
    return node_prefix(node) + _LABEL_KIND.to_bytes(2)


def sender_field(satellite: int) -> bytes:
    return (satellite + 1).to_bytes(2)


def is_forwarded_by(satellite: int, address: bytes) -> bool:
    """Whether a satellite's kernel passes a packet on. If not, its agent gets it."""
    is_its_own = address.startswith(sender_field(satellite), SENDER_AT)
    return not (is_its_own or address.startswith(label_prefix(satellite)))


def probe_address(node: int) -> bytes:
    """Session 0 is no plan's, and carries probes."""
    return label_prefix(node) + bytes(10)


def label_address(label: Label, destination: int, only_from: int | None = None) -> bytes:
    sender = 0 if only_from is None else int.from_bytes(sender_field(only_from))
    unbalanced = _LABEL.pack(
        _PREFIX, label.checkpoint, _LABEL_KIND, label.leg, label.session, sender, 0
    )
    # The internet checksum of some bytes is their value modulo 0xFFFF.
    balance = (int.from_bytes(node_address(destination)) - int.from_bytes(unbalanced)) % 0xFFFF
    return unbalanced[:-2] + balance.to_bytes(2)


def read_label(address: bytes) -> Label | None:
    prefix, checkpoint, kind, leg, session, _, _ = _LABEL.unpack(address)
    return Label(checkpoint, leg, session) if prefix == _PREFIX and kind == _LABEL_KIND else None


def address_text(address: bytes) -> str:
    return str(IPv6Address(address))
