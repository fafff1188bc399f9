"""What one direction of a link does to packets, besides delaying them by its length."""

import hashlib
from array import array
from dataclasses import dataclass
from functools import cached_property
from operator import sub

MAX_FRAME_BYTES = 1814  # on a link: its MTU, and an Ethernet header
OPPORTUNITY_BYTES = 1500  # of IP packets, for each line of a bandwidth trace


@dataclass(frozen=True)
class DelayTrace:
    """Delay that a place's link adds: a value for each `step_ms` from t = 0, over and over."""

    name: str
    step_ms: float
    extra_ms: tuple[float, ...]

    def __hash__(self) -> int:
        return hash((self.name, len(self.extra_ms)))  # the values are too many to hash each step

    @cached_property
    def mean_ms(self) -> float:
        return sum(self.extra_ms) / len(self.extra_ms)


@dataclass(frozen=True)
class BandwidthTrace:
    """As in Mahimahi: the link can deliver 1,500 bytes at each of these times from t = 0.

    They never fall, and the trace starts again at the last, which is above 0.
    """

    name: str
    times_ms: tuple[int, ...]

    def __hash__(self) -> int:
        return hash((self.name, len(self.times_ms)))

    def __eq__(self, other: object) -> bool:
        """By digest, since caches compare a trace with its copy from another process each step."""
        return isinstance(other, BandwidthTrace) and repr(self) == repr(other)

    def __repr__(self) -> str:
        """Kept results are named by this."""
        times = f"<{len(self.times_ms)} {self._digest}>"
        return f"BandwidthTrace(name={self.name!r}, times_ms={times})"

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(array("q", self.times_ms)).hexdigest()

    @cached_property
    def longest_gap_ms(self) -> int:
        return int(max(map(sub, self.times_ms, (0, *self.times_ms))))

    @property
    def mean_mbps(self) -> float:
        return len(self.times_ms) * OPPORTUNITY_BYTES / 125 / self.times_ms[-1]


@dataclass(frozen=True)
class LinkQuality:
    bandwidth_mbps: float = 0.0  # 0 is no limit; with a trace, it is the trace's mean
    loss_percent: float = 0.0
    jitter_ms: float = 0.0  # the mean of an exponential wait at each crossing
    buffer_ms: float = 100.0  # at its bandwidth
    loss_burst_packets: float = 0.0  # the mean length of a run of losses; 0 is independent losses
    bandwidth_trace: BandwidthTrace | None = None

    @property
    def is_perfect(self) -> bool:
        return not (self.bandwidth_mbps or self.loss_percent or self.jitter_ms)

    @property
    def ps_per_byte(self) -> int:
        return round(8e6 / self.bandwidth_mbps) if self.bandwidth_mbps else 0

    @property
    def buffer_bytes(self) -> int:
        """What may be waiting or being sent. There is always room for one packet."""
        return max(round(self.buffer_ms * self.bandwidth_mbps * 125), MAX_FRAME_BYTES)

    @property
    def loss_chances(self) -> tuple[float, float]:
        """Of losing a packet after one that was delivered, and after one that was lost.

        This is Gilbert's chain. Where short bursts cannot add up to the loss, they are longer.
        """
        loss = self.loss_percent / 100
        if not self.loss_burst_packets or loss in (0, 1):
            return loss, loss
        recovery = min(1 / self.loss_burst_packets, (1 - loss) / loss)
        return min(recovery * loss / (1 - loss), 1.0), 1 - recovery
