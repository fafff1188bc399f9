"""Route netlink messages: links, addresses, routes and policy rules (see rtnetlink(7))."""

import socket
import struct
from functools import cache
from typing import NamedTuple

from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from starveri.emulation.kernel.netlink import (
    CREATE,
    EXCLUSIVE,
    REPLACE,
    REQUEST,
    attribute,
    host_u32,
    message,
    text,
)

LOOPBACK_PORT = 1

_NEW_LINK, _DELETE_LINK, _SET_LINK, _NEW_ADDRESS = 16, 17, 19, 20
_NEW_ROUTE, _DELETE_ROUTE, _NEW_RULE, _DELETE_RULE = 24, 25, 32, 33
_IFF_UP, _IFF_NOARP = 0x1, 0x80
_MAIN_TABLE = 254
_FIRST_PORT_TABLE = 1000

# Without neighbour discovery an interface sends to its own hardware address. With the same one
# everywhere that is right, and the neighbour table, which all namespaces share, cannot fill.
_HARDWARE_ADDRESS = "02:53:00:00:00:01"
_ANY_GATEWAY = socket.inet_pton(socket.AF_INET6, "fe80::1")


class End(NamedTuple):
    """One end of a veth pair. Its port is its interface index."""

    port: int
    name: str


_BLANK_NEAR, _BLANK_FAR = End(0x7EFD_FCF1, "N" * 11), End(0x7EFD_FCF2, "F" * 11)
_BLANK_FD = 0x7EFD_FCF3


class Change(NamedTuple):
    do: bytes
    undo: bytes


def new_veth(near: End, far: End, far_namespace_fd: int, mtu_bytes: int) -> bytes:
    """Make a pair with its near end up. The far end cannot come up until the pair exists."""
    request = _blank_veth(mtu_bytes)
    for blank, end in ((_BLANK_NEAR, near), (_BLANK_FAR, far)):
        name = end.name.encode().ljust(len(blank.name), b"\0")
        request = request.replace(blank.name.encode(), name)
        request = request.replace(struct.pack("i", blank.port), struct.pack("i", end.port))
    return request.replace(struct.pack("i", _BLANK_FD), struct.pack("i", far_namespace_fd))


@cache
def _blank_veth(mtu_bytes: int) -> bytes:
    """pyroute2 takes longer to encode a pair than the kernel to make it, so it encodes only one."""
    near, far, far_namespace_fd = _BLANK_NEAR, _BLANK_FAR, _BLANK_FD

    def settings(end: End) -> list[tuple[str, object]]:
        return [
            ("IFLA_IFNAME", end.name),
            ("IFLA_ADDRESS", _HARDWARE_ADDRESS),
            ("IFLA_MTU", mtu_bytes),
            ("IFLA_NUM_TX_QUEUES", 1),
            ("IFLA_NUM_RX_QUEUES", 1),
        ]

    peer = {"index": far.port, "attrs": [*settings(far), ("IFLA_NET_NS_FD", far_namespace_fd)]}
    kind = [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", {"attrs": [("VETH_INFO_PEER", peer)]})]
    request = ifinfmsg()
    request["header"].update(type=_NEW_LINK, flags=REQUEST | CREATE | EXCLUSIVE)
    request["index"] = near.port
    request["flags"] = request["change"] = _IFF_UP | _IFF_NOARP
    request["attrs"] = [*settings(near), ("IFLA_LINKINFO", {"attrs": kind})]
    request.encode()
    return bytes(request.data)


def link_up(port: int) -> bytes:
    flags = _IFF_UP if port == LOOPBACK_PORT else _IFF_UP | _IFF_NOARP
    return message(_SET_LINK, 0, struct.pack("BxHiII", 0, 0, port, flags, flags))


def delete_link(port: int) -> bytes:
    return message(_DELETE_LINK, 0, struct.pack("BxHiII", 0, 0, port, 0, 0))


def new_address(address: bytes) -> bytes:
    no_duplicate_detection, ifa_local = 0x02, 2
    header = struct.pack("BBBBI", socket.AF_INET6, 128, no_duplicate_detection, 0, LOOPBACK_PORT)
    return message(_NEW_ADDRESS, CREATE | REPLACE, header + attribute(ifa_local, address))


def route(prefix: bytes, port: int, metric: int = 1024, table: int = _MAIN_TABLE) -> Change:
    """Send what begins with `prefix` out of a port. The lowest metric wins."""
    static, unicast = 4, 1
    rta_dst, rta_oif, rta_gateway, rta_priority, rta_table = 1, 4, 5, 6, 15
    body = (
        struct.pack("8BI", socket.AF_INET6, 8 * len(prefix), 0, 0, 0, static, 0, unicast, 0)
        + attribute(rta_dst, prefix.ljust(16, b"\0"))
        + attribute(rta_gateway, _ANY_GATEWAY)
        + host_u32(rta_oif, port)
        + host_u32(rta_priority, metric)
        + host_u32(rta_table, table)
    )
    return Change(message(_NEW_ROUTE, CREATE | REPLACE, body), message(_DELETE_ROUTE, 0, body))


def table_of(port: int) -> int:
    return _FIRST_PORT_TABLE + port


def table_route(port: int) -> bytes:
    """Make the port's own table send everything out of it."""
    return route(b"", port, table=table_of(port)).do


def rule_for_arrival(destination: bytes, interface: str, table: int) -> Change:
    """Look up packets for an address that came in on one interface in another table."""
    fra_dst, fra_iifname = 1, 3
    return _rule(128, attribute(fra_dst, destination) + text(fra_iifname, interface), 200, table)


def rule_for_mark(mark: int, table: int) -> Change:
    fra_fwmark = 10
    return _rule(0, host_u32(fra_fwmark, mark), 100, table)


def _rule(destination_bits: int, selectors: bytes, priority: int, table: int) -> Change:
    to_table, fra_priority, fra_table = 1, 6, 15
    body = (
        struct.pack("8BI", socket.AF_INET6, destination_bits, 0, 0, 0, 0, 0, to_table, 0)
        + selectors
        + host_u32(fra_priority, priority)
        + host_u32(fra_table, table)
    )
    return Change(message(_NEW_RULE, CREATE, body), message(_DELETE_RULE, 0, body))
