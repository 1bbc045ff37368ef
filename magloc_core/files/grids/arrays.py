"""A container's arrays as columns: one grid, or one for each run with a setting of its own."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import IO

import numpy as np

from magloc_core.files.grids.axes import Entries, kind_of_name, stem_of, unit_of, with_axis
from magloc_core.files.grids.columns import SIGNAL_KINDS, heading_of, with_errors_attached
from magloc_core.files.grids.containers import (
    MOST_NAMES,
    Reader,
    Stored,
    Unopened,
    check_name_count,
    named_in,
    text_of,
)
from magloc_core.files.grids.grid import Grid
from magloc_core.files.grids.options import (
    ReadOptions,
    check_cell_count,
    check_column_count,
    check_row_count,
)
from magloc_core.files.sweeps.stated import comment_for
from magloc_core.model.basics import Array, InputError
from magloc_core.model.wording import counted, listed

_MOST_TRACES = 4  # along one axis of a nested array; a longer one counts runs
_MOST_RUNS_APART = 96  # more are averaged, so that two such arrays stay within the columns' limit
_TRACE_KINDS = (*SIGNAL_KINDS, "reference")
_LEVELS = {"bright", "dark", "ref", "reference"}


def grids_of_arrays(
    read: Reader, file: IO[bytes], options: ReadOptions, preamble: str
) -> dict[str, Grid]:
    """By the name of their run, which is empty if there is only one."""
    try:
        with ExitStack() as stack:
            named = list(islice(named_in(read(file, stack)), MOST_NAMES + 1))
            check_name_count(len(named))
            grids, cells = {}, 0
            for label, entries in _runs(dict(named)).items():
                grids[label] = grid = _grid(entries, options, preamble)
                check_cell_count(cells := cells + len(grid) * len(grid.columns))
            return grids
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"is damaged, or cut short ({cause})") from None


def _is_single(entry: Stored | Unopened) -> bool:
    return isinstance(entry, Stored) and not entry.shape and not entry.dtype.names


def _comments(entries: Entries) -> dict[str, str]:
    """What each single value says of the sweep, as a text file's comment would."""
    found = (
        (name, comment_for(_with_unit(name, entries), text_of(entry.array)))
        for name, entry in entries.items()
        if _is_single(entry) and isinstance(entry, Stored)
    )
    return {name: comment for name, comment in found if comment}


def _with_unit(name: str, entries: Entries, shown: str = "") -> str:
    unit, shown = unit_of(name, entries), shown or stem_of(name)
    return f"{shown} ({unit})" if unit else shown


def _runs(entries: Entries) -> dict[str, Entries]:
    """Each group with a signal, and what lies outside them, if their settings or lengths differ."""
    lengths = {
        name.rpartition("/")[0]: max(entry.shape)
        for name, entry in entries.items()
        if isinstance(entry, Stored)
        and len(entry.shape) in (1, 2)
        and kind_of_name(name) in SIGNAL_KINDS
    }
    if len(lengths) < 2 or "" in lengths:
        return {"": entries}
    homes: dict[str, str] = {}
    for group in lengths:  # the outermost folder that holds no other signal
        steps = group.split("/")
        folders = ("/".join(steps[: depth + 1]) + "/" for depth in range(len(steps)))
        alone = (f for f in folders if sum(f"{other}/".startswith(f) for other in lengths) == 1)
        homes[group] = next(alone, f"{group}/")
    shared = {n: e for n, e in entries.items() if not n.startswith(tuple(homes.values()))}
    runs = {
        group: {name: entry for name, entry in entries.items() if name.startswith(home)}
        for group, home in homes.items()
    }
    has_axes = all(any(kind_of_name(name) == "axis" for name in own) for own in runs.values())
    settings = {
        (frozenset(_comments(own).values()), lengths[group] if has_axes else 0)
        for group, own in runs.items()
    }
    if len(settings) == 1:
        return {"": entries}
    return {group.replace("/", " "): shared | own for group, own in runs.items()}


def _grid(entries: Entries, options: ReadOptions, preamble: str) -> Grid:
    """The arrays as long as the axis, or else of the commonest length, are the columns."""
    entries, of_axis = with_axis(entries)
    comments, arrays, others = _comments(entries), dict[str, Stored](), dict[str, str]()
    for name, entry in entries.items():
        if isinstance(entry, Unopened):
            others[name] = entry.why
        elif entry.dtype.names and len(entry.shape) == 1:
            for own in entry.dtype.names:
                arrays[own] = Stored.of((part := entry.array[own]).shape, part.dtype, part.view)
        elif entry.shape and entry.size and entry.dtype.kind in "biufUSO":
            arrays[name] = entry
        elif name not in comments and "@" not in name and not name.endswith(("unit", "units")):
            others[name] = ""
    table = _Table(_without_aliases(arrays), entries | arrays, others)
    unused = [f"{name[:60]!r}" + (f" ({why})" if why else "") for name, why in others.items()]
    unused.sort(key=lambda text: "link" not in text)
    if len(table.columns) < 2:
        if any(isinstance(each, Unopened) and each.is_pickled for each in entries.values()):
            raise InputError(
                "holds pickled Python objects, which are never opened; save plain arrays"
            )
        rest = f". Not used: {listed(unused, 12)}" if unused else ""
        raise InputError(f"holds no two arrays of one length, as a sweep or a table needs{rest}")
    return Grid(
        headings=with_errors_attached(list(map(heading_of, table.names))),
        columns=[
            list(map(text_of if column.dtype.kind in "bSO" else str, column.tolist()))
            for column in table.columns
        ],
        row_numbers=range(1, len(table.columns[0]) + 1),
        column_numbers=range(1, len(table.columns) + 1),
        preamble="\n".join([preamble, *comments.values()]),
        options=dataclasses.replace(options, decimal="point"),
        layout="arrays",
        left_out=(f"not used: {listed(unused, 12)}",) if unused else (),
        assumed=(*of_axis, *table.assumed),
        other_names=" ".join(others),
    )


def _without_aliases(arrays: dict[str, Stored]) -> dict[str, Stored]:
    """An array with several names keeps the one that says what it is."""
    names = {id(arrays[name]): name for name in sorted(arrays, key=lambda n: bool(kind_of_name(n)))}
    return {name: entry for name, entry in arrays.items() if names[id(entry)] == name}


class _Table:
    """Arrays that do not fit join `others`, and are not loaded."""

    def __init__(self, arrays: dict[str, Stored], entries: Entries, others: dict[str, str]) -> None:
        self.names, self.columns, self.assumed = list[str](), list[Array](), list[str]()
        lines = {name: each.shape[0] for name, each in arrays.items() if len(each.shape) == 1}
        axes = [length for name, length in lines.items() if kind_of_name(name) == "axis"]
        blocks = [each.shape for each in arrays.values() if len(each.shape) == 2]
        tables = [max(shape) for shape in blocks if min(shape) <= _MOST_RUNS_APART]
        lengths = Counter(axes or [*lines.values(), *tables] or map(max, blocks))
        count = max(lengths, key=lambda length: (lengths[length], length), default=0)
        check_row_count(count)
        has_signal = any(
            n == count and kind_of_name(name) in SIGNAL_KINDS for name, n in lines.items()
        )
        # Beside runs of references, runs of a signal are repeats, and no sweeps of their own.
        has_levels = any(
            len(each.shape) == 2 and _LEVELS & set(heading_of(stem_of(name)).words)
            for name, each in arrays.items()
        )
        stems, cells = Counter(map(stem_of, arrays)), 0
        for name, entry in arrays.items():
            shape = " × ".join(f"{size:,}" for size in entry.shape)
            is_nested = len(entry.shape) > 2 or entry.size > _MOST_RUNS_APART * count
            is_runs = axes and not has_signal and kind_of_name(name) in _TRACE_KINDS
            is_only = len(arrays) == 1 and len(entry.shape) == 2
            is_nested |= bool(
                is_runs
                and has_levels
                and len(entry.shape) == 2
                and entry.size > _MOST_TRACES * count
            )
            is_spare = (
                axes
                and has_signal
                and len(entry.shape) == 2
                and kind_of_name(name) in ("", "other")
            )
            if count not in entry.shape or is_spare or (is_nested and not (is_runs or is_only)):
                others[name] = shape if len(entry.shape) > 1 else ""
                continue
            if is_runs and entry.shape.count(count) > 1:
                raise InputError(f"{name[:60]!r} is {shape}, so it is not clear which way τ runs")
            check_cell_count(cells := cells + entry.size)
            shown = name.replace("/", " ") if stems[stem_of(name)] > 1 and stem_of(name) else ""
            shown = _with_unit(name, entries, shown)
            block = np.moveaxis(entry.array, entry.shape.index(count), 0)
            if is_nested and is_runs:
                self._add_averaged(shown, shape, block.astype(float))
            elif block.ndim == 1:
                self._add(shown, block)
            else:
                check_column_count(len(self.columns) + block.shape[1])
                for number, column in enumerate(block.T, 1):
                    self._add(f"{shown} {number}" if axes else "", column)

    def _add(self, name: str, column: Array) -> None:
        self.names.append(name)
        self.columns.append(column)
        check_column_count(len(self.columns))

    def _add_averaged(self, name: str, shape: str, block: Array) -> None:
        traces = _traces_and_runs(block)
        runs = traces.shape[2]
        for number, own in enumerate(traces.swapaxes(0, 1), 1):
            label = f"{name} {number}" if traces.shape[1] > 1 else name
            self._add(label, _means(own))
        taken = f"{counted(traces.shape[1], 'trace')} of {counted(runs, 'run')}"
        self.assumed.append(f"{name!r} is {shape}, and is taken as {taken}, which are averaged")


def _means(runs: Array) -> Array:
    """Over the last axis. A run that was broken off leaves NaN, which does not count."""
    counts = np.isfinite(runs).sum(axis=-1)
    return np.asarray(np.nansum(runs, axis=-1) / np.where(counts, counts, np.nan))


def _traces_and_runs(block: Array) -> Array:
    """From (τ, …) to (τ, traces, runs). Runs are alike, so of the short axes the traces are
    the one along which the values differ most."""

    def splits() -> Iterator[Array]:
        for axis in range(1, block.ndim):
            if block.shape[axis] <= _MOST_TRACES:
                yield np.moveaxis(block, axis, 1).reshape(len(block), block.shape[axis], -1)

    def difference(split: Array) -> float:
        return float(np.nan_to_num(_means(split)).std(axis=1).mean())

    return max(splits(), key=difference, default=block.reshape(len(block), 1, -1))
