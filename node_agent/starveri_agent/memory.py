"""Keeps a long run's memory flat."""

import ctypes

SWEEP_PERIOD_S = 30


def return_free_pages() -> None:
    """glibc keeps what is free in the middle of its heaps, and the holes spread over time."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
