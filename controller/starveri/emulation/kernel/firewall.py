"""A node's nftables rules, sent over netlink: calling `ip6tables` would take 3 ms a node.

Chains are made once. Adding or removing one later would drop the packets that wait in a queue.
"""

import struct
import sys
from collections.abc import Sequence
from typing import NamedTuple

from starveri.emulation.kernel.netlink import (
    APPEND,
    CREATE,
    DUMP,
    Netlink,
    attribute,
    attributes,
    message,
    nested,
    network_u32,
    text,
)

PREROUTING, POSTROUTING = 0, 4

_TABLE = text(1, "starveri")
_NFTABLES = 10
_NEW_TABLE, _NEW_CHAIN, _NEW_RULE, _GET_RULE, _DELETE_RULE = 0, 3, 6, 7, 8
_BATCH_BEGIN, _BATCH_END = 16, 17
_IPV6_FAMILY = 10
_VERDICT_REGISTER, _REGISTER = 0, 1
_DROP, _ACCEPT = 0, 1
_EQUAL, _UNEQUAL = 0, 1
_MARK = 3

Rule = bytes  # its expressions, one after another


class Chain(NamedTuple):
    name: str
    hook: int
    priority: int
    rules: Sequence[Rule]
    drops_the_rest: bool = False


def _expression(name: str, *settings: bytes) -> bytes:
    return nested(1, text(1, name), nested(2, *settings))


def _compare(value: bytes, operation: int = _EQUAL) -> bytes:
    return _expression(
        "cmp", network_u32(1, _REGISTER), network_u32(2, operation), nested(3, attribute(1, value))
    )


def _meta(key: int, value: int, operation: int = _EQUAL) -> bytes:
    load = _expression("meta", network_u32(1, _REGISTER), network_u32(2, key))
    return load + _compare(value.to_bytes(4, sys.byteorder), operation)


def mark_is(mark: int) -> bytes:
    return _meta(_MARK, mark)


def mark_is_not(mark: int) -> bytes:
    return _meta(_MARK, mark, _UNEQUAL)


def set_mark(mark: int) -> bytes:
    value = nested(2, attribute(1, mark.to_bytes(4, sys.byteorder)))
    load = _expression("immediate", network_u32(1, _REGISTER), value)
    return load + _expression("meta", network_u32(2, _MARK), network_u32(3, _REGISTER))


def arrived_on(port: int) -> bytes:
    return _meta(4, port)


def leaving_on(port: int) -> bytes:
    return _meta(5, port)


def bound_for(prefix: bytes, from_byte: int = 0) -> bytes:
    network_header, destination_at = 1, 24 + from_byte
    where = network_u32(2, network_header) + network_u32(3, destination_at)
    load = _expression("payload", network_u32(1, _REGISTER), where, network_u32(4, len(prefix)))
    return load + _compare(prefix)


def _verdict(code: int) -> bytes:
    verdict = nested(2, nested(2, network_u32(1, code)))
    return _expression("immediate", network_u32(1, _VERDICT_REGISTER), verdict)


def accept() -> bytes:
    return _verdict(_ACCEPT)


def count_and_drop() -> bytes:
    return _expression("counter") + _verdict(_DROP)


def enqueue(queue: int, next_chain_if_unserved: bool = False) -> bytes:
    # The xtables target, since some kernels lack the native expression.
    settings = struct.pack("HHHxx", queue, 1, next_chain_if_unserved)
    return _expression("target", text(1, "NFQUEUE"), network_u32(2, 3), attribute(3, settings))


def _command(kind: int, flags: int, *settings: bytes) -> bytes:
    body = struct.pack("!BBH", _IPV6_FAMILY, 0, 0) + _TABLE + b"".join(settings)
    return message(_NFTABLES << 8 | kind, flags, body)


def _new_rules(chain: str, rules: Sequence[Rule]) -> list[bytes]:
    return [_command(_NEW_RULE, CREATE | APPEND, text(2, chain), nested(4, r)) for r in rules]


def _commit(netfilter: Netlink, commands: list[bytes]) -> None:
    subsystem = struct.pack("!BBH", 0, 0, _NFTABLES)
    begin, end = message(_BATCH_BEGIN, 0, subsystem), message(_BATCH_END, 0, subsystem)
    netfilter.request("set firewall rules", begin, *commands, end)


def install(netfilter: Netlink, chains: Sequence[Chain]) -> None:
    commands = [_command(_NEW_TABLE, CREATE)]
    for chain in chains:
        hook = nested(4, network_u32(1, chain.hook), network_u32(2, chain.priority))
        policy = network_u32(5, _DROP if chain.drops_the_rest else _ACCEPT)
        commands.append(
            _command(_NEW_CHAIN, CREATE, text(3, chain.name), hook, policy, text(7, "filter"))
        )
        commands += _new_rules(chain.name, chain.rules)
    _commit(netfilter, commands)


def replace_rules(netfilter: Netlink, chain: str, rules: Sequence[Rule]) -> None:
    _commit(netfilter, [_command(_DELETE_RULE, 0, text(2, chain)), *_new_rules(chain, rules)])


def dropped_packets(netfilter: Netlink) -> int:
    """The sum of all `count_and_drop` counters."""
    packets = 0
    for body in netfilter.dump("list firewall rules", _command(_GET_RULE, DUMP)):
        for _, element in attributes(dict(attributes(body[4:])).get(4, b"")):
            expression = dict(attributes(element))
            if expression[1] == b"counter\0":
                packets += int.from_bytes(dict(attributes(expression[2]))[2])
    return packets


def bind_queue(queue: int, copied_bytes: int, most_packets: int) -> bytes:
    """The message with which a netfilter socket takes a queue's packets."""
    configure, command, parameters, max_length = 3 << 8 | 2, 1, 2, 3
    bind, copy_packet = 1, 2
    return message(
        configure,
        0,
        struct.pack("!BBH", 0, 0, queue)
        + attribute(command, struct.pack("!BxH", bind, _IPV6_FAMILY))
        + attribute(parameters, struct.pack("!IB", copied_bytes, copy_packet))
        + network_u32(max_length, most_packets),
    )
