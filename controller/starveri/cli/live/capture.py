"""`capture`, `inspect` and `dissector`: packets in files."""

import json
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from starveri.cli import options
from starveri.cli.live import options as live_options
from starveri.cli.live.network import ask
from starveri.cli.options import say
from starveri.cli.ownership import as_output
from starveri.errors import InputError

_MAX_DURATION_S = 365 * 86_400
_KINDS = {
    "plain": "no option",
    "malformed": "MALFORMED, so an agent would drop it",
    "cut-short": "the capture cut it short",
}


def capture(
    node: live_options.NodeArgument,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", callback=as_output, help="The pcap to write; - is standard output."
        ),
    ],
    neighbour: Annotated[
        str | None, typer.Argument(help="With a neighbour, only the link between the two.")
    ] = None,
    count: Annotated[
        int | None,
        typer.Option("--count", "-c", min=1, max=2**31 - 1, help="Stop after so many packets."),
    ] = None,
    duration: Annotated[float | None, typer.Option(help="Stop after so many seconds.")] = None,
    name: live_options.NameOption = None,
) -> None:
    """Write a node's or a link's packets to a pcap, until Ctrl-C."""
    from starveri.capture.recording import Recording, tcpdump_command

    if duration is not None and not 0 < duration < _MAX_DURATION_S:
        raise InputError(f"the duration is {duration:g} s. Give one above 0 and under a year.")
    is_piped = str(output) == "-"
    if is_piped and sys.stdout.isatty():
        raise InputError("a pcap is not for a terminal. Name a file, or pipe it to a program.")
    far_end = None if neighbour is None else _far_end(name, node, neighbour)
    command_line = ask(name, "command_line", node=node, command=tcpdump_command(far_end, count))
    with Recording(command_line) as recording:
        for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
            signal.signal(ending, lambda *_: recording.stop())
        signal.setitimer(signal.ITIMER_REAL, duration or 0)
        try:
            with nullcontext(sys.stdout.buffer) if is_piped else output.open("wb") as file:
                say("capturing; Ctrl-C ends it")
                recording.copy_to(file)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}. Choose another `--output`.") from None
    say(f"{recording.packets} packets written to {'standard output' if is_piped else output}")
    if recording.dropped:
        say(f"warning: {recording.dropped} more came too fast to be captured")


def _far_end(name: str | None, node: str, neighbour: str) -> int:
    linked = ask(name, "node", node=node)["neighbours"]
    far_end: int = ask(name, "node", node=neighbour)["node"]
    if far_end not in linked:
        others = ", ".join(map(str, linked)) or "nothing"
        raise InputError(f"{node} has no link to {neighbour} now, only to {others}.")
    return far_end


def inspect(
    file: Annotated[Path, typer.Argument(help="A pcap or pcapng; - is standard input.")],
    as_json: options.JsonOption = False,
) -> None:
    """Explain each packet of a capture: its label, its stamps and how long each leg took."""
    from starveri.capture.explaining import explain_file

    if as_json:
        _print_json_list(explain_file(file))
        return
    first_s, facts = None, None
    for facts in explain_file(file):
        first_s = facts["time_s"] if first_s is None else first_s
        since = "-" if facts["time_s"] is None else f"{facts['time_s'] - first_s:.6f}"
        print(f"{facts['number']}  {since}  " + "\n    ".join(_lines(facts)), flush=True)
    if facts is None:
        say(f"{file} holds no packet")


def _print_json_list(packets: Iterator[Mapping[str, Any]]) -> None:
    """As they come, for a capture can outgrow memory. Damage still leaves one whole value."""
    first = next(packets, None)
    print('{"packets": [' + (json.dumps(first) if first else ""), end="")
    try:
        for facts in packets:
            print(",\n" + json.dumps(facts), end="")
    finally:
        print("]}")


def _lines(facts: Mapping[str, Any]) -> Iterator[str]:
    kind = facts["kind"]
    if kind == "other":
        yield "not IPv6"
    elif kind == "probe":
        probe = facts["probe"]
        way = "out" if probe["crossed"] < len(probe["path"]) else "back"
        path = " ".join(map(str, probe["path"]))
        yield f"probe {probe['from']} -> {probe['to']}, on its way {way} along {path}"
    else:
        label = facts["label"]
        to = facts["dst"]
        if label:
            leg = "uplink" if label["leg"] == -1 else f"leg {label['leg']}"
            to = f"node {label['stop']} (session {label['session']}, {leg})"
        note = f"; {_KINDS[kind]}" if kind in _KINDS else ""
        yield f"{facts['src']} -> {to}: {facts['carries']}, {facts['bytes']} bytes{note}"
    yield from map(_stamp_line, facts.get("stamps", ()))
    if "baseline" in facts:
        said = (f"{key.replace('_', ' ')} {value}" for key, value in facts["baseline"].items())
        yield f"{kind.upper()}: {', '.join(said)}"
    if kind == "epic":
        yield "EPIC along " + " ".join(str(hop["satellite"]) for hop in facts["epic"]["hops"])


def _stamp_line(stamp: Mapping[str, Any]) -> str:
    leg_us, limit_us = stamp["leg_us"], stamp["limit_us"]
    mac = f"MAC {stamp['mac']}" if stamp["mac"] else "MAC replaced"  # by the last satellite's
    parts = ["not stamped" if stamp["time_us"] is None else f"{mac} at {stamp['time_us']} us"]
    if leg_us is not None:
        parts.append(f"leg took {leg_us / 1000:.3f} ms")
    if limit_us is not None:
        parts.append(f"limit {limit_us / 1000:.3f} ms")
        if leg_us is not None and leg_us > limit_us:
            parts.append("TOO SLOW")
    who = stamp["role"] if stamp["node"] is None else f"{stamp['role']} {stamp['node']}"
    return f"{who:15} {', '.join(parts)}"


def dissector() -> None:
    """Print the path of the Wireshark dissector."""
    print(Path(__file__).resolve().parents[2] / "capture" / "starveri.lua")
