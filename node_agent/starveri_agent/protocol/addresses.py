"""Addresses. Each node owns fd53:<node>::/32, and is itself fd53:<node>::1.

On the wire a packet's destination is a label, which names its plan and the leg that it is on:

    fd53 : stop : 0001 : leg : session (32 bits) : 0000 : balance

`stop` is the node that takes the packet next. Every plan has its own routes, so a packet keeps the
path under which it was sent, and steering adds no byte. `balance` gives the label the same
checksum as the real destination, so that captures show valid ICMP, TCP and UDP checksums.
"""

import struct
from ipaddress import IPv6Address
from typing import NamedTuple

_PREFIX = 0xFD53
_LABEL_KIND = 1
_LABEL = struct.Struct("!HHHHIHH")

NETWORK_PREFIX = _PREFIX.to_bytes(2)
MAX_NODE = 0xFFFF


class Label(NamedTuple):
    stop: int
    leg: int
    session: int


def node_prefix(node: int) -> bytes:
    return NETWORK_PREFIX + node.to_bytes(2)


def node_address(node: int) -> bytes:
    return node_prefix(node) + (1).to_bytes(12)


def node_of(address: bytes) -> int:
    return int.from_bytes(address[2:4])


def label_prefix(node: int) -> bytes:
    """What all labels that stop at this node begin with."""
    return node_prefix(node) + _LABEL_KIND.to_bytes(2)


def probe_address(node: int) -> bytes:
    """Session 0 is no plan's, and carries probes."""
    return label_prefix(node) + bytes(10)


def label_address(label: Label, destination: int) -> bytes:
    unbalanced = _LABEL.pack(_PREFIX, label.stop, _LABEL_KIND, label.leg, label.session, 0, 0)
    # The internet checksum of some bytes is their value modulo 0xFFFF.
    balance = (int.from_bytes(node_address(destination)) - int.from_bytes(unbalanced)) % 0xFFFF
    return unbalanced[:-2] + balance.to_bytes(2)


def read_label(address: bytes) -> Label | None:
    prefix, stop, kind, leg, session, _, _ = _LABEL.unpack(address)
    return Label(stop, leg, session) if prefix == _PREFIX and kind == _LABEL_KIND else None


def address_text(address: bytes) -> str:
    return str(IPv6Address(address))
