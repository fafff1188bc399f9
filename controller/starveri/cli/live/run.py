"""`run` and `demo`: bring a network up, ping, and take it down."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from starveri.cli import options
from starveri.cli.live import hosting
from starveri.cli.live import options as live_options
from starveri.cli.live.text import convergence_line, ping_line, summary_line, traffic_line
from starveri.cli.map_files import HtmlOption, replayed
from starveri.cli.options import say
from starveri.errors import InputError, StarVeriError

if TYPE_CHECKING:
    from starveri.emulation.telemetry.results import PingResult, TrafficResult
    from starveri.emulation.testbed import Testbed
    from starveri.scenario.model import Scenario

_MOST_NOTES = 3


def run(
    source: options.ScenarioArgument,
    count: live_options.CountOption = 10,
    interval: live_options.IntervalOption = 1.0,
    attack: Annotated[
        str | None, typer.Option(metavar="KIND", help="Attack every flow; see `attack --help`.")
    ] = None,
    at: options.AtOption = 0.0,
    runtime: live_options.RuntimeOption = None,
    links: live_options.LinksOption = None,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
    name: live_options.NewNameOption = None,
    output: live_options.ResultsOption = None,
    html: HtmlOption = None,
    as_json: options.JsonOption = False,
    datapath: live_options.DatapathOption = None,
    routing: live_options.RoutingOption = None,
    scheme: live_options.SchemeOption = "starveri",
) -> None:
    """Bring a network up, ping every flow, play its traffic, summarise, and take it down."""
    from starveri.emulation.attacks.catalogue import find_attack
    from starveri.emulation.telemetry.results import summarise
    from starveri.emulation.traffic.ping import PingSettings

    scenario = options.open_scenario(source, planner, threshold, theta)
    scenario = hosting.with_routing(scenario, routing)
    if not scenario.flows:
        raise InputError(f"{source}: there is no flow to ping. Add [[flows]], or use `up`.")
    for traffic in scenario.traffic:
        if traffic.end_s <= at:
            raise InputError(
                f"{source}: the {traffic.kind} traffic from {traffic.flow.src.name} ends at"
                f" {traffic.end_s:g} s, before `--at`. Start earlier, or change its times."
            )
    PingSettings(count, interval)
    if attack is not None:
        find_attack(attack)
    show = say if as_json else _print
    name = name or _own_name(scenario)
    with (
        replayed(scenario, output, html) as results_path,
        hosting.hosted(
            scenario, name, (runtime, links, datapath), at_s=at, output=results_path, scheme=scheme
        ) as net,
    ):
        show(headline(net))
        _explain_plans(net)
        spared = net.attack(attack) if attack else {}
        for flow in scenario.flows:
            if why := spared.get((flow.src.name, flow.dst.name)):
                say(f"{attack} cannot apply to {flow.src.name} -> {flow.dst.name} now: {why}")
        playing = _start_traffic(net)
        results = ping_all(net, count, interval, show)
        played = [future.result() for future in playing]
        facts, health, startup_s = net.facts(), net.health(), net.startup_s
        convergence, failures = (
            [*map(asdict, net.convergence())],
            net.network.software.supervisor.failures(),
        )
    flows = [
        summarise(flow.src.name, flow.dst.name, of_flow)
        | {
            "traffic": [
                asdict(r) for t, r in zip(scenario.traffic, played, strict=True) if t.flow is flow
            ]
        }
        for flow, of_flow in zip(scenario.flows, results, strict=True)
    ]
    if as_json:
        extras = {"startup_s": startup_s, "attack": attack, "flows": flows, "health": health}
        options.print_json(facts | extras | {"convergence": convergence})
    else:
        print("", *map(summary_line, flows), *map(traffic_line, played), sep="\n")
        for record in convergence:
            print(convergence_line(record))
    for warning in health["warnings"]:
        say(f"warning: {warning}")
    if failures:
        raise StarVeriError(f"the run is not whole: {failures[0]}")
    if attack and not any(flow["attacked"] for flow in flows):
        raise StarVeriError(
            f"{attack} reached no packet. Try another time (`--at`) or other flows."
        )
    if not attack and (failed := next((result for result in played if result.error), None)):
        raise StarVeriError(
            f"the {failed.traffic} traffic from {failed.src} did not run: {failed.error}"
        )
    if all(flow["lost"] == flow["sent"] for flow in flows):
        raise StarVeriError("every packet was lost. Check the links' loss, and `starveri doctor`.")


def demo(
    runtime: live_options.RuntimeOption = None, links: live_options.LinksOption = None
) -> None:
    """A short tour: honest pings, then a hijack, then honest pings again."""
    from starveri.emulation.telemetry.results import summarise

    scenario = options.open_scenario("demo")
    with hosting.hosted(scenario, _own_name(scenario), (runtime, links, None)) as net:
        _print(headline(net))
        _print("\nHonest pings go around Egypt. Watch the relays change at a handover.")
        honest = ping_all(net, 20, 1.0, _print)[0]
        _print("\nNow the path is hijacked through the satellite over Egypt.")
        net.attack("hijack")
        hijacked = ping_all(net, 5, 1.0, _print)[0]
        _print("\nThe hijack ends.")
        net.stop_attack()
        honest += ping_all(net, 3, 1.0, _print)[0]
    for title, results in (("\nhonest:  ", honest), ("hijacked:", hijacked)):
        print(title, summary_line(summarise(results[0].src, results[0].dst, results)))
    if not any(result.accepted for result in honest) or any(r.accepted for r in hijacked):
        raise StarVeriError("the demo did not go as it should. Run `starveri doctor`.")


def headline(net: Testbed) -> str:
    return (
        "{name} is up after {startup_s:.1f} s: {nodes} nodes in {runtime}, delays by {links},"
        " {datapath} datapath, {planner} planner, {threshold} threshold"
    ).format(startup_s=net.startup_s, **net.facts())


def ping_all(
    net: Testbed, count: int, interval_s: float, show: Callable[[str], None]
) -> list[list[PingResult]]:
    """Ping all the scenario's flows at once."""
    from starveri.emulation.traffic.ping import follow

    with ExitStack() as running:
        started = (net.start_ping(f.src, f.dst, count, interval_s) for f in net.scenario.flows)
        pings = [*map(running.enter_context, started)]
        return follow(pings, 0.02 + len(pings) / 2000, lambda result: show(ping_line(result)))


def _start_traffic(net: Testbed) -> list[Future[TrafficResult]]:
    """Each has a thread, which ends with the network at the latest."""
    pool = ThreadPoolExecutor(len(net.scenario.traffic) + 1)
    playing = [pool.submit(net.play, traffic) for traffic in net.scenario.traffic]
    pool.shutdown(wait=False)
    return playing


def _explain_plans(net: Testbed) -> None:
    from starveri.constellation.constellation import Constellation
    from starveri.planning.advice import access_notes

    plans = [net.plan(flow.src, flow.dst) for flow in net.scenario.flows]
    for plan in plans:
        if plan.reason:
            say(f"{plan.flow.src.name} -> {plan.flow.dst.name} has no plan now: {plan.reason}")
    # A snapshot of its own, since the network's threads work on theirs.
    snapshot = Constellation(net.scenario).snapshot(net.network.current_step.snapshot.time_s)
    notes = access_notes(snapshot, net.scenario, plans)
    for note in notes[:_MOST_NOTES]:
        say(f"note: {note}")
    if notes[_MOST_NOTES:]:
        say(f"note: the same holds for {len(notes[_MOST_NOTES:])} more flows; `plan` lists them")


def _own_name(scenario: Scenario) -> str:
    from starveri.emulation.control import registry

    return f"{registry.name_for(scenario.name)}-{os.getpid()}"


def _print(line: str) -> None:
    print(line, flush=True)
