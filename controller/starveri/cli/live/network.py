"""Commands that work on a network that is up."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from starveri.cli import options
from starveri.cli.live import options as live_options
from starveri.cli.live.text import ping_line, status_lines, summary_line
from starveri.cli.options import say
from starveri.errors import InputError, StarVeriError

SatelliteArgument = Annotated[str, typer.Argument(help="A satellite's id.")]
NeighbourArgument = Annotated[
    str | None, typer.Argument(help="With a neighbour's id, only the link between the two.")
]


def ask(name: str | None, verb: str, **arguments: Any) -> Any:
    from starveri.emulation.control import client

    return client.ask(name, verb, **arguments)


def status(name: live_options.NameOption = None, as_json: options.JsonOption = False) -> None:
    """Show a network's plans, probes, verdicts and health."""
    answer = ask(name, "status")
    if as_json:
        options.print_json(answer)
    else:
        print(*status_lines(answer), sep="\n")


def ping(
    src: Annotated[
        str, typer.Argument(help='A city, a place of the scenario, "lat,lon", or a satellite.')
    ],
    dst: str,
    count: live_options.CountOption = 5,
    interval: live_options.IntervalOption = 1.0,
    size: Annotated[int, typer.Option("--size", "-s", help="Bytes of data.")] = 56,
    name: live_options.NameOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Ping between any two nodes, and show each packet's verdict."""
    from dataclasses import asdict

    from starveri.emulation.control import client
    from starveri.emulation.telemetry.results import PingResult, summarise

    settings = {"count": count, "interval_s": interval, "size_bytes": size}
    results: list[PingResult] = []
    try:
        for fields in client.stream(name, "ping", src=src, dst=dst, **settings):
            results.append(PingResult(**fields))
            if not as_json:
                print(ping_line(results[-1]), flush=True)
    except KeyboardInterrupt:  # like ping itself, sum up what there is
        if not results:
            raise
    summary = summarise(results[0].src, results[0].dst, results)
    if as_json:
        options.print_json(summary | {"packets": [asdict(result) for result in results]})
    else:
        print(summary_line(summary))
    if not summary["rtt_ms"] and not summary["attacked"]:
        flows = ask(name, "status")["flows"]
        ends = {summary["src"], summary["dst"]}
        reason = next((f["reason"] for f in flows if {f["src"], f["dst"]} == ends), None)
        kind = "verified " if any({f["src"], f["dst"]} == ends for f in flows) else ""
        raise StarVeriError(f"no {kind}reply came{': ' + reason if reason else '.'}")


class AttackCommand(TyperCommand):
    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Lists the attacks, which take too long to import for any other command's help."""
        from starveri.emulation.attacks.catalogue import ATTACKS

        with formatter.section("KIND"):
            summaries = [(attack.__doc__ or "").partition("\n")[0] for attack in ATTACKS.values()]
            formatter.write_dl(list(zip(ATTACKS, summaries, strict=True)))


def attack(
    kind: Annotated[str, typer.Argument(metavar="KIND")],
    name: live_options.NameOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Attack every flow, until `attack stop`."""
    if kind in ("stop", "none", "off"):
        ask(name, "stop_attack")
        options.print_json({"attack": None}) if as_json else print("no attack is on")
        return
    spared = {(src, dst): why for src, dst, why in ask(name, "attack", kind=kind)}
    flows = [(flow["src"], flow["dst"]) for flow in ask(name, "status")["flows"]]
    for src, dst in flows:
        if (src, dst) in spared:
            say(f"{kind} cannot apply to {src} -> {dst} now: {spared[src, dst]}")
    attacked = [flow for flow in flows if flow not in spared]
    if not attacked:
        ask(name, "stop_attack")
        raise StarVeriError(f"{kind} applies to no flow now, so no attack is on.")
    if as_json:
        options.print_json({"attack": kind, "flows": [{"src": s, "dst": d} for s, d in attacked]})
    else:
        print(f"{kind} is on for {len(attacked)} of {len(flows)} flows. End it with `attack stop`.")


def routes(
    node: live_options.NodeArgument,
    name: live_options.NameOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Show a node's routes, and which of them its routing daemon has learnt."""
    found = ask(name, "routes", node=node)
    if as_json:
        options.print_json({"routes": found})
        return
    for route in found:
        origin = "learnt" if route["learnt"] else "set"
        print(f"{origin:7}{route['prefix']:40} to {route['to'] or 'no node'} via {route['via']}")
    if not found:
        say(f"{node} has no route now")


def fail(
    satellite: SatelliteArgument,
    neighbour: NeighbourArgument = None,
    name: live_options.NameOption = None,
) -> None:
    """Take a satellite or a link out of service."""
    ask(name, "fail", satellite=satellite, neighbour=neighbour)
    print(f"{_part(satellite, neighbour)} has failed")


def recover(
    satellite: SatelliteArgument,
    neighbour: NeighbourArgument = None,
    name: live_options.NameOption = None,
) -> None:
    """Put a satellite or a link back into service."""
    ask(name, "recover", satellite=satellite, neighbour=neighbour)
    print(f"{_part(satellite, neighbour)} is in service")


def link(
    a: str,
    b: str,
    bandwidth_mbps: Annotated[float | None, typer.Option(help="0 is no limit.")] = None,
    loss_percent: Annotated[float | None, typer.Option(help="Of packets, each way.")] = None,
    name: live_options.NameOption = None,
    jitter_ms: Annotated[
        float | None, typer.Option(help="The mean of a random wait at each crossing.")
    ] = None,
    buffer_ms: Annotated[
        float | None, typer.Option(help="What may queue, at its bandwidth.")
    ] = None,
    loss_burst_packets: Annotated[
        float | None, typer.Option(help="The mean length of a run of losses. 0 is no bursts.")
    ] = None,
) -> None:
    """Set the bandwidth, loss, jitter or buffer of the link between two nodes."""
    given = {
        "bandwidth_mbps": bandwidth_mbps,
        "loss_percent": loss_percent,
        "jitter_ms": jitter_ms,
        "buffer_ms": buffer_ms,
        "loss_burst_packets": loss_burst_packets,
    }
    if all(value is None for value in given.values()):
        raise InputError(
            "nothing to set. Give `--bandwidth-mbps`, `--loss-percent`, `--jitter-ms`,"
            " `--buffer-ms` or `--loss-burst-packets`."
        )
    now = ask(name, "set_link", a=a, b=b, **given)
    jitter = f", {now['jitter_ms']:g} ms of jitter" if now["jitter_ms"] else ""
    bandwidth = f"{now['bandwidth_mbps']:g} Mbit/s" if now["bandwidth_mbps"] else "no limit"
    bursts = f" in bursts of {now['loss_burst_packets']:g}" if now["loss_burst_packets"] else ""
    buffer = "" if buffer_ms is None else f", a buffer of {buffer_ms:g} ms"
    print(f"{_part(a, b)}: {bandwidth}, {now['loss_percent']:g} % loss{bursts}{jitter}{buffer}")


def _part(satellite: str, neighbour: str | None) -> str:
    return f"satellite {satellite}" if neighbour is None else f"link {satellite}-{neighbour}"
