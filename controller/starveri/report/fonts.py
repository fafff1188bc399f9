"""Finds installed fonts for the letters that matplotlib's own lacks."""

from collections.abc import Iterator
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def add_fallback_fonts(figure: Figure) -> bool:
    """Returns whether all the figure's fonts are still TrueType."""
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    known = usual.get_charmap().keys()
    lacks = {
        text: letters
        for text in figure.findobj(Text)
        if (letters := {ord(c) for c in text.get_text() if c.isprintable() and ord(c) not in known})
    }
    lacking = set[int]().union(*lacks.values())
    is_truetype, families = True, []
    fonts = _installed()
    while lacking and (font := next(fonts, None)):
        if letters := lacking & font.get_charmap().keys():
            font_manager.fontManager.addfont(path := str(font.fname))
            families.append(font.family_name)
            is_truetype &= path.lower().endswith(".ttf")
            lacking -= letters
    for text in lacks if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_fontweight("normal")  # only the regular face was added
    return is_truetype


def _installed() -> Iterator[FT2Font]:
    """Not from matplotlib's list, which stays as it was when a font is installed later."""
    paths = sorted(font_manager.findSystemFonts())
    for path in sorted(paths, key=lambda path: ("Regular" not in path, "Sans" not in path)):
        with suppress(OSError, RuntimeError):  # such as a font of bitmaps
            font = FT2Font(path)
            if font.scalable and "Last Resort" not in font.family_name:
                yield font
