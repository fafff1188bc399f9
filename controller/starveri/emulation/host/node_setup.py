"""What a fresh node gets: an address, and rules that hand the agent what is for it."""

from collections.abc import Collection

from starveri.emulation.host.interface import NodeKind, NodeSpec
from starveri.emulation.host.kernel import firewall, routing
from starveri.emulation.host.kernel.firewall import Chain
from starveri.emulation.host.kernel.stack import UNSERVED_CHAIN, Stack
from starveri_agent.constants import AGENT_IFINDEX, AGENT_QUEUE, PROGRAMS_IFINDEX
from starveri_agent.protocol.addresses import (
    NETWORK_PREFIX,
    SENDER_AT,
    label_prefix,
    node_address,
    sender_field,
)

TAP_CHAIN = "tap"
_BOUNCE_CHAIN = "bounce"
_BOUNCE_MARK = 2  # below every interface index, which taps use as marks
_PROGRAMS_MTU_BYTES = 1500


def prepare(spec: NodeSpec, stack: Stack, delay_chains: list[Chain], verifies: bool) -> None:
    tap = Chain(TAP_CHAIN, firewall.POSTROUTING, 0, [])  # empty until an attack
    firewall.install(stack.netfilter, [*_agent_chains(spec, verifies), tap, *delay_chains])
    stack.routing.request(
        "set a node's address",
        routing.loopback_up(),
        routing.new_address(node_address(spec.node)),
    )
    if spec.kind is NodeKind.GROUND and verifies:
        _lead_programs_to_agent(stack)


def let_bounce(stack: Stack, passing: Collection[tuple[int, bytes]]) -> None:
    """Have a ground node forward just these labels, each from one interface, for an attacker."""
    rules = [
        firewall.arrived_on(ifindex) + firewall.bound_for(label) + firewall.set_mark(_BOUNCE_MARK)
        for ifindex, label in passing
    ]
    firewall.replace_rules(stack.netfilter, _BOUNCE_CHAIN, rules)


def _agent_chains(spec: NodeSpec, verifies: bool) -> list[Chain]:
    """The agent drops all that it takes, so only what found no agent reaches the second chain."""
    guards_all = verifies and spec.kind is NodeKind.GROUND
    wanted = [firewall.bound_for(NETWORK_PREFIX if guards_all else label_prefix(spec.node))]
    if spec.kind is NodeKind.SATELLITE:  # see `addresses.is_forwarded_by`
        wanted.append(firewall.bound_for(sender_field(spec.node), SENDER_AT))
    # The agent hands verified packets to programs over loopback. Nothing else reaches them.
    exempt = firewall.arrived_on(routing.LOOPBACK_IFINDEX), firewall.mark_is(_BOUNCE_MARK)
    own = [rule + firewall.accept() for rule in exempt] if guards_all else []
    to_agent = [
        rule + firewall.enqueue(AGENT_QUEUE, next_chain_if_unserved=True) for rule in wanted
    ]
    unserved = [rule + firewall.count_and_drop() for rule in wanted]
    return [
        *([Chain(_BOUNCE_CHAIN, firewall.PREROUTING, 0, [])] if guards_all else []),
        Chain("agent", firewall.PREROUTING, 5, [*own, *to_agent], drops_the_rest=guards_all),
        Chain(UNSERVED_CHAIN, firewall.PREROUTING, 10, [*own, *unserved]),
    ]


def _lead_programs_to_agent(stack: Stack) -> None:
    # Netfilter's output hook comes before fragmentation, and NetfilterQueue cuts packets at 4 kB.
    # Across a veth pair within the node, they reach the agent as they would go on a wire.
    ends = PROGRAMS_IFINDEX, AGENT_IFINDEX, "app", "agent"
    stack.routing.request(
        "make a ground node's inner link",
        routing.new_veth(*ends, stack.namespace_fd, _PROGRAMS_MTU_BYTES),
        routing.link_up(AGENT_IFINDEX),
        routing.route(NETWORK_PREFIX, PROGRAMS_IFINDEX),
    )
