"""`up`, `down` and `doctor`: a network that stays."""

from __future__ import annotations

import time
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from starveri.cli import options
from starveri.cli.live import hosting
from starveri.cli.live import options as live_options
from starveri.cli.live.run import headline, ping_all
from starveri.cli.options import say
from starveri.errors import InputError, StarVeriError

if TYPE_CHECKING:
    from starveri.emulation.testbed import Testbed

_PINGS_PER_ROUND = 3600
_PROOF_COUNTS = (1, 60)  # the second try is for links that lose many packets


def up(
    source: options.ScenarioArgument,
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Return once the network is up.")
    ] = False,
    ping: Annotated[bool, typer.Option("--ping", help="Keep pinging every flow.")] = False,
    loop: Annotated[
        bool, typer.Option("--loop", help="Start again after the duration, instead of flying on.")
    ] = False,
    at: options.AtOption = 0.0,
    runtime: live_options.RuntimeOption = None,
    links: live_options.LinksOption = None,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
    name: live_options.NewNameOption = None,
    output: live_options.ResultsOption = None,
    map_port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The map's port. Default: 8053, or else a free one."),
    ] = None,
    no_map: Annotated[bool, typer.Option("--no-map", help="Serve no map.")] = False,
    as_json: options.JsonOption = False,
    datapath: live_options.DatapathOption = None,
    routing: live_options.RoutingOption = None,
    scheme: live_options.SchemeOption = "starveri",
) -> None:
    """Bring a network up, until Ctrl-C or `down`."""
    if no_map and map_port is not None:
        raise InputError("--no-map leaves --map-port no use. Give only one of them.")
    scenario = options.open_scenario(source, planner, threshold, theta)
    scenario = hosting.with_routing(scenario, routing)
    from starveri.emulation.host import preflight

    preflight.choose(scenario, runtime, links, datapath)  # what follows needs Linux
    from starveri.emulation.control import registry
    from starveri.report.map.server import MapServer

    name = name or registry.name_for(scenario.name)
    announce_ready = hosting.detach(name) if detach else None
    was_up = False
    try:
        with (
            nullcontext() if no_map else MapServer(scenario, map_port) as map_server,
            hosting.hosted(
                scenario,
                name,
                (runtime, links, datapath),
                map_server,
                at_s=at,
                loop=loop,
                output=output,
                scheme=scheme,
            ) as net,
        ):
            _prove_that_packets_cross(net)
            if as_json:
                options.print_json(net.status() | {"map": map_server.url if map_server else None})
            else:
                print(headline(net), flush=True)
                if map_server:
                    print(f"map: {map_server.url}", flush=True)
            say("try `starveri ping A B`, `starveri attack hijack`, `starveri status`")
            was_up = True
            if announce_ready:
                announce_ready()
            while ping and scenario.flows:
                show = say if as_json and not detach else lambda line: print(line, flush=True)
                ping_all(net, _PINGS_PER_ROUND, 1.0, show)
            while True:
                time.sleep(0.2)
                net.network.check()
    except KeyboardInterrupt:
        if not was_up:
            raise
        say(f"{name} is down")
        if detach:
            registry.log_path(name).unlink(missing_ok=True)


def _prove_that_packets_cross(net: Testbed) -> None:
    planned = [flow for flow in net.scenario.flows if net.plan(flow.src, flow.dst).ok]
    if not planned:
        say("no flow has a plan now, so no ping has been tried")
        return
    for attempt, count in enumerate(_PROOF_COUNTS):
        flow = planned[attempt % len(planned)]
        results = net.ping(flow.src, flow.dst, count, interval_s=0.03)
        if any(result.rtt_ms is not None for result in results):
            return
    raise StarVeriError(
        f"no ping came back from {flow.dst.name} (the last: {results[-1].verdict})."
        " Check the links' loss, and `starveri doctor`."
    )


def down(
    name: live_options.NameOption = None,
    everything: Annotated[bool, typer.Option("--all", help="Take every network down.")] = False,
) -> None:
    """Take a network down, and clear away what a killed controller left."""
    from starveri.emulation.control import registry
    from starveri.emulation.host import preflight

    running = registry.running_names()
    if name is None and len(running) > 1 and not everything:
        raise InputError(f"several networks are up: {', '.join(running)}. Use `--name` or `--all`.")
    stopped = []
    for known in [name] if name else registry.known_names():
        if registry.stop(known):
            stopped.append(known)
        with registry.claim(known):
            registry.log_path(known).unlink(missing_ok=True)
            if not preflight.no_docker():
                hosting.remove_leftovers(known)
    print(*[f"{known} is down" for known in stopped] or ["no such network was up"], sep="\n")


def doctor(as_json: options.JsonOption = False) -> None:
    """Show what a bug report needs, and what this host lacks for a live network, with the fix."""
    from starveri.cli import system
    from starveri.emulation.host import preflight

    findings, about = preflight.examine(), system.description()
    is_ready = not any(finding.problem and finding.is_needed for finding in findings)
    if as_json:
        listed = [finding._asdict() for finding in findings]
        options.print_json({"ready": is_ready, "findings": listed, "system": about})
    else:
        print(*(f"{subject:11}{text}" for subject, text in about.items()), "", sep="\n")
        for subject, problem, is_needed in findings:
            state = "ok" if not problem else "MISSING" if is_needed else "absent"
            print(f"{state:8}{subject}" + (f": {problem}" if problem else ""))
    if not is_ready:
        raise StarVeriError("this host cannot run a live network yet. Planning works without.")
