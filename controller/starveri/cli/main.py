"""Gathers the commands, and turns failures into a message and an exit status."""

import io
import os
import sys

import typer

from starveri.cli import (
    capture_commands,
    network_commands,
    plan_command,
    replay_command,
    reproduce_command,
    run_command,
    scenario_commands,
    simulate_command,
    snapshot_command,
    up_command,
)
from starveri.errors import InputError, StarVeriError

app = typer.Typer(
    help="Steer traffic around risk areas in a satellite network, and verify each packet.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(scenario_commands.check)
app.command("import")(scenario_commands.import_)
app.command()(scenario_commands.schema)
app.command()(snapshot_command.snapshot)
app.command()(plan_command.plan)
app.command()(simulate_command.simulate)
app.command()(reproduce_command.reproduce)
app.command()(replay_command.replay)
app.command()(run_command.run)
app.command()(run_command.demo)
app.command()(up_command.up)
app.command()(network_commands.status)
app.command()(network_commands.ping)
app.command()(network_commands.attack)
app.command("exec")(network_commands.exec_)
app.command()(network_commands.fail)
app.command()(network_commands.recover)
app.command()(network_commands.link)
app.command()(capture_commands.capture)
app.command()(capture_commands.inspect)
app.command()(capture_commands.dissector)
app.command()(up_command.down)
app.command()(up_command.doctor)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # place names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except StarVeriError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
