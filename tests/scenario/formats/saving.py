"""The ways in which editors and Windows save the same text."""

import codecs

import pytest

SAVERS = {
    "utf-8": str.encode,
    "byte-order-mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old-mac-line-ends": lambda text: text.replace("\n", "\r").encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "no-final-newline": lambda text: text.rstrip().encode(),
}
however_saved = pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
