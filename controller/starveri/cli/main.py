"""Gathers the commands, and turns failures into a message and an exit status."""

import io
import os
import sys
from typing import Annotated

import typer

from starveri.cli import ownership
from starveri.cli.live import capture, network, programs, run, up
from starveri.cli.offline import plan, replay, reproduce, scenario, simulate, snapshot, sweep
from starveri.errors import InputError, StarVeriError

app = typer.Typer(
    help="Steer traffic around risk areas in a satellite network, and verify each packet.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from starveri.cli.system import version

        print(version())
        raise typer.Exit


@app.callback()
def _before_any_command(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


app.command()(scenario.check)
app.command("import")(scenario.import_)
app.command()(scenario.schema)
app.command()(snapshot.snapshot)
app.command()(plan.plan)
app.command()(simulate.simulate)
app.command()(sweep.sweep)
app.command()(reproduce.reproduce)
app.command()(replay.replay)
app.command()(run.run)
app.command()(run.demo)
app.command()(up.up)
app.command()(network.status)
app.command()(network.ping)
app.command(cls=network.AttackCommand)(network.attack)
app.command("exec")(programs.exec_)
app.command()(programs.shell)
app.command()(programs.forward)
app.command()(network.routes)
app.command()(network.fail)
app.command()(network.recover)
app.command()(network.link)
app.command()(capture.capture)
app.command()(capture.inspect)
app.command()(capture.dissector)
app.command()(up.down)
app.command()(up.doctor)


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
    finally:
        ownership.hand_over()
