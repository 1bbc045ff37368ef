"""Headed columns of cells, from whatever kind of file, with an account of what is left out."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NoReturn

import numpy as np

from magloc_core.files.grids.columns import Heading
from magloc_core.files.grids.numbers import CellError, is_number, parse_column, proven_marks
from magloc_core.files.grids.options import (
    CONTROLS,
    AmbiguousInput,
    ReadOptions,
    UnclearColumns,
    flag_of,
)
from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.wording import listed

SPREADSHEET_ERROR = re.compile(
    r'\s*"?#(N/?[AV]\b|[A-Z/0]{3,9}[!?]|#{2,}"?([,;\t]|$))', re.IGNORECASE
)
UNCACHED = "#UNCACHED!"
_MISSING = {"", "nan", "-nan", "na", "n/a", "-", "--", "–", "—", "none", "null"}
_TRUTH = dict.fromkeys(("true", "wahr", "vrai", "yes", "✓"), "1")
_TRUTH |= dict.fromkeys(("false", "falsch", "faux", "no", "–"), "0")
_NAME_OF_ROLE = {
    "signal": "value",
    "reference": "value2",
    "reference_error": "error2",
    "unused": None,
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING or SPREADSHEET_ERROR.match(cell) is not None


def column_letters(number: int) -> str:
    return (column_letters((number - 1) // 26) + chr(65 + (number - 1) % 26)) if number else ""


@dataclass(frozen=True, eq=False)
class Grid:
    headings: list[Heading]  # their text is empty if the file has no header
    columns: list[Sequence[str]]
    row_numbers: Sequence[int]  # as the file counts them
    column_numbers: Sequence[int]
    preamble: str  # titles and comments above the data
    options: ReadOptions
    layout: Literal["text", "sideways", "sheet", "arrays", "typed"] = "text"
    left_out: tuple[str, ...] = ()  # what the file holds beside these columns
    assumed: tuple[str, ...] = ()  # in making them
    other_names: str = ""  # of a container's values that are no columns
    is_combined: bool = False  # whether the signal is a formula's

    def __len__(self) -> int:
        return len(self.row_numbers)

    def indices(self, name: str) -> list[int]:
        return [i for i, heading in enumerate(self.headings) if heading.name == name]

    def index(self, name: str) -> int | None:
        if len(found := self.indices(name)) > 1:
            first, second = (self.headings[i].text for i in found[:2])
            raise UnclearColumns(f"columns '{first}' and '{second}' mean the same; keep one")
        return found[0] if found else None

    def label(self, column: int) -> str:
        text = self.headings[column].text
        return f"'{text[:60]}'" if text else str(self.column_numbers[column])

    def row_name(self, row: int) -> str:
        word = {"text": "line", "sheet": "row", "typed": "row"}.get(self.layout, "entry")
        return f"{word} {self.row_numbers[row]}"

    def place(self, row: int, column: int) -> str:
        if self.layout == "sideways":
            return f"line {self.column_numbers[column]}, {self.row_name(row)}"
        return f"{self._short_place(row, column)}, column {self.label(column)}"

    def _short_place(self, row: int, column: int) -> str:
        if self.layout == "sheet":
            return f"cell {column_letters(self.column_numbers[column])}{self.row_numbers[row]}"
        return self.row_name(row)

    def keeping(self, rows: Sequence[int]) -> "Grid":
        if len(rows) == len(self):
            return self
        return dataclasses.replace(
            self,
            columns=[[column[row] for row in rows] for column in self.columns],
            row_numbers=[self.row_numbers[row] for row in rows],
        )

    def with_chosen_columns(self) -> "Grid":
        """With the roles that the user gave. Those take their names from all other columns."""
        chosen = {
            self._column_called(text): _NAME_OF_ROLE.get(role, role)
            for role, text in self.options.columns
        }
        headings = [
            dataclasses.replace(heading, name=chosen.get(index))
            if index in chosen or heading.name in chosen.values()
            else heading
            for index, heading in enumerate(self.headings)
        ]
        return dataclasses.replace(self, headings=headings)

    @cached_property
    def chosen_columns(self) -> dict[int, str]:
        return {self._column_called(text): role for role, text in self.options.columns}

    def _column_called(self, text: str) -> int:
        names = [heading.text.casefold() for heading in self.headings]
        if (wanted := text.strip().casefold()) in names:
            return names.index(wanted)
        if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
            return int(wanted[:9]) - 1
        raise UnclearColumns(
            f"has no column '{text}'; it has {listed(map(self.label, range(len(names))), 12)}"
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return set().union(*map(proven_marks, self.columns))

    @property
    def has_decimal_commas(self) -> bool:
        if self.options.decimal is not None:
            return self.options.decimal == "comma"
        return self._decimal_marks == {","}

    def is_numeric(self, column: int) -> bool:
        cells = self.columns[column]
        sample = [cell for cell in cells[:: 1 + len(cells) // 50] if not is_missing(cell)]
        return sum(map(is_number, sample)) > len(sample) / 2

    def missing(self, column: int) -> Array:
        """Which cells are empty, NaN or a failed formula."""
        cells = self.columns[column]
        return np.array(
            [not cell[-1:].isdigit() and is_missing(cell) for cell in cells], dtype=bool
        )

    def numbers(self, column: int, whole: bool = False, blank: str = "") -> Array:
        """A column's numbers as written. `blank` stands in for empty cells."""
        cells = self.columns[column]
        if blank:
            cells = [_TRUTH.get(cell.strip().lower(), cell.strip() or blank) for cell in cells]
        try:
            values = parse_column(cells, self._decimal_marks, self.options.decimal, whole)
        except CellError as error:
            if SPREADSHEET_ERROR.match(cells[error.row]):
                self._refuse_formulas(column)
            raise error.cause.at(self.place(error.row, column)) from None
        self.require(column, np.abs(values) < 1e100, "is too large")
        if whole:
            self.require(
                column,
                (values == np.round(values)) & (np.abs(values) < 1e18),
                "must be a whole number",
            )
        return values

    def _refuse_formulas(self, column: int) -> NoReturn:
        cells = self.columns[column]
        first, *others = (row for row, cell in enumerate(cells) if SPREADSHEET_ERROR.match(cell))
        cause = f"'{cells[first].strip()}' is a formula that failed"
        if cells[first] == UNCACHED:
            cause = "is a formula with no saved result; open the workbook and save it again"
        places = (self._short_place(row, column) for row in others)
        raise InputError(
            f"{self.place(first, column)}: {cause}"
            + (f" (likewise {listed(places, 12)})" if others else "")
        )

    def require(self, column: int, holds: Array, rule: str) -> None:
        if not holds.all():
            row = int(np.argmin(holds))
            raise InputError(
                f"{self.place(row, column)}: '{self.columns[column][row].strip()[:40]}' {rule}"
            )


class Account:
    """What reading one file has assumed or left out."""

    def __init__(self, grid: Grid, origin: str) -> None:
        self._grid, self.origin = grid, origin
        self.notices: list[Notice] = []
        for text in grid.left_out:
            self.note("ignored_rows" if grid.layout != "arrays" else "ignored_columns", text)
        for text in grid.assumed:
            self.note("assumed", text)

    def note(self, code: str, text: str) -> None:
        self._add(Notice(code, f"{text}."))

    def _add(self, notice: Notice) -> None:
        if (notice := notice.at(self.origin)) not in self.notices:
            self.notices.append(notice)

    def assume(self, option: str, value: str, what: str, others: Sequence[str] = ()) -> str:
        flag = f"{flag_of(option)} {' or '.join(others)}".strip()
        control = CONTROLS.get(option, "open the file again, and press Columns… in its preview")
        self._add(Notice("assumed", f"{what}. If not, give {flag}.", f"{what}. If not, {control}."))
        return value

    def ask_or_assume(self, option: str, choices: dict[str, str], question: str, what: str) -> str:
        """The first choice, unless the user has answered or wants to be asked."""
        if (answer := getattr(self._grid.options, option)) is not None:
            return str(answer)
        if self._grid.options.ask:
            raise AmbiguousInput(question, option, choices)
        first, *others = choices
        return self.assume(option, first, what, others)

    def name_unused(self, grid: Grid, used: Iterable[int]) -> None:
        unused = sorted(set(range(len(grid.columns))) - set(used))
        names = [
            grid.label(i) if grid.headings[i].text else f"column {grid.label(i)}"
            for i in unused
            if any(map(str.strip, grid.columns[i]))
        ]
        if names:
            self.note("ignored_columns", f"not used: {listed(names, 12)}")

    def name_missing(self, places: Sequence[str]) -> None:
        if places:
            self.note("missing_points", f"left out for a missing number: {listed(places)}")
