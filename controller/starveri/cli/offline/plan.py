"""`starveri plan`: each flow's relays, path and thresholds at one instant."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from starveri.cli import options
from starveri.cli.map_files import ForceOption, save_picture
from starveri.cli.ownership import as_output

if TYPE_CHECKING:
    from collections.abc import Iterator

    from starveri.planning.plan import Plan
    from starveri.scenario.model import Scenario


def plan(
    source: options.ScenarioArgument,
    at: options.AtOption = 0.0,
    as_json: options.JsonOption = False,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
    map_file: Annotated[
        Path | None,
        typer.Option(
            "--map", callback=as_output, help="Also draw it, as a .png, .svg or .pdf file."
        ),
    ] = None,
    whole_world: Annotated[
        bool, typer.Option("--whole-world", help="Do not crop the map to the flows.")
    ] = False,
    force: ForceOption = False,
) -> None:
    """Show each flow's relays, path and thresholds at one instant."""
    from starveri.constellation.constellation import Constellation
    from starveri.planning.advice import access_notes
    from starveri.planning.plan_json import plan_as_json
    from starveri.planning.planner import plan_flows
    from starveri.scenario.summary import relay_stations_json

    scenario = options.open_scenario(source, planner, threshold, theta)
    snapshot = Constellation(scenario).snapshot(at)
    plans = plan_flows(snapshot, scenario.flows, scenario)
    notes = access_notes(snapshot, scenario, plans)
    if map_file:
        save_picture(map_file, force, scenario, snapshot, plans, whole_world)
    if as_json:
        instant = {"time_s": snapshot.time_s, "risk_satellites": snapshot.risk_satellites}
        instant["relay_stations"] = relay_stations_json(scenario)
        options.print_json(instant | {"plans": [*map(plan_as_json, plans)], "notes": notes})
        return
    rules, at_risk = scenario.verification, snapshot.risk_satellites
    satellites = sum(router < scenario.satellite_count for router in at_risk)
    print(
        f"{scenario.name} at {at:g} s: {rules.planner} planner, {rules.threshold} threshold, "
        f"theta = {rules.theta}, satellites at risk: {satellites:,}"
        + (f", stations: {len(at_risk) - satellites:,}" if scenario.relay_stations else "")
    )
    if not plans:
        print("The scenario has no flows. Add [[flows]], each with a src and a dst.")
    for each in plans:
        print("", *_describe(each, scenario), sep="\n")
    if notes:
        print("", *(f"note: {note}" for note in notes), sep="\n")


def _describe(plan: Plan, scenario: Scenario) -> Iterator[str]:
    from starveri.planning.legs import Node, legs_of

    def name(node: Node) -> str:
        return options.router_text(node, scenario) if isinstance(node, int) else node.name

    ends = f"{plan.flow.src.name} -> {plan.flow.dst.name}"
    if not plan.ok:
        yield f"{ends}: no plan ({plan.status})"
        yield f"  {plan.reason}"
        return
    relays = ", ".join(map(name, plan.relays)) or "none"
    yield (
        f"{ends}: {plan.delay_ms:.2f} ms one way, "
        f"{plan.inflation_percent:.2f} % over the shortest; relays: {relays}"
    )
    if plan.concessions:
        yield f"  {plan.concessions.sentence()}"
    for place, outage_s in zip((plan.flow.src, plan.flow.dst), plan.outages_s, strict=True):
        if outage_s:
            yield f"  {place.name} is changing satellite, and has no link for {outage_s:g} s more."
    for leg in legs_of(plan):
        threshold_ms = leg.threshold_ms
        threshold = "no limit" if threshold_ms is None else f"threshold {threshold_ms:6.2f} ms"
        nodes = " ".join(map(name, leg.nodes))
        yield f"  {leg.delay_ms:6.2f} ms, {threshold}: {nodes}"
