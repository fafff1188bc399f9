"""The agents' timing rule, and queueing on links, for whole arrays of legs at once."""

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starveri.planning.paths.graph import Floats, Mask
from starveri_agent.protocol import timing

ATTACKS = ("hijack", "hijack-and-return")


def random_source(seed: int, *purpose: object) -> np.random.Generator:
    """One stream for each purpose, so that a figure does not depend on what else was run."""
    return np.random.default_rng([seed, zlib.crc32(repr(purpose).encode())])


def queueing_ms(random: np.random.Generator, links: Floats, jitter_ms: float) -> Floats:
    """The sum of an exponential wait, of mean `jitter_ms`, at each link."""
    waits_ms: Floats = jitter_ms * random.standard_gamma(np.nan_to_num(links))
    return waits_ms


def over_limit(elapsed_ms: Floats, base_ms: Floats | float, threshold_ms: Floats | float) -> Mask:
    """As the agents judge. A packet is slower than light, so one that ties with the limit fails."""
    rule: Any = timing  # its annotations name single numbers
    floor = math.floor if isinstance(base_ms, float) else _floor
    limit_us = rule.limit_us(base_ms, threshold_ms, floor)
    late: Mask = rule.too_slow(0, _floor(elapsed_ms * 1000) + 1, limit_us)
    return late


def is_late(elapsed_ms: Floats, base_ms: Floats, threshold_ms: Floats) -> Mask:
    """The same, where a leg that is absent or has no limit is NaN, and never late."""
    with np.errstate(invalid="ignore"):  # NaN has no whole number
        late = over_limit(elapsed_ms, base_ms, threshold_ms)
    return late & ~np.isnan(elapsed_ms + base_ms + threshold_ms)


def _floor(values: Floats) -> NDArray[np.int64]:
    return np.floor(values).astype(np.int64)


def cheapest_leg(extra_ms: Floats) -> Mask:
    """Marks, along the last axis, the one leg that a hijacker diverts; none if all are NaN."""
    cheapest = np.nan_to_num(extra_ms, nan=np.inf).argmin(axis=-1)[..., None]
    marked: Mask = (np.arange(extra_ms.shape[-1]) == cheapest) & ~np.isnan(extra_ms)
    return marked


def diverted_leg(attack: str, extra_ms: Floats, leg_ms: Floats, threshold_ms: Floats) -> Mask:
    """As the live attacks choose: `hijack` prefers a leg on which its detour is in time."""
    if attack == "hijack":
        is_in_time = ~is_late(leg_ms + extra_ms, leg_ms, threshold_ms) & ~np.isnan(extra_ms)
        is_hopeless = ~is_in_time & is_in_time.any(axis=-1, keepdims=True)
        extra_ms = np.where(is_hopeless, np.nan, extra_ms)
    return cheapest_leg(extra_ms)
