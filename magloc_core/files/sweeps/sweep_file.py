"""Sweeps: what the axis is, and which rows make one sweep."""

import dataclasses
from collections import defaultdict
from typing import Any

import numpy as np

from magloc_core.files.datasets.tables import (
    coherence_codes,
    counts,
    has_values,
    says_simulated,
    scaled,
)
from magloc_core.files.grids.columns import Heading, heading_of, kind_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.sweeps.axis import axis_heading, axis_ns, refuse_bare_odmr
from magloc_core.files.sweeps.formula import with_formula
from magloc_core.files.sweeps.kinds import (
    hint_in,
    kind_notice,
)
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
from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.measurements import COHERENCES, DOUBTFUL_KIND, Sweep
from magloc_core.model.schema import replaced
from magloc_core.model.wording import counted, listed

MOST_SWEEPS = 1000
_FEWEST_POINTS = 4  # of one of several sweeps in a table
_BLOCK_WORDS = {"order", "orders", "block", "blocks", "cycles"}
_MOST_RECOGNISED = 24  # sweeps of one file; more would make reading slow
_FEWEST_COUNTS = 5  # for a sweep of the pulse count


def read_sweeps_grid(grid: Grid, origin: str) -> list[Sweep]:
    """Each is marked if it is, or may be, another kind of trace."""
    if (kind := grid.options.kind) not in (None, "decoupling"):
        raise InputError(f"--kind {kind} has no dips to fit; `magloc inspect` fits it")
    sweeps = _sweeps_in(grid, origin)
    if kind or sweeps[0].pulse_counts is not None or len(sweeps) > _MOST_RECOGNISED:
        return sweeps
    return [_marked(sweep, kind_notice(sweep, hint_in(grid, origin))) for sweep in sweeps]


def _marked(sweep: Sweep, notice: Notice | None) -> Sweep:
    """What was assumed of a decoupling sweep says nothing about another kind."""
    if notice is None:
        return sweep
    others = sweep.notices if notice.code == DOUBTFUL_KIND else ()
    return dataclasses.replace(sweep, notices=(notice, *others))


@dataclasses.dataclass(frozen=True, eq=False)
class RawTrace:
    """A trace as its file has it, with any reference or second phase taken into account."""

    grid: Grid
    column: int  # of the axis
    value: Array
    error: Array | None
    notices: tuple[Notice, ...]

    @property
    def heading(self) -> Heading:
        return axis_heading(self.grid, self.column)

    @property
    def axis(self) -> Array:
        return self.grid.numbers(self.column)

    @property
    def states_pulses(self) -> bool:
        facts = stated_facts(self.grid.preamble) | _column_facts(self.grid)
        return bool(facts.get("pulses", 0) > 1)

    def time_ns(self) -> Array:
        options = dataclasses.replace(self.grid.options, ask=False)
        grid = dataclasses.replace(self.grid, options=options)
        return axis_ns(grid, self.column, Account(grid, ""))[0]


def raw_trace(grid: Grid, origin: str) -> RawTrace | None:
    """The first, or the one that the options name. None for a sweep of the pulse count."""
    options = dataclasses.replace(grid.options, signal="coherence")  # so that it stays as it is
    grid = dataclasses.replace(grid, options=options)
    account = Account(grid, origin)
    if formula := options.formula or usual_formula(grid, account):
        grid = with_formula(grid, formula)
    if _swept_count(grid) is not None:
        return None
    traces = traces_of(grid, account)
    every = [(rows, each) for rows in _groups(grid, traces, account)[0].values() for each in traces]
    if not 1 <= (number := options.trace or 1) <= len(every):
        raise InputError(f"holds {counted(len(every), 'trace')}, and no trace {number}")
    if len(every) > 1 and not options.trace:
        account.assume("trace", "", f"the first of its {len(every)} traces is taken")
    rows, trace = every[number - 1]
    grid, trace = _without_gaps(grid.keeping(rows), trace, account)
    signal = signal_of(grid, trace, account)
    return RawTrace(grid, trace.axis, signal.value, signal.error, tuple(account.notices))


def _sweeps_in(grid: Grid, origin: str) -> list[Sweep]:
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
        spacing_ns = axis_ns(grid, taus[0], account)[0][0] if taus else fixed_tau_ns(grid.preamble)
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
        for sweep in _sweeps_in(counted_out, account.origin)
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
    refuse_bare_odmr(grid, trace, account)
    tau_ns, is_total = axis_ns(grid, trace.axis, account)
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
