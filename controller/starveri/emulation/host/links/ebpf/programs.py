"""Loads `programs.o`, which is built from `programs.c`, with its maps."""

import ctypes
import math
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from starveri.emulation.host.kernel import bpf, traffic_control
from starveri.emulation.host.links.ebpf.tables import (
    QUANTILE_SHIFT,
    QUANTILES,
    RING_BYTES,
    ChannelRow,
    Tables,
    Totals,
)

OBJECT = Path(__file__).with_suffix(".o")
_FLOWS, _FLOW_BYTES, _SLOTS, _ROUTES = 1 << 15, 24, 1 << 18, 1 << 14
_SKIP_NEIGHBOUR = 4


class Programs:
    """`trace_values` follow the quantiles in the table of traces."""

    def __init__(
        self, channel_count: int, trace_values: Sequence[int] = (), path: Path = OBJECT
    ) -> None:
        entries = [*_exponential_quantiles(), *trace_values]
        version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
        self._numbers = {"fib_flags": _SKIP_NEIGHBOUR if version >= (6, 4) else 0}
        self._codes = bpf.read_object(path)
        with ExitStack() as self._descriptors:
            self.maps = {
                "channels": self._keep(bpf.array(channel_count, ctypes.sizeof(ChannelRow))),
                "totals": self._keep(bpf.array(1, ctypes.sizeof(Totals))),
                "traces": self._keep(bpf.array(len(entries), 8)),
                "ring": self._keep(bpf.ring_buffer(RING_BYTES)),
                "flows": self._keep(bpf.cache_map(_FLOWS, 8, _FLOW_BYTES)),
                "slots": self._keep(bpf.array(_SLOTS, 8)),
                "routes": self._keep(bpf.array(_ROUTES, 8)),
            }
            self.tables = Tables([*self.maps.values()], channel_count, len(entries))
            self.tables.traces[:] = [*entries]
            self.tables.totals.clock_offset_ns = _clock_offset_ns()
            self.leaving_fd, self.arriving_fd = self.load("leaving"), self.load("arriving")
            self._descriptors = self._descriptors.pop_all()

    def load(self, name: str) -> int:
        return self._keep(
            bpf.load(name, self._codes[name], bpf.CLASSIFIER, self.maps, self._numbers)
        )

    def setup_messages(self, ifindex: int) -> list[bytes]:
        return [
            traffic_control.new_hooks(ifindex),
            traffic_control.new_program(ifindex, traffic_control.EGRESS, self.leaving_fd),
            traffic_control.new_program(ifindex, traffic_control.INGRESS, self.arriving_fd),
        ]

    def close(self) -> None:
        self._descriptors.close()

    def _keep(self, descriptor: int) -> int:
        self._descriptors.callback(os.close, descriptor)
        return descriptor


def _exponential_quantiles() -> list[int]:
    shares = ((n + 0.5) / QUANTILES for n in range(QUANTILES))
    return [round(-math.log(1 - share) * 2**QUANTILE_SHIFT) for share in shares]


def _clock_offset_ns() -> int:
    """From the kernel's monotonic clock to that of our time namespace."""
    offsets = Path("/proc/self/timens_offsets")
    seconds, nanoseconds = offsets.read_text().split()[1:3] if offsets.exists() else ("0", "0")
    return int(seconds) * 10**9 + int(nanoseconds)
