"""τ sweeps: what the axis is, what the signal is, and which rows make one sweep."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

import numpy as np

from magloc_core.files import qudi
from magloc_core.files.columns import HZ_PER_UNIT, Heading, heading_of, kind_of
from magloc_core.files.grid import Account, Grid
from magloc_core.files.numbers import parse_number
from magloc_core.files.options import AmbiguousInput, only
from magloc_core.files.tables import (
    coherence_code,
    coherence_codes,
    counts,
    has_values,
    says_simulated,
    scaled,
    tau_ns,
)
from magloc_core.files.traces import FACT_COLUMNS, Trace, mirror_each_other, traces_of
from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import COHERENCES, Sweep
from magloc_core.model.schema import replaced
from magloc_core.model.setup import MAX_PULSES
from magloc_core.model.wording import counted, listed

MOST_SWEEPS = 1000
_MICROWAVE_HZ = 2e8  # 1/(2τ) this high would need τ below 2.5 ns
_BOUNDS = {"field": (1, 10**6), "pulses": (1, MAX_PULSES), "detuned_qubit": (0, 2)}
_FEWEST_POINTS = 4  # of one of several sweeps in a table
_SURELY_COUNTS = 200.0


def read_sweeps_grid(grid: Grid, origin: str) -> list[Sweep]:
    account = Account(grid, origin)
    traces = traces_of(grid, account)
    groups, group_columns = _groups(grid, traces, account)
    if len(groups) * len(traces) > MOST_SWEEPS:
        raise InputError(f"holds more than the limit of {MOST_SWEEPS:,} sweeps")
    sweeps, used = (
        [],
        {*group_columns, *_fact_columns(grid), *grid.indices("use"), *grid.indices("simulated")},
    )
    for label, rows in groups.items():
        for trace in traces:
            names = filter(None, [label, trace.name if len(traces) > 1 else ""])
            sweeps.append(_sweep(grid.keeping(rows), trace, ": ".join([origin, *names]), account))
            used |= set(trace.columns)
    axes = [grid.columns[trace.axis] for trace in traces]
    used |= {index for index, cells in enumerate(grid.columns) if cells in axes}
    if group_columns or len(traces) > 1:
        account.note("several_sweeps", f"it holds {len(sweeps)} sweeps, which are kept apart")
    account.name_unused(used)
    return [dataclasses.replace(sweep, notices=tuple(account.notices)) for sweep in sweeps]


def _fact_columns(grid: Grid) -> list[int]:
    names = [column for column in grid.indices("coherence") if not grid.is_numeric(column)]
    return [*(column for name in FACT_COLUMNS for column in grid.indices(name)), *names]


def _groups(
    grid: Grid, traces: list[Trace], account: Account
) -> tuple[dict[str, list[int]], list[int]]:
    """The rows of each NV or run, and the columns that tell them apart."""
    taus, everything = grid.columns[traces[0].axis], {"": list(range(len(grid)))}
    columns = [
        c for c in (*_fact_columns(grid), *grid.indices("group")) if len(set(grid.columns[c])) > 1
    ]
    in_traces = {column for trace in traces for column in trace.columns}

    def distinct(keys: list[int]) -> int:
        return len(set(zip(taus, *(grid.columns[key] for key in keys), strict=True)))

    for column, cells in enumerate(grid.columns):
        is_free = (
            column not in (*in_traces, *columns, *grid.chosen_columns)
            and grid.headings[column].name is None
        )
        if is_free and 1 < len(set(cells)) <= len(grid) / _FEWEST_POINTS:
            names_a_sweep = set(grid.headings[column].words) & {
                "nv",
                "run",
                "sample",
                "trace",
                "qubit",
            }
            if distinct([*columns, column]) > distinct(columns) or names_a_sweep:
                columns.append(column)
    if not columns:
        if len(set(taus)) <= len(grid) / 2 and len(set(taus)) > 1:
            account.assume(
                "columns",
                "",
                "each τ occurs more than once, and the rows are taken as repeats of one sweep",
            )
        return everything, []
    groups: dict[str, list[int]] = defaultdict(list)
    for row in range(len(grid)):
        label = ", ".join(
            f"{grid.headings[c].text} {grid.columns[c][row].strip()}".strip() for c in columns
        )
        groups[label].append(row)
    strays = [label for label, rows in groups.items() if len(rows) == 1 < len(grid) / len(groups)]
    if strays:
        account.note("ignored_rows", f"left out, as one point is no sweep: {listed(strays)}")
    return {label: rows for label, rows in groups.items() if label not in strays}, columns


def _sweep(grid: Grid, trace: Trace, origin: str, account: Account) -> Sweep:
    grid, trace = _without_gaps(grid, trace, account)
    facts = _stated_facts(grid) | _column_facts(grid)
    tau_ns, is_total = _axis_ns(grid, trace.axis, account)
    value, error, uncounted, zero_unknown = _signal(grid, trace, account)
    off = counts(grid, "use", 0, 1, default=1) == 0
    if (uncounted := uncounted & ~off).any():
        account.note(
            "missing_counts",
            "switched off for an error of 0, which means no counts: "
            f"{counted(int(uncounted.sum()), 'point')}",
        )
    pulses = facts.pop("pulses", None)
    sweep = Sweep(
        tau_ns=tau_ns,
        value=value,
        error=error,
        origin=origin,
        simulated=says_simulated(grid),
        rows_off=frozenset(np.flatnonzero(off | uncounted).tolist()),
        zero_unknown=zero_unknown,
        is_total_time=is_total,
        **facts,
    )
    return sweep if pulses is None else sweep.with_pulses(pulses)


def _without_gaps(grid: Grid, trace: Trace, account: Account) -> tuple[Grid, Trace]:
    """Without the points that lack a number. An error column that is all empty is none."""
    for name in ("error", "second_error"):
        if (column := getattr(trace, name)) is not None and not any(
            map(str.strip, grid.columns[column])
        ):
            trace = replaced(trace, (name,), None)
    gaps = np.array([grid.missing(column) for column in trace.columns])
    if gaps.any(axis=0).all():
        grid.numbers(trace.columns[int(gaps.sum(axis=1).argmax())])  # which names the cause
        raise InputError("has no point with all its numbers")
    is_end = np.logical_and.accumulate(gaps[1, ::-1] & gaps[0, ::-1])[::-1]  # of a shorter trace
    rows = np.flatnonzero(gaps.any(axis=0) & ~is_end)
    account.name_missing(
        [grid.place(row, trace.columns[int(gaps[:, row].argmax())]) for row in rows.tolist()]
    )
    return grid.keeping(np.flatnonzero(~gaps.any(axis=0)).tolist()), trace


def _column_facts(grid: Grid) -> dict[str, Any]:
    first, facts = grid.keeping([0]), dict[str, Any]()
    for name, (low, high) in _BOUNDS.items():
        if has_values(first, name):
            facts[name] = int(counts(first, name, low, high)[0])
    if has_values(first, "shift"):
        facts["shift_deg"] = float(scaled(first, "shift")[0])
    if any(not grid.is_numeric(column) for column in grid.indices("coherence")):
        facts["coherence"] = COHERENCES[coherence_codes(first)[0]]
    return facts


def _stated_facts(grid: Grid) -> dict[str, Any]:
    """From comment lines such as '# pulses: 32'. qudi's own keys mean other things."""
    facts: dict[str, Any] = {}
    pattern = (
        r'^[#%/" \t]*(field|coherence|pulses|shift_deg|detuned_qubit)'
        r'[ \t]*[:=][ \t,;]*([^\s;"]+?)[,;" \t]*$'
    )
    for key, text in re.findall(
        pattern, qudi.without_notes(grid.preamble), re.IGNORECASE | re.MULTILINE
    ):
        key = key.lower()
        try:
            facts[key] = (
                COHERENCES[coherence_code(text)] if key == "coherence" else parse_number(text)
            )
            if key in _BOUNDS:
                low, high = _BOUNDS[key]
                if facts[key] != int(facts[key]) or not low <= facts[key] <= high:
                    raise InputError(f"'{text}' must be a whole number from {low:,} to {high:,}")
                facts[key] = int(facts[key])
        except InputError as error:
            raise error.at(f"the comment '{key}'") from None
    if (suggested := qudi.suggested_pulses(grid.preamble)) is not None:
        facts["suggested_pulses"] = suggested
    return facts


def _axis_ns(grid: Grid, index: int, account: Account) -> tuple[Array, bool]:
    """τ, or nτ if the second value is true."""
    stated = qudi.axis_heading(grid.preamble)
    heading, convention = (
        heading_of(stated) if stated else grid.headings[index],
        grid.options.tau_convention,
    )
    if heading.unit in HZ_PER_UNIT:
        return _from_frequency(grid, index, heading, account), False
    words = set(heading.words)
    if convention == "frequency" or words & {"frequency", "frequencies", "freq"}:
        cause = (
            f"is in {heading.unit}, so it is no frequency"
            if heading.unit
            else "does not say its unit; name it as in 'frequency (MHz)'"
        )
        raise InputError(f"column {grid.label(index)} {cause}")
    convention = convention or _convention(grid, index, words, account)
    tau = tau_ns(grid, index, heading.unit, convention)
    grid.require(index, (tau >= 0) & (tau < 1e12), "must be a τ from 0 to 1,000 s")
    return tau, convention == "total"


def _convention(grid: Grid, index: int, words: set[str], account: Account) -> str:
    label, text = grid.label(index), grid.headings[index].text.lower()
    if "half" in words or re.search(r"(tau|τ)\s*/\s*2", text):
        return account.assume(
            "tau_convention", "half", f"{label} is taken as half the pulse spacing"
        )
    if words & {"total", "evolution", "sequence", "duration", "ntau"} or {"n", "tau"} <= words:
        order = ("total", "full", "half")
    elif (
        words & {"time", "times", "t"}
        and not words & {"tau", "spacing"}
        and not qudi.is_qudi(grid.preamble)
    ):
        order = ("full", "total", "half")
    else:
        return "full"
    taken = "nτ, the whole sequence" if order[0] == "total" else "τ, from one π pulse to the next"
    choices = only("tau_convention", *order)
    return account.ask_or_assume(
        "tau_convention",
        choices,
        f"is {label} τ, or the whole sequence's nτ?",
        f"{label} is taken as {taken}",
    )


def _from_frequency(grid: Grid, index: int, heading: Heading, account: Account) -> Array:
    frequency = grid.numbers(index) * HZ_PER_UNIT[heading.unit]
    if frequency.max() > _MICROWAVE_HZ:
        raise InputError(
            f"its axis is a microwave frequency, up to {frequency.max() / 1e9:.3g} GHz, as "
            "in ODMR; "
            "a dip fit needs a sweep of the pulse spacing τ"
        )
    convention = grid.options.tau_convention
    if convention is None and set(heading.words) & {"detection", "filter", "larmor", "nmr"}:
        convention = account.assume(
            "tau_convention", "frequency", f"{grid.label(index)} is taken as 1/(2τ)"
        )
    if convention != "frequency":
        choice = {"frequency": "It is 1/(2τ), as qudi's xy8_freq saves it"}
        raise AmbiguousInput(
            "its axis is a frequency, which may or may not be 1/(2τ)", "tau_convention", choice
        )
    grid.require(index, frequency > 1e-3, "must be a frequency above 0")
    return 0.5e9 / frequency


def _signal(grid: Grid, trace: Trace, account: Account) -> tuple[Array, Array | None, Array, bool]:
    """What is proportional to the coherence, its error, which points have no counts, and whether
    the zero is still unknown."""
    value, error, uncounted = _with_error(grid, trace.signal, trace.error)
    how = "" if trace.second is None else _combination(grid, trace, account)
    if trace.second is not None and how in ("alternating", "reference"):
        second, second_error, also = _with_error(grid, trace.second, trace.second_error)
        uncounted, slopes = uncounted | also, (1.0, 1.0)
        if how == "reference":
            grid.require(
                trace.second, second != 0, "is zero, so the signal cannot be divided by it"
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
        value = value - (0 if how == "alternating" else grid.options.zero_level or 0)
        # Which trace is the brighter depends on the last pulse's phase.
        return value * (-1 if value.sum() < 0 else 1), error, uncounted, False
    kind = grid.options.signal or (
        "counts" if how == "reference" else _kind(grid, trace, value, account)
    )
    if kind in ("population", "transition"):
        value = (2 * value - 1) * (1 if kind == "population" else -1)
        return value, None if error is None else 2 * error, uncounted, False
    is_refused = kind == "counts" and (grid.options.ask or qudi.is_qudi(grid.preamble))
    if kind == "counts" and not is_refused:
        account.note(
            "single_trace",
            "one trace of counts does not show where the coherence is zero, so χ is only a "
            "lower bound",
        )
        account.assume("zero_level", "", "zero counts are taken as zero coherence")
    return value, error, uncounted, is_refused


def _with_error(
    grid: Grid, column: int, error_column: int | None
) -> tuple[Array, Array | None, Array]:
    """An error with no unit of its own is in that of its signal."""
    unit = grid.headings[column].unit
    value = grid.numbers(column) * (0.01 if unit == "%" else 1)
    if error_column is None or not (error := grid.numbers(error_column)).any():
        return value, None, np.zeros(len(value), dtype=bool)
    grid.require(error_column, error >= 0, "must not be negative, as an error")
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
