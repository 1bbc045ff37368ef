"""From text or a workbook to headed columns of cells."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from magloc_core.files.columns import HZ_PER_UNIT, NS_PER_UNIT, Heading, heading_of
from magloc_core.files.numbers import CellError, is_number, parse_column, proven_marks
from magloc_core.files.options import MAX_ROWS, ReadOptions, check_row_count
from magloc_core.model.basics import Array, InputError

_COMMENT_MARKS = ("#", "%", "//", '"#')
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/?[AV]\b|[A-Z/0]{3,9}[!?]|#{2,}"?[,;\t])')
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_PREAMBLE_LINES = 2000
_MOST_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Grid:
    headings: list[Heading]  # their text is empty if the file has no header
    columns: list[Sequence[str]]
    line_numbers: Sequence[int]
    preamble: str  # titles and comments above the data
    options: ReadOptions

    def __len__(self) -> int:
        return len(self.line_numbers)

    def index(self, name: str) -> int | None:
        found = [i for i, heading in enumerate(self.headings) if heading.name == name]
        if len(found) > 1:
            first, second = (self.headings[i].text for i in found[:2])
            raise InputError(f"columns '{first}' and '{second}' mean the same; keep one")
        return found[0] if found else None

    def place(self, row: int, column: int) -> str:
        text = self.headings[column].text
        return f"line {self.line_numbers[row]}, column " + (
            f"'{text}'" if text else str(column + 1)
        )

    def keeping(self, rows: Sequence[int]) -> "Grid":
        columns: list[Sequence[str]] = [[column[row] for row in rows] for column in self.columns]
        return Grid(
            self.headings,
            columns,
            [self.line_numbers[r] for r in rows],
            self.preamble,
            self.options,
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return set().union(*map(proven_marks, self.columns))

    def numbers(self, column: int, whole: bool = False, blank: str = "") -> Array:
        """A column's numbers as written. `blank` stands in for empty cells."""
        cells = self.columns[column]
        if blank:
            cells = [cell.strip() or blank for cell in cells]
        try:
            values = parse_column(cells, self._decimal_marks, self.options.decimal, whole)
        except CellError as error:
            raise error.cause.at(self.place(error.row, column)) from None
        self.require(column, np.abs(values) < 1e100, "is too large")
        if whole:
            self.require(
                column,
                (values == np.round(values)) & (np.abs(values) < 1e18),
                "must be a whole number",
            )
        return values

    def require(self, column: int, holds: Array, rule: str) -> None:
        if not holds.all():
            row = int(np.argmin(holds))
            raise InputError(
                f"{self.place(row, column)}: '{self.columns[column][row].strip()[:40]}' {rule}"
            )


def _splitter(delimiter: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if "#" in line[1:] and '"' not in line:
            line = re.split(r"(?<=\w) +#", line, maxsplit=1)[0]
        if '"' not in line:
            return line.split(delimiter) if delimiter != " " else line.split()
        try:
            return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]

    return split


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(line)


def _numeric_score(cells: list[str]) -> float:
    """Numbers count for a way of splitting; cells that are mangled numbers count against it."""
    if len(cells) < 2:
        return 0
    return sum(
        1 if is_number(cell) else -1 if re.match(r'\s*"?[-+]?\d', cell) else 0
        for cell in cells[:40]
    )


def _delimiter(lines: list[str]) -> str:
    filled = (line[:4000] for line in lines if line.strip() and not _is_comment(line))
    sample = list(islice(filled, 120))
    if sample and (stated := re.fullmatch(r'"?sep=(.)"?', sample[0].strip(" "))):
        return stated[1]

    def score(delimiter: str) -> float:
        rows = [_splitter(delimiter)(line) for line in sample]
        names = max((_known_names(cells) for cells in rows[:30]), default=0)
        numbers = sum(map(_numeric_score, rows)) / max(len(rows), 1)
        return numbers + 2 * names * (names > 1) + 0.01 * (delimiter != " ")

    return max(_DELIMITERS, key=score)


def _known_names(cells: list[str]) -> int:
    return len({heading_of(cell).name for cell in cells[:40] if not is_number(cell)} - {None})


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_MOST_COLUMNS] if cell.strip()]
    numbers = sum(is_number(cell) or cell.strip().lower() in ("nan", "inf") for cell in filled)
    return numbers >= 2 and numbers > len(filled) / 2


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^ *(#+|%+|//) ?", "", line)
    if delimiter != " " or '"' in line:
        return _splitter(delimiter)(line)
    # Spaces also occur inside headings: before a unit, and in names such as "eta 11 err".
    if "\t" in line.strip():
        return line.strip().split("\t")
    cells: list[str] = []
    for word in re.findall(r"[(\[][^)\]]*[)\]]|[^\s(\[]+", line):
        joined = f"{cells[-1]} {word}" if cells else ""
        extends = heading_of(joined).name and (
            not heading_of(word).name or cells[-1].lower().startswith("eta")
        )
        if cells and (word[0] in "([" or extends):
            cells[-1] = joined
        else:
            cells.append(word)
    return cells


def _is_unit_row(cells: list[str]) -> bool:
    units = [heading_of(f"x ({cell.strip(' ()[]')})").unit for cell in cells]
    known = (*NS_PER_UNIT, *HZ_PER_UNIT, "deg", "rad", "nm-6", "1/nm6")
    return any(unit in known for unit in units) and sum(map(is_number, cells)) < 2


def grid_of_text(text: str, options: ReadOptions) -> Grid:
    check_row_count(
        text.count("\n") // 3
    )  # before splitting; some files have every other line empty
    lines = text.split("\n")
    delimiter = _delimiter(lines[:_MOST_PREAMBLE_LINES])
    split = _splitter(delimiter)
    header, start = _find_header(lines, delimiter)
    if len(lines) - start > MAX_ROWS:
        check_row_count(sum(line[:1].isdigit() for line in islice(lines, start, None)))
    rows, line_numbers = [], []
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if not line[:1].isdigit() and _is_aside(line, split(line), header):
            continue
        rows.append(split(line))
        line_numbers.append(number)
    check_row_count(len(rows))
    if not rows:
        raise InputError("has a header but no rows of data")
    width = len(_trimmed(header or rows[0]))
    if width > _MOST_COLUMNS:
        raise InputError(f"has more than the limit of {_MOST_COLUMNS} columns")
    for index, cells in enumerate(rows):
        if len(cells) != width:
            if len(_trimmed(cells)) > width:
                hint = "; with decimal commas, separate columns by semicolons" * (delimiter == ",")
                raise InputError(
                    f"line {line_numbers[index]}: has {len(_trimmed(cells))} cells, "
                    f"but the table has {width} columns{hint}"
                )
            rows[index] = (cells + [""] * width)[:width]
    headings = [heading_of(cell) for cell in (header or [""] * width)[:width]]
    columns = [[cells[index] for cells in rows] for index in range(width)]
    filled = [
        i for i in range(width) if headings[i].text or any(cell.strip() for cell in columns[i])
    ]
    preamble = "\n".join(lines[:start])
    return Grid(
        [headings[i] for i in filled], [columns[i] for i in filled], line_numbers, preamble, options
    )


def _is_aside(line: str, cells: list[str], header: list[str] | None) -> bool:
    """An empty row, a comment, a note in a row of its own, or the header again."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if not filled or _is_comment(line) or cells == header or not line.strip("-=|:+` \t"):
        return True
    if (
        filled[0].lower().startswith(("nan", "inf", "q1", "q2", "ghz", "singlet"))
        or not filled[0][0].isalpha()
    ):
        return False
    return sum(map(is_number, filled)) == 0 and (
        len(filled) == 1 or len(filled) != len(header or ())
    )


def _find_header(lines: list[str], delimiter: str) -> tuple[list[str] | None, int]:
    """The header's cells, if there is one, and the index of the first line after it."""
    split = _splitter(delimiter)
    named: tuple[list[str], int] | None = None
    last: list[str] | None = None
    for index, line in enumerate(lines[:_MOST_PREAMBLE_LINES]):
        line = line[:20_000]
        cells = split(line)
        if not _is_comment(line) and _is_data(cells):
            if named is not None:
                return named
            if any(
                _known_names(split(later[:4000])) >= 4 for later in lines[index + 1 : index + 20]
            ):
                continue  # a title with numbers in it, above the real header
            if (
                last is not None
                and sum(bool(re.match(r"\W*\d", cell)) for cell in last) > len(last) / 2 >= 1
            ):
                return None, index - 1  # a damaged first row, which must not pass for a header
            fits = last is not None and len(_trimmed(last)) == len(_trimmed(cells))
            return (last if fits else None), index
        header = _header_cells(line, delimiter)
        if not _trimmed(header):
            continue
        if (
            last is not None
            and len(_trimmed(header)) <= len(last)
            and not _known_names(header)
            and _is_unit_row(header)
        ):
            units = [cell.strip(" ()[]") for cell in header] + [""] * len(last)
            last = [
                f"{name} ({unit})" if unit else name
                for name, unit in zip(last, units, strict=False)
            ]
            named = named and (last, index + 1)
            continue
        known, width = _known_names(header), len([cell for cell in header if cell.strip()])
        is_remark = named is not None and _is_comment(line) and known <= _known_names(named[0])
        if known >= 2 and (known >= 4 or known > width / 2) and not is_remark:
            named = (header, index + 1)
        if not _is_comment(line) or known:
            last = header
    if named is None:
        raise InputError("holds no table: no header and no rows of numbers were found")
    return named
