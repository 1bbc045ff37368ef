"""Tables of attenuation factors, of coherences, and of settings."""

import difflib
import re
from typing import Any

import numpy as np

from magloc_core.files.columns import NS_PER_UNIT
from magloc_core.files.grid import Grid
from magloc_core.files.options import AmbiguousInput
from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.measurements import (
    COHERENCES,
    FACTORS,
    GHZ,
    CoherenceTable,
    FactorTable,
    Settings,
)
from magloc_core.model.schema import suggestion
from magloc_core.model.setup import MAX_PULSES
from magloc_core.model.wording import counted

_FACTOR_ERRORS = tuple(f"{name}_err" for name in FACTORS)
_SHOWN = {"tau": "tau_ns", "shift": "shift_deg"}
_COHERENCE_NAMES = {name: name for name in COHERENCES} | {"qubit1": "q1", "qubit2": "q2"}


def column(grid: Grid, name: str) -> int:
    index = grid.index(name)
    if index is None:
        shown = _SHOWN.get(name, name)
        others = [heading.text for heading in grid.headings if heading.name is None]
        close = difflib.get_close_matches(shown, others, n=1)
        raise InputError(
            f"column '{shown}' is missing" + (f"; is '{close[0]}' meant to be it?" if close else "")
        )
    return index


def scaled(grid: Grid, name: str, blank: str = "") -> Array:
    index = column(grid, name)
    return grid.numbers(index, blank=blank) * grid.headings[index].scale()


def counts(grid: Grid, name: str, low: int, high: int, default: int | None = None) -> Array:
    """A column of whole numbers within bounds. With a default, cells and column may be missing."""
    if default is not None and grid.index(name) is None:
        return np.full(len(grid), default)
    index = column(grid, name)
    grid.headings[index].scale()
    values = grid.numbers(index, whole=True, blank="" if default is None else str(default))
    grid.require(index, (values >= low) & (values <= high), f"must be from {low:,} to {high:,}")
    return values.astype(np.int64)


def errors(grid: Grid, name: str) -> Array:
    values = scaled(grid, name)
    grid.require(
        column(grid, name), values > 1e-140, "must be greater than 0, as a standard error is"
    )
    return values


def has_values(grid: Grid, name: str) -> bool:
    index = grid.index(name)
    return index is not None and any(cell.strip() for cell in grid.columns[index])


def coherence_code(text: str) -> int:
    name = _COHERENCE_NAMES.get(re.sub(r"[\s_]", "", text.lower()))
    if name is None:
        raise InputError(
            f"'{text.strip()[:40]}' is not a coherence; {suggestion(text.strip(), COHERENCES)}"
        )
    return COHERENCES.index(name)


def coherence_codes(grid: Grid) -> Array:
    index = column(grid, "coherence")
    cells, codes = grid.columns[index], {}
    for text in dict.fromkeys(cells):
        try:
            codes[text] = coherence_code(text)
        except InputError as error:
            raise error.at(grid.place(cells.index(text), index)) from None
    return np.array([codes[text] for text in cells])


def tau_ns(grid: Grid, index: int, unit: str) -> Array:
    """A column of times as τ from pulse to pulse, in ns."""
    values = grid.numbers(index)
    unit = unit or grid.options.tau_unit or ""
    if not unit:
        if not 0 < values.max() < 1e-4:  # nothing but seconds gives numbers this small
            raise AmbiguousInput("does not say what unit τ is in", "tau_unit")
        unit = "s"
    if unit not in NS_PER_UNIT:
        raise InputError(
            f"column '{grid.headings[index].text}' is in '{unit}', which is not a unit of time"
        )
    return values * NS_PER_UNIT[unit] * (2 if grid.options.tau_convention == "half" else 1)


def read_settings_grid(grid: Grid) -> Settings:
    index = column(grid, "tau")
    tau = tau_ns(grid, index, grid.headings[index].unit)
    grid.require(index, (tau > 1e-9) & (tau < 1e12), "must be greater than 0 and below 1,000 s")
    codes, detuned = coherence_codes(grid), counts(grid, "detuned_qubit", 0, 2, default=0)
    if detuned.any():
        grid.require(
            column(grid, "detuned_qubit"),
            (detuned == 0) | (codes >= GHZ),
            "needs a GHZ or singlet row",
        )
    shift = column(grid, "shift")
    filled = np.array([bool(cell.strip()) for cell in grid.columns[shift]])
    grid.require(shift, filled | (codes < GHZ), "is empty, but a two-qubit coherence depends on it")
    return Settings.of(
        counts(grid, "field", 1, 10**6),
        codes,
        counts(grid, "pulses", 1, MAX_PULSES),
        tau,
        scaled(grid, "shift", blank="0"),
        detuned,
        counts(grid, "shots", 0, 10**17, default=0),
    )


def says_simulated(grid: Grid) -> bool:
    in_comment = re.search(r"^\W*simulated\b", grid.preamble, re.IGNORECASE | re.MULTILINE)
    return bool(in_comment) or bool(counts(grid, "simulated", 0, 1, default=0).any())


def common_facts(grid: Grid, origin: str, notices: list[Notice]) -> dict[str, Any]:
    """What every kind of table may hold beside its values."""
    if ignored := [f"'{h.text}'" for h in grid.headings if h.name is None and h.text]:
        notices = [
            *notices,
            Notice("ignored_columns", f"{origin}: not used: {', '.join(ignored[:10])}."),
        ]
    off = frozenset(np.flatnonzero(counts(grid, "use", 0, 1, default=1) == 0).tolist())
    return {
        "origin": origin,
        "simulated": says_simulated(grid),
        "notices": tuple(notices),
        "rows_off": off,
    }


def _factor_errors(grid: Grid, name: str) -> Array:
    """An error column without a unit of its own is in that of its factor."""
    own, factor = (grid.headings[column(grid, key)] for key in (f"{name}_err", name))
    return errors(grid, f"{name}_err") * (1 if own.unit else factor.scale())


def read_factor_grid(grid: Grid, origin: str) -> FactorTable:
    value = np.column_stack([scaled(grid, name) for name in FACTORS])
    error = None
    if any(has_values(grid, name) for name in _FACTOR_ERRORS):
        error = np.column_stack([_factor_errors(grid, name) for name in FACTORS])
    field = counts(grid, "field", 1, 10**6)
    return FactorTable(field=field, value=value, error=error, **common_facts(grid, origin, []))


def read_coherence_grid(grid: Grid, origin: str) -> CoherenceTable:
    notices = []
    if grid.index("shots") is not None:  # a plan, which may be only partly measured so far
        rows = [row for row, cell in enumerate(grid.columns[column(grid, "value")]) if cell.strip()]
        if not rows:
            raise InputError("column 'value' is empty: fill in the measured coherences")
        if len(rows) < len(grid):
            message = (
                f"{origin}: left out for having no value yet: "
                f"{counted(len(grid) - len(rows), 'row')}."
            )
            notices.append(Notice("unfilled_rows", message))
            grid = grid.keeping(rows)
    settings, value = read_settings_grid(grid), scaled(grid, "value")
    error = errors(grid, "error") if has_values(grid, "error") else None
    limit = 1.5 + (0 if error is None else 6 * error)
    grid.require(
        column(grid, "value"), np.abs(value) < limit, "is no coherence divided by its initial value"
    )
    return CoherenceTable(
        settings=settings, value=value, error=error, **common_facts(grid, origin, notices)
    )
