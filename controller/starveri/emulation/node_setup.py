"""What a fresh node gets: an address, and rules that hand the agent what is for it."""

from collections.abc import Collection

from starveri.emulation.kernel import firewall, routing
from starveri.emulation.kernel.firewall import Chain
from starveri.emulation.kernel.stack import Stack
from starveri.emulation.runtimes.runtime import NodeSpec
from starveri_agent.ports import AGENT_QUEUE, APPLICATION_PORT, PROGRAMS_PORT
from starveri_agent.protocol.addresses import (
    NETWORK_PREFIX,
    SENDER_AT,
    label_prefix,
    node_address,
    sender_field,
)

TAP_CHAIN = "tap"
_BOUNCE_CHAIN = "bounce"
_BOUNCE_MARK = 2  # below every port, which taps use as marks
_PROGRAMS_MTU_BYTES = 1500


def prepare(spec: NodeSpec, stack: Stack, delay_chains: list[Chain], verifies: bool) -> None:
    tap = Chain(TAP_CHAIN, firewall.POSTROUTING, 0, [])  # empty until an attack
    firewall.install(stack.netfilter, [*_agent_chains(spec, verifies), tap, *delay_chains])
    stack.routing.request(
        "set a node's address",
        routing.link_up(routing.LOOPBACK_PORT),
        routing.new_address(node_address(spec.node)),
    )
    if not spec.is_satellite and verifies:
        _lead_programs_to_agent(stack)


def let_bounce(stack: Stack, passing: Collection[tuple[int, bytes]]) -> None:
    """Have a ground node forward just these for an attacker: each an arrival port and a label."""
    rules = [
        firewall.arrived_on(port) + firewall.bound_for(label) + firewall.set_mark(_BOUNCE_MARK)
        for port, label in passing
    ]
    firewall.replace_rules(stack.netfilter, _BOUNCE_CHAIN, rules)


def _agent_chains(spec: NodeSpec, verifies: bool) -> list[Chain]:
    """The agent drops all that it takes, so only what found no agent reaches the second chain."""
    guards_all = verifies and not spec.is_satellite
    wanted = [firewall.bound_for(NETWORK_PREFIX if guards_all else label_prefix(spec.node))]
    if spec.is_satellite:  # see `addresses.is_forwarded_by`
        wanted.append(firewall.bound_for(sender_field(spec.node), SENDER_AT))
    # The agent hands verified packets to programs over loopback. Nothing else reaches them.
    exempt = firewall.arrived_on(routing.LOOPBACK_PORT), firewall.mark_is(_BOUNCE_MARK)
    own = [rule + firewall.accept() for rule in exempt] if guards_all else []
    to_agent = [
        rule + firewall.enqueue(AGENT_QUEUE, next_chain_if_unserved=True) for rule in wanted
    ]
    unserved = [rule + firewall.count_and_drop() for rule in wanted]
    return [
        *([Chain(_BOUNCE_CHAIN, firewall.PREROUTING, 0, [])] if guards_all else []),
        Chain("agent", firewall.PREROUTING, 5, [*own, *to_agent], drops_the_rest=guards_all),
        Chain("no-agent", firewall.PREROUTING, 10, [*own, *unserved]),
    ]


def _lead_programs_to_agent(stack: Stack) -> None:
    # Netfilter's output hook comes before fragmentation, and NetfilterQueue cuts packets at 4 kB.
    # Across a veth pair within the node, they reach the agent as they would go on a wire.
    programs, agent = routing.End(PROGRAMS_PORT, "app"), routing.End(APPLICATION_PORT, "agent")
    stack.routing.request(
        "make a ground node's inner link",
        routing.new_veth(programs, agent, stack.namespace_fd, _PROGRAMS_MTU_BYTES),
        routing.link_up(agent.port),
        routing.route(NETWORK_PREFIX, programs.port).do,
    )
