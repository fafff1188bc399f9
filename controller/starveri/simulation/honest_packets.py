"""Honest packets on links that jitter: how long they wait, and how many come too late."""

from typing import NamedTuple

import numpy as np

from starveri.planning.legs import legs_of
from starveri.planning.paths.graph import Floats
from starveri.planning.plan import Plan
from starveri.scenario.model import Scenario
from starveri.simulation.verdicts import over_limit, random_source

PACKETS_IN_A_STEP = 100  # of each flow, one way, too far apart to wait for one another


class Waits(NamedTuple):
    mean_ms: float = 0.0
    rejected_percent: float = 0.0


class HonestPackets:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        trace = scenario.links.ground_trace
        self._trace_ms = np.array(trace.extra_ms if trace else [0.0])
        self._trace_step_ms = trace.step_ms if trace else 1.0

    def send(self, step: int, plans: list[Plan]) -> list[Waits]:
        """A step has its own random numbers, so that results do not depend on the jobs."""
        if not self._scenario.links.have_waits:
            return [Waits()] * len(plans)
        random = random_source(0, "honest packets", step)
        return [self._send(step, plan, random) for plan in plans]

    def _send(self, step: int, plan: Plan, random: np.random.Generator) -> Waits:
        scenario, count = self._scenario, PACKETS_IN_A_STEP
        at_ms = (step + random.random(count)) * scenario.step_s * 1000
        waited_ms, is_rejected = np.zeros(count), np.zeros(count, dtype=bool)
        for leg in legs_of(plan):
            jitters_ms = np.array(leg.jitters_ms(scenario.links))
            wait_ms = random.standard_exponential((count, len(jitters_ms))) @ jitters_ms
            if leg.is_ground_link:
                lines = (at_ms // self._trace_step_ms).astype(np.intp)
                wait_ms += self._trace_ms[lines % len(self._trace_ms)]
            if leg.threshold_ms is not None:
                base_ms: Floats | float = leg.delay_ms
                if scenario.verification.threshold == "paper":  # its probes wait likewise
                    base_ms += (random.permutation(wait_ms) + random.permutation(wait_ms)) / 2
                is_rejected |= over_limit(leg.delay_ms + wait_ms, base_ms, leg.threshold_ms)
            at_ms += leg.delay_ms + wait_ms
            waited_ms += wait_ms
        return Waits(float(waited_ms.mean()), float(100 * is_rejected.mean()))
