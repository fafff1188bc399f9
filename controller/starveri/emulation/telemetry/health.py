"""Whether a run can be trusted: how well the host kept up with the model."""

import statistics
from array import array
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from starveri.emulation.telemetry.blame import HOST_LATE, THIN_MARGIN
from starveri.emulation.telemetry.results import PingResult
from starveri_agent.messages import Work

_KEPT = 10_000
_LATE_SHARE_OF_STEP = 0.25
_TOLERATED_MEDIAN_ERROR_MS = 2.0
_LEAST_REPLIES_TO_JUDGE = 5
_TOLERATED_LATE_SHARE = 0.02
_TOLERATED_LATE_PACKETS = 10  # or one stall would condemn a short run


def spread(values: Sequence[float]) -> dict[str, float] | None:
    if not values:
        return None
    ordered = sorted(values)
    p99 = ordered[min(len(ordered) * 99 // 100, len(ordered) - 1)]
    return {"median": statistics.median(ordered), "p99": p99, "max": ordered[-1]}


def late_packet_warnings(rejections: Callable[[str], int], links: str, datapath: str) -> list[str]:
    is_fastest = (links, datapath) == ("ebpf", "compiled")
    fix = "a less busy host" if is_fastest else "--links ebpf and --datapath compiled"
    warnings = []
    if late_packets := rejections(THIN_MARGIN):
        warnings.append(
            f"a thin margin did not hold with {links} links and the {datapath}"
            f" datapath. Packets that were too late though nobody attacked them: {late_packets}."
            f" Use {fix}, or raise least_margin_ms"
        )
    if late_packets := rejections(HOST_LATE):
        warnings.append(
            f"the host fell behind with {links} links and the {datapath} datapath. Packets that it"
            f" made too late, and that were rejected as {HOST_LATE}: {late_packets}. Use {fix}"
        )
    return warnings


def _limit_warnings(drops: dict[str, int], links: dict[str, float]) -> Iterator[str]:
    """Where the emulator, and no link, decided what got through."""
    if dropped := drops["queue_drops"] + round(links.get("overflow_drops", 0)):
        yield (
            f"the host fell behind: {dropped} packets found a queue full, so the emulator limited"
            " their flows' rate"
        )
    if overloaded_s := links.get("overloaded_s"):
        yield (
            f"the emulator limited flows' rate: for {overloaded_s:.0f} s, forwarding left a"
            " processor core no time to spare. Give the links a lower bandwidth"
        )
    if frames := links.get("unsupported_frames"):
        yield (
            f"links dropped {frames:.0f} frames of a kind that their back end cannot carry."
            " See docs/data-plane.md"
        )


class _Latest:
    """The last values, in room that is taken at the start and so never grows."""

    def __init__(self) -> None:
        self._values, self._count = array("d", [0.0]) * _KEPT, 0

    def append(self, value: float) -> None:
        self._values[self._count % _KEPT] = value
        self._count += 1

    def values(self) -> Sequence[float]:
        return self._values[: self._count]


def _since(before: dict[str, float], links: dict[str, float]) -> dict[str, float]:
    if not before.get("crossings"):
        return links
    now_ms, before_ms = (each["mean_lateness_ms"] * each["crossings"] for each in (links, before))
    since = {key: links[key] - before.get(key, 0) for key in links}
    return since | {"mean_lateness_ms": (now_ms - before_ms) / max(since["crossings"], 1)}


class Health:
    """Spreads are over the last 10,000 steps or replies; counts are over the whole run."""

    def __init__(self, step_s: float, say: Callable[[str], None]) -> None:
        self.steps = self.late_steps = self.skipped_steps = self.restarts = 0
        self._late_ms = _LATE_SHARE_OF_STEP * step_s * 1000
        self._say = say
        self._links_before: dict[str, float] = {}
        self._lateness_ms, self._work_ms, self._errors_ms = _Latest(), _Latest(), _Latest()

    def begin(self, links: dict[str, float]) -> None:
        """What links did until now is no part of the run: routing daemons flood them at first."""
        self._links_before = links

    def note_step(self, lateness_ms: float, work_ms: float, skipped: int) -> None:
        self.steps += 1
        self.skipped_steps += skipped
        self._lateness_ms.append(lateness_ms)
        self._work_ms.append(work_ms)
        if lateness_ms > self._late_ms:
            self.late_steps += 1
            if self.late_steps == 1:
                self._say(f"warning: the host fell behind: a step began {lateness_ms:.0f} ms late")

    def note_reply(self, result: PingResult) -> None:
        is_predictable = not result.entered_risk and not result.expected_wait_ms
        if result.rtt_ms and result.expected_rtt_ms and is_predictable:
            self._errors_ms.append(abs(result.rtt_ms - result.expected_rtt_ms))

    def report(
        self, drops: dict[str, int], links: dict[str, float], work: Collection[Work]
    ) -> dict[str, Any]:
        errors_ms = spread(self._errors_ms.values())
        warnings, links = [], _since(self._links_before, links)
        if self.late_steps:
            warnings.append(
                f"the host fell behind: {self.late_steps} of {self.steps} steps began more than"
                f" {self._late_ms:g} ms late, and {self.skipped_steps} were skipped"
            )
        warnings += _limit_warnings(drops, links)
        if links.get("late_crossings", 0) > _TOLERATED_LATE_SHARE * links.get("crossings", 0):
            warnings.append(
                f"the host fell behind: {links['late_crossings']} of {links['crossings']} packets"
                " left a link more than 5 ms late"
            )
        changes, late = links.get("trace_changes", 0), links.get("late_trace_changes", 0)
        if late > _TOLERATED_LATE_SHARE * changes:
            warnings.append(
                f"the host fell behind: {late} of {changes} changes by a trace or an outage reached"
                " netem more than 5 ms late"
            )
        handled, late = sum(w.packets for w in work), sum(w.late for w in work)
        if late > _TOLERATED_LATE_SHARE * handled + _TOLERATED_LATE_PACKETS:
            warnings.append(
                f"the host fell behind: {late} of {handled} stamps and checks were made more than"
                " 5 ms late"
            )
        if drops["unreported"]:
            warnings.append(f"the host fell behind: {drops['unreported']} verdicts went unreported")
        if self.restarts:
            warnings.append(
                f"agents were restarted {self.restarts} times;"
                f" {drops['no_agent_drops']} packets were dropped for lack of one"
            )
        is_judged = errors_ms and len(self._errors_ms.values()) >= _LEAST_REPLIES_TO_JUDGE
        if is_judged and errors_ms and errors_ms["median"] > _TOLERATED_MEDIAN_ERROR_MS:
            warnings.append(
                f"round trips are {errors_ms['median']:.1f} ms off the model at the median:"
                " the host is busy"
            )
        return {
            "steps": self.steps,
            "late_steps": self.late_steps,
            "skipped_steps": self.skipped_steps,
            "step_lateness_ms": spread(self._lateness_ms.values()),
            "step_work_ms": spread(self._work_ms.values()),
            "delay_error_ms": errors_ms,
            **drops,
            "restarts": self.restarts,
            "links": links,
            "agents": {"packets": handled, "late_packets": late},
            "warnings": warnings,
        }
