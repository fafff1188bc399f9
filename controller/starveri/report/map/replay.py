"""A finished run or simulation as one page. The scenario supplies what the results leave out."""

import codecs
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import GroundLinkTable, Snapshot
from starveri.errors import InputError
from starveri.planning.planner import plan_flows
from starveri.report.map import records
from starveri.report.map.page import replay_page
from starveri.report.map.recording import Recording
from starveri.report.map.run_results import read_run
from starveri.report.map.simulation_results import read_simulation
from starveri.report.map.sky import BYTES_PER_SATELLITE, Sky
from starveri.report.map.world import Record, compact_json, world_json
from starveri.scenario.ground.places import find_place
from starveri.scenario.model import Outage, Place, Scenario

MAX_SKY_BYTES = 4_000_000
_STEPS_PLANNED_AGAIN = 5


def replay_html(
    scenario: Scenario,
    results: Path,
    from_s: float = -math.inf,
    until_s: float = math.inf,
    say: Callable[[str], None] = lambda message: None,
) -> str:
    """`results` is the `--output` file of `run`, `up` or `simulate`."""
    recording = Recording(from_s, until_s)
    (read_run if _is_of_a_run(results) else read_simulation)(results, scenario, recording)
    if not recording.step_count:
        is_cut = math.isfinite(from_s) or math.isfinite(until_s)
        fix = "Widen --from and --until." if is_cut else "Run the scenario again."
        raise InputError(f"{results}: there is no step to replay. {fix}")
    sky = Sky(scenario)
    key_times_s = _key_times_s(recording, sky, scenario)
    steps = recording.steps()
    if recording.stride > 1:
        say(f"keeping 1 step in {recording.stride}; --from and --until show a part in full")

    scenario = _with_recorded_rules(scenario, recording.facts)
    model = _Model(scenario, results)
    sample = steps[:: math.ceil(len(steps) / _STEPS_PLANNED_AGAIN)]
    knows_rules = all(model.plans_alike(step) for step in sample)
    if knows_rules:
        rules = scenario.verification
        recording.facts |= {"planner": rules.planner, "threshold": rules.threshold}
    else:
        say(
            "note: the scenario's rules give other plans than the results hold, so no NLRP is"
            " drawn. Repeat any --planner, --threshold or --theta that made the results."
        )
    for step in steps:
        snapshot = model.snapshot(step)
        step |= records.network_record(snapshot, scenario)
        if knows_rules and recording.facts["source"] == "simulation":
            _note_concessions(step, snapshot, scenario)
        step["nlrps"] = step["nlrps"] if knows_rules else []
    replay = {
        "stride": recording.stride,
        "ping_gap_s": recording.ping_gap_s,
        "places": records.places_record(_places(scenario, steps)),
        "sky": sky.keys(key_times_s),
        "steps": steps,
        "pings": recording.pings(),
    }
    world = world_json(scenario, model.constellation.layout, recording.facts)
    return replay_page(f'{compact_json(replay)[:-1]},"world":{world}}}').html


def _note_concessions(step: Record, snapshot: Snapshot, scenario: Scenario) -> None:
    """A simulation's rows do not list them, so its step is planned again."""
    if scenario.verification.planner == "optimal":
        plans = plan_flows(snapshot, scenario.flows, scenario)
        for flow, plan in zip(step["flows"], plans, strict=True):
            if flow["path"] == list(plan.path):
                flow |= records.concessions_record(plan.concessions)


def _is_of_a_run(results: Path) -> bool:
    try:
        with results.open("rb") as file:
            return file.read(16).removeprefix(codecs.BOM_UTF8).startswith(b"{")
    except OSError as error:
        raise InputError(
            f"{results}: cannot read it: {error.strerror}."
            " Name the --output file of `run`, `up` or `simulate`."
        ) from None


def _key_times_s(recording: Recording, sky: Sky, scenario: Scenario) -> list[float]:
    """Where keys for the whole span would not fit, fewer steps are kept, each with its own."""
    most_keys = max(MAX_SKY_BYTES // (BYTES_PER_SATELLITE * scenario.satellite_count), 4)
    times_s = [step["time_s"] for step in recording.steps()]
    first_s, last_s = min(times_s), max(times_s) + scenario.step_s
    if (last_s - first_s) / sky.gap_s + 3 <= most_keys:
        return sky.times_around(first_s, last_s)
    recording.thin(most_keys)
    return sorted({step["time_s"] for step in recording.steps()})


def _with_recorded_rules(scenario: Scenario, facts: Record) -> Scenario:
    rules = scenario.verification
    if facts.get("planner") in ("optimal", "drsa") and facts["threshold"] in ("sound", "paper"):
        rules = replace(rules, planner=facts["planner"], threshold=facts["threshold"])
    return replace(scenario, verification=rules)


def _places(scenario: Scenario, steps: list[Record]) -> list[Place]:
    """The flows' ends. One that `ping` added by name is looked up again, or else not drawn."""
    names = {flow[end] for step in steps for flow in step["flows"] for end in ("src", "dst")}
    places, known = [], scenario.places + scenario.relay_stations
    for name in sorted(names):
        with suppress(InputError):
            places.append(replace(find_place(name, known), name=name))
    return places


class _Model:
    """The scenario's network at a recorded step, checked against what was recorded."""

    def __init__(self, scenario: Scenario, results: Path) -> None:
        self.constellation = Constellation(scenario)
        self._scenario, self._results = scenario, results
        self._links = set(map(tuple, self.constellation.layout.link_ends.tolist()))

    def snapshot(self, step: Record) -> Snapshot:
        outage = Outage(frozenset(step["failed"]), frozenset(step["failed_links"]))
        snapshot = self.constellation.snapshot(step["time_s"], outage=outage)
        if list(snapshot.risk_satellites) != step["risk"]:
            raise self._mismatch(step, "other satellites are at risk")
        stations = snapshot.layout.link_ends[snapshot.layout.fixed_link_count :]
        station_links = set(map(tuple, stations.tolist()))
        if not all(self._has_links(flow, station_links) for flow in step["flows"]):
            raise self._mismatch(step, "a path takes links that do not exist")
        return snapshot

    def plans_alike(self, step: Record) -> bool:
        snapshot = self.snapshot(step)
        if self._gives(step, snapshot, 0.0):
            return True
        # The first release priced no path by the ground, and its guard covered the uplink's drift.
        no_links = GroundLinkTable(
            len(snapshot.access.rows), np.empty((0, 2), np.intp), np.empty(0)
        )
        in_space = replace(snapshot, access=replace(snapshot.access, possible=no_links))
        is_sound = self._scenario.verification.threshold == "sound"
        return is_sound and self._gives(step, in_space, snapshot.access_drift_ms)

    def _gives(self, step: Record, snapshot: Snapshot, further_guard_ms: float) -> bool:
        scenario = self._scenario
        recorded = {(flow["src"], flow["dst"]): flow for flow in step["flows"]}
        for plan in plan_flows(snapshot, scenario.flows, scenario):
            flow = recorded.get((plan.flow.src.name, plan.flow.dst.name))
            if flow is None or not flow["path"]:
                continue
            if (flow["path"], flow["relays"]) != (list(plan.path), list(plan.relays)):
                return False
            # Only a simulation's legs are the plan's segments, and only it omits its rules.
            for leg, segment in zip(
                flow["legs"] if "steps" in flow else (), plan.segments, strict=False
            ):
                limit_ms = (
                    segment.delay_ms + (segment.threshold_ms or further_guard_ms) - further_guard_ms
                )
                if abs((leg["limit_ms"] or leg["delay_ms"]) - limit_ms) > 0.01:
                    return False
        return True

    def _has_links(self, flow: Record, station_links: set[tuple[int, ...]]) -> bool:
        routers = range(self._scenario.router_count)
        nodes = (*flow["path"], *flow["relays"], *flow["detour"])
        hops = (*pairwise(flow["path"]), *pairwise(flow["detour"]))
        # A place goes by its name.
        links = [(min(hop), max(hop)) for hop in hops if str not in map(type, hop)]
        return all(node in routers or isinstance(node, str) for node in nodes) and all(
            link in self._links or link in station_links for link in links
        )

    def _mismatch(self, step: Record, what: str) -> InputError:
        return InputError(
            f"{self._results}: these are not results of {self._scenario.name!r}: at"
            f" {step['time_s']:g} s {what}. Name the scenario that made them, unchanged."
        )
