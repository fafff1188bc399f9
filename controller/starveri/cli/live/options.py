"""Arguments that the commands for live networks share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from starveri.cli.ownership import as_output
from starveri.emulation.host.backends import DatapathName, LinksName, RuntimeName

NodeArgument = Annotated[str, typer.Argument(help="A satellite's id, or a place.")]
RuntimeOption = Annotated[
    RuntimeName | None, typer.Option(help="Default: Docker if it answers, up to 200 nodes.")
]
LinksOption = Annotated[
    LinksName | None, typer.Option(help="Default: the first that the kernel has.")
]
DatapathOption = Annotated[
    DatapathName | None, typer.Option(help="Default: compiled, if it can be built.")
]
RoutingOption = Annotated[
    Literal["planned", "ospf"] | None,
    typer.Option(help="Who routes between checkpoints. Default: as the scenario says."),
]
SchemeOption = Annotated[
    str, typer.Option(help="starveri, epic, opt, icing, alibi, unverified, or your own .py file.")
]
NewNameOption = Annotated[str | None, typer.Option("--name", help="What to call the network.")]
NameOption = Annotated[str | None, typer.Option("--name", help="Which network, if several are up.")]
CountOption = Annotated[int, typer.Option("--count", "-c", help="Echo requests to send.")]
IntervalOption = Annotated[float, typer.Option("--interval", "-i", help="Seconds between them.")]
ResultsOption = Annotated[
    Path | None,
    typer.Option(
        "--output", callback=as_output, help="Write each step and ping to this file as JSON lines."
    ),
]
