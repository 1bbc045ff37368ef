"""Matplotlib's settings, and text measured as it will be printed. Lengths are in points."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import matplotlib as mpl
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

INK, FAINT, RULE = "#1C2128", "#68717C", "#C9CED5"
POINTS_PER_MM = 72 / 25.4
LINE_SPACING = 1.3

# Matplotlib brings the first, which has the Greek letters. The rest are for users' own words.
_FONTS = ("DejaVu Sans", "Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")
_IN_USE = threading.RLock()  # Matplotlib's settings belong to the whole process


@cache
def font_families() -> list[str]:
    return [name for name in _FONTS if name in fontManager.get_font_names()]


@contextmanager
def printing(font_pt: float) -> Iterator[None]:
    """With MagLoc's own settings, whatever the user's matplotlibrc says."""
    settings: dict[Any, Any] = {
        "font.size": font_pt,
        "font.family": [*font_families(), "sans-serif"],
        "text.parse_math": False,  # a $ in a file's name is a $
        "text.hinting": "no_hinting",  # so that text is as wide in pixels as in points
        "svg.fonttype": "none",
        "svg.hashsalt": "magloc",
        "pdf.fonttype": 42,
        "axes.linewidth": 0.6,
        "axes.labelpad": 2.5,
        "axes.titlesize": "medium",
        "axes.titlepad": 3,
        "hatch.linewidth": 0.4,
        "hatch.color": "#C8C8C8",
    }
    for axis in "xy":
        settings |= {
            f"{axis}tick.major.{k}": v for k, v in (("width", 0.6), ("size", 2.5), ("pad", 2))
        }
    with _IN_USE, mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        mpl.rcdefaults()
        mpl.rcParams.update(settings)
        yield


def colour_of(name: str) -> str:
    return {"ink": INK, "faint": FAINT}.get(name, name)


@lru_cache(maxsize=20_000)
def _letter_width(letter: str, bold: bool) -> float:
    font = FontProperties(family=font_families(), weight="bold" if bold else "normal", size=100)

    def measured(text: str) -> float:
        return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]

    return (measured(f"|{letter}|") - measured("||")) / 100


def text_width(text: str, font_pt: float, bold: bool = False) -> float:
    return font_pt * sum(_letter_width(letter, bold) for letter in text)


def wrapped(text: str, width: float, font_pt: float, bold: bool = False) -> list[str]:
    """Lines that fit. A word that is too long by itself is cut."""
    lines = []
    for paragraph in text.expandtabs(4).splitlines():
        line, used = "", 0.0
        for letter in filter(lambda letter: letter >= " ", paragraph):
            used += (own := text_width(letter, font_pt, bold))
            if used > width and line and letter != " ":
                head, _, tail = line.rpartition(" ")
                lines.append(head or line)
                line = tail if head else ""
                used = text_width(line, font_pt, bold) + own
            line += letter
        lines.append(line)
    return lines
