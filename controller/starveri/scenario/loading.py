"""Finds a scenario's file, and takes it through parsing, checking and building."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from starveri.errors import InputError
from starveri.scenario.builder import build_scenario
from starveri.scenario.formats.limits import MAX_SCENARIO_BYTES
from starveri.scenario.formats.names import closest, printable, quoted
from starveri.scenario.formats.text import is_json, parse_json, read_text
from starveri.scenario.importers.starrynet import translate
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
    """Read a TOML file, a StarryNet configuration or a shipped topology, given by its name.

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
    notes: list[str] = []
    text = read_text(path, notes=notes, max_bytes=MAX_SCENARIO_BYTES)
    origins: dict[str, str] = {}
    if is_json(text, path):
        translation = translate(parse_json(text, path), path)
        document, origins = translation.document, translation.origins
        notes += translation.notes
    else:
        document = _parse_toml(text, path)
    for key, value in rules.items():
        if value is not None and isinstance(document.setdefault("verification", {}), dict):
            document["verification"][key] = value
            origins[f"verification.{key}"] = f"--{key}"
    return document, notes, origins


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


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, position = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        found = re.match(r"line (\d+)", position)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        raise InputError(
            f"{path}: line {number}: this is not valid TOML ({printable(cause)}): "
            f"{printable(line[:80])}. {_toml_fix(line, cause)}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: the TOML is nested too deeply or has an endless number. Simplify it."
        ) from None


def _toml_fix(line: str, cause: str) -> str:
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "Replace the curly quotes with straight ones."
    if "\xa0" in line:
        return "Replace the non-breaking spaces with plain ones."
    if "\\" in line:
        return "Write paths with / in place of \\."
    if re.search(r"= *-?\d+,\d", line):
        return "Write numbers with a decimal point and no commas."
    if "twice" in cause or "overwrite" in cause:
        return "Give each key and each [heading] once; entries of a list have a [[heading]]."
    return "Write key = value, with text in quotes, and close every quote and bracket."
