"""TOML, with the line and the likely fix for each mistake."""

import re
import tomllib
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_KEY_PARTS
from starveri.scenario.formats.names import printable

# Comments and strings are passed over whole, closed or not, so that no text is read twice.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
_TOKEN = re.compile(
    r'''#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|"""
    rf"(?P<long_key>(?:{_PART}[ \t]*+\.[ \t]*+){{{MAX_KEY_PARTS}}})|{_PART}"
)


def has_long_key(text: str) -> re.Match[str] | None:
    return next((token for token in _TOKEN.finditer(text) if token["long_key"]), None)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    if key := has_long_key(text):
        number = text.count("\n", 0, key.start()) + 1
        raise InputError(
            f"{path}: line {number}: this key has more than {MAX_KEY_PARTS} parts between its "
            "dots. Shorten it."
        )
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
