"""How long a packet takes to get onto a link that has a rate, when no other is ahead of it.

At a steady rate, that is its time on the wire. With a bandwidth trace, it is the wait for as many
opportunities as the packet needs.
"""

import math
from functools import lru_cache

import numpy as np

from starveri.planning.paths.graph import Floats, Ids
from starveri.scenario.link_quality import OPPORTUNITY_BYTES, BandwidthTrace, LinkQuality
from starveri_agent.protocol import option

_PLACE_MTU_BYTES = 1500
ETHERNET_BYTES = 14
_SEAL_BYTES = 17  # the next header, and the tag


def added_bytes(relays: int, is_sealed: bool) -> int:
    return option.header_bytes(relays) + _SEAL_BYTES * is_sealed


def full_packet_bytes(relays: int, is_sealed: bool) -> int:
    """The largest IP packet of a place, with what verification adds."""
    return _PLACE_MTU_BYTES + added_bytes(relays, is_sealed)


def wire_ms(quality: LinkQuality, packet_bytes: int) -> float:
    """At the link's mean rate."""
    rate_mbps = quality.bandwidth_mbps
    return (packet_bytes + ETHERNET_BYTES) / 125 / rate_mbps if rate_mbps else 0.0


def trace_waits_ms(trace: BandwidthTrace, packet_bytes: int, at_ms: Floats) -> Floats:
    """Of packets that reach the link at these times of the scenario."""
    offsets_ms = at_ms % trace.times_ms[-1]
    return _sent_ms(trace, packet_bytes, _times_ms(trace).searchsorted(offsets_ms)) - offsets_ms


@lru_cache(maxsize=64)
def trace_quantile_ms(trace: BandwidthTrace, packet_bytes: int, chance: float) -> float:
    """The least wait that a packet at a random moment exceeds with no more than that chance."""
    gaps_ms = np.diff(_times_ms(trace), prepend=0)
    firsts = np.flatnonzero(gaps_ms)
    # Over each gap the wait falls evenly from its longest to its shortest.
    shortest_ms = _sent_ms(trace, packet_bytes, firsts) - _times_ms(trace)[firsts]
    longest_ms = shortest_ms + gaps_ms[firsts]
    corners_ms = np.concatenate([longest_ms, shortest_ms])
    order = np.argsort(-corners_ms)
    corners_ms, open_gaps = corners_ms[order], np.where(order < len(firsts), 1, -1).cumsum()
    # For how much of the trace a packet would wait longer than each corner.
    longer_ms = np.concatenate([[0], (-np.diff(corners_ms) * open_gaps[:-1]).cumsum()])
    allowed_ms = chance * trace.times_ms[-1]
    last = int(longer_ms.searchsorted(allowed_ms, side="right")) - 1
    return float(corners_ms[last] - (allowed_ms - longer_ms[last]) / max(open_gaps[last], 1))


def _sent_ms(trace: BandwidthTrace, packet_bytes: int, firsts: Ids) -> Floats:
    """When packets have left that begin with these lines of the trace."""
    lasts = firsts + math.ceil(packet_bytes / OPPORTUNITY_BYTES) - 1
    laps, lines = np.divmod(lasts, len(trace.times_ms))
    sent_ms: Floats = _times_ms(trace)[lines] + laps * trace.times_ms[-1]
    return sent_ms


@lru_cache(maxsize=4)
def _times_ms(trace: BandwidthTrace) -> Floats:
    return np.array(trace.times_ms, dtype=np.float64)
