"""Finds the table in a text: its delimiter, its header, and which lines are data."""

import csv
import re
from collections.abc import Callable, Iterable
from itertools import islice, takewhile

import numpy as np

from magloc_core.files.columns import (
    HZ_PER_UNIT,
    NS_PER_UNIT,
    heading_of,
    kind_of,
    with_errors_attached,
)
from magloc_core.files.grid import SPREADSHEET_ERROR, Grid, column_letters, is_missing
from magloc_core.files.numbers import CellError, is_number, parse_column
from magloc_core.files.options import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    ReadOptions,
    check_cell_count,
    check_column_count,
    check_row_count,
)
from magloc_core.model.basics import InputError
from magloc_core.model.wording import listed

_COMMENT_MARKS = ("#", "%", "//", '"#')
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_PREAMBLE_LINES = 2000
_HEAD_LETTERS = 4_000_000
_MOST_LINES_IN_A_CELL = 20
_FEWEST_SIDEWAYS = 8  # values in a line, for the lines to be taken as columns
_QUDI_END = re.compile(r"\W*END HEADER\W*", re.IGNORECASE)


def _splitter(delimiter: str) -> Callable[[str], list[str]]:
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


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not SPREADSHEET_ERROR.match(line)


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
    if sample and (stated := re.fullmatch(r'"?sep=(.)"?', sample[0].strip(" "), re.IGNORECASE)):
        return stated[1]

    def score(delimiter: str) -> float:
        rows = [_splitter(delimiter)(line) for line in sample]
        names = max((_known_names(cells) for cells in rows[:30]), default=0)
        numbers = sum(map(_numeric_score, rows)) / max(len(rows), 1)
        return numbers + 2 * names * (names > 1) + 0.01 * (delimiter != " ")

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=scores.__getitem__)
    # Spaces also part the words of labels, so a mark that gives even rows of numbers outranks them.
    for delimiter in (
        sorted(_DELIMITERS[:-1], key=scores.__getitem__, reverse=True) if best == " " else ()
    ):
        rows = [_splitter(delimiter)(line) for line in sample[len(sample) // 2 :]]
        if len(set(map(len, rows))) == 1 and all(
            _is_data(cells) and _numeric_score(cells) > 1 for cells in rows
        ):
            return delimiter
    return best


def _known_names(cells: list[str]) -> int:
    return len({heading_of(cell).name for cell in cells[:40] if not is_number(cell)} - {None})


def _telling_names(cells: list[str]) -> int:
    return sum(bool(each.name or kind_of(each)) for each in map(heading_of, cells[:40]))


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:MAX_COLUMNS] if cell.strip()]
    numbers = sum(is_number(cell) or cell.strip().lower() in ("nan", "inf") for cell in filled)
    return numbers >= 2 and numbers >= len(filled) / 2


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
        if cells and (word[0] in "([" or (extends and word != "±")):
            cells[-1] = joined
        else:
            cells.append(word)
    return cells


def _is_unit_row(cells: list[str]) -> bool:
    units = [heading_of(f"x ({cell.strip(' ()[]')})").unit for cell in cells]
    known = (*NS_PER_UNIT, *HZ_PER_UNIT, "deg", "rad", "nm-6", "1/nm6")
    return any(unit in known for unit in units) and sum(map(is_number, cells)) < 2


def _check_cells(text: str, delimiter: str) -> None:
    """Piece by piece, before the memory for all of them is taken."""
    cells = 0
    for start in range(0, len(text) if len(text) > MAX_CELLS else 0, _HEAD_LETTERS):
        piece = text[start : start + _HEAD_LETTERS]
        cells += len(piece.split()) if delimiter == " " else piece.count(delimiter)
        check_cell_count(cells)


def grid_of_text(text: str, options: ReadOptions, is_sheet: bool = False) -> Grid:
    check_row_count(text.count("\n") // 3)  # some files have every other line empty
    head = text[:_HEAD_LETTERS].split("\n", _MOST_PREAMBLE_LINES)[:_MOST_PREAMBLE_LINES]
    delimiter = "\t" if is_sheet else _delimiter(head)
    _check_cells(text, delimiter)
    lines = text.split("\n")
    if (grid := _sideways(lines, delimiter, options)) is not None:
        return grid
    header, start, left_out = _find_header(lines, delimiter)
    if len(lines) - start > MAX_ROWS:
        check_row_count(sum(line[:1].isdigit() for line in islice(lines, start, None)))
    body = _Body(delimiter, header, is_sheet)
    body.read(islice(lines, start, None), start + 1)
    check_row_count(len(body.rows))
    if not body.rows:
        raise InputError("has a header but no rows of data")
    preamble = "\n".join(lines[:start])
    if header and "END HEADER" in preamble.upper() and len(_trimmed(header)) < len(body.rows[0]):
        header = None  # qudi writes three headings over five columns
    width = len(_trimmed(header or _trimmed(body.rows[0])))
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


class _Body:
    """The lines below the header: rows of data, and those that are set aside."""

    def __init__(self, delimiter: str, header: list[str] | None, is_sheet: bool) -> None:
        self._delimiter, self._header, self._is_sheet = delimiter, header, is_sheet
        self._width = len(_trimmed(header or []))
        self._has_labels = bool(header) and heading_of((header or [""])[0]).name is None
        self._opens_quote = re.compile(rf'(^|{re.escape(delimiter)})"[^"]*$')
        self.rows: list[list[str]] = []
        self.numbers: list[int] = []
        self._asides: list[int] = []
        self._strays: list[str] = []

    def read(self, lines: Iterable[str], first_number: int) -> None:
        split = _splitter(self._delimiter)
        numbered = enumerate(lines, first_number)
        for number, line in numbered:
            while line.count('"') % 2 and self._opens_quote.search(line) and not _is_comment(line):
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
        if _is_comment(line):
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
            if (count := len(_trimmed(cells))) > width and self._is_sheet:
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


def _find_header(lines: list[str], delimiter: str) -> tuple[list[str] | None, int, list[int]]:
    """The header's cells if there is one, the index of the first line after it, and the numbers
    of any lines above it that looked like data."""
    split, skipped = _splitter(delimiter), list[int]()
    named: tuple[list[str], int] | None = None
    last: tuple[list[str], int] | None = None
    for index, line in enumerate(lines[:_MOST_PREAMBLE_LINES]):
        cells = split(line := line[:20_000])
        if not _is_comment(line) and _is_data(cells):
            if named is not None:
                return *named, skipped
            if any(
                _is_header(split(later[:4000]), len(cells))
                for later in lines[index + 1 : index + 20]
            ):
                skipped.append(index + 1)
                continue  # a title with numbers in it, above the real header
            if last is None:
                return None, index, skipped
            if sum(bool(re.match(r"\W*\d", cell)) for cell in last[0]) > len(last[0]) / 2 >= 1:
                return None, last[1] - 1, skipped  # a damaged first row must not pass for a header
            width, own = len(_trimmed(cells)), len(_trimmed(last[0]))
            fits = own == width or (own > width and len(cells) >= own)
            return (*last, skipped) if fits else (None, index, skipped)
        header = _header_cells(line, delimiter)
        if _QUDI_END.fullmatch(line):
            named = last = None  # whatever its notes say, they are no header
        if not _trimmed(header):
            continue
        is_next = last is not None and 1 < len(_trimmed(header)) <= len(last[0])
        if last is not None and is_next and not _known_names(header) and _is_unit_row(header):
            units = [cell.strip(" ()[]") for cell in header] + [""] * len(last[0])
            merged = [
                f"{name} ({unit})" if unit else name
                for name, unit in zip(last[0], units, strict=False)
            ]
            named, last = named and (merged, index + 1), (merged, index + 1)
            continue
        known, width = _known_names(header), len([cell for cell in header if cell.strip()])
        is_remark = named is not None and _is_comment(line) and known <= _known_names(named[0])
        if known >= 2 and (known >= 4 or known > width / 2) and not is_remark:
            named = (header, index + 1)
        # Origin puts a row of comments below the names and units.
        is_comment_row = (
            last is not None and is_next and _telling_names(header) < _telling_names(last[0]) > 1
        )
        if (
            not _is_comment(line) or known or _telling_names(header) == width > 1
        ) and not is_comment_row:
            last = (header, index + 1)
    if named is None:
        raise InputError("holds no table: no header and no rows of numbers were found")
    return *named, skipped


def _is_header(cells: list[str], title_width: int) -> bool:
    known = _known_names(cells)
    return known >= 4 or (
        known >= 2 and len(cells) != title_width and not any(map(is_number, cells))
    )


def _sideways(lines: list[str], delimiter: str, options: ReadOptions) -> Grid | None:
    """Data in rows: a few long lines, each perhaps with its name in front."""
    if len(lines) > _MOST_PREAMBLE_LINES:
        return None
    split = _splitter(delimiter)
    rows = {
        n: _trimmed(split(line))
        for n, line in enumerate(lines, 1)
        if line.strip() and not _is_comment(line)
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
        if n > min(rows) and n not in rows and line.strip(" \t,;") and not _is_comment(line)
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
