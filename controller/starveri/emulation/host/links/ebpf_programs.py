"""The two eBPF programs at each end of a link, and the table that they share with us.

A mark does not cross namespaces, so the time in it crosses as the packet's delivery time.
`leaving` is `mark_after_link`. `arriving` makes that the mark again, or else does what the
satellite's kernel and `leaving` would: it looks the route up, and goes on to the next link.
Two more take a packet and its time to another host: see `border.py`.
"""

import os
import re
import socket
from pathlib import Path

from starveri.emulation.host.kernel import bpf, traffic_control
from starveri.emulation.host.kernel.bpf import call, jump_by, jump_if, load, store
from starveri.emulation.host.kernel.bpf import with_constant as const
from starveri.emulation.host.kernel.bpf import with_register as reg
from starveri_agent.marks import CROSSED_MARK, PERIOD_US, TIME_MARK
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import NETWORK_PREFIX, SENDER_AT

# A row for each interface index. OWN_ID and OWN_SENDER are its node's two bytes in an address.
# While the second is 0, the node's kernel sees every packet. The counts are of those it did not.
# Unless FLOOR_US is 0, a packet that arrives has a time at least that far from now.
FIELDS = 7
DELAY_US, IS_HELD, OWN_ID, OWN_SENDER, PACKETS, BYTES, FLOOR_US = range(FIELDS)

# From linux/bpf.h: fields of __sk_buff and of bpf_fib_lookup, helpers, and their results.
_LENGTH, _MARK, _PROTOCOL, _IFINDEX, _DATA, _DATA_END, _TSTAMP, _TSTAMP_TYPE = (
    0,
    8,
    16,
    40,
    76,
    80,
    152,
    180,
)
_QUERY_BYTES, _QUERY_IFINDEX, _QUERY_ADDRESSES = 64, 8, 16
_MAP_LOOKUP, _MONOTONIC_NS, _FIB_LOOKUP, _REDIRECT_PEER, _SET_TSTAMP = 1, 5, 69, 155, 192
_MONOTONIC_TSTAMP, _SKIP_NEIGHBOUR, _NO_NEIGHBOUR, _PASS, _DROP = 1, 4, 7, 0, 2

TUNNEL_IFINDEX_STEP = 1 << 24  # from a link's end at the border to its tunnel
_REDIRECT = 23
_SOURCE_END_AT, _IPV6_AT = 8, 14
_DESTINATION_AT = _IPV6_AT + ipv6.DESTINATION.start
_PACKET, _TIME, _BYTES, _ROW, _FRAME = 6, 7, 8, 9, 10  # registers that calls keep
_QUERY, _KEY = -_QUERY_BYTES, -_QUERY_BYTES - 4  # in the frame

_Lines = list[bpf.Instruction | str]
_ENDING: _Lines = [const(0, "=", _PASS), bpf.EXIT, "drop", const(0, "=", _DROP), bpf.EXIT]


def _now_us() -> _Lines:
    """Into register 0, as our processes read it: the helper knows nothing of time namespaces."""
    offsets = Path("/proc/self/timens_offsets")
    seconds, nanoseconds = offsets.read_text().split()[1:3] if offsets.exists() else ("0", "0")
    offset_us = (int(seconds) * 10**6 + int(nanoseconds) // 1000) % PERIOD_US
    return [call(_MONOTONIC_NS), const(0, "/", 1000), const(0, "+", offset_us)]


def mark_after_link(mark: int, now_ns: int, delay_us: int) -> int | None:
    """None drops the packet: its link has no delay yet."""
    if mark & TIME_MARK and mark & CROSSED_MARK:
        return mark - CROSSED_MARK
    entered_us = mark if mark & TIME_MARK else now_ns // 1000 + 1
    return TIME_MARK | (entered_us + delay_us) % PERIOD_US if delay_us else None


def _row(table_fd: int, base: int, ifindex_at: int, otherwise: str) -> _Lines:
    """Points register 0 at an interface's row."""
    return [
        load(0, 4, base, ifindex_at),
        store(_FRAME, _KEY, 4, 0),
        *bpf.wide(1, table_fd, is_map=True),
        reg(2, "=", _FRAME),
        const(2, "+", _KEY),
        call(_MAP_LOOKUP),
        jump_if(0, "==", 0, otherwise),
    ]


def _add_delay(otherwise: str) -> _Lines:
    return [load(1, 8, 0, 8 * DELAY_US), jump_if(1, "==", 0, otherwise), reg(_TIME, "+", 1)]


_AS_MARK: _Lines = [const(_TIME, "&", PERIOD_US - 1), *bpf.wide(1, TIME_MARK), reg(_TIME, "|", 1)]


def _is_for_the_network(otherwise: str) -> _Lines:
    """Points a register at the packet's bytes, of which the IPv6 header may then be read."""
    return [
        load(1, 4, _PACKET, _PROTOCOL),
        jump_if(1, "!=", socket.htons(0x86DD), otherwise),
        load(_BYTES, 4, _PACKET, _DATA),
        load(2, 4, _PACKET, _DATA_END),
        reg(1, "=", _BYTES),
        const(1, "+", _IPV6_AT + ipv6.HEADER_BYTES),
        jump_by(1, ">", 2, otherwise),
        load(1, 2, _BYTES, _DESTINATION_AT),
        jump_if(1, "!=", int.from_bytes(NETWORK_PREFIX, "little"), otherwise),
    ]


def _leaving(table_fd: int) -> _Lines:
    return [
        reg(_PACKET, "=", 1),
        load(_TIME, 4, _PACKET, _MARK),
        reg(0, "=", _TIME),
        const(0, ">>", 30),
        jump_if(0, "==", (TIME_MARK | CROSSED_MARK) >> 30, "crossed"),
        *_is_for_the_network("drop"),  # multicast crosses only by way of the delay line
        jump_if(0, "==", TIME_MARK >> 30, "entered"),
        *_now_us(),
        const(0, "+", 1),
        reg(_TIME, "=", 0),
        "entered",
        *_row(table_fd, _PACKET, _IFINDEX, "drop"),
        *_add_delay("drop"),
        "crossed",
        *_AS_MARK,
        reg(1, "=", _PACKET),
        reg(2, "=", _TIME),
        const(3, "=", _MONOTONIC_TSTAMP),
        call(_SET_TSTAMP),
        jump_if(0, "!=", 0, "drop"),
        *_ENDING,
    ]


def _arriving(table_fd: int) -> _Lines:
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return [
        reg(_PACKET, "=", 1),
        load(0, 1, _PACKET, _TSTAMP_TYPE),
        jump_if(0, "!=", _MONOTONIC_TSTAMP, "drop"),
        load(_TIME, 8, _PACKET, _TSTAMP),
        *_row(table_fd, _PACKET, _IFINDEX, "to the kernel"),
        *_raise_to_floor(),
        *_is_only_passing("to the kernel"),
        *_route(_SKIP_NEIGHBOUR if version >= (6, 4) else 0, "to the kernel"),
        *_row(table_fd, _FRAME, _QUERY + _QUERY_IFINDEX, "to the kernel"),
        load(1, 8, 0, 8 * IS_HELD),
        jump_if(1, "!=", 0, "to the kernel"),
        *_add_delay("to the kernel"),
        *_AS_MARK,
        store(_PACKET, _TSTAMP, 8, _TIME),
        load(1, 1, _BYTES, _IPV6_AT + ipv6.HOP_LIMIT_AT),
        const(1, "+", -1),
        store(_BYTES, _IPV6_AT + ipv6.HOP_LIMIT_AT, 1, 1),
        const(1, "=", 1),
        bpf.add_atomically(0, 8 * PACKETS, 1),
        load(1, 4, _PACKET, _LENGTH),
        bpf.add_atomically(0, 8 * BYTES, 1),
        load(1, 4, _FRAME, _KEY),
        const(2, "=", 0),
        call(_REDIRECT_PEER),
        bpf.EXIT,
        "to the kernel",
        store(_PACKET, _MARK, 4, _TIME),
        *_ENDING,
    ]


def _raise_to_floor() -> _Lines:
    return [
        load(1, 8, 0, 8 * FLOOR_US),
        jump_if(1, "==", 0, "no floor"),
        reg(_ROW, "=", 0),
        *_now_us(),
        load(1, 8, _ROW, 8 * FLOOR_US),
        reg(1, "+", 0),
        reg(0, "=", _ROW),
        reg(1, "-", _TIME),
        const(1, "&", PERIOD_US - 1),
        jump_if(1, ">", PERIOD_US // 2, "no floor"),
        reg(_TIME, "+", 1),
        *_AS_MARK,
        "no floor",
    ]


def _is_only_passing(otherwise: str) -> _Lines:
    """Nobody watches this satellite, and the packet is not its own: see `is_forwarded_by`."""
    return [
        load(3, 8, 0, 8 * OWN_SENDER),
        jump_if(3, "==", 0, otherwise),
        *_is_for_the_network(otherwise),
        load(1, 1, _BYTES, _IPV6_AT + ipv6.HOP_LIMIT_AT),
        jump_if(1, "<=", 1, otherwise),
        load(1, 2, _BYTES, _DESTINATION_AT + SENDER_AT),
        jump_by(1, "==", 3, otherwise),
        load(1, 2, _BYTES, _DESTINATION_AT + len(NETWORK_PREFIX)),
        load(3, 8, 0, 8 * OWN_ID),
        jump_by(1, "==", 3, otherwise),
    ]


def _route(flags: int, otherwise: str) -> _Lines:
    """Asks the node's own routes and policy rules, which write the interface into the query."""
    lines: _Lines = [const(1, "=", 0)]
    lines += [store(_FRAME, _QUERY + at, 8, 1) for at in (8, 48, 56)]
    lines += [const(1, "=", socket.AF_INET6), store(_FRAME, _QUERY, 8, 1)]
    for at in range(0, 32, 8):
        lines.append(load(1, 8, _BYTES, _IPV6_AT + ipv6.SOURCE.start + at))
        lines.append(store(_FRAME, _QUERY + _QUERY_ADDRESSES + at, 8, 1))
    return [
        *lines,
        load(1, 4, _PACKET, _IFINDEX),
        store(_FRAME, _QUERY + _QUERY_IFINDEX, 4, 1),
        reg(1, "=", _PACKET),
        reg(2, "=", _FRAME),
        const(2, "+", _QUERY),
        const(3, "=", _QUERY_BYTES),
        const(4, "=", flags),
        call(_FIB_LOOKUP),
        jump_if(0, "==", 0, "routed"),
        jump_if(0, "!=", _NO_NEIGHBOUR, otherwise),  # all have the same hardware address
        "routed",
    ]


def _at_the_border(table_fd: int, body: _Lines, step: int) -> _Lines:
    """Register 1 has the offset from this host's clock to the controller's when `body` starts."""
    return [
        reg(_PACKET, "=", 1),
        const(0, "=", 0),
        store(_FRAME, _QUERY, 4, 0),
        *_row(table_fd, _FRAME, _QUERY, "drop"),
        load(_BYTES, 4, _PACKET, _DATA),
        load(2, 4, _PACKET, _DATA_END),
        reg(1, "=", _BYTES),
        const(1, "+", _IPV6_AT),
        jump_by(1, ">", 2, "drop"),
        load(1, 8, 0, 0),
        *body,
        load(1, 4, _PACKET, _IFINDEX),
        const(1, "+", step),
        const(2, "=", 0),
        call(_REDIRECT),
        bpf.EXIT,
        *_ENDING[2:],
    ]


def to_tunnel(table_fd: int) -> _Lines:
    """The time crosses in the end of the frame's source address, by the controller's clock."""
    body: _Lines = [
        load(0, 1, _PACKET, _TSTAMP_TYPE),
        jump_if(0, "!=", _MONOTONIC_TSTAMP, "drop"),
        load(_TIME, 8, _PACKET, _TSTAMP),
        reg(_TIME, "+", 1),
        *_AS_MARK,
        store(_BYTES, _SOURCE_END_AT, 4, _TIME),
    ]
    return _at_the_border(table_fd, body, TUNNEL_IFINDEX_STEP)


def from_tunnel(table_fd: int) -> _Lines:
    body: _Lines = [
        load(_TIME, 4, _BYTES, _SOURCE_END_AT),
        reg(0, "=", _TIME),
        const(0, ">>", 30),
        jump_if(0, "!=", TIME_MARK >> 30, "drop"),  # the tunnel's own multicast
        reg(_TIME, "-", 1),
        *_AS_MARK,
        load(0, 4, _BYTES, _SOURCE_END_AT - 6),  # the two addresses were alike
        store(_BYTES, _SOURCE_END_AT, 4, 0),
        reg(1, "=", _PACKET),
        reg(2, "=", _TIME),
        const(3, "=", _MONOTONIC_TSTAMP),
        call(_SET_TSTAMP),
        jump_if(0, "!=", 0, "drop"),
    ]
    return _at_the_border(table_fd, body, -TUNNEL_IFINDEX_STEP)


class Programs:
    def __init__(self, ifindex_count: int) -> None:
        table_fd, self.table = bpf.shared_array(ifindex_count, FIELDS)
        try:
            self.leaving_fd = bpf.classifier(_leaving(table_fd))
            self.arriving_fd = bpf.classifier(_arriving(table_fd))
        finally:
            os.close(table_fd)

    def setup_messages(self, ifindex: int) -> list[bytes]:
        return [
            traffic_control.new_hooks(ifindex),
            traffic_control.new_program(ifindex, traffic_control.EGRESS, self.leaving_fd),
            traffic_control.new_program(ifindex, traffic_control.INGRESS, self.arriving_fd),
        ]

    def close(self) -> None:
        os.close(self.leaving_fd)
        os.close(self.arriving_fd)
