"""A report laid out on A4 pages. Lengths are in points, from the lower left corner.

Matplotlib draws the whole page. A library for documents would need each figure converted to keep it
as lines and text, and its own fonts for η and ¹⁵N, which is more code than this layout.
"""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from magloc_app.publishing.blocks import Block, Figures, Rows, Words
from magloc_app.publishing.drawing import blank_figure, draw, usual_height, write
from magloc_app.publishing.style import (
    FAINT,
    INK,
    LINE_SPACING,
    RULE,
    printing,
    text_width,
    wrapped,
)
from magloc_core.model import Array, Progress

_WIDTH, _HEIGHT, _MARGIN = 595.0, 842.0, 48.0
_TEXT_WIDTH = _WIDTH - 2 * _MARGIN
_TABLE_PT, _FIGURE_PT, _COLUMN_GAP = 8.0, 7.5, 12.0


class _Type(NamedTuple):
    size: float = 8.5
    bold: bool = False
    colour: str = INK
    above: float = 4.0


_TYPES = {
    "title": _Type(15, True, above=0),
    "heading": _Type(10, True, above=11),
    "verdict": _Type(11.5, True, above=6),
    "faint": _Type(colour=FAINT),
    "warning": _Type(colour="#8F5600"),
    "badge": _Type(above=8),
    "code": _Type(7),
}


def _column_widths(rows: Sequence[Sequence[str]]) -> Array:
    """Narrow columns keep their width. The wide ones share what is left, and wrap."""
    wanted = np.array(
        [
            max(text_width(text, _TABLE_PT, not row) for row, text in enumerate(column))
            + _COLUMN_GAP
            + 1
            for column in zip(*rows, strict=True)
        ]
    )
    most = _TEXT_WIDTH
    while np.minimum(wanted, most).sum() > _TEXT_WIDTH:
        most -= 2
    return np.minimum(wanted, most)


class _Pages:
    def __init__(self, file: PdfPages) -> None:
        self._file, self._count = file, 0
        self._begin()

    def _begin(self) -> None:
        self._page, self._top = blank_figure(_WIDTH, _HEIGHT), _HEIGHT - _MARGIN
        self._count += 1

    def finish(self) -> None:
        write(self._page, _WIDTH / 2, 0.7 * _MARGIN, str(self._count), 8, color=FAINT, ha="center")
        self._file.savefig(self._page)  # type: ignore[no-untyped-call]

    def make_room(self, height: float) -> bool:
        """Whether that took a new page."""
        if is_full := self._top - height < _MARGIN and self._top < _HEIGHT - _MARGIN:
            self.finish()
            self._begin()
        return is_full

    def words(self, words: Words) -> None:
        look = _TYPES.get(words.role, _Type())
        options: dict[str, Any] = {
            "color": look.colour,
            "weight": "bold" if look.bold else "normal",
        }
        if words.role == "badge":
            options["bbox"] = {"facecolor": "#F0E442", "linewidth": 0, "pad": 2.5}
        self._top -= look.above
        for line in wrapped(words.text, _TEXT_WIDTH, look.size, look.bold):
            self.make_room(look.size)
            write(self._page, _MARGIN, self._top, line, look.size, **options)
            self._top -= look.size * LINE_SPACING

    def rows(self, table: Rows) -> None:
        head = [table.headings] if table.headings else []
        widths = _column_widths([*head, *table.cells])
        self._top -= 4
        for row in head:
            self._row(row, widths, bold=True)
        for row in table.cells:
            self._row(row, widths, again=table.headings)

    def _row(
        self, cells: Sequence[str], widths: Array, bold: bool = False, again: Sequence[str] = ()
    ) -> None:
        """`again` is written first, if the row opens a page."""
        pairs = zip(cells, widths, strict=True)
        texts = [wrapped(text, width - _COLUMN_GAP, _TABLE_PT, bold) for text, width in pairs]
        line, weight = _TABLE_PT * LINE_SPACING, "bold" if bold else "normal"
        height = line * max(1, *map(len, texts)) + 2.5
        if self.make_room(height) and again:
            self._row(again, widths, bold=True)
        for left, lines in zip(_MARGIN + np.cumsum(widths) - widths, texts, strict=True):
            for index, text in enumerate(lines):
                write(self._page, left, self._top - index * line, text, _TABLE_PT, weight=weight)
        self._top -= height
        ends = np.array([_MARGIN, _MARGIN + widths.sum() - _COLUMN_GAP]) / _WIDTH
        rule = Line2D(
            ends, [(self._top + 1) / _HEIGHT] * 2, color=FAINT if bold else RULE, linewidth=0.4
        )
        self._page.add_artist(rule)

    def figures(self, row: Figures) -> None:
        height, width = _height_of(row), row.share * _TEXT_WIDTH
        self.make_room(height)
        for index, drawing in enumerate(row.drawings):
            room = Bbox.from_bounds(
                _MARGIN + index * width, self._top - height, width - 8, height - 4
            )
            draw(self._page, drawing, room, _FIGURE_PT)
        self._top -= height


def _height_of(row: Figures) -> float:
    return max(usual_height(each, row.share * _TEXT_WIDTH, _FIGURE_PT) for each in row.drawings) + 4


def _kept_together(block: Block | None) -> float:
    """A short table is not split."""
    rows = len(block.cells) + 1 if isinstance(block, Rows) and len(block.cells) < 10 else 3
    return rows * (_TABLE_PT * LINE_SPACING + 2.5) + 6


def pdf_of(blocks: Sequence[Block], progress: Progress) -> bytes:
    content = io.BytesIO()
    with printing(_FIGURE_PT), PdfPages(content, metadata={"Title": "MagLoc report"}) as file:
        pages = _Pages(file)
        for index, (block, after) in enumerate(zip(blocks, [*blocks[1:], None], strict=True)):
            progress(index / len(blocks))
            if isinstance(block, Figures):
                pages.figures(block)
            elif isinstance(block, Rows):
                pages.make_room(_kept_together(block) - 4)
                pages.rows(block)
            else:
                if block.role == "heading":  # it stays with what follows
                    pages.make_room(
                        26
                        + (
                            _height_of(after)
                            if isinstance(after, Figures)
                            else _kept_together(after)
                        )
                    )
                pages.words(block)
        pages.finish()
    return content.getvalue()
