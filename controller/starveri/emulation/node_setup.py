"""What a fresh node gets: an address, and rules that hand the agent what is for it."""

from starveri.emulation.kernel import firewall, routing
from starveri.emulation.kernel.firewall import Chain
from starveri.emulation.kernel.stack import Stack
from starveri.emulation.runtimes.runtime import NodeSpec
from starveri_agent.ports import AGENT_QUEUE, APPLICATION_PORT, PROGRAMS_PORT
from starveri_agent.protocol.addresses import NETWORK_PREFIX, label_prefix, node_address

TAP_CHAIN = "tap"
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


def _agent_chains(spec: NodeSpec, verifies: bool) -> list[Chain]:
    """The agent drops all that it takes, so only what found no agent reaches the second chain."""
    guards_all = verifies and not spec.is_satellite
    wanted = firewall.bound_for(NETWORK_PREFIX if guards_all else label_prefix(spec.node))
    # The agent hands verified packets to programs over loopback. Nothing else reaches them.
    own = [firewall.arrived_on(routing.LOOPBACK_PORT) + firewall.accept()] if guards_all else []
    to_agent = wanted + firewall.enqueue(AGENT_QUEUE, next_chain_if_unserved=True)
    return [
        Chain("agent", firewall.PREROUTING, 0, [*own, to_agent], drops_the_rest=guards_all),
        Chain("no-agent", firewall.PREROUTING, 10, [*own, wanted + firewall.count_and_drop()]),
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
