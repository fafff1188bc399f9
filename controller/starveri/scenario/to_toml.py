"""Writes a StarryNet configuration as a scenario file."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_SCENARIO_BYTES
from starveri.scenario.formats.text import is_json, parse_json, read_text
from starveri.scenario.importers.starrynet import translate
from starveri.scenario.loading import checked_scenario

_NEXT_STEPS = """
# StarryNet's file has no places and no risk areas. Add them like this:
#
# [[flows]]
# src = "Lisbon"
# dst = "Mumbai"
#
# [[risk_areas]]
# country = "Egypt"
"""


def import_starrynet(path: Path) -> tuple[str, tuple[str, ...]]:
    """The TOML that means the same as the configuration, and the notes on what it leaves out."""
    notes: list[str] = []
    text = read_text(path, notes=notes, max_bytes=MAX_SCENARIO_BYTES)
    if not is_json(text, path):
        raise InputError(f"{path}: this is not JSON. Name StarryNet's config.json.")
    translation = translate(parse_json(text, path), path)
    document = translation.document
    scenario = checked_scenario(document, path, notes + translation.notes, translation.origins)
    lines = ["# Imported from a StarryNet configuration."]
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
