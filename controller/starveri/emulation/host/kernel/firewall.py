"""A node's nftables rules, sent over netlink: calling `ip6tables` would take 3 ms a node.

Chains are made once. Adding or removing one later would drop the packets that wait in a queue.
"""

import struct
import sys
from collections.abc import Mapping, Sequence
from functools import cache
from socket import AF_INET6
from typing import Any, Literal, NamedTuple

from pyroute2.netlink import NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, nla
from pyroute2.netlink.nfnetlink import (
    NFNL_SUBSYS_NFTABLES,
    NFNL_SUBSYS_QUEUE,
    NFNL_SUBSYS_ULOG,
    nfgen_msg,
)
from pyroute2.netlink.nfnetlink import nftsocket as nft

from starveri.emulation.host.kernel.netlink import Netlink, attributes, encoded, templated

PREROUTING, POSTROUTING = 0, 4

_NETDEV, _EGRESS = 5, 1
_BATCH_BEGIN, _BATCH_END = 16, 17
_VERDICT_REGISTER, _REGISTER = 0, 1
_DROP, _ACCEPT = 0, 1
_COMPARISONS = {"==": 0, "!=": 1, "<": 2, ">": 4}


class _Expression(NamedTuple):
    name: str
    settings: tuple[tuple[str, object], ...]
    data: bytes = b""  # to compare or load: the one part that differs from node to node


Rule = tuple[_Expression, ...]  # parts are joined with +


class Chain(NamedTuple):
    name: str
    hook: int
    priority: int
    rules: Sequence[Rule]
    drops_the_rest: bool = False


def _expression(name: str, data: bytes = b"", **settings: object) -> Rule:
    return (_Expression(name, tuple(settings.items()), data),)


def _meta_is(key: int, value: int, operation: int = nft.Cmp.NFT_CMP_EQ) -> Rule:
    load = _expression("meta", dreg=_REGISTER, key=key)
    return load + _expression("cmp", value.to_bytes(4, sys.byteorder), sreg=_REGISTER, op=operation)


def priority_is(priority: int) -> Rule:
    return _meta_is(nft.Meta.NFT_META_PRIORITY, priority)


def mark_is_not(mark: int) -> Rule:
    return _meta_is(nft.Meta.NFT_META_MARK, mark, nft.Cmp.NFT_CMP_NEQ)


def set_priority(priority: int) -> Rule:
    load = _expression("immediate", priority.to_bytes(4, sys.byteorder), dreg=_REGISTER)
    return load + _expression("meta", key=nft.Meta.NFT_META_PRIORITY, sreg=_REGISTER)


def arrived_on(ifindex: int) -> Rule:
    return _meta_is(nft.Meta.NFT_META_IIF, ifindex)


def leaving_on(ifindex: int) -> Rule:
    return _meta_is(nft.Meta.NFT_META_OIF, ifindex)


def bound_for(prefix: bytes, from_byte: int = 0) -> Rule:
    return has_bytes(24 + from_byte, prefix)


def has_bytes(at: int, data: bytes, comparison: Literal["==", "!=", "<", ">"] = "==") -> Rule:
    """Counted from the start of the IP header, and compared as one big-endian number."""
    network_header = 1
    load = _expression("payload", dreg=_REGISTER, base=network_header, offset=at, len=len(data))
    return load + _expression("cmp", data, sreg=_REGISTER, op=_COMPARISONS[comparison])


def accept() -> Rule:
    return _expression("immediate", dreg=_VERDICT_REGISTER, verdict=_ACCEPT)


def count_and_drop() -> Rule:
    return _expression("counter") + _expression("immediate", dreg=_VERDICT_REGISTER, verdict=_DROP)


def enqueue(queue: int, next_chain_if_unserved: bool = False) -> Rule:
    # The xtables target, since some kernels lack the native expression.
    info = struct.pack("HHHxx", queue, 1, next_chain_if_unserved)
    return (_Expression("target", (("name", "NFQUEUE"), ("rev", 3), ("info", info))),)


def install(netfilter: Netlink, chains: Sequence[Chain], family: int = AF_INET6) -> None:
    commands = [_new_table(family)]
    for name, hook, priority, rules, drops_the_rest in chains:
        commands.append(_new_chain(name, hook, priority, drops_the_rest, family))
        commands += _new_rules(name, rules, family)
    _commit(netfilter, commands)


def replace_rules(netfilter: Netlink, chain: str, rules: Sequence[Rule]) -> None:
    _commit(netfilter, [_about_rules(nft.NFT_MSG_DELRULE, 0, chain), *_new_rules(chain, rules)])


def prepend_rules(netfilter: Netlink, chain: str, rules: Sequence[Rule]) -> None:
    """After a rule is deleted, the kernel takes some 10 ms over the next one that queues."""
    _commit(netfilter, _new_rules(chain, rules[::-1], place=0))


def dropped_packets(netfilter: Netlink, chain: str) -> int:
    """The sum of a chain's `count_and_drop` counters."""
    request, packets = _about_rules(nft.NFT_MSG_GETRULE, NLM_F_DUMP, chain), 0
    for body in netfilter.dump("list firewall rules", request):
        for _, element in attributes(dict(attributes(body[4:])).get(4, b"")):
            expression = dict(attributes(element))
            if expression[1] == b"counter\0":
                packets += int.from_bytes(dict(attributes(expression[2]))[2])
    return packets


class _QueueSettings(nfgen_msg):  # type: ignore[misc]
    prefix = "NFQA_CFG_"
    nla_map = ((1, "NFQA_CFG_CMD", "cdata"), (2, "NFQA_CFG_PARAMS", "cdata"))
    nla_map += ((3, "NFQA_CFG_QUEUE_MAXLEN", "be32"),)  # type: ignore[assignment]


@cache
def bind_queue(queue: int, copied_bytes: int, most_packets: int) -> bytes:
    """The message with which a netfilter socket takes a queue's packets."""
    configure, bind, copy_packet = 2, 1, 2
    settings = {
        "CMD": struct.pack("!BxH", bind, AF_INET6),
        "PARAMS": struct.pack("!IB", copied_bytes, copy_packet),
        "QUEUE_MAXLEN": most_packets,
    }
    return encoded(_QueueSettings, NFNL_SUBSYS_QUEUE << 8 | configure, 0, settings, res_id=queue)


class _LogSettings(nfgen_msg):  # type: ignore[misc]
    prefix = "NFULA_CFG_"
    nla_map = ((1, "NFULA_CFG_CMD", "uint8"), (2, "NFULA_CFG_MODE", "cdata"))
    nla_map += ((5, "NFULA_CFG_QTHRESH", "be32"),)  # type: ignore[assignment]


@cache
def bind_log(group: int) -> bytes:
    """The message with which a netfilter socket takes a log's whole frames, one at a time."""
    configure, bind, copy_packet = 1, 1, 2
    settings = {"CMD": bind, "MODE": struct.pack("!IBx", 0xFFFF, copy_packet), "QTHRESH": 1}
    return encoded(_LogSettings, NFNL_SUBSYS_ULOG << 8 | configure, 0, settings, res_id=group)


def install_log_chain(netfilter: Netlink, interface: str, group: int, passing_mark: int) -> None:
    """Log each frame that leaves an interface without that mark, and discard it."""
    passing = _meta_is(nft.Meta.NFT_META_MARK, passing_mark) + accept()
    rules = *_new_rules(interface, [passing], _NETDEV), _new_log_rule(interface, group.to_bytes(2))
    _commit(netfilter, [_new_table(_NETDEV), _new_egress_chain(interface), *rules])


def remove_log_chain(netfilter: Netlink, interface: str) -> None:
    deletion = _command(nft.nft_chain_msg, nft.NFT_MSG_DELCHAIN, 0, {"NAME": interface}, _NETDEV)
    _commit(netfilter, [deletion], gone_is_fine=True)


@templated
def _new_egress_chain(interface: str) -> bytes:
    at = [("NFTA_HOOK_HOOKNUM", _EGRESS), ("NFTA_HOOK_PRIORITY", 0), ("NFTA_HOOK_DEV", interface)]
    settings = {"NAME": interface, "HOOK": {"attrs": at}, "POLICY": _DROP, "TYPE": "filter"}
    return _command(nft.nft_chain_msg, nft.NFT_MSG_NEWCHAIN, NLM_F_CREATE, settings, _NETDEV)


class _LogRule(nfgen_msg):  # type: ignore[misc]
    """pyroute2's own gives a group 32 bits, where the kernel has 16, and cannot encode `fwd`."""

    prefix = "NFTA_RULE_"
    nla_map = ((1, "NFTA_RULE_TABLE", "asciiz"), (2, "NFTA_RULE_CHAIN", "asciiz"))
    nla_map += ((4, "NFTA_RULE_EXPRESSIONS", "expressions"),)  # type: ignore[assignment]

    class expressions(nla):  # type: ignore[misc]  # noqa: N801
        nla_map = ((1, "ELEMENT", "expression"),)

        class expression(nla):  # type: ignore[misc]  # noqa: N801
            nla_map = ((1, "NAME", "asciiz"), (2, "DATA", "settings"))

            class settings(nla):  # type: ignore[misc]  # noqa: N801
                nla_map = ((1, "FIRST", "cdata"), (2, "SECOND", "recursive"))


@templated
def _new_log_rule(chain: str, group: bytes) -> bytes:
    # Unlike a drop, forwarding to interface 0 discards a frame with no error for its sender.
    register, zero = ("FIRST", _REGISTER.to_bytes(4)), {"attrs": [("FIRST", bytes(4))]}
    steps = {
        "log": [("FIRST", group)],
        "immediate": [register, ("SECOND", zero)],
        "fwd": [register],
    }
    elements = [
        ("ELEMENT", {"attrs": [("NAME", name), ("DATA", {"attrs": settings})]})
        for name, settings in steps.items()
    ]
    rule = {"CHAIN": chain, "EXPRESSIONS": {"attrs": elements}}
    return _command(_LogRule, nft.NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, rule, _NETDEV)


def _command(
    kind: Any, number: int, flags: int, settings: Mapping[str, object], family: int = AF_INET6
) -> bytes:
    table = {"NAME" if kind is nft.nft_table_msg else "TABLE": "starveri"}
    number |= NFNL_SUBSYS_NFTABLES << 8
    return encoded(kind, number, flags, {**table, **settings}, nfgen_family=int(family))


@cache
def _new_table(family: int) -> bytes:
    return _command(nft.nft_table_msg, nft.NFT_MSG_NEWTABLE, NLM_F_CREATE, {}, family)


@cache
def _new_chain(name: str, hook: int, priority: int, drops_the_rest: bool, family: int) -> bytes:
    at = {"attrs": [("NFTA_HOOK_HOOKNUM", hook), ("NFTA_HOOK_PRIORITY", priority)]}
    policy = _DROP if drops_the_rest else _ACCEPT
    settings = {"NAME": name, "HOOK": at, "POLICY": policy, "TYPE": "filter"}
    return _command(nft.nft_chain_msg, nft.NFT_MSG_NEWCHAIN, NLM_F_CREATE, settings, family)


@cache
def _about_rules(number: int, flags: int, chain: str) -> bytes:
    return _command(nft.nft_rule_msg, number, flags, {"CHAIN": chain})


def _new_rules(
    chain: str, rules: Sequence[Rule], family: int = AF_INET6, place: int = NLM_F_APPEND
) -> list[bytes]:
    where: dict[str, Any] = {"family": family, "place": place}
    return [
        _new_rule(chain, *[p.data for p in rule], form=tuple([p[:2] for p in rule]), **where)
        for rule in rules
    ]


@templated
def _new_rule(
    chain: str,
    *data: bytes,
    form: tuple[Any, ...],
    family: int = AF_INET6,
    place: int = NLM_F_APPEND,
) -> bytes:
    expressions = []
    for (name, given), value in zip(form, data, strict=True):
        settings = dict(given)
        if "verdict" in settings:
            code = {"attrs": [("NFTA_VERDICT_CODE", settings.pop("verdict"))]}
            settings["data"] = {"attrs": [("NFTA_DATA_VERDICT", code)]}
        elif value:
            settings["data"] = {"attrs": [("NFTA_DATA_VALUE", value)]}
        inner = {"attrs": [(f"NFTA_{name}_{key}".upper(), v) for key, v in settings.items()]}
        expressions.append({"attrs": [("NFTA_EXPR_NAME", name), ("NFTA_EXPR_DATA", inner)]})
    rule = {"CHAIN": chain, "EXPRESSIONS": expressions}
    return _command(nft.nft_rule_msg, nft.NFT_MSG_NEWRULE, NLM_F_CREATE | place, rule, family)


@cache
def _batch_mark(number: int) -> bytes:
    return encoded(nfgen_msg, number, 0, {}, res_id=NFNL_SUBSYS_NFTABLES)


def _commit(netfilter: Netlink, commands: list[bytes], gone_is_fine: bool = False) -> None:
    begin, end = _batch_mark(_BATCH_BEGIN), _batch_mark(_BATCH_END)
    netfilter.request("set firewall rules", begin, *commands, end, gone_is_fine=gone_is_fine)
