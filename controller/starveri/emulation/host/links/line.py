"""Links without netem or eBPF: every packet waits for one process to release it when it is due.

This is the controller's side. `line_process` holds the packets, and reads the links' settings from
a table that both have mapped (`line_table`).
"""

import mmap
import os
import socket
import time
from array import array
from collections.abc import Sequence
from functools import partial

from starveri.emulation import processes
from starveri.emulation.host.interface import Channel, Link, Traces, interface_name
from starveri.emulation.host.kernel import firewall, netlink
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links import line_process
from starveri.emulation.host.links import line_table as table
from starveri.emulation.host.links.backend import MOST_MADE_UP_US, VethPair
from starveri.emulation.host.links.line_copies import Copies
from starveri.errors import StarVeriError
from starveri.scenario.model import MAX_FLIGHT_S
from starveri_agent.constants import SO_RCVBUFFORCE

_QUEUE_PACKETS = 16_384
_BUFFER_BYTES = 8 << 20
_SOL_NETLINK, _NO_ENOBUFS = 270, 5
_STOPPED = "the delay line has stopped, so no link carries packets. Start the network again."


class DelayLine:
    def __init__(self, ifindex_count: int, traces: Traces, has_daemons: bool) -> None:
        self._copies = Copies(has_daemons, partial(self._hand_over, line_process.PACKET_SOCKET))
        traces_at, stored = table.FIELDS_PER_ROW * ifindex_count, array("q")

        def store(step_ns: int, values: Sequence[int]) -> int:
            at = traces_at + len(stored)
            stored.extend([len(values), step_ns, *values])
            return at

        self._delay_traces = [
            store(max(round(trace.step_ms * 1e6), 1), [round(ms * 1e6) for ms in trace.extra_ms])
            for trace in traces.delay
        ]
        self._bandwidth_traces = [store(0, trace.times_ms) for trace in traces.bandwidth]
        table_fd = os.memfd_create("starveri-links")
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        try:
            os.ftruncate(table_fd, 8 * (traces_at + len(stored)))
            self._table = memoryview(mmap.mmap(table_fd, 0)).cast("q")
            self._table[traces_at:] = stored
            self._table[table.TRACE_ZERO_NS] = time.monotonic_ns()
            self._process = processes.start_module(
                line_process.__name__, theirs.fileno(), table_fd, extra=[str(ifindex_count)]
            )
        finally:
            os.close(table_fd)
            theirs.close()

    def chains(self) -> list[firewall.Chain]:
        return [self._copies.chain()]

    def attach(self, node: int, stack: Stack) -> None:
        with stack.entered():
            queue = netlink.Netlink(netlink.NETFILTER)
        try:
            queue.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _BUFFER_BYTES)
            queue.socket.setsockopt(_SOL_NETLINK, _NO_ENOBUFS, 1)
            bind = firewall.bind_queue(
                line_process.QUEUE, line_process.COPIED_BYTES, _QUEUE_PACKETS
            )
            self._copies.attach(node, queue)
            queue.request("open a netfilter queue", bind)
            self._hand_over(line_process.NETFILTER_SOCKET, node, queue.socket)
        finally:
            queue.close()

    def setup_messages(self, ifindex: int) -> list[bytes]:
        return []

    def shape(self, veth: VethPair, link: Link) -> None:
        for end, ifindex in enumerate(veth.ifindexes):
            row, channel, node = ifindex * table.FIELDS_PER_ROW, link.channel(end), link.ends[end]
            self._table[row + table.DELAY_NS] = link.delay_us * 1000
            self._table[row + table.NEIGHBOUR] = neighbour = link.ends[1 - end]
            self._table[row + table.MOST_MADE_UP_NS] = (
                veth.may_hold(end, link) * MOST_MADE_UP_US * 1000
            )
            if is_impaired := not channel.is_perfect:
                self._impair(row, channel)
            self._table[row + table.IS_IMPAIRED] = is_impaired
            if self._copies.is_due(node, ifindex, veth.watched[end]):
                place = veth.stacks[end], ifindex, interface_name(neighbour)
                self._table[row + table.IS_COPIED] = self._copies.take(node, *place)

    def forget(self, veth: VethPair, link: Link) -> None:
        for node, ifindex in zip(link.ends, veth.ifindexes, strict=True):
            self._copies.forget(node, ifindex)
            # It keeps its delay until it has gone. The next link here must not inherit the rest.
            row = ifindex * table.FIELDS_PER_ROW
            for field in (table.IS_COPIED, *range(table.DUE_NS, table.FIELDS_PER_ROW)):
                self._table[row + field] = 0

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        return 0, 0

    def lateness_ms(self, veth: VethPair, end: int) -> float:
        row = veth.ifindexes[end] * table.FIELDS_PER_ROW
        return table.lateness_ms(self._table, row, time.monotonic_ns())

    def is_queueing(self, veth: VethPair, link: Link, end: int) -> bool:
        queued_ns = self._table[veth.ifindexes[end] * table.FIELDS_PER_ROW + table.QUEUED_AT_NS]
        return time.monotonic_ns() - queued_ns < MAX_FLIGHT_S * 1e9

    def start_trace(self, zero_us: int) -> None:
        self._table[table.TRACE_ZERO_NS] = zero_us * 1000

    def health(self) -> dict[str, float]:
        if self._process.poll() is not None:
            raise StarVeriError(_STOPPED)
        crossings, too_large = self._table[table.CROSSINGS], self._table[table.UNSUPPORTED_FRAMES]
        return {
            "crossings": crossings,
            "late_crossings": self._table[table.LATE_CROSSINGS],
            "buffer_drops": self._table[table.BUFFER_DROPS],
            "overflow_drops": self._table[table.OVERFLOW_DROPS],
            "unsupported_frames": too_large + self._copies.refused_frames(),
            "mean_lateness_ms": self._table[table.LATENESS_NS] / 1e6 / max(crossings, 1),
        }

    def close(self) -> None:
        self._control.close()
        processes.reap(self._process)

    def _hand_over(self, kind: bytes, node: int, its_socket: socket.socket) -> None:
        try:
            socket.send_fds(self._control, [node.to_bytes(4) + kind], [its_socket.fileno()])
        except ConnectionError:
            raise StarVeriError(_STOPPED) from None

    def _impair(self, row: int, channel: Channel) -> None:
        quality, delay_trace, bandwidth_trace, most_wait_ms, outage_us = channel
        after_delivery, after_loss = quality.loss_chances
        from_us, until_us = outage_us or (0, 0)
        full_ms = (
            quality.buffer_ms if most_wait_ms is None else min(quality.buffer_ms, most_wait_ms)
        )
        for field, value in {
            table.LOSS_AFTER_DELIVERY: after_delivery * table.CERTAIN,
            table.LOSS_AFTER_LOSS: after_loss * table.CERTAIN,
            table.OUTAGE_FROM_NS: from_us * 1000,
            table.OUTAGE_UNTIL_NS: until_us * 1000,
            table.JITTER_NS: quality.jitter_ms * 1e6,
            table.DELAY_TRACE: 0 if delay_trace is None else self._delay_traces[delay_trace],
            table.BUFFER_BYTES: quality.buffer_bytes,
            table.PS_PER_BYTE: quality.ps_per_byte,
            table.MOST_WAIT_NS: 0 if most_wait_ms is None else max(most_wait_ms * 1e6, 1),
            table.QUEUEING_NS: full_ms * 1e6 / 2,
            table.BANDWIDTH_TRACE: (
                0 if bandwidth_trace is None else self._bandwidth_traces[bandwidth_trace]
            ),
        }.items():
            self._table[row + field] = round(value)
