"""Compares names as people type them, and shows users' text safely in messages."""

import difflib
import unicodedata
from collections.abc import Iterable

# Letters whose stroke or ligature Unicode does not count as an accent.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "\u0131": "i", "æ": "ae", "œ": "oe"}
)
_LONGEST_QUOTE = 80


def without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def fold(text: str) -> str:
    """A key that ignores case, accents, spaces and punctuation: "São-Paulo" is "saopaulo"."""
    plain = text.lower() if text.isascii() else without_accents(text).casefold()
    return "".join(filter(str.isalnum, plain.translate(_PLAIN_LETTERS)))


def tidy(text: str) -> str:
    """One Unicode spelling, single spaces, and none of the invisible marks that pasting leaves."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(dict.fromkeys((0x200B, 0xFEFF, 0xAD)))
    return " ".join(text.split())


def printable(text: str) -> str:
    """Escape what would steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: str) -> str:
    ending = "..." if len(text) > _LONGEST_QUOTE else ""
    return f'"{printable(text[:_LONGEST_QUOTE])}{ending}"'


def closest(text: str, choices: Iterable[str], cutoff: float = 0.7) -> str | None:
    """The choice that `text` was most likely meant to be, if any is near."""
    by_key = {fold(choice): choice for choice in choices}
    matches = difflib.get_close_matches(fold(text)[:_LONGEST_QUOTE], by_key, n=1, cutoff=cutoff)
    return by_key[matches[0]] if matches else None
