"""The memory that the programs, the link queue and the controller share. It mirrors `links.h`."""

import ctypes
import mmap
import os
from ctypes import c_int64, c_uint8, c_uint16, c_uint32, c_uint64
from typing import Any

MOST_MADE_UP_NS, QUEUE_MODE_NS = 10**6, 200 * 10**6
RING_BYTES = 8 << 20
HOLD, TRANSMIT, SEGMENT, REFUSE = range(4)
# The table of traces begins with these quantiles of the exponential distribution, in fixed point.
QUANTILES, QUANTILE_SHIFT = 4096, 16


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class ChannelRow(ctypes.Structure):
    _fields_ = _fields(
        (c_int64, "delay_ns packets bytes"),
        (c_uint32, "node generation"),
        (c_uint16, "own_id own_sender"),
        (c_uint8, "is_impaired is_observed may_hold far_may_hold"),
        (c_uint64 * 2, "loss_chances"),
        (c_uint32, "jitter_ns was_lost"),
        (c_int64, "outage_from_ns outage_until_ns delay_trace_step_ns"),
        (c_uint32, "delay_trace_at delay_trace_length"),
        (c_int64, "ps_per_byte buffer_ns entered_ns free_at_ns filling_ns queue_until_ns"),
        (c_uint32, "slot_shift bandwidth_trace_at bandwidth_trace_length unused"),
        (c_int64, "buffer_bytes most_wait_ns half_full_ns half_full_at_ns"),
        (c_int64, "queue_entered_ns queue_free_at_ns used_bytes used_since_ns late_ns late_at_ns"),
        (c_int64 * 2, "padding"),
    )


class Totals(ctypes.Structure):
    _fields_ = _fields(
        (c_int64, "clock_offset_ns trace_zero_ns border_offset_us routes_version"),
        (c_int64 * 4, "padding"),
        (c_int64, "wakes_at_ns handed ring_drops crossings late_crossings lateness_ns"),
        (c_int64, "buffer_drops full_drops unsupported_frames"),
    )


class FrameInfo(ctypes.Structure):
    _fields_ = _fields(
        (c_int64, "time_ns free_at_ns"),
        (c_uint32, "ifindex generation bytes"),
        (c_uint16, "segment_bytes"),
        (c_uint8, "task lacks_checksum is_for_neighbour"),
        (c_uint8 * 7, "padding"),
    )


class Tables:
    """Maps the three arrays, by their descriptors, into this process."""

    def __init__(self, descriptors: list[int], channel_count: int, trace_entries: int) -> None:
        kinds = ChannelRow * channel_count, Totals, c_int64 * trace_entries
        self.channels: ctypes.Array[ChannelRow]
        self.totals: Totals
        self.traces: ctypes.Array[c_int64]
        self.channels, self.totals, self.traces = map(_mapped, kinds, descriptors)


class Ring:
    """The reader's side of a BPF ring buffer."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.consumed: c_uint64 = _mapped(c_uint64, descriptor)
        # A page with the writers' position, and then the data twice, so that no record wraps.
        size_bytes, page = mmap.PAGESIZE + 2 * RING_BYTES, mmap.PAGESIZE
        map_memory = ctypes.CDLL(None, use_errno=True).mmap  # `mmap` gives no read-only address
        map_memory.restype = ctypes.c_ssize_t
        how = mmap.PROT_READ, mmap.MAP_SHARED, descriptor, ctypes.c_long(page)
        self.address: int = map_memory(None, ctypes.c_size_t(size_bytes), *how)
        if self.address == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def take(self) -> list[tuple[FrameInfo, bytes]]:
        records, end = [], c_uint64.from_address(self.address).value
        while self.consumed.value < end:
            at = self.address + mmap.PAGESIZE + self.consumed.value % RING_BYTES
            flags, size_bytes = divmod(c_uint32.from_address(at).value, 1 << 30)
            if flags & 2:  # it is still being written
                break
            if not flags:
                about = FrameInfo.from_buffer_copy(FrameInfo.from_address(at + 8))
                records.append(
                    (about, ctypes.string_at(at + 8 + ctypes.sizeof(about), about.bytes))
                )
            self.consumed.value += 8 + size_bytes + -size_bytes % 8
        return records


def _mapped(kind: Any, descriptor: int) -> Any:
    return kind.from_buffer(mmap.mmap(descriptor, ctypes.sizeof(kind)))
