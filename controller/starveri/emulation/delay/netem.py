"""Link delay by the kernel's netem queueing discipline."""

import errno
import math
import struct
import threading
import time
from functools import cache

from starveri.emulation.delay.backend import BUFFER_MS, Wire
from starveri.emulation.kernel.firewall import Chain
from starveri.emulation.kernel.netlink import (
    CREATE,
    REPLACE,
    KernelError,
    attribute,
    message,
    text,
)
from starveri.emulation.kernel.stack import Stack
from starveri.scenario.model import DelayTrace, LinkQuality

_NEW_QDISC = 36
_ROOT, _HANDLE = 0xFFFF_FFFF, 0x1_0000
_TCA_KIND, _TCA_OPTIONS = 1, 2
_DELAY_DIST, _RATE, _RATE64, _LATENCY64, _JITTER64 = 2, 6, 8, 10, 11
_U32_MAX = 0xFFFF_FFFF
_FULL_PACKET_BYTES = 1500
_MOST_PACKETS = 100_000
# With no rate at all, netem reorders packets when the delay falls.
_UNLIMITED_BYTES_PER_S = 10**12
# netem adds a table's entry times its jitter, over 8,192. Entries have 16 bits, so the jitter that
# it is given is a multiple of the mean, which leaves room for the distribution's tail.
_TABLE_SCALE, _TABLE_ENTRIES, _JITTER_IN_MEANS = 8192, 4096, 4


@cache
def _exponential_table() -> bytes:
    """In place of netem's own distribution, which is uniform and goes as far below 0 as above."""
    mean = _TABLE_SCALE / _JITTER_IN_MEANS
    waits = [-mean * math.log((n + 0.5) / _TABLE_ENTRIES) for n in range(_TABLE_ENTRIES)]
    return attribute(_DELAY_DIST, struct.pack(f"{_TABLE_ENTRIES}h", *map(round, waits)))


def qdisc_message(port: int, delay_us: int, quality: LinkQuality) -> bytes:
    """Make the port's netem, or change it in place. A change resets whatever it leaves out."""
    bytes_per_s = max(round(quality.bandwidth_mbps * 1e6 / 8), 1)
    if not quality.bandwidth_mbps:
        bytes_per_s = _UNLIMITED_BYTES_PER_S
    # The limit also counts the packets that are merely in flight.
    held_bytes = bytes_per_s * (delay_us / 1e6 + (quality.jitter_ms + BUFFER_MS) / 1e3)
    limit = min(max(round(held_bytes / _FULL_PACKET_BYTES), 16), _MOST_PACKETS)
    loss = round(quality.loss_percent / 100 * _U32_MAX)
    options = (
        struct.pack("6I", 0, limit, loss, 0, 0, 0)
        + attribute(_LATENCY64, struct.pack("q", delay_us * 1000))
        + attribute(_RATE, struct.pack("IiIi", min(bytes_per_s, _U32_MAX), 0, 0, 0))
        + attribute(_RATE64, struct.pack("Q", bytes_per_s))
    )
    if quality.jitter_ms:
        jitter_ns = round(quality.jitter_ms * 1e6 * _JITTER_IN_MEANS)
        options += attribute(_JITTER64, struct.pack("q", jitter_ns)) + _exponential_table()
    header = struct.pack("BxxxiIII", 0, port, _HANDLE, _ROOT, 0)
    body = header + text(_TCA_KIND, "netem") + attribute(_TCA_OPTIONS, options)
    return message(_NEW_QDISC, CREATE | REPLACE, body)


class Netem:
    """Its state is in the kernel, and goes with the links. A thread replays a delay trace."""

    name = "netem"

    def __init__(self, trace: DelayTrace | None = None) -> None:
        self._trace = trace
        self._extra_us = 0
        self._traced: dict[tuple[int, int], tuple[Wire, int, LinkQuality]] = {}  # by ports
        self._lock = threading.Lock()
        self._ending = threading.Event()
        self._player: threading.Thread | None = None
        self._failure: Exception | None = None

    def chains(self) -> list[Chain]:
        return []

    def attach(self, node: int, stack: Stack) -> None:
        pass

    def shape(self, wire: Wire, delay_us: int, quality: LinkQuality) -> None:
        with self._lock:
            if self._trace and wire.is_ground_link:
                self._traced[wire.ports] = wire, delay_us, quality
                delay_us += self._extra_us
            _set(wire, delay_us, quality)

    def start_trace(self, zero_ns: int) -> None:
        if self._trace:
            self._player = threading.Thread(
                target=self._play, args=(self._trace, zero_ns), name="trace", daemon=True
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
            for wire, delay_us, quality in list(self._traced.values()):
                try:
                    _set(wire, delay_us + extra_us, quality)
                except (KernelError, OSError) as error:
                    code = error.code if isinstance(error, KernelError) else error.errno
                    if code not in (errno.ENODEV, errno.EBADF):
                        raise
                    del self._traced[wire.ports]  # the link or its node has gone


def _set(wire: Wire, delay_us: int, quality: LinkQuality) -> None:
    for stack, port in zip(wire.stacks, wire.ports, strict=True):
        stack.routing.request("set a link's netem", qdisc_message(port, delay_us, quality))
