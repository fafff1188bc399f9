"""Link delay by eBPF: a link adds its delay to a packet's time, and passes the packet on at once.

The packet so runs ahead of its time, which its mark carries (see the agent's `marks.py`), until it
comes where it could be seen. An agent then holds it. A link into any other watched node, and one
with a rate, loss, jitter or trace, hands it to the delay line instead. So does every link with
what routing daemons say to each other.
"""

from starveri.emulation.host.interface import Link, Pair, Traces
from starveri.emulation.host.kernel import firewall
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links import ebpf_programs as programs
from starveri.emulation.host.links import line_process
from starveri.emulation.host.links.backend import MOST_MADE_UP_US, VethPair
from starveri.emulation.host.links.line import CHAIN, WITHIN_NODE, DelayLine
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import NETWORK_PREFIX, sender_field

_TO_LINE = firewall.enqueue(line_process.QUEUE)


class Ebpf:
    def __init__(self, ifindex_count: int, traces: Traces, has_daemons: bool) -> None:
        elsewhere = firewall.has_bytes(ipv6.DESTINATION.start, NETWORK_PREFIX, "!=")
        self._daemon_rules = [*WITHIN_NODE, elsewhere + _TO_LINE] if has_daemons else []
        self._programs = programs.Programs(ifindex_count)
        self._table = self._programs.table
        self._states: dict[Pair, object] = {}
        self._line = line = DelayLine(ifindex_count, traces, has_daemons)
        self.setup_messages, self.is_queueing = self._programs.setup_messages, line.is_queueing
        self.lateness_ms = line.lateness_ms
        self.start_trace, self.health = line.start_trace, line.health
        self._held: dict[int, set[int]] = {}  # by node: its interfaces that lead into the line

    def chains(self) -> list[firewall.Chain]:
        return [firewall.Chain(CHAIN, firewall.POSTROUTING, 10, self._daemon_rules)]

    def attach(self, node: int, stack: Stack) -> None:
        self._held.pop(node, None)
        if self._daemon_rules:
            self._held[node] = set()
            self._line.attach(node, stack)

    def shape(self, veth: VethPair, link: Link) -> None:
        is_impaired = self._line.is_impaired(link)
        if is_impaired or any(veth.watched) or self._daemon_rules:
            self._line.shape(veth, link)
        for end, ifindex in enumerate(veth.ifindexes):
            row, floor_us = ifindex * programs.FIELDS, 0
            if veth.may_hold(1 - end, link):
                is_held = is_impaired or veth.watched[end]
                floor_us = (0 if is_held else link.delay_us) - MOST_MADE_UP_US or -1
            self._table[row + programs.DELAY_US] = max(link.delay_us, 1)
            self._table[row + programs.FLOOR_US] = floor_us
        if self._states.get(link.ends) != (state := (is_impaired, veth.watched)):
            self._states[link.ends] = state
            for end, node in enumerate(link.ends):
                self._hold(veth, end, node, is_impaired or veth.watched[1 - end])
                row = veth.ifindexes[end] * programs.FIELDS
                is_bypassed = not veth.watched[end] and not (end and link.is_ground_link)
                own_sender = int.from_bytes(sender_field(node), "little") if is_bypassed else 0
                self._table[row + programs.OWN_ID] = int.from_bytes(node.to_bytes(2), "little")
                self._table[row + programs.OWN_SENDER] = own_sender

    def forget(self, veth: VethPair, link: Link) -> None:
        del self._states[link.ends]
        for end, node in enumerate(link.ends):
            row = veth.ifindexes[end] * programs.FIELDS
            for field in range(programs.FIELDS):  # with no delay, it carries nothing more
                self._table[row + field] = 0
            self._hold(veth, end, node, False)

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        row = ifindex * programs.FIELDS
        return self._table[row + programs.PACKETS], self._table[row + programs.BYTES]

    def close(self) -> None:
        self._line.close()
        self._programs.close()

    def _hold(self, veth: VethPair, end: int, node: int, is_held: bool) -> None:
        stack, ifindex = veth.stacks[end], veth.ifindexes[end]
        if not veth.beyond[end] and is_held != (ifindex in self._held.get(node, ())):
            if node not in self._held:
                self._line.attach(node, stack)
            self._held[node] = self._held.get(node, set()) ^ {ifindex}
            to_line = firewall.bound_for(NETWORK_PREFIX) + _TO_LINE
            rules = [firewall.leaving_on(each) + to_line for each in self._held[node]]
            firewall.replace_rules(stack.netfilter, CHAIN, [*rules, *self._daemon_rules])
            self._table[ifindex * programs.FIELDS + programs.IS_HELD] = is_held
