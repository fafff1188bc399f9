"""XML as a stream of elements. It may declare no document type, so it has no entities."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_XML_DEPTH, MAX_XML_TAGS

_START = re.compile(r"\s*<[?!A-Za-z]")
_DECLARATION = re.compile(r"\A\s*<\?xml\b[^>]*>")
_CHUNK_CHARACTERS = 1 << 20


class Element(NamedTuple):
    name: str  # without its namespace's prefix
    parent: str
    attributes: dict[str, str]
    text: str
    line: int


def is_xml(text: str) -> bool:
    return bool(_START.match(text))


def elements(text: str, path: Path) -> Iterator[Element]:
    """Each element as it ends, so after those within it."""
    if text.count("<") + text.count("=") > MAX_XML_TAGS:
        raise InputError(
            f"{path}: the limit is {MAX_XML_TAGS:,} XML tags and attributes. Split the file."
        )
    # The text is decoded already, and blank lines before the declaration do no harm.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    parser = expat.ParserCreate()
    opened: list[tuple[str, dict[str, str], list[str], int]] = [("", {}, [], 0)]
    ended: list[Element] = []

    def refuse(why: str) -> NoReturn:
        raise InputError(f"{path}: line {parser.CurrentLineNumber}: {why}")

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(opened) > MAX_XML_DEPTH:
            refuse(f"the XML is nested more than {MAX_XML_DEPTH} deep. Export it again.")
        opened.append((name.rpartition(":")[2], attributes, [], parser.CurrentLineNumber))

    def end(_: str) -> None:
        name, attributes, parts, line = opened.pop()
        ended.append(Element(name, opened[-1][0], attributes, "".join(parts).strip(), line))

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda part: opened[-1][2].append(part)
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE is not read, as it can pull in other files or grow without end. Remove it; "
        "if this is a web page, download the data itself."
    )
    for at in range(0, len(text), _CHUNK_CHARACTERS):
        try:
            parser.Parse(text[at : at + _CHUNK_CHARACTERS], at + _CHUNK_CHARACTERS >= len(text))
        except expat.ExpatError as error:
            refuse(f"this is not valid XML ({expat.ErrorString(error.code)}). Export it again.")
        yield from ended
        ended.clear()
