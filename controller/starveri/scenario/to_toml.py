"""Writes another emulator's configuration as a scenario file."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.loading import checked_scenario, read_any

_NEXT_STEPS = """
# It has no flows and no risk areas. Add them like this:
#
# [[flows]]
# src = "Lisbon"
# dst = "Mumbai"
#
# [[risk_areas]]
# country = "Egypt"
"""


def imported_toml(path: Path) -> tuple[str, tuple[str, ...]]:
    """The TOML that means the same as the configuration, and the notes on what it leaves out."""
    read = read_any(path)
    if not read.emulator:
        raise InputError(
            f"{path}: this is not JSON, and not Celestial's TOML. Name StarryNet's config.json or "
            "Celestial's configuration."
        )
    document = read.document
    scenario = checked_scenario(document, path, read.notes, read.origins)
    lines = [f"# Imported from a {read.emulator} configuration."]
    lines += (f"# {note}" for note in scenario.notes)
    lines += _toml_lines(document | {"name": scenario.name}, "")
    return "\n".join(lines) + "\n" + _NEXT_STEPS, scenario.notes


def _toml_lines(table: dict[str, Any], prefix: str) -> Iterator[str]:
    """Checked numbers, booleans and printable text are spelt the same in JSON and TOML."""
    for key, value in table.items():
        if not isinstance(value, dict | list):
            yield f"{key} = {json.dumps(value, ensure_ascii=False)}"
    for key, value in table.items():
        if isinstance(value, list):
            for entry in value:
                yield from ("", f"[[{prefix}{key}]]", *_toml_lines(entry, f"{prefix}{key}."))
        elif isinstance(value, dict):
            if not all(isinstance(member, dict) for member in value.values()):
                yield from ("", f"[{prefix}{key}]")
            yield from _toml_lines(value, f"{prefix}{key}.")
