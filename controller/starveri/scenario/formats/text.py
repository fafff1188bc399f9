"""The one place where users' files become text."""

import codecs
import json
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_FILE_BYTES
from starveri.scenario.formats.names import closest, printable, quoted

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTAINERS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
}
# Other code pages, read as Windows-1252, give runs of accents, or signs inside words.
_SIGN = (
    "[\x80-\x9f\xa1-\xa9\xab\xac\xae\xaf\xb1\xb3\xb6\xb8\xb9\xbb-\xbf\u201a\u0192„†‡\u02c6‰\u2039]"
)
_NOT_WESTERN = re.compile(f"[\x80-\x9f]|[^\x00-\x7f\xa0]{{4}}|[A-Za-z]{_SIGN}+[a-z]")
_JSON_START = re.compile(r"\s*(\[\s*)?\{")
_LOGIN = re.compile("password|username", re.IGNORECASE)  # such a line is never shown


@contextmanager
def located(where: object) -> Iterator[None]:
    """Puts a file, a line or a key before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_text(
    path: Path,
    *,
    notes: list[str] | None = None,
    max_bytes: int = MAX_FILE_BYTES,
) -> str:
    return as_text(read_bytes(path, max_bytes), path, notes)


def as_text(
    data: bytes, path: Path, notes: list[str] | None = None, only_ascii_matters: bool = False
) -> str:
    """A file's text, with "\\n" line ends and no byte-order mark.

    Text that is not Unicode is read as Windows-1252, which is a guess: `notes` is told of it.
    Where only ASCII matters, any code page will do.
    """
    for magic, what in _CONTAINERS.items():
        if data.startswith(magic):
            raise InputError(f"{path}: this file is {what}.")
    if only_ascii_matters and _declared_encoding(data) is None and not _is_utf_8(data):
        # In East Asian code pages, a character's second byte can be a backslash.
        text = re.sub(rb'[\x80-\xff]+(\\(?!["\\]))?', b"?", data).decode()
    else:
        text = _decode(data, path, [] if notes is None else notes)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")  # DOS tools end a file with Ctrl-Z
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text in UTF-8.")
    if "\r" in text:
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Check that it was saved in full.")
    return text


def is_json(text: str, path: Path) -> bool:
    return path.suffix.lower() in (".json", ".geojson") or bool(_JSON_START.match(text))


def parse_json(text: str, path: Path) -> Any:
    """JSON in which no object has a key twice, since one of the two would be lost unseen."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found and found[key] != value:
                raise InputError(f"{path}: the key {quoted(key)} has two values. Remove one.")
            found[key] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: line {error.lineno}, column {error.colno}: this is not valid JSON "
            f"({error.msg}). Look there for a missing or extra comma, quote or bracket."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: the JSON is nested too deeply or has an endless number. Export it again."
        ) from None


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            data = b"" if status.st_size > max_bytes else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{printable(str(path))}: no such file. {_name_hint(path)}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{printable(str(path))}: cannot be read ({cause}). Check its path and permissions."
        ) from None
    if max(status.st_size, len(data)) > max_bytes:
        raise InputError(
            f"{path}: the file is larger than the limit of {max_bytes >> 20} MiB. "
            "Split it, or leave out what the scenario does not need."
        )
    return data


def _name_hint(path: Path) -> str:
    try:
        near = closest(path.name, (sibling.name for sibling in path.parent.iterdir()), 0.85)
    except OSError:
        near = None
    return f"Did you mean {quoted(near)}?" if near else "Check the path."


def _decode(data: bytes, path: Path, notes: list[str]) -> str:
    declared = _declared_encoding(data)
    try:
        return data.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(declared or "utf-8", "replace")
        # Valid UTF-8 accents beside a bad byte: two files were joined, and no one page fits.
        if declared or not data.decode("utf-8", "ignore").isascii():
            line = before.count("\n") + 1
            raise InputError(
                f"{path}: line {line}: the text is not valid {(declared or 'utf-8').upper()} here. "
                "Save the file again as UTF-8."
            ) from None
    return _decode_windows_1252(data, path, notes)


def _is_utf_8(data: bytes) -> bool:
    return len(data.decode("utf-8", "ignore").encode()) == len(data)


def _declared_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and separators leave every second byte zero.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_windows_1252(data: bytes, path: Path, notes: list[str]) -> str:
    text = data.decode("cp1252", "replace").replace("\ufffd", "\x81")
    if "\x00" in text:
        return text  # refused by the caller as not being text
    if doubt := _NOT_WESTERN.search(text):
        raise InputError(
            f"{path}: {_show(text, doubt.start())} is neither UTF-8 nor Western European text, "
            "and the file does not say which code page it uses. Save it as UTF-8."
        )
    first = next(index for index, character in enumerate(text) if not character.isascii())
    notes.append(
        f"{path.name} is not UTF-8 and was read as Windows-1252. "
        f"If {_show(text, first)} looks wrong, save it as UTF-8."
    )
    return text


def _show(text: str, index: int) -> str:
    line = text.count("\n", 0, index) + 1
    line_start = text.rfind("\n", 0, index) + 1
    if _LOGIN.search(text, line_start, index + 15):
        return f"line {line}"
    start = max(line_start, index - 15)
    return f"line {line}: {quoted(text[start : index + 15].splitlines()[0])}"
