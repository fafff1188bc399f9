"""Reads `KEY=V1,V2,...`, and puts a value at its key in a scenario file's parsed tables."""

import copy
import re
import tomllib
from dataclasses import dataclass
from typing import Any, NamedTuple

from starveri.errors import InputError
from starveri.scenario.formats.names import quoted
from starveri.scenario.formats.toml import has_long_key

_NAME = r"[A-Za-z_]\w*(\[\d{1,9}\])*"
_KEY = re.compile(rf"{_NAME}(\.{_NAME})*", re.ASCII)


class Value(NamedTuple):
    parsed: Any
    text: str  # as it was typed, without a string's quotes

    @property
    def is_number(self) -> bool:
        return type(self.parsed) in (int, float)


@dataclass(frozen=True)
class Variation:
    path: tuple[str | int, ...]
    values: tuple[Value, ...]

    @property
    def key(self) -> str:
        return _key(self.path)

    def overlaps(self, path: tuple[str | int, ...]) -> bool:
        return all(own == other for own, other in zip(self.path, path, strict=False))

    def put(self, value: Value, document: dict[str, Any]) -> None:
        """Tables that the file leaves out are added. Entries of a list are not."""
        holder: Any = document
        for depth, name in enumerate(self.path):
            if problem := _cannot_hold(holder, name, _key(self.path[:depth])):
                raise InputError(f"--vary {self.key}: {problem}")
            if depth == len(self.path) - 1:
                holder[name] = copy.deepcopy(value.parsed)
            elif isinstance(name, int):
                holder = holder[name]
            else:
                holder = holder.setdefault(
                    name, [] if isinstance(self.path[depth + 1], int) else {}
                )


def parse_variation(text: str) -> Variation:
    key, has_values, listed = (part.strip() for part in text.partition("="))
    if not has_values or not _KEY.fullmatch(key):
        raise InputError(
            f"--vary {quoted(text)}: this is not KEY=V1,V2. Write it as"
            " verification.margin_ms=5,10 or 'shells[0].altitude_km=550,1100'."
        )
    path = tuple(int(name) if name.isdecimal() else name for name in re.findall(r"\w+", key))
    values: list[Value] = []
    pieces = listed.split(",")
    while pieces:
        value = _take_value(pieces, key)
        if any(value.parsed == other.parsed for other in values):
            raise InputError(f"--vary {key}: {quoted(value.text)} is given twice. Remove one.")
        values.append(value)
    return Variation(path, tuple(values))


def _take_value(pieces: list[str], key: str) -> Value:
    """As TOML reads it, and else as plain text. Commas within quotes or brackets belong to it."""
    text = pieces.pop(0).lstrip()
    if not text:
        raise InputError(f"--vary {key}: a value is empty. Put one comma between each two values.")
    while (parsed := _toml_value(text)) is None and text[0] in "\"'[{":
        if not pieces:
            raise InputError(
                f"--vary {key}: {quoted(text)} is not valid TOML."
                " Close every quote and bracket, and put text within brackets in quotes."
            )
        text += f",{pieces.pop(0)}"
    text = text.rstrip()
    if parsed is None:
        return Value(text, text)
    return Value(parsed, parsed if isinstance(parsed, str) else text)


def _toml_value(text: str) -> Any:
    if has_long_key(text):
        return None
    try:
        # In a list, so that a comment or a second line is no part of a value.
        value, _ = tomllib.loads(f"values = [{text}, 0]")["values"]
    except (ValueError, RecursionError):
        return None
    return value


def _cannot_hold(holder: object, name: str | int, key: str) -> str | None:
    if isinstance(name, str):
        if isinstance(holder, list):
            return f"{key} is a list. Name an entry, as in {key}[0].{name}."
        return None if isinstance(holder, dict) else f"{key} is no table here. Vary {key} itself."
    if not isinstance(holder, list):
        return f"{key} is no list here. Leave out [{name}]."
    if not holder:
        return f"the scenario has no {key}. Add an entry to its file."
    if name >= len(holder):
        return f"there is no {key}[{name}]. They count from 0, and the last is {len(holder) - 1}."
    return None


def _key(path: tuple[str | int, ...]) -> str:
    return "".join(f"[{name}]" if isinstance(name, int) else f".{name}" for name in path)[1:]
