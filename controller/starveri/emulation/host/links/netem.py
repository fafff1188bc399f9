"""Link delay by the kernel's netem queueing discipline."""

import math
import struct
import threading
import time
from functools import cache

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, nla
from pyroute2.netlink.rtnl import RTM_NEWQDISC, TC_H_ROOT
from pyroute2.netlink.rtnl.tcmsg import sched_netem, tcmsg

from starveri.emulation.host.interface import Link, Traces
from starveri.emulation.host.kernel import traffic_control
from starveri.emulation.host.kernel.firewall import Chain
from starveri.emulation.host.kernel.netlink import encoded, templated
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.backend import VethPair
from starveri.scenario.model import MAX_FRAME_BYTES, DelayTrace, LinkQuality

_HANDLE = 0x1_0000
_NO_BUFFER = 0.0, LinkQuality().buffer_bytes
_U32_MAX = 0xFFFF_FFFF
# netem's own limit counts packets, also those in flight. So a policer before it is the buffer.
_MOST_PACKETS = 1_000_000
# With no rate at all, netem reorders packets when the delay falls.
_UNLIMITED_BYTES_PER_S = 10**12
# netem adds a table's entry times its jitter, over 8,192. Entries have 16 bits, so the jitter that
# it is given is a multiple of the mean, which leaves room for the distribution's tail.
_TABLE_SCALE, _TABLE_ENTRIES, _JITTER_IN_MEANS = 8192, 4096, 4


class _NetemMessage(tcmsg):  # type: ignore[misc]
    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]  # noqa: N801
        """pyroute2's own lack a distribution and the 64-bit fields."""

        fields = sched_netem.options.fields
        nla_map = (
            (2, "DELAY_DIST", "cdata"),
            (6, "RATE", "rate"),
            (8, "RATE64", "cdata"),
            (10, "LATENCY64", "cdata"),
            (11, "JITTER64", "cdata"),
        )
        rate = sched_netem.options.netem_rate


@cache
def _exponential_table() -> bytes:
    """In place of netem's own distribution, which is uniform and goes as far below 0 as above."""
    mean = _TABLE_SCALE / _JITTER_IN_MEANS
    waits = [-mean * math.log((n + 0.5) / _TABLE_ENTRIES) for n in range(_TABLE_ENTRIES)]
    return struct.pack(f"{_TABLE_ENTRIES}h", *map(round, waits))


@templated
def _qdisc(ifindex: int, loss: int, rate: int, rate64: bytes, delay: bytes, jitter: bytes) -> bytes:
    attrs = [("LATENCY64", delay), ("RATE", {"rate": rate}), ("RATE64", rate64)]
    attrs += [("JITTER64", jitter), ("DELAY_DIST", _exponential_table())] if jitter else []
    settings = {"KIND": "netem", "OPTIONS": {"limit": _MOST_PACKETS, "loss": loss, "attrs": attrs}}
    place = {"index": ifindex, "handle": _HANDLE, "parent": TC_H_ROOT}
    return encoded(_NetemMessage, RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, settings, **place)


def _bytes_per_s(quality: LinkQuality) -> int:
    return max(round(quality.bandwidth_mbps * 1e6 / 8), 1)


def buffer_messages(ifindex: int, quality: LinkQuality) -> list[bytes]:
    """A token bucket drops just what a buffer of its size would, if that drains at its rate."""
    messages = [traffic_control.new_hooks(ifindex), traffic_control.delete_filters(ifindex)]
    if quality.bandwidth_mbps:
        bucket = _bytes_per_s(quality), quality.buffer_bytes
        messages.append(traffic_control.new_policer(ifindex, *bucket))
    return messages


def qdisc_message(ifindex: int, delay_us: int, quality: LinkQuality) -> bytes:
    """Make an interface's netem, or change it in place. A change resets what it leaves out."""
    bytes_per_s = _bytes_per_s(quality) if quality.bandwidth_mbps else _UNLIMITED_BYTES_PER_S
    loss = round(quality.loss_percent / 100 * _U32_MAX)
    jitter_ns = round(quality.jitter_ms * 1e6 * _JITTER_IN_MEANS)
    rates = min(bytes_per_s, _U32_MAX), struct.pack("Q", bytes_per_s)
    jitter = struct.pack("q", jitter_ns) if quality.jitter_ms else b""
    return _qdisc(ifindex, loss, *rates, struct.pack("q", delay_us * 1000), jitter)


class Netem:
    """Its state is in the kernel, and goes with the links. A thread replays a delay trace."""

    def __init__(self, traces: Traces) -> None:
        self._trace = traces.delay[0] if traces.delay else None
        self._extra_us = 0
        self._traced: dict[tuple[int, int], tuple[VethPair, Link]] = {}
        self._buffers: dict[tuple[int, int], tuple[float, int]] = {}  # each with its rate
        self._lock = threading.Lock()
        self._ending = threading.Event()
        self._player: threading.Thread | None = None
        self._failure: Exception | None = None

    def chains(self) -> list[Chain]:
        return []

    def attach(self, node: int, stack: Stack) -> None:
        pass

    def setup_messages(self, ifindex: int) -> list[bytes]:
        return []

    def forget(self, veth: VethPair, link: Link) -> None:
        with self._lock:
            self._traced.pop(veth.ifindexes, None)
            self._buffers.pop(veth.ifindexes, None)

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        return 0, 0

    def lateness_ms(self, veth: VethPair, end: int) -> float:
        return 0.0

    def is_queueing(self, veth: VethPair, link: Link, end: int) -> bool:
        quality = link.channel(end).quality
        held_bytes = traffic_control.backlog_bytes(veth.stacks[end].routing, veth.ifindexes[end])
        # A packet that alone filled the buffer has left by now, and cannot be told from none.
        queue_ms = max(held_bytes * quality.ps_per_byte / 1e9 - link.delay_us / 1000, 0)
        return queue_ms >= quality.buffer_ms / 2 or quality.buffer_bytes == MAX_FRAME_BYTES

    def shape(self, veth: VethPair, link: Link) -> None:
        with self._lock:
            if self._trace and link.is_ground_link:
                self._traced[veth.ifindexes] = veth, link
            _set(veth, link, self._extra_us if link.is_ground_link else 0)
            quality = link.channel(0).quality
            buffer = quality.bandwidth_mbps, quality.buffer_bytes
            if buffer != self._buffers.get(veth.ifindexes, _NO_BUFFER):
                self._buffers[veth.ifindexes] = buffer
                for stack, ifindex in zip(veth.stacks, veth.ifindexes, strict=True):
                    stack.routing.request("set a link's buffer", *buffer_messages(ifindex, quality))

    def start_trace(self, zero_us: int) -> None:
        if self._trace:
            self._player = threading.Thread(
                target=self._play, args=(self._trace, zero_us * 1000), name="trace", daemon=True
            )
            self._player.start()

    def health(self) -> dict[str, float]:
        if self._failure:
            raise self._failure
        return {}

    def close(self) -> None:
        self._ending.set()
        if self._player:
            self._player.join()

    def _play(self, trace: DelayTrace, zero_ns: int) -> None:
        step_ns, wait_ns = round(trace.step_ms * 1e6), 0
        try:
            while not self._ending.wait(wait_ns / 1e9):
                index = (time.monotonic_ns() - zero_ns) // step_ns
                self._add_to_ground_links(round(trace.extra_ms[index % len(trace.extra_ms)] * 1000))
                wait_ns = zero_ns + (index + 1) * step_ns - time.monotonic_ns()
        except Exception as error:
            self._failure = error

    def _add_to_ground_links(self, extra_us: int) -> None:
        with self._lock:
            if extra_us == self._extra_us:
                return
            self._extra_us = extra_us
            for veth, link in self._traced.values():
                _set(veth, link, extra_us)


def _set(veth: VethPair, link: Link, extra_us: int) -> None:
    for stack, ifindex in zip(veth.stacks, veth.ifindexes, strict=True):
        request = qdisc_message(
            ifindex, link.delay_us + extra_us, link.channel(ifindex % 2).quality
        )
        stack.routing.request("set a link's netem", request)
