"""Text whose lines are the columns."""

import re
from itertools import takewhile

import numpy as np

from magloc_core.files.grids.columns import (
    heading_of,
    kind_of,
    with_errors_attached,
)
from magloc_core.files.grids.grid import Grid, is_missing
from magloc_core.files.grids.numbers import CellError, is_number, parse_column
from magloc_core.files.grids.options import (
    MAX_COLUMNS,
    ReadOptions,
    check_row_count,
)
from magloc_core.files.grids.text_lines import (
    MOST_PREAMBLE_LINES,
    is_comment,
    splitter_for,
    trimmed,
)
from magloc_core.model.wording import listed

_FEWEST_SIDEWAYS = 8  # values in a line, for the lines to be taken as columns


def sideways_grid(lines: list[str], delimiter: str, options: ReadOptions) -> Grid | None:
    """Data in rows: a few long lines, each perhaps with its name in front."""
    if len(lines) > MOST_PREAMBLE_LINES:
        return None
    split = splitter_for(delimiter)
    rows = {
        n: trimmed(split(line))
        for n, line in enumerate(lines, 1)
        if line.strip() and not is_comment(line)
    }
    longest = max(map(len, rows.values()), default=0)
    rows = {number: cells for number, cells in rows.items() if len(cells) > max(longest / 2, 2)}
    if not 2 <= len(rows) <= MAX_COLUMNS:
        return None
    names = [
        list(takewhile(_is_name, cells[:4] if delimiter == " " else cells[:1]))
        for cells in rows.values()
    ]
    values = [cells[len(name) :] for cells, name in zip(rows.values(), names, strict=True)]
    count, headings = max(map(len, values)), [heading_of(" ".join(name)) for name in names]
    if not all(is_number(cell) or is_missing(cell) for cell in values[0][:100]):
        return None
    is_named = sum(bool(each.name or kind_of(each)) for each in headings) >= 2
    if not is_named and (
        count < _FEWEST_SIDEWAYS or count <= len(rows) or not _runs_one_way(values[0])
    ):
        return None
    check_row_count(count)
    others = [
        n
        for n, line in enumerate(lines, 1)
        if n > min(rows) and n not in rows and line.strip(" \t,;") and not is_comment(line)
    ]
    return Grid(
        headings=with_errors_attached(headings),
        columns=[cells + [""] * (count - len(cells)) for cells in values],
        row_numbers=range(1, count + 1),
        column_numbers=list(rows),
        preamble="\n".join(lines[: min(rows) - 1]),
        options=options,
        layout="sideways",
        left_out=((f"not read as data: lines {listed(others)}",) if others else ()),
    )


def _is_name(cell: str) -> bool:
    return (
        not is_number(cell)
        and not is_missing(cell)
        and not re.fullmatch(r"(?i)q[12]|ghz|singlet|qubit [12]", cell.strip())
    )


def _runs_one_way(cells: list[str]) -> bool:
    """As an axis does, and one row of a wide table does not."""
    try:
        steps = np.diff(
            parse_column(
                [c for c in cells[:2000] if not is_missing(c)],
                set(),
                "comma" if "," in "".join(cells[:50]) else None,
                False,
            )
        )
    except CellError:
        return False
    return bool(len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9)
