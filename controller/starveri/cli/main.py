"""Gathers the commands, and turns failures into a message and an exit status."""

import os
import sys

import typer

from starveri.cli import plan_command, scenario_commands, simulate_command, snapshot_command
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


def main() -> None:
    try:
        app()
    except StarVeriError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
