"""A hash table that keeps the least value of each key, and takes whole arrays at a time."""

import numpy as np

from starveri.planning.paths.graph import Floats, Ids

_EMPTY = -1
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads keys that count up
_SLOTS_PER_KEY = 3  # with fewer, probing is slow; with more, so is clearing the memory


class LeastByKey:
    """Keys are integers from 0 up."""

    def __init__(self, expected_keys: int) -> None:
        self._allocate(expected_keys)

    def lower(self, keys: Ids, values: Floats) -> Ids:
        """Stores the values. Returns the position of each key's new least value, if it has one."""
        self._make_room(len(keys))
        slots = self._slots(keys)
        before = self._values[slots]
        np.minimum.at(self._values, slots, values)
        least = ((values < before) & (values == self._values[slots])).nonzero()[0]
        slots = slots[least]
        self._writers[slots] = least  # of equal values, one is left standing
        winners: Ids = least[self._writers[slots] == least]
        self._count += len(winners)
        return winners

    def _allocate(self, key_count: int) -> None:
        self._bits, self._count = (max(key_count, 1) * _SLOTS_PER_KEY).bit_length(), 0
        self._keys = np.full(1 << self._bits, _EMPTY)
        self._values = np.full(1 << self._bits, np.inf)
        self._writers = np.empty(1 << self._bits, np.int32)

    def _make_room(self, more: int) -> None:
        if (self._count + more) * _SLOTS_PER_KEY > len(self._keys):
            used = (self._keys != _EMPTY).nonzero()[0]
            keys, values = self._keys[used], self._values[used]
            self._allocate(self._count + more)
            self._values[self._slots(keys)] = values
            self._count = len(keys)

    def _slots(self, keys: Ids) -> Ids:
        """By linear probing. A new key takes the first free slot."""
        table, mask = self._keys, len(self._keys) - 1
        hashes = keys.view(np.uint64) * _GOLDEN_RATIO >> np.uint64(64 - self._bits)
        slots = at = hashes.view(np.intp)
        waiting = np.arange(len(keys))
        while True:
            held = table[at]
            table[at] = np.where(held == _EMPTY, keys, held)
            missed = (table[at] != keys).nonzero()[0]
            if not len(missed):
                return slots
            waiting, keys, at = waiting[missed], keys[missed], (at[missed] + 1) & mask
            slots[waiting] = at
