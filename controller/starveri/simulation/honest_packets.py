"""Honest packets on real links: how long they wait, how many come too late, how many are lost."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from random import Random
from typing import NamedTuple

import numpy as np

from starveri.planning.legs import Leg, legs_of
from starveri.planning.paths.graph import Floats
from starveri.planning.plan import Plan
from starveri.planning.transmission import full_packet_bytes, trace_waits_ms, wire_ms
from starveri.scenario.model import LinkQuality, Scenario
from starveri.simulation.losses import survivors
from starveri.simulation.verdicts import over_limit, random_source
from starveri_agent.protocol import ipv6

PACKETS_IN_A_STEP = 100  # of each flow, one way, too far apart to wait for one another
_PROBE_BYTES = ipv6.HEADER_BYTES + 24  # and 2 for each node, which hardly count


class Waits(NamedTuple):
    mean_ms: float = 0.0
    rejected_percent: float = 0.0


class Losses(NamedTuple):
    lost_percent: float = 0.0  # in an outage too
    packets: int = 0  # that the links lose at random,
    bursts: int = 0  # and the runs of them that begin in this step


class HonestPackets:
    """A step has its own random numbers, so that results do not depend on the jobs."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._links = scenario, scenario.links
        self._extras_ms = cache(lambda trace: np.array(trace.extra_ms))

    def send(self, step: int, plans: list[Plan]) -> list[Waits]:
        if not (self._links.have_waits or self._links.have_bandwidths):
            return [Waits()] * len(plans)
        random = random_source(0, "honest packets", step)
        return [self._send(step, plan, random) for plan in plans]

    def lose(self, step: int, plans: list[Plan]) -> list[Losses]:
        if not any(quality.loss_percent for quality in self._links.qualities):
            return [Losses(100 * self._outage_share(plan)) for plan in plans]
        random = Random(f"lost packets {step}")
        return [self._lose(plan, random) for plan in plans]

    def _outage_share(self, plan: Plan) -> float:
        return max(plan.outages_s) / self._scenario.step_s

    def _lose(self, plan: Plan, random: Random) -> Losses:
        qualities = [quality for leg in legs_of(plan) for quality in leg.qualities(self._links)]
        # Packet 0 is the last of the step before. It shows whether a burst began earlier.
        end = PACKETS_IN_A_STEP + 1
        arrived = survivors(qualities, end, random)
        lost = PACKETS_IN_A_STEP - len(arrived) + (0 in arrived)
        bursts = sum(later > earlier + 1 for earlier, later in pairwise([*arrived, end]))
        outage = self._outage_share(plan)
        return Losses(100 * (outage + (1 - outage) * lost / PACKETS_IN_A_STEP), lost, bursts)

    def _send(self, step: int, plan: Plan, random: np.random.Generator) -> Waits:
        scenario, count = self._scenario, PACKETS_IN_A_STEP
        packet_bytes = full_packet_bytes(len(plan.relays), scenario.verification.encrypt)
        outage = self._outage_share(plan)
        at_ms = (step + outage + (1 - outage) * random.random(count)) * scenario.step_s * 1000
        waited_ms, is_rejected = np.zeros(count), np.zeros(count, dtype=bool)
        for leg in legs_of(plan):
            draws = random.standard_exponential((count, len(leg.nodes) - 1))
            wait_ms = self._waits_ms(leg, packet_bytes, at_ms, draws)
            if leg.threshold_ms is not None:
                base_ms: Floats | float = leg.delay_ms
                if scenario.verification.threshold == "paper":  # its probes wait likewise
                    back = leg._replace(nodes=leg.nodes[::-1])
                    for way in (leg, back):
                        probe_ms = self._waits_ms(way, _PROBE_BYTES, at_ms, draws)
                        base_ms = base_ms + random.permutation(probe_ms) / 2
                is_rejected |= over_limit(leg.delay_ms + wait_ms, base_ms, leg.threshold_ms)
            at_ms += leg.delay_ms + wait_ms
            waited_ms += wait_ms
        return Waits(float(waited_ms.mean()), float(100 * is_rejected.mean()))

    def _waits_ms(self, leg: Leg, packet_bytes: int, at_ms: Floats, draws: Floats) -> Floats:
        """Beyond the leg's delay. `draws` has a column for each link, with a mean of 1."""
        qualities = leg.qualities(self._links)
        wait_ms: Floats = draws @ np.array([quality.jitter_ms for quality in qualities])
        if trace := leg.delay_trace(self._links):
            lines = (at_ms // trace.step_ms).astype(np.intp)
            wait_ms += self._extras_ms(trace)[lines % len(trace.extra_ms)]
        if self._links.have_bandwidths:
            wait_ms += _sending_ms(qualities, packet_bytes, at_ms + wait_ms, leg.delay_ms)
        return wait_ms


def _sending_ms(
    qualities: Sequence[LinkQuality], packet_bytes: int, at_ms: Floats, delay_ms: float
) -> Floats | float:
    """A link sends after its delay. A plan has no delays of single links, so they count alike."""
    sending_ms: Floats | float = 0.0
    for crossed, quality in enumerate(qualities, 1):
        if trace := quality.bandwidth_trace:
            there_ms = at_ms + delay_ms * crossed / len(qualities) + sending_ms
            sending_ms = sending_ms + trace_waits_ms(trace, packet_bytes, there_ms)
        else:
            sending_ms = sending_ms + wire_ms(quality, packet_bytes)
    return sending_ms
