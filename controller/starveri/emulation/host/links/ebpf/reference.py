"""What `programs.c` does with a frame that enters a link, in Python and with the reasons.

Nothing runs it but the tests, which give both the same frames.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from starveri.emulation.host.links.ebpf.tables import HOLD, QUEUE_MODE_NS, TRANSMIT, ChannelRow

# An agent's time for a packet varies, and a path shortens between steps. Neither may reorder.
_REORDER_NS = 2 * 10**6


class Crossing(NamedTuple):
    time_ns: int
    task: int | None = None  # of the link queue; None if the frame goes on at once
    free_at_ns: int = 0


@dataclass
class _Flow:
    """Its latest frame: when it entered the link, reached the buffer, and had been sent."""

    entered_ns: int = 0
    arrived_ns: int = 0
    sent_ns: int = 0


@dataclass
class ReferenceLink:
    """One direction. Frames of different flows come out of order, by up to a leg's delay."""

    row: ChannelRow
    traces: Sequence[int]
    zero_ns: int
    draw: Random
    _flows: defaultdict[Hashable, _Flow] = field(default_factory=lambda: defaultdict(_Flow))
    _busy_ns: Counter[int] = field(default_factory=Counter)  # by slot of model time

    def cross(self, addresses: Hashable, entered_ns: int, frame_bytes: int) -> Crossing | None:
        """None loses the frame. `addresses` is None for one that is not the network's."""
        row, since_zero_ns = self.row, entered_ns - self.zero_ns
        # A frame that is not the network's ends at the neighbour, where a program must be waiting.
        must_wait = row.is_observed or addresses is None
        time_ns = entered_ns + row.delay_ns
        if not (row.is_impaired or must_wait):
            return Crossing(time_ns)
        if row.outage_from_ns <= since_zero_ns < row.outage_until_ns:
            return None
        row.was_lost = self.draw.getrandbits(32) < row.loss_chances[row.was_lost]
        if row.was_lost:
            return None
        time_ns += round(self.draw.expovariate(1) * row.jitter_ns)
        if row.delay_trace_length:
            step = max(since_zero_ns, 0) // row.delay_trace_step_ns
            time_ns += self.traces[row.delay_trace_at + step % row.delay_trace_length]
        flow = self._flows[addresses]
        if entered_ns >= flow.entered_ns - _REORDER_NS:
            flow.entered_ns = max(flow.entered_ns, entered_ns)
            flow.arrived_ns = time_ns = max(time_ns, flow.arrived_ns)
        if row.bandwidth_trace_length:  # every frame waits for its opportunity
            return Crossing(time_ns, TRANSMIT)
        crossing = self._transmit(flow, time_ns, frame_bytes) if row.ps_per_byte else None
        if crossing and crossing.task == TRANSMIT:
            return crossing
        return Crossing(crossing.time_ns if crossing else time_ns, HOLD if must_wait else None)

    def _transmit(self, flow: _Flow, arrived_ns: int, frame_bytes: int) -> Crossing:
        """Frames that come in order are served exactly, by the time at which the link is next free.

        One that comes after a later frame must not wait for that. It waits only for its own flow,
        which is right unless the link was busy at its time. Slots of model time show that.
        """
        row = self.row
        is_in_order, was_queueing = arrived_ns >= row.entered_ns, arrived_ns < row.queue_until_ns
        free_at_ns = row.free_at_ns if is_in_order else flow.sent_ns
        start_ns = max(arrived_ns, free_at_ns)
        sent_ns = start_ns + frame_bytes * row.ps_per_byte // 1000
        fits = sent_ns - arrived_ns <= row.buffer_ns
        if is_in_order:
            row.entered_ns = arrived_ns
        if fits:
            flow.sent_ns = sent_ns
            row.free_at_ns = sent_ns if is_in_order else row.free_at_ns
        is_shared = fits and self._book(start_ns, sent_ns) and not is_in_order
        is_filling = not fits or is_shared or start_ns - arrived_ns > row.filling_ns
        if is_filling:
            row.queue_until_ns = max(row.queue_until_ns, arrived_ns + QUEUE_MODE_NS)
        if is_filling or was_queueing:  # the queue takes over from where this account stands
            return Crossing(arrived_ns, TRANSMIT, 0 if was_queueing else free_at_ns)
        if sent_ns - arrived_ns >= row.half_full_ns:
            row.half_full_at_ns = sent_ns
        return Crossing(sent_ns)

    def _book(self, start_ns: int, end_ns: int) -> bool:
        slot_ns, is_overfull = 1 << self.row.slot_shift, False
        while start_ns < end_ns:
            slot = start_ns // slot_ns
            until_ns = min((slot + 1) * slot_ns, end_ns)
            self._busy_ns[slot] += until_ns - start_ns
            is_overfull |= self._busy_ns[slot] > slot_ns
            start_ns = until_ns
        return is_overfull
