"""Which columns of a sweep file belong together: an axis, a signal, a second trace, errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from magloc_core.files.grids import qudi
from magloc_core.files.grids.columns import SIGNAL_KINDS, Heading, kind_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.grids.options import AmbiguousInput, UnclearColumns, only
from magloc_core.model.basics import Array, InputError
from magloc_core.model.wording import listed

#: Columns that say something of the sweep itself, or of each point.
FACT_COLUMNS = ("field", "pulses", "shift", "detuned_qubit")
_BOOKKEEPING = (*FACT_COLUMNS, "use", "simulated", "shots", "file", "group")
_KIND_OF_ROLE = {
    "tau": "axis",
    "signal": "signal",
    "reference": "reference",
    "error": "error",
    "reference_error": "error",
}
_BEST_AXES = ("tau", "taus", "spacing", "interpulse", "delay")


@dataclass
class Trace:
    """Column indices."""

    axis: int
    signal: int
    error: int | None = None
    second: int | None = None
    second_error: int | None = None
    name: str = ""  # among several

    @property
    def columns(self) -> list[int]:
        every = (self.axis, self.signal, self.error, self.second, self.second_error)
        return [column for column in every if column is not None]


def traces_of(grid: Grid, account: Account) -> list[Trace]:
    is_in_qudi_order = (
        qudi.is_qudi(grid.preamble)
        and len(grid.columns) in (2, 3, 5)
        and grid.headings[0].name in (None, "tau")
        and not (grid.options.columns or grid.indices("error2") or grid.indices("use"))
    )
    if is_in_qudi_order:
        return _by_position(grid, list(range(len(grid.columns))), account)
    kinds = _kinds(grid)
    axes, signals, errors, seconds = (
        [column for column, kind in kinds.items() if kind in wanted]
        for wanted in (("axis",), SIGNAL_KINDS, ("error",), ("reference",))
    )
    unnamed = [
        column for column, kind in kinds.items() if not kind and not _is_grouping(grid, column)
    ]
    if not axes or (not signals and len(unnamed) > 1 and not _are_alike(grid, unnamed)):
        rest = [c for c in kinds if c in (*axes, *signals, *errors, *seconds, *unnamed)]
        if (axes and axes[0] != rest[0]) or (errors and errors[0] < 2 + rest[0]):
            raise _unclear(grid)
        return _by_position(grid, rest, account)
    signals = _distinct_signals(grid, signals or unnamed, kinds, axes)
    if not signals:
        raise _unclear(grid)
    traces = [
        Trace(_axis_of(grid, signal, axes, signals), signal, name=grid.headings[signal].text)
        for signal in signals
    ]
    for second in seconds:
        trace = _owner(grid, second, seconds, traces, lambda each: each.signal)
        trace.second = second if trace.second is None else trace.second
    _attach_errors(grid, errors, traces)
    if (
        len(traces) == 1
        and not errors
        and not seconds
        and len(spare := [c for c in unnamed if c not in signals]) == 1
    ):
        return _with_third(grid, traces[0], spare[0], grid.options.third_column or "unused")
    if len(traces) == 2 and not seconds and not any(each.second for each in traces):
        return _paired(grid, traces[0], traces[1], account)
    return [each for trace in traces for each in _repeats_apart(grid, trace, account)]


def _stated_way(grid: Grid) -> str | None:
    """How two traces combine, if the file says whether they alternate. That outranks any guess."""
    return {True: "alternating", False: "separate", None: None}[qudi.alternates(grid.preamble)]


def _repeats_apart(grid: Grid, trace: Trace, account: Account) -> list[Trace]:
    """Signal 2 is the alternating trace, unless it dips where signal 1 does."""
    if trace.second is None:
        return [trace]
    heading, how = grid.headings[trace.second], grid.options.third_column or _stated_way(grid)
    is_open = kind_of(heading) != "reference" and trace.second not in grid.chosen_columns
    how = how if is_open or grid.options.third_column else None
    if how is None and is_open and _repeat_each_other(grid, trace.signal, trace.second):
        how = account.ask_or_assume(
            "third_column",
            only("third_column", "separate", "average", "alternating"),
            f"what is {grid.label(trace.second)}, which is like {grid.label(trace.signal)}?",
            f"{grid.label(trace.second)} is like {grid.label(trace.signal)}, so it is taken as "
            "a repeat",
        )
    if how not in ("separate", "average"):
        return [trace]
    first = Trace(trace.axis, trace.signal, trace.error, name=trace.name)
    return [first, Trace(trace.axis, trace.second, trace.second_error, name=heading.text)]


def _kinds(grid: Grid) -> dict[int, str]:
    """Of each column of numbers that could be part of a trace."""
    kinds, chosen = {}, grid.chosen_columns
    taken = {_KIND_OF_ROLE.get(role) for role in chosen.values()}
    for column, heading in enumerate(grid.headings):
        kind = (
            "reference"
            if heading.name == "value2" and not grid.indices("value")[1:] and _is_pair(grid)
            else kind_of(heading)
        )
        if column in chosen:
            own = _KIND_OF_ROLE.get(chosen[column], "other")
            kinds[column] = kind if own == "signal" and kind in SIGNAL_KINDS else own
        elif (
            heading.name in _BOOKKEEPING
            or _is_row_count(grid, column)
            or ("signal" if kind in (*SIGNAL_KINDS, "") else kind) in taken
            or (kind == "reference" and "signal" in taken)
        ):
            continue
        elif grid.is_numeric(column) or (
            kind and heading.name != "coherence" and any(map(str.strip, grid.columns[column]))
        ):
            kinds[column] = kind
    timed = [column for column in kinds if grid.headings[column].is_a_time]
    if len(kinds) == 2 and len(timed) == 1 and not kinds[timed[0]] and "axis" not in kinds.values():
        kinds[timed[0]] = "axis"  # such as a Rabi trace's pulse_length_ns
    return kinds


def _is_pair(grid: Grid) -> bool:
    """Signal and Signal2 alternate, but with a Signal3 they are runs."""
    return not any(heading.words == ("signal", "3") for heading in grid.headings)


def _is_row_count(grid: Grid, column: int) -> bool:
    """The index that pandas writes, or a row's number."""
    cells, heading = grid.columns[column], grid.headings[column]
    is_nameless = not heading.words or heading.words[0] in ("unnamed", "no", "point", "long")
    is_headed = any(each.text for each in grid.headings)
    counts = [[str(start + row) for row in range(min(len(cells), 20))] for start in (0, 1)]
    return is_headed and is_nameless and [cell.strip() for cell in cells[:20]] in counts


def _is_grouping(grid: Grid, column: int) -> bool:
    cells = grid.columns[column]
    return (
        bool(grid.headings[column].text)
        and len(set(cells)) <= len(cells) / 8
        and all(cell.strip().isdecimal() for cell in set(cells))
    )


def _stem(heading: Heading) -> tuple[str, ...]:
    return tuple(
        word
        for word in heading.words
        if not word.isdecimal() and (len(word) > 1 or word == heading.words[0])
    )


def _are_alike(grid: Grid, columns: list[int]) -> bool:
    """Whether their names differ only in a number or a letter, as those of runs do."""
    stems = {_stem(grid.headings[column]) for column in columns}
    return len(stems) == 1 and all(grid.headings[column].text for column in columns)


def _distinct_signals(
    grid: Grid, signals: list[int], kinds: dict[int, str], axes: list[int]
) -> list[int]:
    """Runs are all used. Of signals with different names, such as counts and the contrast made
    from them, only the plainest is."""
    has_own_axes = len(axes) == len(signals) and all(
        a < s for a, s in zip(axes, signals, strict=True)
    )
    if (
        len(signals) < 2
        or _are_alike(grid, signals)
        or has_own_axes
        or "signal" in grid.chosen_columns.values()
    ):
        return signals
    for names in (("coherence",), ("value", "coherence")):
        if len(plain := [column for column in signals if grid.headings[column].name in names]) == 1:
            return plain
    if len({kinds[column] for column in signals}) == 1:
        return signals
    raise _unclear(grid)


def _axis_of(grid: Grid, signal: int, axes: list[int], signals: list[int]) -> int:
    """The nearest group of axis columns on its left, and of those the one that is τ itself."""
    left = [axis for axis in axes if axis < signal] or axes
    fence = (
        max((other for other in signals if other < left[-1]), default=-1)
        if len(signals) > 1
        else -1
    )
    group = axes if len(signals) == 1 else [axis for axis in left if axis > fence] or left
    return max(
        group, key=lambda axis: (bool(set(grid.headings[axis].words) & set(_BEST_AXES)), -axis)
    )


def _owner(
    grid: Grid, column: int, peers: list[int], traces: list[Trace], place: Callable[[Trace], int]
) -> Trace:
    if len(peers) == len(traces):
        return traces[peers.index(column)]
    return max(traces, key=lambda each: (place(each) < column, -abs(place(each) - column)))


def _attach_errors(grid: Grid, errors: list[int], traces: list[Trace]) -> None:
    """By name if it holds its column's, else in order, else to the column on its left."""
    slots = sorted(
        (
            (column, trace, name)
            for trace in traces
            for column, name in ((trace.signal, "error"), (trace.second, "second_error"))
            if column is not None
        ),
        key=lambda slot: slot[0],
    )
    for position, error in enumerate(errors):
        words, role = set(grid.headings[error].words), grid.chosen_columns.get(error)
        if not role and words & {"tau", "time"}:
            continue
        own = [
            slot for slot in slots if (names := set(grid.headings[slot[0]].words)) and names < words
        ]
        if role and len(traces) == 1:
            own = [slot for slot in slots if (slot[2] == "error") == (role == "error")]
        elif len(errors) == len(slots) and len(own) != 1:
            own = [slots[position]]
        elif not own:
            plain = (
                [slot for slot in slots if slot[2] == "error"]
                if len(errors) == len(traces)
                else slots
            )
            own = [slot for slot in plain if slot[0] < error][-1:] or plain[:1]
        for _, trace, name in sorted(own, key=lambda slot: -len(grid.headings[slot[0]].words))[:1]:
            if getattr(trace, name) is None:
                setattr(trace, name, error)


def _paired(grid: Grid, first: Trace, second: Trace, account: Account) -> list[Trace]:
    """Two traces that mirror each other are one alternating measurement."""
    if grid.columns[first.axis] != grid.columns[second.axis]:
        return [first, second]
    if (how := grid.options.third_column or _stated_way(grid)) is None and mirror_each_other(
        grid, first.signal, second.signal
    ):
        how = account.ask_or_assume(
            "third_column",
            only("third_column", "alternating", "separate", "reference", "unused"),
            f"what is {grid.label(second.signal)}, which mirrors {grid.label(first.signal)}?",
            f"{grid.label(second.signal)} mirrors {grid.label(first.signal)}, so their "
            "difference is taken as the coherence",
        )
    if how in (None, "separate", "average"):
        return [first, second]
    if how in ("alternating", "reference"):
        first.second_error = second.error
    return _with_third(grid, first, second.signal, how or "")


def _both(grid: Grid, first: int, second: int) -> tuple[Array, Array]:
    both = grid.keeping(np.flatnonzero(~(grid.missing(first) | grid.missing(second))).tolist())
    return both.numbers(first), both.numbers(second)


def _wiggles(one: Array, other: Array) -> tuple[Array, Array]:
    """Both without the straight line that a decay or a drift gives them."""
    is_there = np.isfinite(one + other)
    pair, x = np.column_stack([one, other])[is_there], np.flatnonzero(is_there)
    basis = np.vander(x / max(len(one), 1), 2)
    first, second = (pair - basis @ np.linalg.lstsq(basis, pair, rcond=None)[0]).T
    return first, second


def are_mirrored(one: Array, other: Array) -> bool:
    is_there = np.isfinite(one + other)
    if is_there.sum() < 3:
        return False
    pairs = [(one[is_there], other[is_there])]
    pairs += [_wiggles(one, other)] if is_there.sum() >= 12 else []
    return any(np.std(a + b) < 0.7 * np.std(a - b) for a, b in pairs)


def mirror_each_other(grid: Grid, first: int, second: int) -> bool:
    return are_mirrored(*_both(grid, first, second))


def _repeat_each_other(grid: Grid, first: int, second: int) -> bool:
    """They dip together, or are so alike that their difference would be noise alone."""
    one, other = _both(grid, first, second)
    if len(one) < 8 or are_mirrored(one, other):
        return False
    a, b = _wiggles(one, other)
    is_level = abs(np.mean(one - other)) < np.std(one - other)
    return bool(is_level or np.std(a - b) < 0.6 * np.std(a + b))


def _with_third(grid: Grid, trace: Trace, third: int, how: str) -> list[Trace]:
    if how in ("separate", "average"):
        return [trace, Trace(trace.axis, third, name=f"column {grid.label(third)}")]
    if how != "unused":
        setattr(trace, "error" if how == "error" else "second", third)
    return [trace]


def _by_position(grid: Grid, columns: list[int], account: Account) -> list[Trace]:
    """Where names do not say: τ, signal, and then as qudi orders them."""
    is_headed, is_qudi = (
        any(grid.headings[column].text for column in columns),
        qudi.is_qudi(grid.preamble),
    )
    if (
        is_headed
        and not is_qudi
        and len(columns) in (2, 3)
        and grid.headings[columns[0]].name != "tau"
    ):
        account.assume(
            "columns",
            "",
            f"{grid.label(columns[0])} is taken as τ, and {grid.label(columns[1])} as the signal",
        )
    if len(columns) == 2:
        return [Trace(columns[0], columns[1])]
    if len(columns) == 3:
        how = _third(grid, columns, account)
        return _with_third(grid, Trace(columns[0], columns[1]), columns[2], how)
    if len(columns) == 5 and (is_qudi or not is_headed):
        if not is_qudi:
            account.assume(
                "columns",
                "",
                "the five columns are taken as qudi's: τ, two alternating traces, and their errors",
            )
        axis, signal, second, error, second_error = columns
        trace = Trace(axis, signal, error, second, second_error)
        return [trace] if is_qudi else _repeats_apart(grid, trace, account)
    raise _unclear(grid)


def _third(grid: Grid, columns: list[int], account: Account) -> str:
    if (flag := qudi.alternates(grid.preamble)) is not None:
        return "alternating" if flag else "error"
    if grid.options.third_column is not None:
        return grid.options.third_column
    heading = grid.headings[columns[2]]
    if heading.name == "value2" or kind_of(heading) == "error":
        return "alternating" if heading.name == "value2" else "error"
    signal, third = _both(grid, columns[1], columns[2])
    if len(signal) >= 8 and third.min() > 0 and third.max() < 0.25 * np.abs(signal).max():
        return account.assume(
            "third_column",
            "error",
            "the third column is small and positive, so it is taken as the error",
        )
    choices = only(
        "third_column", "error", "alternating", "reference", "separate", "average", "unused"
    )
    raise AmbiguousInput(
        "its third column could be an error or another trace", "third_column", choices
    )


def _unclear(grid: Grid) -> InputError:
    empty = [k for k, cells in enumerate(grid.columns) if not any(map(str.strip, cells))]
    if empty and len(grid.columns) - len(empty) < 2:
        return InputError(f"column {grid.label(empty[0])} is empty in every row")
    if len(grid.columns) == 1 and grid.layout != "arrays":
        return InputError("only one column holds numbers, and a trace needs an axis and a signal")
    names = listed(map(grid.label, range(len(grid.columns))), 12)
    cause = f"its columns ({names}) do not say which is τ and which the signal"
    if len(grid.columns) > 2:
        cause += " (if several make up the signal, a formula combines them)"
    return UnclearColumns("; ".join([cause, *(grid.left_out if grid.layout == "arrays" else ())]))
