"""`check`, `import` and `schema`: the commands that only read a scenario."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from starveri.cli import options
from starveri.cli.ownership import as_output
from starveri.errors import InputError


def check(
    source: options.ScenarioArgument,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Validate a scenario, and say what was understood."""
    from starveri.scenario.summary import summary_json, summary_text

    scenario = options.open_scenario(source, planner, threshold, theta)
    if as_json:
        options.print_json(summary_json(scenario))
    else:
        encoding = sys.stdout.encoding  # a legacy console cannot show every city's name
        print(summary_text(scenario).encode(encoding, "backslashreplace").decode(encoding))


def import_(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="StarryNet's config.json, or Celestial's TOML.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", callback=as_output, help="Write this file, not standard output."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a configuration of StarryNet or Celestial as a scenario."""
    from starveri.scenario.to_toml import imported_toml

    toml, notes = imported_toml(config)
    if output is None:
        sys.stdout.buffer.write(toml.encode())
    else:
        _write(toml, output, config, force)
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def schema() -> None:
    """Print the JSON schema of scenario files."""
    from starveri.scenario.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def _write(toml: str, output: Path, config: Path, force: bool) -> None:
    try:
        if output.exists() and output.samefile(config):
            raise InputError(f"{output}: this is the file being imported. Name another.")
        with output.open("w" if force else "x", encoding="utf-8") as file:
            file.write(toml)
    except FileExistsError:
        raise InputError(f"{output}: the file exists. Name another, or add --force.") from None
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror}). Name another.") from None
