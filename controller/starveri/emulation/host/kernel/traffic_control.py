"""Traffic control messages: filters on an interface, and what its queue holds (see tc(8))."""

import socket
import struct
from typing import Any

from pyroute2.netlink import NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, nla, rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from starveri.emulation.host.kernel.netlink import Netlink, encoded, templated

INGRESS, EGRESS = 0xFFFF_FFF2, 0xFFFF_FFF3

_CLSACT, _CLSACT_HANDLE = 0xFFFF_FFF1, 0xFFFF_0000
_FIRST_FOR_ALL_PROTOCOLS = 1 << 16 | socket.htons(3)
_DIRECT_ACTION = 1
_DROP, _ETHERNET = 2, 1
_NS_PER_TICK = 64


class _Message(tcmsg):  # type: ignore[misc]
    """pyroute2's own options depend on this host's clock, and lack 64-bit rates."""

    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]  # noqa: N801
        nla_map = (
            (2, "MATCHALL_ACT", "actions"),
            (6, "BPF_FD", "uint32"),
            (8, "BPF_FLAGS", "uint32"),
        )

        class actions(nla):  # type: ignore[misc]  # noqa: N801
            nla_map = ((1, "FIRST", "action"),)

            class action(nla):  # type: ignore[misc]  # noqa: N801
                nla_map = ((1, "KIND", "asciiz"), (2, "OPTIONS", "police"))

                class police(nla):  # type: ignore[misc]  # noqa: N801
                    nla_map = ((1, "TBF", "cdata"), (2, "RATE", "cdata"), (8, "RATE64", "cdata"))


def _request(number: int, flags: int, kind: str, options: Any, /, **fields: int) -> bytes:
    attributes = {"KIND": kind} | ({"OPTIONS": {"attrs": options}} if options else {})
    return encoded(_Message, number, flags, attributes, **fields)


@templated
def new_hooks(ifindex: int) -> bytes:
    """Gives an interface the places where filters go, unless it has them."""
    place = {"index": ifindex, "handle": _CLSACT_HANDLE, "parent": _CLSACT}
    return _request(rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, "clsact", None, **place)


@templated
def new_program(ifindex: int, hook: int, program_fd: int) -> bytes:
    options = [("BPF_FD", program_fd), ("BPF_FLAGS", _DIRECT_ACTION)]
    place = {"index": ifindex, "parent": hook, "info": _FIRST_FOR_ALL_PROTOCOLS}
    return _request(rtnl.RTM_NEWTFILTER, NLM_F_CREATE, "bpf", options, **place)


@templated
def delete_filters(ifindex: int) -> bytes:
    return encoded(_Message, rtnl.RTM_DELTFILTER, 0, {}, index=ifindex, parent=EGRESS)


def new_policer(ifindex: int, bytes_per_s: int, burst_bytes: int) -> bytes:
    """Drops what leaves an interface beyond a token bucket."""
    ticks = min(burst_bytes * 10**9 // bytes_per_s // _NS_PER_TICK + 1, 2**32 - 1)
    rate = struct.pack("BBHhHI", 3, _ETHERNET, 0, -1, 0, min(bytes_per_s, 2**32 - 1))
    bucket = struct.pack("IiIII", 0, _DROP, 0, ticks, 2**16) + rate + bytes(24)
    return _policer(ifindex, bucket, struct.pack("Q", bytes_per_s))


@templated
def _policer(ifindex: int, bucket: bytes, rate64: bytes) -> bytes:
    # The kernel wants a table of times to send, which it no longer reads.
    settings = {"attrs": [("TBF", bucket), ("RATE", bytes(1024)), ("RATE64", rate64)]}
    first = {"attrs": [("FIRST", {"attrs": [("KIND", "police"), ("OPTIONS", settings)]})]}
    place = {"index": ifindex, "parent": EGRESS, "info": _FIRST_FOR_ALL_PROTOCOLS}
    return _request(
        rtnl.RTM_NEWTFILTER, NLM_F_CREATE, "matchall", [("MATCHALL_ACT", first)], **place
    )


def backlog_bytes(routing: Netlink, ifindex: int) -> int:
    """What an interface's root queue holds."""
    for body in routing.dump("list queues", encoded(tcmsg, rtnl.RTM_GETQDISC, NLM_F_DUMP, {})):
        queue = tcmsg(struct.pack("I12x", 16 + len(body)) + body)
        queue.decode()
        if (queue["index"], queue["parent"]) == (ifindex, rtnl.TC_H_ROOT):
            return int(queue.get_attr("TCA_STATS")["backlog"])
    return 0
