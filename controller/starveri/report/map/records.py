"""Steps and packets as the page reads them, from what `status` and results files say of them.

Values may come from a user's file, so each is converted to its type: a wrong one raises
`ValueError`, `TypeError` or `LookupError` here, and never reaches the page.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from starveri.constellation.snapshot import Snapshot
from starveri.planning.drsa.nlrp import find_nlrps
from starveri.planning.plan import Concessions
from starveri.report.legs import each_leg, each_time_ms
from starveri.report.map.world import Record, packed
from starveri.scenario.model import Place, Scenario


class Timeline:
    """A time that only goes forward, `at_s`, though with `--loop` the scenario's jumps back."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._time_s: float | None = None
        self._offset_s = self._last_lap_s = 0.0

    def step_at_s(self, time_s: float) -> float:
        if self._time_s is not None and time_s <= self._time_s:
            self._last_lap_s = self._time_s + self._step_s - time_s
            self._offset_s += self._last_lap_s
        self._time_s = time_s
        return time_s + self._offset_s

    def packet_at_s(self, time_s: float | None) -> float:
        """A lost packet has no time of its own, and a result can come in a lap late."""
        now_s = self._time_s or 0.0
        ahead_s = 0.0 if time_s is None else time_s - now_s
        if self._last_lap_s and ahead_s > max(self._last_lap_s / 2, self._step_s):
            ahead_s -= self._last_lap_s
        return now_s + ahead_s + self._offset_s


def step_record(state: Mapping[str, Any], at_s: float) -> Record:
    """From `status.step_state`."""
    return {
        "at_s": at_s,
        "time_s": finite(state["time_s"]),
        "attack": _text(state["attack"]),
        "risk": _ids(state["risk_satellites"]),
        "failed": _ids(state["failed_satellites"]),
        "flows": [_flow_record(flow) for flow in state["flows"]],
    }


def network_record(snapshot: Snapshot, scenario: Scenario) -> Record:
    """The part of a step that results leave out, since the scenario gives it."""
    nlrps = find_nlrps(snapshot, scenario) if scenario.verification.planner == "drsa" else ()
    is_down = ~snapshot.link_up[: snapshot.layout.fixed_link_count]
    return {
        "links_down": packed(np.packbits(is_down), "u1") if is_down.any() else "",
        "nlrps": [nlrp.outline for nlrp in nlrps],
    }


def concessions_record(concessions: Concessions) -> Record:
    return {"needs": str(concessions)} if concessions else {}


def places_record(places: Iterable[Place]) -> list[Record]:
    return [{"name": p.name, "lat_deg": p.lat_deg, "lon_deg": p.lon_deg} for p in places]


def ping_record(ping: Mapping[str, Any], at_s: float) -> Record:
    """From the fields of a `PingResult`."""
    is_stopped = ping["verdict"] not in ("accepted", "unverified", "lost")
    legs_ms, limits_ms = each_time_ms(ping)
    return {
        "src": str(ping["src"]),
        "dst": str(ping["dst"]),
        "at_s": round(at_s, 3),
        "is_ping": True,
        "verdict": str(ping["verdict"]),
        "stopped_at": _text(ping["rejected_at"]) if is_stopped else None,
        "legs_ms": [milliseconds(leg_ms) for leg_ms in legs_ms],
        "limits_ms": [milliseconds(limit_ms) for limit_ms in limits_ms],
        "rtt_ms": milliseconds(ping["rtt_ms"]),
        "model_ms": milliseconds(ping["expected_rtt_ms"]),
    }


def leg_record(start: str, end: str, delay_ms: float, limit_ms: float | None) -> Record:
    times = {"delay_ms": milliseconds(finite(delay_ms)), "limit_ms": milliseconds(limit_ms)}
    return {"from": str(start), "to": str(end), **times}


def finite(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{value} is not a finite number")
    return number


def milliseconds(value: Any) -> float | None:
    return None if value is None else round(finite(value), 2)


def _flow_record(flow: Mapping[str, Any]) -> Record:
    return {
        "src": str(flow["src"]),
        "dst": str(flow["dst"]),
        "status": str(flow["status"]),
        "reason": _text(flow["reason"]),
        "path": _ids(flow["path"]),
        "relays": _ids(flow["relays"]),
        "delay_ms": milliseconds(flow["delay_ms"]),
        "shortest_delay_ms": milliseconds(flow["shortest_delay_ms"]),
        **concessions_record(_concessions(flow.get("concessions", {}))),
        "legs": [
            leg_record(g["from"], g["to"], g["delay_ms"], g["limit_ms"]) for g in each_leg(flow)
        ],
        "detour": _detour(flow["detour"]) if flow["detour"] else [],
        "spared": _text(flow["not_attacked_because"]),
        "counts": [_counts(flow["there"]), _counts(flow["back"])],
    }


def _concessions(settings: Mapping[str, Any]) -> Concessions:
    kinds: dict[str, Callable[[Any], Any]] = {"max_relays": int, "access": str, "margin_ms": finite}
    given = {key: kinds[key](value) for key, value in dict(settings).items() if key in kinds}
    return Concessions(**given)


def _detour(detour: Mapping[str, Any]) -> list[int | str]:
    """Satellites by their ids, and places by their names."""
    satellites = {f"sat{satellite}": satellite for satellite in _ids(detour["path"])}
    if "nodes" not in detour:
        return [*_ids(detour["path"])]
    return [satellites.get(name, name) for name in map(str, detour["nodes"])]


def _counts(totals: Mapping[str, Any]) -> Record:
    return {
        **{key: int(totals[key]) for key in ("accepted", "entered_risk", "missed")},
        "copied": int(totals.get("copied", 0)),
        "rejected": {str(reason): int(n) for reason, n in dict(totals["rejected"]).items()},
    }


def _ids(satellites: Iterable[Any]) -> list[int]:
    return [int(satellite) for satellite in satellites]


def _text(value: Any) -> str | None:
    return None if value is None else str(value)
