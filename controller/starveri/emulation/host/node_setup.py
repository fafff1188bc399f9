"""What a fresh node gets: an address, and rules that hand the agent what is for it."""

from collections.abc import Collection
from socket import AF_INET, IPPROTO_FRAGMENT, IPPROTO_TCP, IPPROTO_UDP

from starveri.emulation.host.interface import HostSettings, NodeKind, NodeSpec
from starveri.emulation.host.kernel import firewall, routing
from starveri.emulation.host.kernel.firewall import Chain, Rule, has_bytes
from starveri.emulation.host.kernel.stack import UNSERVED_CHAIN, Stack
from starveri_agent.constants import AGENT_IFINDEX, AGENT_QUEUE, PROGRAMS_IFINDEX
from starveri_agent.protocol import icmp, ipv4, ipv6
from starveri_agent.protocol.addresses import (
    NETWORK_PREFIX,
    SENDER_AT,
    label_prefix,
    node_address,
    sender_field,
)

TAP_CHAIN = "tap"
_AGENT_CHAIN = "agent"
_BOUNCE_CHAIN = "bounce"
_BOUNCING = 0x5353  # a priority, which a link resets; the mark has to keep the packet's time
_TO_AGENT = firewall.enqueue(AGENT_QUEUE, next_chain_if_unserved=True)


def is_guarded(spec: NodeSpec, settings: HostSettings) -> bool:
    """Whether its agent stands between its programs and other places."""
    return spec.kind is NodeKind.GROUND and settings.verifies


def prepare(
    spec: NodeSpec, stack: Stack, delay_chains: list[Chain], settings: HostSettings
) -> None:
    tap = Chain(TAP_CHAIN, firewall.POSTROUTING, 0, [])  # empty until an attack
    guards = is_guarded(spec, settings)
    chains = _guard_chains(spec.node, settings.router_count) if guards else _stamp_chains(spec)
    firewall.install(stack.netfilter, [*chains, tap, *delay_chains])
    stack.routing.request(
        "set a node's address",
        routing.loopback_up(),
        routing.new_address(node_address(spec.node)),
    )
    if guards:
        _lead_programs_to_agent(stack, settings.programs_mtu_bytes)
        _carry_ipv4(spec.node, stack, settings.programs_mtu_bytes - ipv6.HEADER_BYTES)


def report_unrouted(spec: NodeSpec, stack: Stack) -> None:
    """Give an unguarded node's agent what its programs send and no route takes."""
    inner = firewall.arrived_on(AGENT_IFINDEX)
    own = inner + has_bytes(ipv6.SOURCE.start, node_address(spec.node)) + _TO_AGENT
    for_agent = [rule + _TO_AGENT for rule in _for_agent(spec)]
    rules = [own, inner + firewall.count_and_drop(), *for_agent]
    firewall.replace_rules(stack.netfilter, _AGENT_CHAIN, rules)
    _lead_programs_to_agent(stack, 1500)


def let_bounce(stack: Stack, passing: Collection[tuple[int, bytes]]) -> None:
    """Have a ground node forward just these labels, each from one interface, for an attacker."""
    rules = [
        firewall.arrived_on(ifindex) + firewall.bound_for(label) + firewall.set_priority(_BOUNCING)
        for ifindex, label in passing
    ]
    firewall.replace_rules(stack.netfilter, _BOUNCE_CHAIN, rules)


def _for_agent(spec: NodeSpec) -> list[Rule]:
    wanted = [firewall.bound_for(label_prefix(spec.node))]
    if spec.kind is NodeKind.SATELLITE:  # see `addresses.is_forwarded_by`
        is_its_own = firewall.bound_for(sender_field(spec.node), SENDER_AT)
        wanted.append(is_its_own + firewall.bound_for(NETWORK_PREFIX))
    return wanted


def _stamp_chains(spec: NodeSpec) -> list[Chain]:
    """The agent drops all that it takes, so only what found no agent reaches the second chain."""
    wanted = _for_agent(spec)
    unserved = [rule + firewall.count_and_drop() for rule in wanted]
    return [
        Chain(_AGENT_CHAIN, firewall.PREROUTING, 5, [rule + _TO_AGENT for rule in wanted]),
        Chain(UNSERVED_CHAIN, firewall.PREROUTING, 10, unserved),
    ]


def _guard_chains(node: int, router_count: int) -> list[Chain]:
    # The agent hands verified packets to programs over loopback. No other place reaches them.
    exempt = firewall.arrived_on(routing.LOOPBACK_IFINDEX), firewall.priority_is(_BOUNCING)
    own = [rule + firewall.accept() for rule in (*exempt, *_from_satellites(node, router_count))]
    wanted = firewall.bound_for(NETWORK_PREFIX)
    return [
        Chain(_BOUNCE_CHAIN, firewall.PREROUTING, 0, []),
        Chain(_AGENT_CHAIN, firewall.PREROUTING, 5, [*own, wanted + _TO_AGENT], True),
        Chain(UNSERVED_CHAIN, firewall.PREROUTING, 10, [*own, wanted + firewall.count_and_drop()]),
    ]


def _from_satellites(node: int, router_count: int) -> list[Rule]:
    """What a place takes unverified: a program sees that it is a satellite's.

    So no tunnel is among it, no routing header, and no error about a packet for another place.
    """

    def names_satellite(at: int) -> Rule:
        number = has_bytes(at + 2, router_count.to_bytes(2), "<")
        return has_bytes(at, NETWORK_PREFIX) + number + has_bytes(at + 4, node_address(0)[4:])

    def carries(kind: int, at: int = ipv6.NEXT_HEADER_AT) -> Rule:
        return has_bytes(at, bytes([kind]))

    def is_ping(at: int) -> Rule:
        above = has_bytes(at, bytes([icmp.ECHO_REQUEST - 1]), ">")
        return above + has_bytes(at, bytes([icmp.ECHO_REPLY + 1]), "<")

    inside, further = ipv6.HEADER_BYTES, ipv6.HEADER_BYTES + 8  # past ICMP's header or a fragment's
    is_error = has_bytes(inside, bytes([icmp.TIME_EXCEEDED + 1]), "<")
    icmp_fragment = carries(IPPROTO_FRAGMENT) + carries(ipv6.ICMP, inside)
    kinds = [
        carries(IPPROTO_TCP),
        carries(IPPROTO_UDP),
        carries(ipv6.ICMP) + is_ping(inside),
        carries(ipv6.ICMP) + is_error + names_satellite(further + ipv6.DESTINATION.start),
        carries(IPPROTO_FRAGMENT) + carries(IPPROTO_UDP, inside),
        icmp_fragment + is_ping(further),
        icmp_fragment + has_bytes(inside + 2, b"\0\7", ">"),  # not the first
    ]
    ends = firewall.bound_for(node_address(node)) + names_satellite(ipv6.SOURCE.start)
    return [ends + kind for kind in kinds]


def _carry_ipv4(node: int, stack: Stack, mtu_bytes: int) -> None:
    rules = [
        firewall.arrived_on(routing.LOOPBACK_IFINDEX) + firewall.accept(),
        firewall.arrived_on(AGENT_IFINDEX) + firewall.enqueue(AGENT_QUEUE),
    ]
    chain = Chain(_AGENT_CHAIN, firewall.PREROUTING, 5, rules, drops_the_rest=True)
    firewall.install(stack.netfilter, [chain], AF_INET)
    stack.routing.request(
        "set a place's IPv4 address",
        routing.new_ipv4_address(ipv4.address(node)),
        routing.ipv4_route(ipv4.NETWORK_PREFIX, PROGRAMS_IFINDEX, mtu_bytes),
    )


def _lead_programs_to_agent(stack: Stack, mtu_bytes: int) -> None:
    # Netfilter's output hook comes before fragmentation, and NetfilterQueue cuts packets at 4 kB.
    # Across a veth pair within the node, they reach the agent as they would go on a wire.
    ends = PROGRAMS_IFINDEX, AGENT_IFINDEX, "app", "agent"
    stack.routing.request(
        "make a node's inner link",
        routing.new_veth(*ends, stack.namespace_fd, mtu_bytes),
        routing.link_up(AGENT_IFINDEX),
        routing.link_query(PROGRAMS_IFINDEX),
        routing.route(NETWORK_PREFIX, PROGRAMS_IFINDEX),
    )
