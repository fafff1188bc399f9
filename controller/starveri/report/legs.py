"""Results count leg 0 from the ground. People see the uplink apart, with its own limit."""

from collections.abc import Mapping, Sequence
from typing import Any


def each_leg(flow: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Of a flow in `status` or a results file. Those of the first release have no uplink."""
    uplink = flow.get("uplink")
    if not uplink:
        return list(flow["legs"])
    first, *later = flow["legs"]
    segment = {
        **first,
        "from": uplink["to"],
        "delay_ms": first["delay_ms"] - uplink["delay_ms"],
        "limit_ms": _less(first["limit_ms"], uplink["delay_ms"]),
        "probed_ms": _less(first["probed_ms"], uplink["probed_ms"]),
    }
    return [uplink, segment, *later]


def each_time_ms(packet: Mapping[str, Any]) -> tuple[Sequence[float], Sequence[float | None]]:
    """A packet's times and limits, likewise."""
    legs_ms, limits_ms, uplink_ms = packet["legs_ms"], packet["limits_ms"], packet.get("uplink_ms")
    if uplink_ms is None:
        return legs_ms, limits_ms
    if list(legs_ms) == [uplink_ms]:  # it has no first satellite's stamp
        return legs_ms, [limits_ms[0], None, *limits_ms[1:]]
    return (
        [uplink_ms, legs_ms[0] - uplink_ms, *legs_ms[1:]],
        [packet["uplink_limit_ms"], _less(limits_ms[0], uplink_ms), *limits_ms[1:]],
    )


def _less(whole_ms: float | None, part_ms: float | None) -> float | None:
    return None if whole_ms is None or part_ms is None else whole_ms - part_ms
