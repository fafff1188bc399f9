"""Words pydantic's findings as one message: the key, the cause and the fix."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import ValidationError

from starveri.scenario.formats.names import closest, fold, printable, quoted
from starveri.scenario.schema import ScenarioFile
from starveri.scenario.schema_base import Table

Location = Sequence[int | str]

_FIXES = {
    "greater_than": "{value} is too small. Use more than {gt:,.10g}.",
    "greater_than_equal": "{value} is too small. Use {ge:,.10g} or more.",
    "less_than": "{value} is too large. Use less than {lt:,.10g}.",
    "less_than_equal": "{value} is too large. The limit is {le:,.10g}.",
    "finite_number": "{value} is not a finite number. Use one.",
    "int_type": "{value} is not a whole number. Write one without quotes or a decimal point.",
    "float_type": "{value} is not a number. Write one without quotes or a unit, such as 12.5.",
    "bool_type": "{value} is not true or false. Write one of them, without quotes.",
    "string_type": "{value} is not text. Write a name in quotes.",
    "string_too_short": "this is empty. Name a file.",
    "string_pattern_mismatch": '{value} is no image name. Use one such as "my-node:1.0".',
    "literal_error": "{value} is not allowed. Use {expected}.",
    "model_type": "{value} is not a table. Write {{ key = value }}, or keys under one [heading].",
    "list_type": "{value} is not a list. Write [ ... ], or head each entry with [[{key}]].",
    "too_short": "there are too few entries ({actual_length}). Give {min_length}.",
    "too_long": "there are too many entries ({actual_length:,}). The limit is {max_length:,}.",
    "missing": "this key is missing. Add it.",
}


def first_error(error: ValidationError) -> tuple[str, str]:
    """The key and what is wrong with it. A misspelt key comes before the missing one it causes."""
    finding = min(
        error.errors(),
        key=lambda found: (found["loc"] != ("format",), found["type"] != "extra_forbidden"),
    )
    key = _key(finding["loc"])
    if finding["type"] == "extra_forbidden":
        return key, _unknown_key(finding["loc"])
    if finding["type"] == "value_error":
        return key, str(finding["ctx"]["error"])
    if key == "shells" and finding["type"] in ("missing", "too_short"):
        return key, (
            "a scenario needs a shell. Add [[shells]] with planes, satellites_per_plane, "
            "altitude_km and inclination_deg."
        )
    if key == "format":
        return key, "this release reads only format 1. Upgrade StarVeri."
    context = dict(finding.get("ctx", {}))
    if "expected" in context:
        context["expected"] = context["expected"].replace("'", '"')
    if template := _FIXES.get(finding["type"]):
        return key, template.format(value=_show(finding["input"]), key=key, **context)
    return key, f"{finding['msg']}. Correct the value."


def _key(location: Location) -> str:
    parts = (part for part in location if part not in ("<text>", "<table>", "<file>"))
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in parts)
    return printable(path.removeprefix("."))


def _show(value: object) -> str:
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "a table"
    return str(value).lower()[:40]


def _unknown_key(location: Location) -> str:
    name = str(location[-1])
    allowed = list(_table_at(location[:-1]).model_fields)
    with_unit = [key for key in allowed if len(name) > 2 and fold(key).startswith(fold(name))]
    near = {"lng": "lon", "longitude": "lon", "latitude": "lat"}.get(name.lower())
    if near not in allowed:
        near = with_unit[0] if with_unit else closest(name, allowed)
    homes = [
        section
        for section, field in ScenarioFile.model_fields.items()
        if section != location[0]
        and any(name in table.model_fields for table in _tables_in(field.annotation))
    ]
    if name in ScenarioFile.model_fields and name != "name":
        return "unknown key here. Move it to the top of the file, above every [heading]."
    if len(homes) == 1:
        return f"unknown key here. It belongs under {homes[0]}."
    if near:
        return f"unknown key. Did you mean {quoted(near)}?"
    return f"unknown key. The keys here are {', '.join(allowed)}."


def _table_at(location: Location) -> type[Table]:
    tables: list[type[Table]] = [ScenarioFile]
    for part in location:
        if part == "<file>":
            tables = tables[-1:]  # every union lists its file form last
        elif isinstance(part, str) and part in tables[0].model_fields:
            tables = list(_tables_in(tables[0].model_fields[part].annotation))
    return tables[0]


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)
