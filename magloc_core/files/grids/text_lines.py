"""One line of a text table: its delimiter, its cells, and whether it is data or a comment."""

import csv
import re
from collections.abc import Callable
from itertools import islice

from magloc_core.files.grids.columns import (
    heading_of,
)
from magloc_core.files.grids.grid import SPREADSHEET_ERROR
from magloc_core.files.grids.numbers import is_number
from magloc_core.files.grids.options import (
    MAX_COLUMNS,
)

_COMMENT_MARKS = ("#", "%", "//", '"#')
_DELIMITERS = ("\t", ";", ",", "|", " ")
MOST_PREAMBLE_LINES = 2000


def splitter_for(delimiter: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if '"' in line:
            try:
                return next(
                    csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
                )
            except csv.Error:
                return [line]
        if delimiter != " ":
            return line.split(delimiter)
        return (
            re.findall(r"(?i)qubit [12](?!\S)|\S+", line)
            if "ubit " in line.lower()
            else line.split()
        )

    return split


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not SPREADSHEET_ERROR.match(line)


def _numeric_score(cells: list[str]) -> float:
    """Numbers count for a way of splitting; cells that are mangled numbers count against it."""
    if len(cells) < 2:
        return 0
    return sum(
        1 if is_number(cell) else -1 if re.match(r'\s*"?[-+]?\d', cell) else 0
        for cell in cells[:40]
    )


def delimiter_of(lines: list[str]) -> str:
    filled = (line[:4000] for line in lines if line.strip() and not is_comment(line))
    sample = list(islice(filled, 120))
    if sample and (stated := re.fullmatch(r'"?sep=(.)"?', sample[0].strip(" "), re.IGNORECASE)):
        return stated[1]

    def score(delimiter: str) -> float:
        rows = [splitter_for(delimiter)(line) for line in sample]
        names = max((known_names(cells) for cells in rows[:30]), default=0)
        numbers = sum(map(_numeric_score, rows)) / max(len(rows), 1)
        return numbers + 2 * names * (names > 1) + 0.01 * (delimiter != " ")

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=scores.__getitem__)
    # Spaces also part the words of labels, so a mark that gives even rows of numbers outranks them.
    for delimiter in (
        sorted(_DELIMITERS[:-1], key=scores.__getitem__, reverse=True) if best == " " else ()
    ):
        rows = [splitter_for(delimiter)(line) for line in sample[len(sample) // 2 :]]
        if len(set(map(len, rows))) == 1 and all(
            is_data(cells) and _numeric_score(cells) > 1 for cells in rows
        ):
            return delimiter
    return best


def known_names(cells: list[str]) -> int:
    return len({heading_of(cell).name for cell in cells[:40] if not is_number(cell)} - {None})


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:MAX_COLUMNS] if cell.strip()]
    numbers = sum(is_number(cell) or cell.strip().lower() in ("nan", "inf") for cell in filled)
    return numbers >= 2 and numbers >= len(filled) / 2
