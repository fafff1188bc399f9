"""Runs a command in the test's own process, which saves its second of imports."""

from typer.main import get_command

from starveri.cli.main import app


def run_here(*arguments):
    """A failure raises the error whose text the user would see."""
    get_command(app).main([*map(str, arguments)], standalone_mode=False)
