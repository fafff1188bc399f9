"""All that an attacker can do around one walk through risk, and which of it the checks let pass.

A walk begins after one checkpoint and ends at a later one. If a packet's payload touches risk at
all, it does so on such a walk, and a second walk could only make it later.
"""

from collections.abc import Iterator, Sequence
from enum import StrEnum
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

from starveri.adversary.wire import PING, Shape, Wire
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.timing import STAMP_MASK

_DELAY_US, _LIMIT_US, _LATE_US = 1000, 2000, 100_000  # for trying moves apart from any plan


class Diverted(StrEnum):
    PACKET = "packet"  # it misses the checkpoints in between
    PAYLOAD = "payload"  # the header collects their stamps over a blank, and waits for it


class Entry(StrEnum):
    PLANNED_LINK = "planned-link"  # the attacker puts it onto the link that is expected
    OTHER_LINK = "other-link"
    LAST_SATELLITE = "last-satellite"  # which forwards it down, unasked


class Forgery(StrEnum):
    NONE = "none"
    FORGED = "forged"  # the time at which the last leg began is moved forward
    LAUNDERED = "laundered"  # and moved back after the checkpoint


class Move(NamedTuple):
    first_leg: int  # the walk replaces these legs, and those between
    last_leg: int
    diverted: Diverted
    entry: Entry
    forgery: Forgery


def all_moves(shape: Shape) -> Iterator[Move]:
    downlink = shape.leg_count - 1
    for first, last in combinations_with_replacement(range(shape.leg_count), 2):
        is_tunnel = shape.has_tunnels and last in (0, downlink)
        entries = [Entry.OTHER_LINK, *([] if is_tunnel else [Entry.PLANNED_LINK])]
        entries += [Entry.LAST_SATELLITE] if last == downlink else []
        parts = list(Diverted) if first < last else [Diverted.PACKET]
        yield from (Move(first, last, *rest) for rest in product(parts, entries, Forgery))


@cache
def open_moves(wire_type: type[Wire], shape: Shape) -> tuple[tuple[Move, bool], ...]:
    """The moves that pass if the walk is quick, each with whether it passes however slow it is."""
    wire, found = wire_type(shape), []
    delays_us, limits_us = [_DELAY_US] * shape.leg_count, [_LIMIT_US] * shape.leg_count
    for move in all_moves(shape):
        if is_accepted(wire, move, _DELAY_US, delays_us, limits_us):
            passes_late = is_accepted(wire, move, _LATE_US, delays_us, limits_us)
            if passes_late or move.forgery is Forgery.NONE:
                found.append((move, passes_late))
    return tuple(found)


def is_accepted(
    wire: Wire, move: Move, walk_us: int, delays_us: Sequence[int], limits_us: Sequence[int]
) -> bool:
    """Whether the destination's program gets the payload that took the walk."""
    if move.entry is Entry.LAST_SATELLITE and not wire.last_satellite_forwards_down():
        return False
    sent, now_us = wire.send(limits_us)
    payload_at = len(sent) - len(ipv6.after_hop_by_hop(sent)[1])
    packet: bytes | None = sent
    back_us = 0
    for leg, (delay_us, limit_us) in enumerate(zip(delays_us, limits_us, strict=True)):
        if packet is None:
            return False
        if leg == move.first_leg:
            back_us = now_us + walk_us
        if leg == move.last_leg:
            is_waiting = leg > move.first_leg and move.diverted is Diverted.PAYLOAD
            took_us = max(back_us - now_us, delay_us if is_waiting else 0)
            now_us += took_us
            whole = packet[:payload_at] + sent[payload_at:]
            packet = _returned(wire, move, whole, now_us, max(took_us - limit_us, 0))
        elif not move.first_leg <= leg < move.last_leg:
            now_us += delay_us
            packet = wire.arrive(leg, packet, now_us, True)
        elif move.diverted is Diverted.PAYLOAD:
            now_us += max(delay_us, min(limit_us, back_us - now_us))
            packet = wire.arrive(leg, packet[:payload_at].ljust(len(sent), b"\0"), now_us, True)
    return packet is not None and packet[ipv6.HEADER_BYTES :] == PING[ipv6.HEADER_BYTES :]


def _returned(wire: Wire, move: Move, packet: bytes, at_us: int, late_us: int) -> bytes | None:
    time_at = wire.time_offset(move.last_leg)
    if move.forgery is not Forgery.NONE:
        packet = shifted(packet, time_at, late_us)
    onward = wire.arrive(move.last_leg, packet, at_us, move.entry is not Entry.OTHER_LINK)
    if onward and move.forgery is Forgery.LAUNDERED and len(onward) == len(packet):
        return shifted(onward, time_at, -late_us)
    return onward


def shifted(packet: bytes, time_at: int, by_us: int) -> bytes:
    time_us = (int.from_bytes(packet[time_at : time_at + 4]) + by_us) & STAMP_MASK
    return packet[:time_at] + time_us.to_bytes(4) + packet[time_at + 4 :]
