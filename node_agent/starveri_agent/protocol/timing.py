"""Timestamps on the wire: microseconds in four bytes, which wrap every 72 minutes.

The simulator judges with these functions too, on whole arrays. So they never branch on a number.
"""

import math
from collections.abc import Callable

STAMP_MASK = 0xFFFF_FFFF
_HALF_RANGE_US = 0x8000_0000
NO_LIMIT_US = STAMP_MASK  # more than any elapsed time


def limit_us(
    delay_ms: float, threshold_ms: float | None, floor: Callable[[float], int] = math.floor
) -> int:
    """The longest that a packet may take. Rounding down keeps a sound limit sound."""
    if threshold_ms is None:
        return NO_LIMIT_US
    us = floor((delay_ms + threshold_ms) * 1000)
    return (us > 0) * us - (us > NO_LIMIT_US) * (us - NO_LIMIT_US)  # from 0 to NO_LIMIT_US


def elapsed_us(started_us: int, ended_us: int) -> int:
    """The signed time between two stamps, wrapped or not, that are under 35 minutes apart."""
    return ((ended_us - started_us + _HALF_RANGE_US) & STAMP_MASK) - _HALF_RANGE_US


def too_slow(started_us: int, ended_us: int, limit_us: int) -> bool:
    return elapsed_us(started_us, ended_us) > limit_us
