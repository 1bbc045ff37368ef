"""The lines below a header: rows of data, and those that are set aside."""

import re
from collections.abc import Iterable

from magloc_core.files.grids.columns import (
    heading_of,
)
from magloc_core.files.grids.grid import SPREADSHEET_ERROR, column_letters, is_missing
from magloc_core.files.grids.numbers import is_number
from magloc_core.files.grids.text_lines import is_comment, splitter_for, trimmed
from magloc_core.model.basics import InputError
from magloc_core.model.wording import listed

_MOST_LINES_IN_A_CELL = 20


class Body:
    """The lines below the header: rows of data, and those that are set aside."""

    def __init__(self, delimiter: str, header: list[str] | None, is_sheet: bool) -> None:
        self._delimiter, self._header, self._is_sheet = delimiter, header, is_sheet
        self._width = len(trimmed(header or []))
        self._has_labels = bool(header) and heading_of((header or [""])[0]).name is None
        self._opens_quote = re.compile(rf'(^|{re.escape(delimiter)})"[^"]*$')
        self.rows: list[list[str]] = []
        self.numbers: list[int] = []
        self._asides: list[int] = []
        self._strays: list[str] = []

    def read(self, lines: Iterable[str], first_number: int) -> None:
        split = splitter_for(self._delimiter)
        numbered = enumerate(lines, first_number)
        for number, line in numbered:
            while line.count('"') % 2 and self._opens_quote.search(line) and not is_comment(line):
                if (more := next(numbered, None)) is None or more[
                    0
                ] > number + _MOST_LINES_IN_A_CELL:
                    raise InputError(f"line {number}: has a quotation mark that is not closed")
                line += " " + more[1]
            cells = split(line)
            if "#" in line[1:]:
                cells = self._without_remark(cells)
            if (self._is_sheet or not line[:1].isdigit()) and self._is_aside(line, cells, number):
                continue
            self.rows.append(cells)
            self.numbers.append(number)

    def _without_remark(self, cells: list[str]) -> list[str]:
        """A remark follows the row's last cell. A # before that belongs to a label."""
        for index in range(max(self._width - 1, 0), len(cells)):
            value, *remark = re.split(r"(?:^|\s+)#", cells[index], maxsplit=1)
            if remark and not SPREADSHEET_ERROR.match(cells[index]):
                if is_number(value):
                    return [*cells[:index], value]
                if not value.strip() and index >= self._width:
                    return cells[:index]
        return cells

    def _is_aside(self, line: str, cells: list[str], number: int) -> bool:
        """An empty row, a comment, a note in a row of its own, or the header again."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or cells == self._header or not line.strip("-=|:+` \t"):
            return True
        numbers = sum(map(is_number, filled))
        if is_comment(line):
            is_row = numbers >= 2 and len(cells) >= self._width
            if is_row and self._has_labels and re.fullmatch(r"# ?\d+\w*", filled[0]):
                return False  # a label such as "#2"
            is_aside, is_named = True, is_row
        elif not self.rows and not any(re.match(r"[-+−.]?\d", cell) for cell in filled):
            is_aside = is_named = True  # units or remarks under the header
        elif (
            self._is_sheet
            and self.numbers
            and number > self.numbers[-1] + 1
            and len(filled) <= self._width / 2
        ):
            is_aside = is_named = True  # a stray cell or a total, below the table
        elif self._is_sheet and self._width and not any(map(str.strip, cells[: self._width])):
            is_aside = is_named = True
        else:
            starts_as_data = is_missing(filled[0]) or filled[0].lower().startswith(
                ("inf", "q1", "q2", "ghz", "singlet")
            )
            is_words = not numbers and not starts_as_data and not re.match(r"[-+−.]?\d", filled[0])
            is_aside = is_named = is_words and (len(filled) == 1 or len(filled) != self._width)
        self._asides += [number] if is_named else []
        return is_aside

    def columns(self, width: int) -> list[list[str]]:
        for index, cells in enumerate(self.rows):
            if len(cells) == width:
                continue
            if (count := len(trimmed(cells))) > width and self._is_sheet:
                self._strays.append(f"{column_letters(count)}{self.numbers[index]}")
            elif count > width:
                hint = (
                    "; with decimal commas, separate columns by semicolons"
                    if self._delimiter == "," and not any("." in cell for cell in cells)
                    else ""
                )
                hint = hint or (
                    "; put labels that hold the separator in quotes"
                    if not all(map(is_number, cells[:count]))
                    else ""
                )
                raise InputError(
                    f"line {self.numbers[index]}: has {count} cells, but the table has "
                    f"{width} columns{hint}"
                )
            self.rows[index] = (cells + [""] * width)[:width]
        return [[cells[index] for cells in self.rows] for index in range(width)]

    def account(self, above: list[int]) -> tuple[str, ...]:
        word, asides = "row" if self._is_sheet else "line", [*above, *self._asides]
        return (
            *(
                [f"not read as data: {word}{'s' if len(asides) > 1 else ''} {listed(asides)}"]
                if asides
                else []
            ),
            *([f"not used, beside the table: {listed(self._strays)}"] if self._strays else []),
        )
