"""Traffic control messages: filters on an interface, and what its queue holds (see tc(8))."""

import socket
import struct
from functools import cache
from typing import Any

from pyroute2.netlink import NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, nla, nlmsg, rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from starveri.emulation.host.kernel.netlink import Netlink, attributes, encoded, templated

INGRESS, EGRESS = 0xFFFF_FFF2, 0xFFFF_FFF3

_CLSACT, _CLSACT_HANDLE = 0xFFFF_FFF1, 0xFFFF_0000
_FIRST_FOR_ALL_PROTOCOLS = 1 << 16 | socket.htons(3)
_DIRECT_ACTION = 1
_PASS, _DROP = 0, 2
_DROP_UNTOLD = 4  # TC_ACT_STOLEN: a local sender gets no error, as it would from _DROP
_ETHERNET = 1
_NEW_ACTION, _STATISTICS = 48, 3
_PLACE, _COUNTS = struct.Struct("4xII8x"), struct.Struct("12xI16xI")  # of tcmsg and tc_stats
_NS_PER_TICK = 64


class _Message(tcmsg):  # type: ignore[misc]
    """pyroute2's own options depend on this host's clock, and lack 64-bit rates."""

    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]  # noqa: N801
        nla_map = (
            (2, "MATCHALL_ACT", "actions"),
            (4, "BPF_OPS_LEN", "uint16"),
            (5, "BPF_OPS", "cdata"),
            (6, "BPF_FD", "uint32"),
            (8, "BPF_FLAGS", "uint32"),
        )

        class actions(nla):  # type: ignore[misc]  # noqa: N801
            nla_map = ((1, "FIRST", "action"),)

            class action(nla):  # type: ignore[misc]  # noqa: N801
                nla_map = ((1, "KIND", "asciiz"), (2, "OPTIONS", "police"))

                class police(nla):  # type: ignore[misc]  # noqa: N801
                    nla_map = ((1, "TBF", "cdata"), (2, "RATE", "cdata"), (8, "RATE64", "cdata"))


class _ActionMessage(nlmsg):  # type: ignore[misc]
    prefix = "TCA_"
    fields = (("family", "I"),)
    nla_map = ((1, "TCA_ACTIONS", "actions"),)
    actions = _Message.options.actions


def _request(number: int, flags: int, kind: str, options: Any, /, **fields: int) -> bytes:
    settings = {"KIND": kind} | ({"OPTIONS": {"attrs": options}} if options else {})
    return encoded(_Message, number, flags, settings, **fields)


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


def new_mark_filter(ifindex: int, mark: int) -> bytes:
    """Drops what leaves an interface without that mark. It is classic BPF: no `bpf` call."""
    load_mark, if_equal, give = (0x20, 0, 0, 2**32 - 0x1000 + 20), 0x15, 0x06
    code = load_mark, (if_equal, 0, 1, mark), (give, 0, 0, _PASS), (give, 0, 0, _DROP)
    program = b"".join(struct.pack("HBBI", *instruction) for instruction in code)
    options = [("BPF_OPS_LEN", len(code)), ("BPF_OPS", program), ("BPF_FLAGS", _DIRECT_ACTION)]
    place = {"index": ifindex, "parent": EGRESS, "info": _FIRST_FOR_ALL_PROTOCOLS}
    return _request(rtnl.RTM_NEWTFILTER, NLM_F_CREATE, "bpf", options, **place)


def rate_fields(bytes_per_s: int) -> tuple[bytes, bytes]:
    """A `tc_ratespec`, and the 64-bit rate that goes beside it."""
    short = struct.pack("BBHhHI", 3, _ETHERNET, 0, -1, 0, min(bytes_per_s, 2**32 - 1))
    return short, struct.pack("Q", bytes_per_s)


def new_policer(ifindex: int, qdisc: int) -> bytes:
    """Sends all that enters a classful queue through a policer, which `set_policer` sets."""
    return _policer_filter(ifindex, qdisc, *_bucket(ifindex, 0, 0))


def set_policer(ifindex: int, bytes_per_s: int, burst_bytes: int) -> bytes:
    """It drops what is beyond a token bucket, which this fills. A rate of 0 drops nothing."""
    return _policer_change(*_bucket(ifindex, bytes_per_s, burst_bytes))


def _bucket(number: int, bytes_per_s: int, burst_bytes: int) -> tuple[bytes, bytes]:
    ticks = min(burst_bytes * 10**9 // (bytes_per_s or 1) // _NS_PER_TICK + 1, 2**32 - 1)
    rate, rate64 = rate_fields(bytes_per_s)
    return struct.pack("IiIII", number, _DROP_UNTOLD, 0, ticks, 2**16) + rate + bytes(24), rate64


def _police(bucket: bytes, rate64: bytes) -> dict[str, Any]:
    # The kernel wants a table of times to send, which it no longer reads.
    settings = {"attrs": [("TBF", bucket), ("RATE", bytes(1024)), ("RATE64", rate64)]}
    return {"attrs": [("FIRST", {"attrs": [("KIND", "police"), ("OPTIONS", settings)]})]}


@templated
def _policer_filter(ifindex: int, qdisc: int, bucket: bytes, rate64: bytes) -> bytes:
    options = [("MATCHALL_ACT", _police(bucket, rate64))]
    place = {"index": ifindex, "parent": qdisc, "info": _FIRST_FOR_ALL_PROTOCOLS}
    return _request(rtnl.RTM_NEWTFILTER, NLM_F_CREATE, "matchall", options, **place)


@templated
def _policer_change(bucket: bytes, rate64: bytes) -> bytes:
    actions = {"ACTIONS": _police(bucket, rate64)}
    return encoded(_ActionMessage, _NEW_ACTION, NLM_F_CREATE | NLM_F_REPLACE, actions)


def backlog_bytes(routing: Netlink, ifindex: int, qdisc: int) -> int:
    """What one of an interface's queues holds, with those below it."""
    return _backlogs_and_drops(routing).get((ifindex, qdisc), (0, 0))[0]


def filtered_packets(routing: Netlink) -> dict[int, int]:
    """By interface, how many the filters at its hooks have dropped."""
    listed = _backlogs_and_drops(routing).items()
    return {ifindex: drops for (ifindex, qdisc), (_, drops) in listed if qdisc == _CLSACT_HANDLE}


@cache
def _queue_listing() -> bytes:
    return encoded(tcmsg, rtnl.RTM_GETQDISC, NLM_F_DUMP, {})


def _backlogs_and_drops(routing: Netlink) -> dict[tuple[int, int], tuple[int, int]]:
    """By interface and handle."""
    found = {}
    for body in routing.dump("list queues", _queue_listing()):
        ifindex, qdisc = _PLACE.unpack_from(body)
        drops, backlog = _COUNTS.unpack_from(dict(attributes(body[_PLACE.size :]))[_STATISTICS])
        found[ifindex, qdisc] = backlog, drops
    return found
