"""Keeps a long run's memory flat."""

import ctypes
from functools import cache

SWEEP_PERIOD_S = 30


@cache
def _libc() -> ctypes.CDLL:
    """Each handle has a class of its own, a cycle that an agent would never collect."""
    return ctypes.CDLL(None)


def share_one_heap() -> None:
    """Between threads to come. The free end of a thread's own heap cannot be given back."""
    most_arenas = -8
    if set_option := getattr(_libc(), "mallopt", None):
        set_option(most_arenas, 1)


def return_free_pages() -> None:
    """glibc keeps what is free in the middle of its heaps, and the holes spread over time."""
    if trim := getattr(_libc(), "malloc_trim", None):
        trim(0)
