"""Finds a scenario's file, and takes it through parsing, checking and building."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from starveri.errors import InputError
from starveri.scenario.builder import build_scenario
from starveri.scenario.formats.limits import MAX_SCENARIO_BYTES
from starveri.scenario.formats.names import closest, printable, quoted
from starveri.scenario.formats.text import is_json, parse_json, read_text
from starveri.scenario.formats.toml import parse_toml
from starveri.scenario.importers import celestial, starrynet
from starveri.scenario.importers.translation import Translation
from starveri.scenario.model import Scenario
from starveri.scenario.schema import ScenarioFile
from starveri.scenario.schema_errors import first_error
from starveri.shipped import shipped_folder


def as_scenario(source: Scenario | str | os.PathLike[str]) -> Scenario:
    return source if isinstance(source, Scenario) else load_scenario(source)


def load_scenario(
    source: str | os.PathLike[str],
    *,
    planner: str | None = None,
    threshold: str | None = None,
    theta: int | None = None,
) -> Scenario:
    """Read a TOML file, a configuration of StarryNet or Celestial, or a shipped topology.

    The keywords replace the file's values. Anything wrong raises `InputError`.
    """
    path = scenario_path(source)
    rules = {"planner": planner, "threshold": threshold, "theta": theta}
    document, notes, origins = read_document(path, rules)
    return checked_scenario(document, path, notes, origins)


def read_document(
    path: Path, rules: Mapping[str, object]
) -> tuple[dict[str, Any], list[str], dict[str, str]]:
    """What `checked_scenario` takes. `rules` that are not None replace keys of `verification`."""
    read = read_any(path)
    document, notes, origins = read.document, read.notes, read.origins
    for key, value in rules.items():
        if value is not None and isinstance(document.setdefault("verification", {}), dict):
            document["verification"][key] = value
            origins[f"verification.{key}"] = f"--{key}"
    return document, notes, origins


def read_any(path: Path) -> Translation:
    """The keys of a scenario file, or of another emulator's configuration put into ours."""
    notes: list[str] = []
    text = read_text(path, notes=notes, max_bytes=MAX_SCENARIO_BYTES)
    if is_json(text, path):
        read = starrynet.translate(parse_json(text, path), path)
    elif celestial.recognises(document := parse_toml(text, path)):
        read = celestial.translate(document, path)
    else:
        read = Translation("", document)
    read.notes[:0] = notes
    return read


def checked_scenario(
    document: dict[str, Any], path: Path, notes: list[str], origins: dict[str, str]
) -> Scenario:
    """Check and build parsed keys. `origins` has what the user called a key, where that differs."""
    try:
        return build_scenario(ScenarioFile.model_validate(document), path, notes)
    except ValidationError as error:
        key, problem = first_error(error)
    except InputError as error:
        key, _, problem = str(error).partition(": ")
    lines = f"{path}: {origins.get(key, key)}: {problem}".split("\n")
    raise InputError("\n".join(map(printable, lines)))


def shipped_topologies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder("topologies").glob("*.toml"))}


def scenario_path(source: str | os.PathLike[str]) -> Path:
    """A file of that name if there is one, else the shipped topology."""
    path, shipped = Path(source), shipped_topologies()
    if os.path.isfile(path) or len(path.parts) > 1:  # noqa: PTH113 (Path's raises on a long name)
        return path
    if path.name.lower() in shipped:
        return shipped[path.name.lower()]
    if os.path.lexists(path):
        return path
    near = closest(path.name, [*shipped, *(file.name for file in Path().glob("*.toml"))], 0.8)
    hint = f"Did you mean {quoted(near)}? " if near else ""
    raise InputError(
        f"{printable(os.fspath(source))}: no such file or shipped topology. {hint}"
        f"The shipped ones are {', '.join(shipped)}."
    )
