"""From a sweep's traces to what is proportional to the coherence."""

from dataclasses import dataclass

import numpy as np

from magloc_core.files.grids import qudi
from magloc_core.files.grids.columns import kind_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.grids.options import AmbiguousInput, only
from magloc_core.files.sweeps.traces import Trace, mirror_each_other
from magloc_core.model.basics import Array, InputError

_SURELY_COUNTS = 200.0
_FARTHEST_ZERO = 20.0  # times the largest value
_NAMES_A_COHERENCE = {"coherence", "visibility", "w", "l", "sx", "sy", "sz"}


@dataclass(frozen=True, eq=False)
class Signal:
    value: Array
    error: Array | None
    uncounted: Array  # the points that have no counts
    zero_unknown: bool = False
    is_zero_stated: bool = True


def signal_of(grid: Grid, trace: Trace, account: Account) -> Signal:
    value, error, uncounted = _with_error(grid, trace.signal, trace.error)
    how = "" if trace.second is None else _combination(grid, trace, account)
    if trace.second is not None and how in ("alternating", "reference"):
        second, second_error, also = _with_error(grid, trace.second, trace.second_error)
        uncounted, slopes = uncounted | also, (1.0, 1.0)
        if how == "reference":
            grid.require(
                trace.second,
                np.abs(second) > 1e-50,
                "is zero, so the signal cannot be divided by it",
            )
            slopes = (1 / second, value / second**2)  # type: ignore[assignment]
        parts = [
            slope * each
            for slope, each in zip(slopes, (error, second_error), strict=True)
            if each is not None
        ]
        error = np.sqrt(np.sum(np.square(parts), axis=0)) if parts else None
        value = value / second if how == "reference" else value - second
    elif trace.second is not None:
        account.note("ignored_columns", f"not used: {grid.label(trace.second)}")
    if how == "alternating" or grid.options.zero_level is not None:
        if how != "alternating":
            value = less_zero_level(value, grid.options.zero_level or 0)
        # Which trace is the brighter depends on the last pulse's phase.
        return Signal(value * (-1 if value.sum() < 0 else 1), error, uncounted)
    is_stated = (
        grid.options.signal is not None
        or grid.is_combined
        or bool(grid.indices("simulated"))
        or bool(_NAMES_A_COHERENCE & set(grid.headings[trace.signal].words))
    )
    if grid.options.signal is None and _is_upside_down(value):
        what = "the signal is negative, as a difference taken backwards is, so its sign is turned"
        account.assume("signal", "", what, ["coherence"])
        return Signal(-value, error, uncounted, is_zero_stated=is_stated)
    kind = grid.options.signal or (
        "counts" if how == "reference" else _kind(grid, trace, value, account)
    )
    if kind in ("population", "transition"):
        value = (2 * value - 1) * (1 if kind == "population" else -1)
        return Signal(value, None if error is None else 2 * error, uncounted)
    is_refused = kind == "counts" and (grid.options.ask or qudi.is_qudi(grid.preamble))
    if kind == "counts" and not is_refused:
        account.note(
            "single_trace",
            "one trace of counts does not show where the coherence is zero, so χ is only a "
            "lower bound",
        )
        account.assume("zero_level", "", "zero counts are taken as zero coherence")
    if kind == "coherence" and not is_stated and 1.3 < value.max() < 2 * value.min():
        is_refused = grid.options.ask
        if not is_refused:
            what = "the signal is no normalised one, but its zero is taken as zero coherence"
            account.assume("zero_level", "", what)
    return Signal(value, error, uncounted, is_refused, is_stated)


def less_zero_level(value: Array, level: float) -> Array:
    if value.any() and abs(level) > _FARTHEST_ZERO * np.abs(value).max():
        raise InputError(
            f"a zero level of {level:g} is not on the scale of the trace, which runs from "
            f"{value.min():.3g} to {value.max():.3g} once any reference or % is divided out"
        )
    return value - level


def _is_upside_down(value: Array) -> bool:
    if len(value) < 8 or np.quantile(value, 0.7) >= 0 or value.sum() >= 0:
        return False
    return bool(np.quantile(value, 0.2) < -2 * np.std(np.diff(value)))


def _with_error(
    grid: Grid, column: int, error_column: int | None
) -> tuple[Array, Array | None, Array]:
    """An error with no unit of its own is in that of its signal."""
    unit = grid.headings[column].unit
    value = grid.numbers(column) * (0.01 if unit == "%" else 1)
    if error_column is None or not (error := grid.numbers(error_column)).any():
        return value, None, np.zeros(len(value), dtype=bool)
    grid.require(error_column, error >= 0, "must not be negative, as an error")
    usual = np.median(error[error > 0])
    is_sane = (error == 0) | (error > 1e-30 * usual)
    grid.require(error_column, is_sane, "is too small an error beside the others")
    error = error * (0.01 if (grid.headings[error_column].unit or unit) == "%" else 1)
    return value, np.where(error > 0, error, error.max()), error == 0


def _combination(grid: Grid, trace: Trace, account: Account) -> str:
    assert trace.second is not None
    heading, given = grid.headings[trace.second], grid.options.third_column
    if qudi.alternates(grid.preamble):
        return "alternating"
    if given is not None:
        return given
    if kind_of(heading) != "reference" and trace.second not in grid.chosen_columns:
        return "alternating"
    mirrors = mirror_each_other(grid, trace.signal, trace.second) or bool(
        {"alternating", "alt"} & set(heading.words)
    )
    order = ("alternating", "reference") if mirrors else ("reference", "alternating")
    return account.ask_or_assume(
        "third_column",
        only("third_column", *order, "unused"),
        f"how do {grid.label(trace.signal)} and {grid.label(trace.second)} combine?",
        "the second trace mirrors the signal, so their difference is taken as the coherence"
        if mirrors
        else "the signal is divided by its reference",
    )


def _kind(grid: Grid, trace: Trace, value: Array, account: Account) -> str:
    heading, label = grid.headings[trace.signal], f"column {grid.label(trace.signal)}"
    named, (low, middle, high) = kind_of(heading), np.quantile(value, [0, 0.5, 1])
    if grid.is_combined:
        return "coherence"
    if named == "counts" or qudi.is_qudi(grid.preamble):
        return "counts"
    is_probability = low > -0.3 and high < 1.3
    if named in ("population", "transition"):
        if not is_probability:
            raise AmbiguousInput(
                f"{label} is named as a probability, but runs from {low:.3g} to {high:.3g}; "
                "add (%) to its name if that is its unit",
                "signal",
                only("signal", "coherence", "counts"),
            )
        if middle < 0.5:
            return account.assume(
                "signal",
                "transition",
                f"{label} is taken as a transition probability, (1 − coherence)/2",
            )
        return account.assume(
            "signal", "population", f"{label} is taken as a population, (1 + coherence)/2"
        )
    if heading.name == "coherence" or grid.indices("simulated"):
        return "coherence"
    edges = np.median(value[np.r_[:2, -2:0] % len(value)])
    if (
        is_probability
        and high < 0.7
        and len(value) >= 8
        and 0.15 * high > abs(edges)
        and max(value[[0, -1]]) < 0.3 * high
    ):
        return account.assume(
            "signal",
            "transition",
            f"{label} peaks from zero, so it is taken as a transition probability",
        )
    if middle > _SURELY_COUNTS:
        return "counts"
    if named != "coherence" and heading.text:
        account.assume("signal", "", f"{label} is taken as proportional to the coherence")
    return "coherence"
