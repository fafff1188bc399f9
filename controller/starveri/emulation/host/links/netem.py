"""Links by the kernel's netem queueing discipline (see `netem_queues`).

netem knows no traces and no outages, so a thread changes its settings when they are due.
"""

import math
import threading
import time
from dataclasses import dataclass, replace

from starveri.emulation.host.interface import Channel, Link, Traces, interface_name
from starveri.emulation.host.kernel import traffic_control
from starveri.emulation.host.kernel.firewall import Chain
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links import netem_queues as queues
from starveri.emulation.host.links.backend import VethPair
from starveri.emulation.host.links.netem_rates import Stretch, stretch_from
from starveri.emulation.host.links.transmitter import ETHERNET_BYTES
from starveri.scenario.model import MAX_FLIGHT_S, MAX_FRAME_BYTES, LinkQuality

_LATE_US = 5000
_VLAN_BYTES = 4
_PERFECT = Channel(LinkQuality())
_NO_BUFFER = 0.0, LinkQuality().buffer_bytes
_REPLAYING = "replay a bandwidth trace, which needs the module sch_plug"


@dataclass(slots=True)
class _End:
    """What one end of a link sends on, and what its kernel was last told."""

    stack: Stack
    ifindex: int
    delay_us: int = 0
    channel: Channel = _PERFECT
    netem: tuple[int, LinkQuality] | None = None  # with its delay
    buffer: tuple[float, int] | None = None  # with its rate
    stretch: Stretch | None = None  # of its bandwidth trace
    trace_buffer_bytes: int = 0
    paused_until_us: float = -math.inf  # by its trace, lately
    next_change_us: float = math.inf


class Netem:
    def __init__(self, traces: Traces) -> None:
        self._traces = traces
        self._zero_us = time.monotonic_ns() // 1000
        self._frame_bytes = 0
        self._ends: dict[int, _End] = {}  # by interface index
        self._changing: dict[int, _End] = {}  # those with a change to come
        self._stretches: dict[int, Stretch] = {}  # the present one of each bandwidth trace
        self._changes = self._late_changes = 0
        self._news = threading.Condition()
        self._is_closed = False
        self._player: threading.Thread | None = None
        self._failure: Exception | None = None

    def chains(self) -> list[Chain]:
        return []

    def attach(self, node: int, stack: Stack) -> None:
        pass

    def setup_messages(self, ifindex: int) -> list[bytes]:
        return []

    def forget(self, veth: VethPair, link: Link) -> None:
        with self._news:
            for ifindex in veth.ifindexes:
                self._ends.pop(ifindex, None)
                self._changing.pop(ifindex, None)

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        return 0, 0

    def lateness_ms(self, veth: VethPair, end: int) -> float:
        return 0.0

    def is_queueing(self, veth: VethPair, link: Link, end: int) -> bool:
        quality, state = link.channel(end).quality, self._ends[veth.ifindexes[end]]
        handle = queues.TRACE_RATE if state.stretch else queues.NETEM
        held_bytes = traffic_control.backlog_bytes(state.stack.routing, state.ifindex, handle)
        # A packet that alone filled the buffer has left by now, and cannot be told from none.
        if state.stretch:
            has_paused = self._now_us() < state.paused_until_us + MAX_FLIGHT_S * 1e6
            return has_paused or max(2 * held_bytes, self._frame_bytes) >= state.trace_buffer_bytes
        queue_ms = max(held_bytes * quality.ps_per_byte / 1e9 - link.delay_us / 1000, 0)
        return queue_ms >= quality.buffer_ms / 2 or quality.buffer_bytes == MAX_FRAME_BYTES

    def shape(self, veth: VethPair, link: Link) -> None:
        with self._news:
            for end, (stack, ifindex) in enumerate(zip(veth.stacks, veth.ifindexes, strict=True)):
                if ifindex not in self._ends:
                    self._add(stack, ifindex, interface_name(link.ends[1 - end]))
                state = self._ends[ifindex]
                state.delay_us, state.channel = link.delay_us, link.channel(end)
                self._update(state)
                if ifindex in self._changing:
                    self._news.notify()

    def start_trace(self, zero_us: int) -> None:
        with self._news:
            self._zero_us = zero_us
            self._stretches.clear()
            for state in self._ends.values():
                state.paused_until_us = -math.inf
                if not state.channel.is_perfect:
                    self._update(state)
            self._news.notify()
        if not self._player:
            self._player = threading.Thread(target=self._play, name="trace", daemon=True)
            self._player.start()

    def health(self) -> dict[str, float]:
        if self._failure:
            raise self._failure
        counts = {"trace_changes": self._changes, "late_trace_changes": self._late_changes}
        return {**counts} if self._changes else {}

    def close(self) -> None:
        with self._news:
            self._is_closed = True
            self._news.notify()
        if self._player:
            self._player.join()

    def _now_us(self) -> int:
        return time.monotonic_ns() // 1000 - self._zero_us

    def _add(self, stack: Stack, ifindex: int, name: str) -> None:
        if not self._frame_bytes:  # all links have one MTU
            self._frame_bytes = stack.mtu_bytes(name) + ETHERNET_BYTES + _VLAN_BYTES
        stack.routing.request(
            "make a link's queues", *queues.above_netem(ifindex, self._frame_bytes)
        )
        self._ends[ifindex] = _End(stack, ifindex)

    def _play(self) -> None:
        try:
            with self._news:
                while not self._is_closed:
                    for state in [*self._changing.values()]:
                        if (due_us := state.next_change_us) <= self._now_us():
                            self._update(state)
                            self._changes += 1
                            self._late_changes += self._now_us() - due_us > _LATE_US
                    next_us = min((s.next_change_us for s in self._changing.values()), default=None)
                    # Even when it is behind it waits a little, or a step could never get the lock.
                    wait_s = None if next_us is None else max(next_us - self._now_us(), 50) / 1e6
                    self._news.wait(wait_s)
        except Exception as error:
            self._failure = error

    def _update(self, state: _End) -> None:
        """Bring an end to what its channel does at this moment."""
        now_us, channel, changes_us = self._now_us(), state.channel, [math.inf]
        quality, delay_us = channel.quality, state.delay_us
        if channel.delay_trace is not None:
            trace = self._traces.delay[channel.delay_trace]
            step_us = max(round(trace.step_ms * 1000), 1)
            delay_us += round(trace.extra_ms[now_us // step_us % len(trace.extra_ms)] * 1000)
            changes_us.append(now_us - now_us % step_us + step_us)
        if channel.outage_us:
            changes_us += [edge_us for edge_us in channel.outage_us if edge_us > now_us]
            if channel.outage_us[0] <= now_us < channel.outage_us[1]:
                quality = replace(quality, loss_percent=100)
        if channel.bandwidth_trace is not None:
            quality = replace(quality, bandwidth_mbps=0)
        self._set_netem(state, delay_us, quality)
        self._set_buffer(state, quality)
        if channel.bandwidth_trace is not None:
            stretch = self._stretch_at(now_us // 1000, channel.bandwidth_trace)
            self._set_stretch(state, stretch)
            changes_us.append(stretch.end_ms * 1000)
        elif state.stretch:
            whole_frames = queues.splitter(state.ifindex, self._frame_bytes)
            state.stack.routing.request(
                _REPLAYING, whole_frames, *queues.no_trace_rate(state.ifindex)
            )
            state.stretch = None
        state.next_change_us = min(changes_us)
        if state.next_change_us < math.inf:
            self._changing[state.ifindex] = state
        else:
            self._changing.pop(state.ifindex, None)

    def _set_netem(self, state: _End, delay_us: int, quality: LinkQuality) -> None:
        if state.netem != (delay_us, quality):
            keeps_chain = bool(state.netem and state.netem[1].loss_chances == quality.loss_chances)
            request = queues.netem(state.ifindex, delay_us, quality, keeps_chain)
            state.stack.routing.request("set a link's netem", request)
            state.netem = delay_us, quality

    def _set_buffer(self, state: _End, quality: LinkQuality) -> None:
        buffer = quality.bandwidth_mbps, quality.buffer_bytes
        if buffer != (state.buffer or _NO_BUFFER):
            requests = queues.buffer(state.ifindex, quality, is_new=state.buffer is None)
            state.stack.routing.request("set a link's buffer", *requests)
            state.buffer = buffer

    def _stretch_at(self, now_ms: int, trace: int) -> Stretch:
        """Each follows the last, so that being woken late skips nothing of the trace."""
        times_ms, stretch = self._traces.bandwidth[trace].times_ms, self._stretches.get(trace)
        if stretch is None or now_ms > stretch.end_ms + 1000:
            stretch = stretch_from(now_ms, times_ms)
        while stretch.end_ms <= now_ms:
            stretch = stretch_from(stretch.end_ms, times_ms)
        self._stretches[trace] = stretch
        return stretch

    def _set_stretch(self, state: _End, stretch: Stretch) -> None:
        if stretch == state.stretch:  # to set it again would refill the bucket
            return
        ifindex, wait_ms = state.ifindex, state.channel.most_wait_ms
        buffer_bytes = max(state.channel.quality.buffer_bytes, self._frame_bytes)
        if not stretch.capacity_bytes:
            state.paused_until_us = stretch.end_ms * 1000
        if wait_ms is not None:
            least_bytes = self._frame_bytes if stretch.capacity_bytes else 0
            in_time_bytes = max(round(stretch.bytes_per_s * wait_ms / 1000), least_bytes)
            buffer_bytes = min(buffer_bytes, in_time_bytes)
        requests = queues.trace_rate(ifindex, *stretch.bucket(self._frame_bytes), buffer_bytes)
        if state.stretch is None:
            ip_packets = queues.splitter(ifindex, self._frame_bytes, is_traced=True)
            requests = [ip_packets, *queues.no_trace_rate(ifindex)[:1], *requests]
        state.stack.routing.request(_REPLAYING, *requests)
        state.stretch, state.trace_buffer_bytes = stretch, buffer_bytes
