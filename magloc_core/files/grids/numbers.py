"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from magloc_core.files.grids.options import AmbiguousInput
from magloc_core.model.basics import Array, InputError

_MINUS = str.maketrans(dict.fromkeys("−–—‒‐‑", "-"))
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_MARK_OF = {"point": ".", "comma": ","}


def tidy(cell: str) -> str:
    """Typeset signs, powers of ten and spaces between thousands, made plain."""
    if not cell.isascii():
        cell = re.sub(r"10(?=[⁻⁺⁰¹²³⁴-⁹])", "10^", cell)
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS).replace("\u200b", "")
    cell = cell.strip().lower()
    if "^" in cell:
        cell = re.sub(r"\s*[×x*·]\s*10\^", "e", cell)
    if " " in cell or "'" in cell or "’" in cell:
        cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell).removeprefix("'")
    return cell


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(tidy(cell)) is not None


def _marks_in(cell: str) -> tuple[str | None, str | None]:
    """The decimal mark that a tidy cell proves, and the mark that it leaves in doubt."""
    if "," in cell and "." in cell:
        return ("," if cell.rfind(",") > cell.rfind(".") else "."), None
    for mark, other in (".,", ",."):
        if cell.count(mark) > 1:
            return other, None
        if mark in cell:
            return (None, mark) if _GROUPED[mark].fullmatch(cell) else (mark, None)
    return None, None


def proven_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that a sample of the cells can only mean as such."""
    sample = map(tidy, cells[:: 1 + len(cells) // 2000])
    return {mark for cell in sample if _NUMBER.fullmatch(cell) and (mark := _marks_in(cell)[0])}


def parse_number(text: str) -> float:
    """One typed number, where a lone comma is a decimal mark unless it could group thousands."""
    cell = tidy(text)
    if _marks_in(cell)[1] == ",":
        raise InputError(
            f"'{text.strip()}' could have a decimal comma or a thousands comma; use a point"
        )
    return _value(text, cell, ".")


def _value(text: str, cell: str, mark_when_in_doubt: str) -> float:
    shown = text.strip()[:40]
    if not cell:
        raise InputError("is empty")
    mark = _marks_in(cell)[0] or mark_when_in_doubt
    grouping = "," if mark == "." else "."
    if not _NUMBER.fullmatch(cell) or (grouping in cell and not _GROUPED[grouping].fullmatch(cell)):
        raise InputError(f"'{shown}' is not a finite number")
    value = float(cell.replace(grouping, "").replace(mark, "."))
    if not math.isfinite(value):
        raise InputError(f"'{shown}' is not a finite number")
    return value


class CellError(Exception):
    def __init__(self, row: int, cause: InputError) -> None:
        self.row, self.cause = row, cause


def parse_column(
    cells: Sequence[str], file_marks: set[str], decimal: str | None, whole: bool
) -> Array:
    """A column's numbers. A cell such as 1,234 is read as the rest of the column or file proves."""
    if file_marks <= {"."} and decimal != "comma":
        try:
            values = np.array(cells, dtype=float)
            if np.isfinite(values).all() and "_" not in "".join(cells):
                return values
        except ValueError:
            pass
    own_marks = proven_marks(cells)
    known: dict[str, float] = {}
    values = np.empty(len(cells))
    for row, text in enumerate(cells):
        if text not in known:
            cell = tidy(text)
            try:
                doubt = _marks_in(cell)[1] if _NUMBER.fullmatch(cell) else None
                mark = _settle(text, doubt, own_marks, file_marks, decimal, whole) if doubt else "."
                known[text] = _value(text, cell, mark)
            except InputError as error:
                raise CellError(row, error) from None
        values[row] = known[text]
    return values


def _settle(
    text: str, doubt: str, own: set[str], file: set[str], decimal: str | None, whole: bool
) -> str:
    if decimal is not None:
        return _MARK_OF[decimal]
    if len(own) == 1:
        return next(iter(own))
    if file == {doubt} or (doubt == "." and not file):
        return doubt
    if len(file) == 1 and (whole or doubt == ","):
        return next(iter(file))
    raise AmbiguousInput(
        f"in '{text.strip()}' the mark could be decimal, or could group thousands", "decimal"
    )
