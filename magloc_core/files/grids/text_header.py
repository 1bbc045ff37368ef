"""Which line of a text is the table's header."""

import re
from collections.abc import Callable

from magloc_core.files.grids.columns import (
    HZ_PER_UNIT,
    NS_PER_UNIT,
    heading_of,
    kind_of,
)
from magloc_core.files.grids.grid import is_missing
from magloc_core.files.grids.numbers import is_number
from magloc_core.files.grids.text_lines import (
    MOST_PREAMBLE_LINES,
    is_comment,
    is_data,
    known_names,
    splitter_for,
    trimmed,
)
from magloc_core.model.basics import InputError

_QUDI_END = re.compile(r"\W*END HEADER\W*", re.IGNORECASE)


def _telling_names(cells: list[str]) -> int:
    headings = map(heading_of, cells[:40])
    return sum(bool(each.name or kind_of(each) or each.is_a_time) for each in headings)


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^ *(#+|%+|//) ?", "", line)
    if delimiter != " " or '"' in line:
        return splitter_for(delimiter)(line)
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


def find_header(lines: list[str], delimiter: str) -> tuple[list[str] | None, int, list[int]]:
    """The header's cells if there is one, the index of the first line after it, and the numbers
    of any lines above it that looked like data."""
    split, skipped = splitter_for(delimiter), list[int]()
    named: tuple[list[str], int] | None = None
    last: tuple[list[str], int] | None = None
    for index, line in enumerate(lines[:MOST_PREAMBLE_LINES]):
        cells = split(line := line[:20_000])
        is_row = is_data(cells) or _is_row_with_gap(cells, lines[index + 1 : index + 2], split)
        if not is_comment(line) and is_row and not _are_numbered_headings(cells):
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
            digits = sum(bool(re.match(r"\W*\d", cell)) for cell in last[0])
            if digits > len(last[0]) / 2 >= 1 and not _are_numbered_headings(last[0]):
                return None, last[1] - 1, skipped  # a damaged first row must not pass for a header
            width, own = len(trimmed(cells)), len(trimmed(last[0]))
            fits = own == width or (own > width and len(cells) >= own)
            return (*last, skipped) if fits else (None, index, skipped)
        header = _header_cells(line, delimiter)
        if _QUDI_END.fullmatch(line):
            named = last = None  # whatever its notes say, they are no header
        if not trimmed(header):
            continue
        is_next = last is not None and 1 < len(trimmed(header)) <= len(last[0])
        if last is not None and is_next and not known_names(header) and _is_unit_row(header):
            units = [cell.strip(" ()[]") for cell in header] + [""] * len(last[0])
            merged = [
                f"{name} ({unit})" if unit else name
                for name, unit in zip(last[0], units, strict=False)
            ]
            named, last = named and (merged, index + 1), (merged, index + 1)
            continue
        known, width = known_names(header), len([cell for cell in header if cell.strip()])
        is_remark = named is not None and is_comment(line) and known <= known_names(named[0])
        if known >= 2 and (known >= 4 or known > width / 2) and not is_remark:
            named = (header, index + 1)
        # Origin puts a row of comments below the names and units.
        is_comment_row = (
            last is not None and is_next and _telling_names(header) < _telling_names(last[0]) > 1
        )
        if (
            not is_comment(line) or known or _telling_names(header) == width > 1
        ) and not is_comment_row:
            last = (header, index + 1)
    if named is None:
        if sum(map(is_number, lines[:MOST_PREAMBLE_LINES])) > 2:
            raise InputError(
                "has one column of numbers, and no axis. Add a column with each point's τ or "
                "frequency"
            )
        raise InputError("holds no table: no rows of numbers were found")
    return *named, skipped


def _is_row_with_gap(cells: list[str], below: list[str], split: Callable[[str], list[str]]) -> bool:
    """One number beside empty cells, in a table of that width."""
    filled = [cell for cell in cells if not is_missing(cell)]
    is_as_wide = any(len(split(line)) == len(cells) > 1 for line in below)
    return is_as_wide and len(filled) == 1 and is_number(filled[0])


def _are_numbered_headings(cells: list[str]) -> bool:
    """As in "tau_ns,0,1" and in pandas's own "0,1,2"."""
    first, *others = (cell.strip() for cell in trimmed(cells))
    if is_number(first):
        return len(others) > 1 and [first, *others] == list(map(str, range(len(others) + 1)))
    return kind_of(heading_of(first)) == "axis" and all(map(str.isdecimal, others))


def _is_header(cells: list[str], title_width: int) -> bool:
    known = known_names(cells)
    return known >= 4 or (
        known >= 2 and len(cells) != title_width and not any(map(is_number, cells))
    )
