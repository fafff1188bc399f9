"""Link delay without netem: every packet waits in a netfilter queue until it is due.

This is the controller's side. `line_process` holds the packets, and reads the links' settings from
a table that both have mapped.
"""

import mmap
import os
import socket
import time
from array import array

from starveri.emulation import processes
from starveri.emulation.host.interface import Link, Traces
from starveri.emulation.host.kernel import firewall, netlink
from starveri.emulation.host.kernel.routing import LOOPBACK_IFINDEX
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links import line_process as table
from starveri.emulation.host.links.backend import MOST_MADE_UP_US, VethPair
from starveri.errors import StarVeriError
from starveri.scenario.model import MAX_FLIGHT_S
from starveri_agent.constants import PROGRAMS_IFINDEX, SO_RCVBUFFORCE
from starveri_agent.protocol.addresses import NETWORK_PREFIX

CHAIN = "delay"
WITHIN_NODE = [
    firewall.leaving_on(i) + firewall.accept() for i in (LOOPBACK_IFINDEX, PROGRAMS_IFINDEX)
]

_QUEUE_PACKETS = 16_384
_BUFFER_BYTES = 8 << 20
_SOL_NETLINK, _NO_ENOBUFS = 270, 5
_STOPPED = "the delay line has stopped, so no link carries packets. Start the network again."


class DelayLine:
    def __init__(self, ifindex_count: int, traces: Traces, has_daemons: bool) -> None:
        trace = traces.delay[0] if traces.delay else None
        self._has_daemons = has_daemons
        trace_at = table.FIELDS_PER_ROW * ifindex_count
        extras_ns = array("q", [round(ms * 1e6) for ms in trace.extra_ms] if trace else [])
        table_fd = os.memfd_create("starveri-links")
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        try:
            os.ftruncate(table_fd, 8 * (trace_at + len(extras_ns)))
            self._table = memoryview(mmap.mmap(table_fd, 0)).cast("q")
            self._table[trace_at:] = extras_ns
            self._table[table.TRACE_AT] = trace_at
            self._table[table.TRACE_STEP_NS] = round(trace.step_ms * 1e6) if trace else 0
            self._process = processes.start_module(table.__name__, theirs.fileno(), table_fd)
        finally:
            os.close(table_fd)
            theirs.close()
        processes.raise_priority(self._process.pid)

    def chains(self) -> list[firewall.Chain]:
        carried = () if self._has_daemons else firewall.bound_for(NETWORK_PREFIX)
        rules = [*WITHIN_NODE, carried + firewall.enqueue(table.QUEUE)]
        return [firewall.Chain(CHAIN, firewall.POSTROUTING, 10, rules, drops_the_rest=True)]

    def attach(self, node: int, stack: Stack) -> None:
        with stack.entered():
            queue = netlink.Netlink(netlink.NETFILTER)
        try:
            queue.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _BUFFER_BYTES)
            queue.socket.setsockopt(_SOL_NETLINK, _NO_ENOBUFS, 1)
            queue.request(
                "open a netfilter queue",
                firewall.bind_queue(table.QUEUE, table.COPIED_BYTES, _QUEUE_PACKETS),
            )
            socket.send_fds(self._control, [node.to_bytes(4)], [queue.socket.fileno()])
        except ConnectionError:
            raise StarVeriError(_STOPPED) from None
        finally:
            queue.close()

    def setup_messages(self, ifindex: int) -> list[bytes]:
        return []

    def is_impaired(self, link: Link) -> bool:
        """Whether it has more than a delay."""
        return not all(channel.is_perfect for channel in link.channels)

    def shape(self, veth: VethPair, link: Link) -> None:
        is_impaired = self.is_impaired(link)
        for end, ifindex in enumerate(veth.ifindexes):
            quality = link.channel(end).quality
            row = ifindex * table.FIELDS_PER_ROW
            self._table[row + table.DELAY_NS] = link.delay_us * 1000
            self._table[row + table.MOST_MADE_UP_NS] = (
                veth.may_hold(end, link) * MOST_MADE_UP_US * 1000
            )
            if is_impaired:
                self._table[row + table.PS_PER_BYTE] = quality.ps_per_byte
                self._table[row + table.BUFFER_BYTES] = quality.buffer_bytes
                self._table[row + table.QUEUEING_NS] = round(quality.buffer_ms * 1e6 / 2)
                self._table[row + table.LOSS_PER_BILLION] = round(quality.loss_percent * 1e7)
                self._table[row + table.JITTER_NS] = round(quality.jitter_ms * 1e6)
                self._table[row + table.IS_TRACED] = link.channel(end).delay_trace is not None
            self._table[row + table.IS_IMPAIRED] = is_impaired

    def forget(self, veth: VethPair, link: Link) -> None:
        pass

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        return 0, 0

    def lateness_ms(self, veth: VethPair, end: int) -> float:
        return 0.0

    def is_queueing(self, veth: VethPair, link: Link, end: int) -> bool:
        queued_ns = self._table[veth.ifindexes[end] * table.FIELDS_PER_ROW + table.QUEUED_AT_NS]
        return time.monotonic_ns() - queued_ns < MAX_FLIGHT_S * 1e9

    def start_trace(self, zero_us: int) -> None:
        self._table[table.TRACE_ZERO_NS] = zero_us * 1000

    def health(self) -> dict[str, float]:
        if self._process.poll() is not None:
            raise StarVeriError(_STOPPED)
        crossings = self._table[table.CROSSINGS]
        return {
            "crossings": crossings,
            "late_crossings": self._table[table.LATE_CROSSINGS],
            "buffer_drops": self._table[table.BUFFER_DROPS],
            "mean_lateness_ms": self._table[table.LATENESS_NS] / 1e6 / max(crossings, 1),
        }

    def close(self) -> None:
        self._control.close()
        processes.reap(self._process)
