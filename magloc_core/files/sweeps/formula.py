"""A sweep's signal as arithmetic over its columns. The text is parsed, and never run."""

import ast
import dataclasses
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from magloc_core.files.grids.columns import Heading, heading_of, kind_of
from magloc_core.files.grids.grid import Grid
from magloc_core.model.basics import Array, InputError, naming
from magloc_core.model.wording import listed

_LONGEST = 1000
_STEP = 1e-20  # of the complex-step derivative, which is exact for arithmetic
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "^": "**"})
_TYPESET |= str.maketrans(dict.fromkeys("“”‘’`", '"') | {"\u00a0": " "})
_RULE = "it may hold column names, numbers, brackets and + - * / ^"


def _key(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())


def name_in_formula(grid: Grid, column: int) -> str:
    text = grid.headings[column].text
    if not text or re.search(r"[\"\\\\]", text) or sum(h.text == text for h in grid.headings) > 1:
        return f"c{column + 1}"
    return text if re.fullmatch(r"[A-Za-z]\w{2,}", text) else f'"{text}"'


def _column_called(grid: Grid, name: str) -> int:
    texts = [heading.text for heading in grid.headings]
    bare = [re.sub(r"\s*[(\[].*", "", text) for text in texts]
    for found in (
        [k for k, text in enumerate(texts) if text == name],
        [k for k, text in enumerate(texts) if _key(text) == _key(name) != ""],
        [k for k, text in enumerate(bare) if _key(text) == _key(name) != ""],
        [k for k in range(len(texts)) if name.lower() == f"c{k + 1}"],
    ):
        if len(found) == 1:
            return found[0]
    names = listed((name_in_formula(grid, k) for k in range(len(texts))), 12)
    raise InputError(f"no single column is called '{name[:60]}'; there are {names}")


class Formula:
    def __init__(self, text: str, grid: Grid) -> None:
        if len(text) > _LONGEST:
            raise InputError(f"is longer than the limit of {_LONGEST:,} letters")
        self._grid, self._columns = grid, dict[ast.AST, int]()
        pieces = re.split(r'("[^"]*")', text.strip().removeprefix("=").strip())
        plain = "".join(p if p.startswith('"') else p.translate(_TYPESET) for p in pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
                self._tree = ast.parse(plain, mode="eval").body
            self._check(self._tree)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise InputError(
                f"is no arithmetic; {_RULE}. Put a name with spaces in quotes"
            ) from None
        except InputError:
            raise
        except ValueError:
            raise InputError(f"is no arithmetic; {_RULE}") from None
        if not self._columns:
            raise InputError("names no column")

    @property
    def columns(self) -> list[int]:
        return sorted(set(self._columns.values()))

    def _check(self, node: ast.AST) -> None:
        match node:
            case ast.Name(name) | ast.Constant(str(name)):
                self._columns[node] = _column_called(self._grid, name)
            case ast.Constant(int(number) | float(number)):
                float(number)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                self._check(left)
                self._check(right)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                self._check(operand)
            case _:
                raise InputError(f"'{ast.unparse(node)[:60]}' is no arithmetic; {_RULE}")

    def _value(self, node: Any, values: dict[int, Array]) -> Any:
        if node in self._columns:
            return values[self._columns[node]]
        if isinstance(node, ast.Constant):
            return np.float64(node.value)  # type: ignore[arg-type]
        parts = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
        return _OPERATORS[type(node.op)](*(self._value(part, values) for part in parts))

    @np.errstate(all="ignore")
    def applied(
        self, values: dict[int, Array], errors: dict[int, Array]
    ) -> tuple[Array, Array | None]:
        """The columns' errors are taken as independent."""
        parts = [
            self._value(self._tree, values | {k: values[k] + 1j * _STEP * error}).imag / _STEP
            for k, error in errors.items()
        ]
        return self._value(self._tree, values), np.linalg.norm(parts, axis=0) if parts else None


def _error_columns(grid: Grid, used: list[int]) -> dict[int, int]:
    """By name, else in order, else the one on its right."""
    headings = grid.headings
    spare = [k for k, each in enumerate(headings) if kind_of(each) == "error" and k not in used]
    traces = [
        k
        for k, each in enumerate(headings)
        if k in used or kind_of(each) not in ("error", "axis", "other", "")
    ]
    found: dict[int, int] = {}
    for error in spare:
        words = set(headings[error].words)
        named = [k for k, each in enumerate(headings) if each.words and set(each.words) < words]
        if named := [k for k in named if k not in spare]:
            owner = max(named, key=lambda k: len(headings[k].words))
        elif len(spare) == len(traces):
            owner = traces[spare.index(error)]
        else:
            owner = max((k for k in traces if k < error), default=-1)
        found.setdefault(owner, error)
    return {column: found[column] for column in used if column in found}


def _numbers(grid: Grid, column: int) -> Array:
    """NaN where a cell is missing."""
    rows, values = np.flatnonzero(~grid.missing(column)), np.full(len(grid), np.nan)
    values[rows] = grid.keeping(rows.tolist()).numbers(column)
    return values


def signal_by_formula(grid: Grid, text: str) -> tuple[Array, Array | None, list[int]]:
    """Its value, which is NaN where there is none, its error, and the columns that it took."""
    with naming("the formula"):
        formula = Formula(text, grid)
    owners = _error_columns(grid, formula.columns)
    value, error = formula.applied(
        {k: _numbers(grid, k) for k in formula.columns},
        {k: _numbers(grid, own) for k, own in owners.items()},
    )
    value = np.where(np.abs(value) < 1e100, value, np.nan)
    if np.isnan(value).all():
        raise InputError("the formula: gives no number in any row")
    return value, error, [*formula.columns, *owners.values()]


def with_formula(grid: Grid, text: str) -> Grid:
    """With the formula's value and error as the signal, in place of the columns that it took."""
    value, error, taken = signal_by_formula(grid, text)
    kept = [
        k
        for k, each in enumerate(grid.headings)
        if k not in taken or kind_of(each) == "axis" or each.name == "pulses"
    ]
    mark = "," if grid.has_decimal_commas else "."
    made = {"signal": value} if error is None else {"signal": value, "error": error}
    headings: list[Heading] = [grid.headings[k] for k in kept]
    headings += [heading_of(f"the formula's {role}") for role in made]
    roles = [
        (role, str(kept.index(column) + 1))
        for column, role in grid.chosen_columns.items()
        if column in kept and role not in ("signal", "error", "reference", "reference_error")
    ]
    if not any(kind_of(h) == "axis" or h.name in ("tau", "pulses") for h in headings) and kept:
        roles.append(("tau", "1"))
    roles += [(role, str(len(kept) + number)) for number, role in enumerate(made, 1)]
    unused = [k for k, each in enumerate(headings[: len(kept)], 1) if kind_of(each) == "error"]
    roles += [("unused", str(k)) for k in unused]
    return dataclasses.replace(
        grid,
        headings=headings,
        columns=[grid.columns[k] for k in kept]
        + [[f"{x:.16e}".replace(".", mark) for x in each.tolist()] for each in made.values()],
        column_numbers=[*(grid.column_numbers[k] for k in kept), *[1] * len(made)],
        options=dataclasses.replace(grid.options, columns=tuple(roles), third_column=None),
        is_combined=True,
    ).with_chosen_columns()
