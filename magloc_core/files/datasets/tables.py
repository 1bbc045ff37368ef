"""Tables of attenuation factors, of coherences, and of settings."""

import dataclasses
import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from magloc_core.files.grids import qudi
from magloc_core.files.grids.columns import HZ_PER_UNIT, NS_PER_UNIT, kind_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.grids.options import AmbiguousInput, UnclearColumns, only
from magloc_core.model.basics import Array, InputError
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.measurements import (
    COHERENCES,
    FACTORS,
    GHZ,
    CoherenceTable,
    FactorTable,
    Settings,
)
from magloc_core.model.schema import suggestion
from magloc_core.model.wording import listed

_FACTOR_ERRORS = tuple(f"{name}_err" for name in FACTORS)
_SHOWN = {"tau": "tau_ns", "shift": "shift_deg"}
_COHERENCE_NAMES = {name: name for name in COHERENCES} | {
    f"{word}{n}": f"q{n}" for word in ("qubit", "nv") for n in (1, 2)
}


def column(grid: Grid, name: str) -> int:
    index = grid.index(name)
    if index is None:
        shown = _SHOWN.get(name, name)
        others = [heading.text for heading in grid.headings if heading.name is None]
        close = difflib.get_close_matches(shown, others, n=1)
        message = f"column '{shown}' is missing" + (
            f"; is '{close[0]}' meant to be it?" if close else ""
        )
        if not others:
            raise InputError(message)
        raise UnclearColumns(message, "signal" if name == "value" else name)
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


def errors(grid: Grid, name: str, of: str) -> Array:
    """An error column without a unit of its own is in that of its values."""
    own, values_heading = (grid.headings[column(grid, key)] for key in (name, of))
    values = scaled(grid, name) * (1 if own.unit else values_heading.scale())
    grid.require(
        column(grid, name), values > 1e-140, "must be greater than 0, as a standard error is"
    )
    return values


def has_values(grid: Grid, name: str) -> bool:
    index = grid.index(name)
    return index is not None and any(cell.strip() for cell in grid.columns[index])


def coherence_code(text: str) -> int:
    name = _COHERENCE_NAMES.get(re.sub(r"[\s_-]", "", text.lower()))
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


def tau_ns(grid: Grid, index: int, unit: str, convention: str | None) -> Array:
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
    pulse_ns = (grid.options.pulse_length_ns or 0) * (convention == "edge")
    return values * NS_PER_UNIT[unit] * (2 if convention == "half" else 1) + pulse_ns


def read_settings_grid(grid: Grid) -> Settings:
    index = column(grid, "tau")
    pulses, convention = counts(grid, "pulses", 1, MAX_PULSES), grid.options.tau_convention
    if (unit := grid.headings[index].unit) in HZ_PER_UNIT and convention == "frequency":
        tau = 0.5e9 / np.maximum(grid.numbers(index) * HZ_PER_UNIT[unit], 1e-9)
    else:
        tau = tau_ns(grid, index, unit, convention) / (pulses if convention == "total" else 1)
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
        pulses,
        tau,
        scaled(grid, "shift", blank="0"),
        detuned,
        counts(grid, "shots", 0, 10**17, default=0),
    )


def says_simulated(grid: Grid) -> bool:
    in_comment = re.search(
        r"^\W*simulated\b(?!\W+(0|false))",
        qudi.without_notes(grid.preamble),
        re.IGNORECASE | re.MULTILINE,
    )
    return bool(in_comment) or bool(counts(grid, "simulated", 0, 1, default=0).any())


def _common_facts(grid: Grid, account: Account, names: Iterable[str]) -> dict[str, Any]:
    """What every kind of table may hold beside its values."""
    account.name_unused(
        grid, (i for name in (*names, "use", "simulated") for i in grid.indices(name))
    )
    off = frozenset(np.flatnonzero(counts(grid, "use", 0, 1, default=1) == 0).tolist())
    return {
        "origin": account.origin,
        "simulated": says_simulated(grid),
        "notices": tuple(account.notices),
        "rows_off": off,
    }


def read_factor_grid(grid: Grid, origin: str) -> FactorTable:
    value = np.column_stack([scaled(grid, name) for name in FACTORS])
    error = None
    if any(has_values(grid, name) for name in _FACTOR_ERRORS):
        error = np.column_stack([errors(grid, f"{name}_err", name) for name in FACTORS])
    field = counts(grid, "field", 1, 10**6)
    facts = _common_facts(grid, Account(grid, origin), ("field", *FACTORS, *_FACTOR_ERRORS))
    return FactorTable(field=field, value=value, error=error, **facts)


class OnlySettings(InputError):
    """A table with no values yet."""

    def __init__(self, message: str, settings: Settings) -> None:
        super().__init__(message)
        self.settings = settings


def _with_roles_by_words(grid: Grid) -> Grid:
    """Where one column's words name the value, its error or τ, and no other has that name."""
    headings = list(grid.headings)
    for name, kinds in (
        ("value", ("coherence", "population", "transition", "signal")),
        ("error", ("error",)),
        ("tau", ("axis",)),
    ):
        found = [
            i
            for i, h in enumerate(headings)
            if h.name is None and kind_of(h) in kinds and i not in grid.chosen_columns
        ]
        if len(found) == 1 and not grid.indices(name):
            headings[found[0]] = dataclasses.replace(headings[found[0]], name=name)
    return dataclasses.replace(grid, headings=headings)


def _measured_rows(grid: Grid, account: Account) -> Grid:
    """A plan may be only partly measured so far."""
    if not has_values(grid, "value") and (grid.indices("value") or grid.indices("shots")):
        cause = "empty" if grid.indices("value") else "missing"
        raise OnlySettings(
            f"column 'value' is {cause}: fill in the measured coherences", read_settings_grid(grid)
        )
    index = column(grid, "value")
    gaps = grid.missing(index) & np.array(["#" not in cell for cell in grid.columns[index]])
    if gaps.all() or not gaps.any():
        return grid
    rows = listed(map(grid.row_name, np.flatnonzero(gaps).tolist()))
    account.note("unfilled_rows", f"left out for having no value: {rows}")
    return grid.keeping(np.flatnonzero(~gaps).tolist())


def _assumptions(grid: Grid, account: Account) -> Grid:
    options, tau = grid.options, grid.headings[column(grid, "tau")]
    if (
        grid.headings[column(grid, "pulses")].words == ("n",)
        and "pulses" not in grid.chosen_columns.values()
    ):
        account.assume("columns", "", "'N' is taken as the number of π pulses, not an XY8 order")
    if "tau" not in tau.words and set(tau.words) & {"time", "duration"}:
        order = (
            ("total", "full")
            if set(tau.words) & {"total", "duration", "evolution"}
            else ("full", "total")
        )
        choices = only("tau_convention", *order, "half")
        taken = account.ask_or_assume(
            "tau_convention",
            choices,
            f"is '{tau.text}' τ, or the whole sequence's nτ?",
            f"'{tau.text}' is taken as {'τ' if order[0] == 'full' else 'nτ'}",
        )
        options = dataclasses.replace(options, tau_convention=taken)
    if (kind := kind_of(value := grid.headings[column(grid, "value")])) in (
        "population",
        "transition",
    ) and not options.signal:
        account.assume(
            "signal",
            "",
            f"'{value.text}' is taken as (1 {'+' if kind == 'population' else '−'} coherence)/2",
        )
        options = dataclasses.replace(options, signal=kind)
    return dataclasses.replace(grid, options=options)


def read_coherence_grid(grid: Grid, origin: str) -> CoherenceTable:
    account = Account(grid := _with_roles_by_words(grid), origin)
    grid = _assumptions(_measured_rows(grid, account), account)
    settings, value = read_settings_grid(grid), scaled(grid, "value")
    error = errors(grid, "error", "value") if has_values(grid, "error") else None
    if (kind := grid.options.signal) in ("population", "transition"):
        value = (2 * value - 1) * (1 if kind == "population" else -1)
        error = None if error is None else 2 * error
    limit = 1.5 + (0 if error is None else 6 * error)
    grid.require(
        column(grid, "value"),
        np.abs(value) < limit,
        "is no coherence divided by its initial value; if it is in per cent, add (%) to the "
        "column's name",
    )
    names = (
        "field",
        "coherence",
        "pulses",
        "tau",
        "shift",
        "detuned_qubit",
        "shots",
        "value",
        "error",
    )
    return CoherenceTable(
        settings=settings, value=value, error=error, **_common_facts(grid, account, names)
    )
