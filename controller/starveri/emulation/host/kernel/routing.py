"""Route netlink messages: links, addresses, routes and policy rules (see rtnetlink(7))."""

from functools import cache
from socket import AF_INET, AF_INET6, inet_ntop

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_TO_TBL, fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_NOARP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from starveri.emulation.host.kernel.netlink import encoded, retyped, templated

LOOPBACK_IFINDEX = 1

_MAIN_TABLE = 254
_FIRST_INTERFACE_TABLE = 1000
_CREATE_OR_REPLACE = NLM_F_CREATE | NLM_F_REPLACE
_DELETIONS = {rtnl.RTM_NEWROUTE: rtnl.RTM_DELROUTE, rtnl.RTM_NEWRULE: rtnl.RTM_DELRULE}

# Without neighbour discovery an interface sends to its own hardware address. With the same one
# everywhere that is right, and the neighbour table, which all namespaces share, cannot fill.
_HARDWARE_ADDRESS = "02:53:00:00:00:01"
_ANY_GATEWAY = "fe80::1"
_ON_LINK = 4  # or a routing daemon would not believe in that gateway
_UP = {"flags": IFF_UP | IFF_NOARP, "change": IFF_UP | IFF_NOARP}


@templated
def new_veth(
    near: int,
    far: int,
    near_name: str,
    far_name: str,
    far_namespace_fd: int,
    mtu_bytes: int,
    *,
    has_gso: bool = True,
) -> bytes:
    """Make a pair with those indexes, its near end up. The far end can come up only afterwards.

    Without GSO, TCP hands it one packet at a time.
    """
    both = {"ADDRESS": _HARDWARE_ADDRESS, "MTU": mtu_bytes, "NUM_TX_QUEUES": 1, "NUM_RX_QUEUES": 1}
    both |= {} if has_gso else {"GSO_MAX_SEGS": 1}
    of_far = {"IFNAME": far_name, **both, "NET_NS_FD": far_namespace_fd}
    peer = {"index": far, "attrs": [(f"IFLA_{name}", value) for name, value in of_far.items()]}
    kind = [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", {"attrs": [("VETH_INFO_PEER", peer)]})]
    of_near = {"IFNAME": near_name, **both, "LINKINFO": {"attrs": kind}}
    return encoded(
        ifinfmsg, rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, of_near, index=near, **_UP
    )


def new_vxlan(
    ifindex: int, name: str, namespace_fd: int, vni: int, remote: str, port: int, mtu_bytes: int
) -> bytes:
    """Its packets cross the network of the namespace that asks, where it does not appear itself."""
    group = "GROUP6" if ":" in remote else "GROUP"
    settings = {"ID": vni, group: remote, "PORT": port, "LEARNING": 0}
    data = {"attrs": [(f"IFLA_VXLAN_{key}", value) for key, value in settings.items()]}
    kind = {"attrs": [("IFLA_INFO_KIND", "vxlan"), ("IFLA_INFO_DATA", data)]}
    own = {"IFNAME": name, "MTU": mtu_bytes, "NET_NS_FD": namespace_fd, "LINKINFO": kind}
    return encoded(ifinfmsg, rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, own, index=ifindex, **_UP)


@templated
def link_up(ifindex: int) -> bytes:
    return encoded(ifinfmsg, rtnl.RTM_SETLINK, 0, {}, index=ifindex, **_UP)


@templated
def link_query(ifindex: int) -> bytes:
    """An end drops all until the kernel has noted that its peer is up. Being asked hastens that."""
    return encoded(ifinfmsg, rtnl.RTM_GETLINK, 0, {}, index=ifindex)


@cache
def loopback_up() -> bytes:
    up = {"flags": IFF_UP, "change": IFF_UP}
    return encoded(ifinfmsg, rtnl.RTM_SETLINK, 0, {}, index=LOOPBACK_IFINDEX, **up)


@templated
def delete_link(ifindex: int) -> bytes:
    return encoded(ifinfmsg, rtnl.RTM_DELLINK, 0, {}, index=ifindex)


@templated
def new_address(address: bytes) -> bytes:
    fields = {"family": AF_INET6, "prefixlen": 128, "flags": IFA_F_NODAD, "index": LOOPBACK_IFINDEX}
    local = {"LOCAL": inet_ntop(AF_INET6, address)}
    return encoded(ifaddrmsg, rtnl.RTM_NEWADDR, _CREATE_OR_REPLACE, local, **fields)


@templated
def new_link_local_address(address: bytes, ifindex: int) -> bytes:
    fields = {"family": AF_INET6, "prefixlen": 64, "flags": IFA_F_NODAD, "index": ifindex}
    local = {"LOCAL": inet_ntop(AF_INET6, address)}
    return encoded(ifaddrmsg, rtnl.RTM_NEWADDR, _CREATE_OR_REPLACE, local, **fields)


@templated
def new_ipv4_address(address: bytes) -> bytes:
    fields = {"family": AF_INET, "prefixlen": 32, "index": LOOPBACK_IFINDEX}
    local = {"LOCAL": inet_ntop(AF_INET, address)}
    return encoded(ifaddrmsg, rtnl.RTM_NEWADDR, _CREATE_OR_REPLACE, local, **fields)


@cache
def ipv4_route(prefix: bytes, ifindex: int, mtu_bytes: int) -> bytes:
    dst, metrics = inet_ntop(AF_INET, prefix.ljust(4, b"\0")), [("RTAX_MTU", mtu_bytes)]
    path = {"DST": dst, "OIF": ifindex, "METRICS": {"attrs": metrics}, "TABLE": _MAIN_TABLE}
    kind = {"family": AF_INET, "proto": rtnl.rt_proto["static"], "type": rtnl.rt_type["unicast"]}
    bits = 8 * len(prefix)
    return encoded(rtmsg, rtnl.RTM_NEWROUTE, _CREATE_OR_REPLACE, path, dst_len=bits, **kind)


def route(prefix: bytes, ifindex: int, metric: int = 1024) -> bytes:
    """Send what begins with `prefix` out of an interface. The lowest metric wins."""
    return _route(prefix, ifindex, metric, _MAIN_TABLE)


def table_route(ifindex: int) -> bytes:
    """Make the interface's own table send everything out of it."""
    return _route(b"", ifindex, 1024, _FIRST_INTERFACE_TABLE + ifindex)


def rule_for_arrival(destination: bytes, arrival: str, ifindex: int) -> bytes:
    """Look up packets for an address that came in on one interface in another's table."""
    return _arrival_rule(destination, arrival, _FIRST_INTERFACE_TABLE + ifindex)


def rule_for_mark(ifindex: int) -> bytes:
    """Look up packets that are marked with an interface's index in its table."""
    return _mark_rule(ifindex, _FIRST_INTERFACE_TABLE + ifindex)


def deletion_of(addition: bytes) -> bytes:
    """Of a route or a rule."""
    return retyped(addition, _DELETIONS)


@templated
def _route(prefix: bytes, ifindex: int, metric: int, table: int) -> bytes:
    dst = inet_ntop(AF_INET6, prefix.ljust(16, b"\0"))
    path = {"DST": dst, "GATEWAY": _ANY_GATEWAY, "OIF": ifindex, "PRIORITY": metric, "TABLE": table}
    kind = {"family": AF_INET6, "proto": rtnl.rt_proto["static"], "type": rtnl.rt_type["unicast"]}
    kind |= {"dst_len": 8 * len(prefix), "flags": _ON_LINK}
    return encoded(rtmsg, rtnl.RTM_NEWROUTE, _CREATE_OR_REPLACE, path, **kind)


@templated
def _arrival_rule(destination: bytes, arrival: str, table: int) -> bytes:
    dst = inet_ntop(AF_INET6, destination)
    return _rule({"DST": dst, "IIFNAME": arrival, "PRIORITY": 200, "TABLE": table}, dst_len=128)


@templated
def _mark_rule(mark: int, table: int) -> bytes:
    return _rule({"FWMARK": mark, "PRIORITY": 100, "TABLE": table}, dst_len=0)


def _rule(attributes: dict[str, object], dst_len: int) -> bytes:
    fields = {"family": AF_INET6, "dst_len": dst_len, "action": FR_ACT_TO_TBL}
    return encoded(fibmsg, rtnl.RTM_NEWRULE, NLM_F_CREATE, attributes, **fields)
