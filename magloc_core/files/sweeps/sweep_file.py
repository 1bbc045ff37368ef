"""Sweeps: what the axis is, and which rows make one sweep."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

import numpy as np

from magloc_core.files.datasets.tables import (
    coherence_codes,
    counts,
    has_values,
    says_simulated,
    scaled,
    tau_ns,
)
from magloc_core.files.grids import qudi
from magloc_core.files.grids.columns import HZ_PER_UNIT, Heading, heading_of, kind_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.grids.options import AmbiguousInput, only
from magloc_core.files.sweeps.formula import with_formula
from magloc_core.files.sweeps.references import usual_formula
from magloc_core.files.sweeps.repeats import averaged
from magloc_core.files.sweeps.stated import (
    BOUNDS,
    PULSES_SWEPT,
    block_pulses,
    fixed_tau_ns,
    stated_facts,
)
from magloc_core.files.sweeps.sweep_signal import signal_of
from magloc_core.files.sweeps.traces import FACT_COLUMNS, Trace, traces_of
from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import COHERENCES, Sweep
from magloc_core.model.schema import replaced
from magloc_core.model.setup import MAX_PULSES
from magloc_core.model.wording import counted, listed

MOST_SWEEPS = 1000
_MICROWAVE_HZ = 2e8  # 1/(2τ) this high would need τ below 2.5 ns
_FEWEST_POINTS = 4  # of one of several sweeps in a table
_BLOCK_WORDS = {"order", "orders", "block", "blocks", "cycles"}
_FEWEST_COUNTS = 5  # for a sweep of the pulse count


def read_sweeps_grid(grid: Grid, origin: str) -> list[Sweep]:
    account = Account(grid, origin)
    if formula := grid.options.formula or usual_formula(grid, account):
        grid = with_formula(grid, formula)
    if (count_column := _swept_count(grid)) is not None:
        return _pulse_sweeps(grid, count_column, account)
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
    account.name_unused(grid, used)
    sweeps = [dataclasses.replace(sweep, notices=tuple(account.notices)) for sweep in sweeps]
    is_averaged = grid.options.third_column == "average" and len(sweeps) > 1
    return [averaged(sweeps, origin)] if is_averaged else sweeps


def _counts_blocks(heading: Heading) -> bool:
    return bool(_BLOCK_WORDS & set(heading.words))


def _swept_count(grid: Grid) -> int | None:
    """The column of pulses or blocks, if it takes many values and no column of τ does."""
    of_blocks = [k for k, each in enumerate(grid.headings) if _counts_blocks(each)]
    if len(counted_in := grid.indices("pulses") or of_blocks) != 1:
        return None
    axes = (
        k for k, each in enumerate(grid.headings) if kind_of(each) == "axis" or each.name == "tau"
    )
    is_fixed = all(len(set(grid.columns[axis])) == 1 for axis in axes)
    is_swept = is_fixed and len(set(grid.columns[counted_in[0]])) >= _FEWEST_COUNTS
    return counted_in[0] if is_swept or PULSES_SWEPT in grid.preamble else None


def _pulses_per_count(grid: Grid, column: int, account: Account) -> int:
    heading, label, values = grid.headings[column], grid.label(column), grid.numbers(column)
    is_whole = (values == np.rint(values)) & (values >= 0) & (values <= MAX_PULSES)
    grid.require(column, is_whole, f"must be a whole number from 0 to {MAX_PULSES:,}")
    if PULSES_SWEPT in grid.preamble:
        return 1
    block = block_pulses(heading.text) or block_pulses(grid.preamble)
    naming_it = "name the sequence in the heading, as in 'XY8 blocks'"
    if block is None and _counts_blocks(heading):
        raise InputError(f"column {label} does not say how many pulses a block has: {naming_it}")
    if block and (_counts_blocks(heading) or (values % block).any()):
        grid.require(column, values * block <= MAX_PULSES, f"is over {MAX_PULSES:,} pulses")
        account.note("assumed", f"{label} is taken as blocks of {block} π pulses")
        return block
    if heading.words == ("n",):
        account.note("assumed", f"{label} is taken as π pulses. If it counts blocks, {naming_it}")
    return 1


def _pulse_sweeps(grid: Grid, axis: int, account: Account) -> list[Sweep]:
    """Read as τ sweeps whose axis is the count. A τ that nothing states is 0."""
    taus, per_count = grid.indices("tau"), _pulses_per_count(grid, axis, account)
    spacing_ns = grid.options.tau_ns
    if spacing_ns is None:
        spacing_ns = _axis_ns(grid, taus[0], account)[0][0] if taus else fixed_tau_ns(grid.preamble)
        spacing_ns = (spacing_ns or 0) * (
            2 if grid.options.tau_convention == "half" and not taus else 1
        )
    headings = [
        heading_of("tau_ns") if k == axis else heading_of("index") if k in taus else each
        for k, each in enumerate(grid.headings)
    ]
    options = dataclasses.replace(
        grid.options,
        columns=tuple(
            (role, str(k + 1))
            for k, role in grid.chosen_columns.items()
            if role not in ("tau", "pulses")
        ),
        tau_unit=None,
        tau_convention="full",
        formula=None,
    )
    columns = [[""] * len(grid) if k in taus else each for k, each in enumerate(grid.columns)]
    counted_out = dataclasses.replace(grid, headings=headings, columns=columns, options=options)
    return [
        dataclasses.replace(
            sweep,
            tau_ns=np.full(len(sweep), float(spacing_ns)),
            pulses=None,
            pulse_counts=per_count * sweep.tau_ns.astype(int),
            notices=tuple(dict.fromkeys([*account.notices, *sweep.notices])),
        )
        for sweep in read_sweeps_grid(counted_out, account.origin)
    ]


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
    facts = stated_facts(grid.preamble) | _column_facts(grid)
    tau_ns, is_total = _axis_ns(grid, trace.axis, account)
    signal = signal_of(grid, trace, account)
    off = counts(grid, "use", 0, 1, default=1) == 0
    if (uncounted := signal.uncounted & ~off).any():
        account.note(
            "missing_counts",
            "switched off for an error of 0, which means no counts: "
            f"{counted(int(uncounted.sum()), 'point')}",
        )
    pulses = facts.pop("pulses", None)
    sweep = Sweep(
        tau_ns=tau_ns,
        value=signal.value,
        error=signal.error,
        origin=origin,
        simulated=says_simulated(grid),
        rows_off=frozenset(np.flatnonzero(off | uncounted).tolist()),
        zero_unknown=signal.zero_unknown,
        is_zero_stated=signal.is_zero_stated,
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
    for name, (low, high) in BOUNDS.items():
        if has_values(first, name):
            facts[name] = int(counts(first, name, low, high)[0])
    if has_values(first, "shift"):
        facts["shift_deg"] = float(scaled(first, "shift")[0])
    if any(not grid.is_numeric(column) for column in grid.indices("coherence")):
        facts["coherence"] = COHERENCES[coherence_codes(first)[0]]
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
    return np.where(tau < 1e-9, 0, tau), convention == "total"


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
