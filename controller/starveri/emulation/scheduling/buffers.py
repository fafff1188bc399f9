"""Keeps the queues along a leg within its threshold, so that a full link drops and delays none.

A packet that waits too long would be rejected, and so would waste the link.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

from starveri.emulation.host.interface import Pair
from starveri.emulation.scheduling.session import LiveLeg, Session
from starveri.emulation.scheduling.topology import Topology
from starveri.planning.transmission import ETHERNET_BYTES, added_bytes
from starveri.scenario.model import LinkQuality, Verification

_AGENT_MS = 1.0  # what the node at a leg's start may take, but at most half of a thin margin
_JITTER_IN_MEANS = 3


def buffer_limits_ms(
    legs: Iterable[LiveLeg], topology: Topology, rules: Verification
) -> dict[Pair, float]:
    """By sender and receiver. A leg's links get equal shares, and a link the least of its legs'."""
    limits_ms: dict[Pair, float] = {}
    for nodes, _, threshold_ms, mean_wait_ms in legs:
        limited = [hop for hop in pairwise(nodes) if topology.quality(*hop).bandwidth_mbps]
        if threshold_ms is None or not limited:
            continue
        room_ms = threshold_ms - 2 * rules.clock_error_ms - _JITTER_IN_MEANS * mean_wait_ms
        share_ms = _rounded_down(max(room_ms - _AGENT_MS, room_ms / 2) / len(limited))
        for hop in limited:
            limits_ms[hop] = min(limits_ms.get(hop, math.inf), share_ms)
    return limits_ms


def pace(session: Session, topology: Topology, rules: Verification) -> tuple[int, ...]:
    """The end of a `SendingRule`: the rate and the buffer of the path's slowest link.

    A trace has no one rate to keep to, so its packets wait at its link.
    """
    route = session.route
    qualities = [topology.quality(*hop) for hop in pairwise((route.src, *route.path, route.dst))]
    steady = [quality for quality in qualities if not quality.bandwidth_trace]
    slowest = max(steady, key=lambda quality: quality.ps_per_byte, default=LinkQuality())
    extra_bytes = added_bytes(len(route.leg_ends) - 1, rules.encrypt) + ETHERNET_BYTES
    return slowest.ps_per_byte, extra_bytes, slowest.buffer_bytes


def _rounded_down(share_ms: float) -> float:
    """By up to a sixth, so that a buffer seldom changes as the satellites move."""
    return float(1.2 ** math.floor(math.log(share_ms, 1.2))) if share_ms > 0 else 0.0
