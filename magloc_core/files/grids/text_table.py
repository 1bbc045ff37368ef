"""Finds the table in a text: its delimiter, its header, and which lines are data."""

from itertools import islice

from magloc_core.files.grids.columns import (
    heading_of,
    with_errors_attached,
)
from magloc_core.files.grids.grid import Grid
from magloc_core.files.grids.options import (
    MAX_CELLS,
    MAX_ROWS,
    ReadOptions,
    check_cell_count,
    check_column_count,
    check_row_count,
)
from magloc_core.files.grids.sideways import sideways_grid
from magloc_core.files.grids.text_body import Body
from magloc_core.files.grids.text_header import find_header
from magloc_core.files.grids.text_lines import MOST_PREAMBLE_LINES, delimiter_of, trimmed
from magloc_core.model.basics import InputError

_HEAD_LETTERS = 4_000_000


def _check_cells(text: str, delimiter: str) -> None:
    """Piece by piece, before the memory for all of them is taken."""
    cells = 0
    for start in range(0, len(text) if len(text) > MAX_CELLS else 0, _HEAD_LETTERS):
        piece = text[start : start + _HEAD_LETTERS]
        cells += len(piece.split()) if delimiter == " " else piece.count(delimiter)
        check_cell_count(cells)


def _filled(cells: list[str]) -> int:
    return len(trimmed(cells))


def grid_of_text(text: str, options: ReadOptions, is_sheet: bool = False) -> Grid:
    check_row_count(text.count("\n") // 3)  # some files have every other line empty
    head = text[:_HEAD_LETTERS].split("\n", MOST_PREAMBLE_LINES)[:MOST_PREAMBLE_LINES]
    delimiter = "\t" if is_sheet else delimiter_of(head)
    _check_cells(text, delimiter)
    lines = text.split("\n")
    if (grid := sideways_grid(lines, delimiter, options)) is not None:
        return grid
    header, start, left_out = find_header(lines, delimiter)
    if len(lines) - start > MAX_ROWS:
        check_row_count(sum(line[:1].isdigit() for line in islice(lines, start, None)))
    body = Body(delimiter, header, is_sheet)
    body.read(islice(lines, start, None), start + 1)
    check_row_count(len(body.rows))
    if not body.rows:
        raise InputError("has a header but no rows of data")
    preamble = "\n".join(lines[:start])
    if header and "END HEADER" in preamble.upper() and len(trimmed(header)) < len(body.rows[0]):
        header = None  # qudi writes three headings over five columns
    # Without a header the first row sets the width. If it ends in a gap, the second one tells.
    first, *second = body.rows[:2]
    width = len(trimmed(header or max([first, *(r[: len(first)] for r in second)], key=_filled)))
    check_column_count(width)
    columns = body.columns(width)
    headings = with_errors_attached([heading_of(cell) for cell in (header or [""] * width)[:width]])
    filled = [i for i in range(width) if headings[i].text or any(map(str.strip, columns[i]))]
    return Grid(
        headings=[headings[i] for i in filled],
        columns=[columns[i] for i in filled],
        row_numbers=body.numbers,
        column_numbers=[i + 1 for i in filled],
        preamble=preamble,
        options=options,
        layout="sheet" if is_sheet else "text",
        left_out=body.account(left_out),
    )
