"""Reads the results of `run` and `up` for a replay."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from starveri.emulation.telemetry.results_file import read_results
from starveri.errors import InputError
from starveri.report.map import records
from starveri.report.map.recording import Recording
from starveri.report.map.world import Record
from starveri.scenario.model import Scenario

_FACTS = ("runtime", "links", "planner", "threshold")


def read_run(path: Path, scenario: Scenario, recording: Recording) -> None:
    timeline, tally = records.Timeline(scenario.step_s), _PingTally()
    step: Record | None = None
    end_s = 0.0
    for number, entry in enumerate(read_results(path), 1):
        try:
            if entry["kind"] == "run":
                _check_start(path, entry, scenario, number)
                recording.facts = {"source": "run", **{key: str(entry[key]) for key in _FACTS}}
            elif entry["kind"] == "step":
                end_s = timeline.step_at_s(records.finite(entry["time_s"]))
                step = records.step_record(entry, end_s)
                step["failed_links"] = [(int(a), int(b)) for a, b in entry["failed_links"]]
                recording.add_step(end_s, step["attack"], step.copy)
            elif entry["kind"] == "ping":
                time_s = entry["time_s"] and records.finite(entry["time_s"])
                ping = records.ping_record(entry, timeline.packet_at_s(time_s))
                recording.add_ping(ping)
                tally.add(entry)
                end_s = max(end_s, ping["at_s"])
        except (ValueError, TypeError, LookupError, OverflowError) as error:
            raise InputError(
                f"{path}, line {number}: this is not as `run` wrote it ({error!r})."
                " Use the file unchanged."
            ) from None
    if step and end_s > step["at_s"]:
        flows = [flow | {"counts": tally.raised(flow)} for flow in step["flows"]]
        closing = step | {"at_s": end_s, "into_step_s": end_s - step["at_s"], "flows": flows}
        recording.add_step(end_s, step["attack"], closing.copy)


def _check_start(path: Path, header: Mapping[str, Any], scenario: Scenario, number: int) -> None:
    if number > 1:
        raise InputError(f"{path}, line {number}: a second run begins. Replay one at a time.")
    if datetime.fromisoformat(header["start"]) != scenario.start:
        raise InputError(
            f"{path}: these are results of {header['scenario']!r}, which starts at another time"
            f" than {scenario.name!r}. Name the scenario that was run."
        )


class _PingTally:
    """A step's line counts what came before it, so only pings tell of the last step's packets."""

    def __init__(self) -> None:
        self._verdicts: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self._risks: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)

    def add(self, ping: Mapping[str, Any]) -> None:
        ends = str(ping["src"]), str(ping["dst"])
        self._verdicts[ends].update(map(str, [ping["verdict"], *ping["rejected_copies"]]))
        self._verdicts[ends[::-1]][str(ping["reply_verdict"] or "lost")] += 1
        if ping["risk_satellite"] is not None:
            self._risks[ends].update(entered_risk=1, missed=int(ping["verdict"] == "accepted"))
        self._risks[ends]["copied"] += ping.get("copied_to") is not None

    def raised(self, flow: Record) -> list[Record]:
        """The flow's counts, there and back, each raised to what the pings alone come to."""
        ends = flow["src"], flow["dst"]
        raised = []
        for counts, direction in zip(flow["counts"], (ends, ends[::-1]), strict=True):
            verdicts = self._verdicts[direction] | Counter(counts["rejected"])
            accepted = max(verdicts.pop("accepted", 0), counts["accepted"])
            del verdicts["lost"], verdicts["unverified"]
            risks = {
                k: max(self._risks[direction][k], counts[k])
                for k in ("entered_risk", "missed", "copied")
            }
            raised.append({"accepted": accepted, "rejected": dict(verdicts), **risks})
        return raised
