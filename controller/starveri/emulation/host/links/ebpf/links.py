"""Links by eBPF: a link adds its delay to a packet's time, and passes the packet on at once.

The packet so runs ahead of its time, which its mark carries (see the agent's `marks.py`), until it
comes where it could be seen. An agent then holds it. A link into any other watched node hands it to
the link queue instead, as does a link that is filling. This is the controller's side of both.
"""

import ctypes
import socket
import time
from contextlib import ExitStack, closing
from itertools import accumulate, count

from starveri.emulation import processes
from starveri.emulation.host.interface import Channel, Link, Pair, Traces
from starveri.emulation.host.kernel.firewall import Chain
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.backend import LATENESS_MEMORY_S, VethPair
from starveri.emulation.host.links.ebpf import queue
from starveri.emulation.host.links.ebpf.programs import Programs
from starveri.emulation.host.links.ebpf.tables import QUANTILES, ChannelRow
from starveri.errors import StarVeriError
from starveri.scenario.model import MAX_FLIGHT_S, MAX_FRAME_BYTES
from starveri_agent.constants import SO_SNDBUFFORCE
from starveri_agent.core.binding import has_core
from starveri_agent.protocol.addresses import sender_field

# Behind a bottleneck, a link of the same rate is busy too, but has no queue of its own.
_FILLING_FRAMES, _LEAST_FILLING_NS = 2, 500_000
_LEAST_SLOT_SHIFT, _MOST_SLOT_SHIFT = 18, 30
_BUFFER_BYTES = 8 << 20
_STOPPED = "the link queue has stopped, so some links carry no packets. Start the network again."


def trace_values(traces: Traces) -> list[list[int]]:
    """Each trace as the table holds it. Delay traces come first."""
    delays_ns = ([round(ms * 1e6) for ms in trace.extra_ms] for trace in traces.delay)
    return [*delays_ns, *([*trace.times_ms] for trace in traces.bandwidth)]


def set_channel(row: ChannelRow, channel: Channel, traces: Traces) -> None:
    """Packets may be crossing. So what a switch needs is written before it, and never as 0."""
    quality = channel.quality
    lengths = [len(t.extra_ms) for t in traces.delay] + [len(t.times_ms) for t in traces.bandwidth]
    starts = [*accumulate(lengths, initial=QUANTILES)]
    row.loss_chances[:] = [round(chance * 2**32) for chance in quality.loss_chances]
    row.jitter_ns = round(quality.jitter_ms * 1e6)
    row.outage_from_ns, row.outage_until_ns = (1000 * us for us in channel.outage_us or (0, 0))
    if (number := channel.delay_trace) is not None:
        row.delay_trace_at = starts[number]
        row.delay_trace_step_ns = max(round(traces.delay[number].step_ms * 1e6), 1)
    row.delay_trace_length = 0 if number is None else lengths[number]
    frame_ns = MAX_FRAME_BYTES * quality.ps_per_byte // 1000
    row.buffer_bytes = quality.buffer_bytes
    row.buffer_ns = quality.buffer_bytes * quality.ps_per_byte // 1000
    row.most_wait_ns = 0 if channel.most_wait_ms is None else round(channel.most_wait_ms * 1e6) or 1
    row.half_full_ns = min(round(quality.buffer_ms * 1e6), row.most_wait_ns or 2**62) // 2
    row.filling_ns = max(_FILLING_FRAMES * frame_ns, _LEAST_FILLING_NS)
    row.slot_shift = min(max((frame_ns // 4).bit_length(), _LEAST_SLOT_SHIFT), _MOST_SLOT_SHIFT)
    row.ps_per_byte = quality.ps_per_byte
    if (number := channel.bandwidth_trace) is not None:
        row.bandwidth_trace_at = starts[len(traces.delay) + number]
    row.bandwidth_trace_length = 0 if number is None else lengths[len(traces.delay) + number]
    row.is_impaired = not channel.is_perfect


class Ebpf:
    def __init__(self, ifindex_count: int, traces: Traces, has_daemons: bool) -> None:
        self._traces, self._has_daemons = traces, has_daemons
        self._states: dict[Pair, object] = {}
        self._generations, self._versions = count(1), count(1)
        self._unserved: dict[int, Stack] = {}  # the nodes on which the queue has no socket
        values = [value for trace in trace_values(traces) for value in trace]
        with ExitStack() as parts:
            self.programs = parts.enter_context(closing(Programs(ifindex_count, values)))
            self._rows, self._totals = self.programs.tables.channels, self.programs.tables.totals
            self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with theirs:
                maps = [self.programs.maps[n] for n in ("channels", "totals", "traces", "ring")]
                sizes = ifindex_count, QUANTILES + len(values), int(has_core())
                self._process = processes.start_module(
                    queue.__name__, theirs.fileno(), *maps, extra=[*map(str, sizes)]
                )
            parts.callback(processes.reap, self._process)
            parts.callback(self._control.close)
            self.close = parts.pop_all().close

    def chains(self) -> list[Chain]:
        return []

    def attach(self, node: int, stack: Stack) -> None:
        self._unserved[node] = stack

    def setup_messages(self, ifindex: int) -> list[bytes]:
        if stack := self._unserved.pop(node := self._rows[ifindex].node, None):
            with stack.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
                sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, _BUFFER_BYTES)
                try:
                    socket.send_fds(self._control, [node.to_bytes(4)], [sender.fileno()])
                except ConnectionError:
                    raise StarVeriError(_STOPPED) from None
        return self.programs.setup_messages(ifindex)

    def shape(self, veth: VethPair, link: Link) -> None:
        if self._states.get(link.ends) != (state := (link.channels, veth.watched)):
            self._states[link.ends] = state
            for end, node in enumerate(link.ends):
                row = self._rows[veth.ifindexes[end]]
                row.node, row.generation = node, row.generation or next(self._generations)
                row.is_observed = veth.watched[1 - end]
                row.may_hold, row.far_may_hold = (veth.may_hold(e, link) for e in (end, 1 - end))
                is_bypassed = not veth.watched[end] and not (end and link.is_ground_link)
                row.own_id = int.from_bytes(node.to_bytes(2), "little")
                row.own_sender = int.from_bytes(sender_field(node), "little") if is_bypassed else 0
                if row.is_impaired or not link.channel(end).is_perfect:
                    set_channel(row, link.channel(end), self._traces)
        for ifindex in veth.ifindexes:
            self._rows[ifindex].delay_ns = 1000 * max(link.delay_us, 1)

    def forget(self, veth: VethPair, link: Link) -> None:
        del self._states[link.ends]
        for ifindex in veth.ifindexes:
            row = self._rows[ifindex]
            row.delay_ns = row.generation = 0  # it carries nothing more
            row.packets = row.bytes = row.was_lost = row.entered_ns = row.free_at_ns = 0
            start, end = ChannelRow.half_full_at_ns.offset, ctypes.sizeof(row)
            ctypes.memset(ctypes.addressof(row) + start, 0, end - start)
            row.queue_until_ns = 0

    def forget_routes(self) -> None:
        """Call it after a change of routes. Where daemons change them too, none is ever kept."""
        self._totals.routes_version = 0 if self._has_daemons else next(self._versions)

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        return self._rows[ifindex].packets, self._rows[ifindex].bytes

    def is_queueing(self, veth: VethPair, link: Link, end: int) -> bool:
        since_ns: int = time.monotonic_ns() - self._rows[veth.ifindexes[end]].half_full_at_ns
        return since_ns < MAX_FLIGHT_S * 1e9

    def lateness_ms(self, veth: VethPair, end: int) -> float:
        row = self._rows[veth.ifindexes[end]]
        is_recent = time.monotonic_ns() - row.late_at_ns < LATENESS_MEMORY_S * 1e9
        return row.late_ns / 1e6 if is_recent else 0.0

    def start_trace(self, zero_us: int) -> None:
        self._totals.trace_zero_ns = 1000 * zero_us

    def health(self) -> dict[str, float]:
        if self._process.poll() is not None:
            raise StarVeriError(_STOPPED)
        totals = self._totals
        return {
            "crossings": totals.crossings,
            "late_crossings": totals.late_crossings,
            "buffer_drops": totals.buffer_drops,
            "mean_lateness_ms": totals.lateness_ns / 1e6 / max(totals.crossings, 1),
            "unsupported_frames": totals.unsupported_frames,
            "overflow_drops": totals.ring_drops + totals.full_drops,
        }
