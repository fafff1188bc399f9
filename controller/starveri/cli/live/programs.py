"""`exec`, `shell` and `forward`: users' own programs on a network that is up."""

import os
from contextlib import suppress
from typing import Annotated

import typer

from starveri.cli.live import options as live_options
from starveri.cli.live.network import ask
from starveri.cli.options import say
from starveri.errors import InputError, StarVeriError


def exec_(
    node: live_options.NodeArgument,
    command: Annotated[list[str], typer.Argument(help="`@Name` stands for a node's address.")],
    name: live_options.NameOption = None,
) -> None:
    """Run a command on a node: `exec Lisbon -- traceroute mumbai`."""
    arguments = ask(name, "command_line", node=node, command=command)
    os.execvp(arguments[0], arguments)


def shell(node: live_options.NodeArgument, name: live_options.NameOption = None) -> None:
    """Open a terminal on a node."""
    from starveri.emulation.control.registry import name_for

    prompt = f"PS1={name_for(node).lower()}# "  # a shell would expand anything but such a name
    start = 'command -v bash > /dev/null && exec env "$0" bash --norc; exec env "$0" sh'
    exec_(node, ["sh", "-c", start, prompt], name)


def forward(
    via: Annotated[str, typer.Argument(help="The place from which connections leave.")],
    server: Annotated[str, typer.Argument(metavar="SERVER:PORT", help="Such as `Mumbai:80`.")],
    port: Annotated[int, typer.Option(help="On the host's loopback. Default: a free one.")] = 0,
    name: live_options.NameOption = None,
) -> None:
    """Lead a port of this host over the constellation to a server, until Ctrl-C."""
    from starveri.emulation.forward import Forward

    node, _, server_port = server.rpartition(":")
    if not node or not server_port.isdecimal() or len(server_port) > 5:
        raise InputError(f"the server is {server!r}. Give a node and a port, such as Mumbai:80.")
    command_line = ask(name, "forward_line", via=via, server=node, port=int(server_port))
    with suppress(KeyboardInterrupt), Forward(command_line, port) as forwarding:
        print(f"127.0.0.1:{forwarding.port} leads through {via} to {server}", flush=True)
        say("Ctrl-C ends it")
        forwarding.wait()
        raise StarVeriError(f"{via} has gone, and its port with it. Is the network still up?")
