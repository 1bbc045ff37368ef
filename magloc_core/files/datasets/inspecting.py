"""Say what any measurement file holds, and fit it."""

import dataclasses
from pathlib import Path

import numpy as np

from magloc_core.files.datasets.reading import grids_of_file, is_table, read_measurements
from magloc_core.files.disk import PathLike
from magloc_core.files.grids.grid import Grid
from magloc_core.files.grids.options import AmbiguousInput, ReadOptions
from magloc_core.files.sweeps.kinds import hint_in, is_plainly_odmr, microwave_MHz
from magloc_core.files.sweeps.sweep_file import RawTrace, raw_trace
from magloc_core.model.basics import InputError, Notice, naming
from magloc_core.model.measurements import CountTable, Sweep
from magloc_core.model.wording import counted, short
from magloc_core.solve.sweeps.dip import fit_dip
from magloc_core.solve.traces.fitting import Points, polynomial_chi2
from magloc_core.solve.traces.recognising import FEWEST_POINTS, recognised
from magloc_core.solve.traces.result import TRACE_KINDS, Inspection, curve_of, fitted_as

_FEATURELESS_CHI2 = 1.5  # per point, about a straight line
_WHOLE_TIME = "The axis is taken as the echo's whole free time. If it is half of that,"


@np.errstate(all="ignore")
def inspect(path: PathLike, options: ReadOptions | None = None) -> Inspection:
    """What a file holds: an ODMR spectrum with its lines, a Rabi period, an echo's T₂, and so on.

    Where the kind is in doubt it raises AmbiguousInput, which `options.kind` settles.

    Args:
        path: The file.
        options: Answers to what a file leaves open, as `ReadOptions`.

    Example:
        print(ml.inspect("tutorial/depth-64.csv"))
    """
    options, name = options or ReadOptions(), Path(path).name
    with naming(path):
        grids = grids_of_file(path, options)
        grid = next(iter(grids.values())).with_chosen_columns() if grids else None
        if grid is not None and not is_table(grid) and (trace := raw_trace(grid, name)) is not None:
            found = _of_trace(trace, grid, hint_in(grid, name))
            if found.kind != "decoupling":
                of_file = (each for each in trace.notices if each.code != "ignored_columns")
                return dataclasses.replace(found, warnings=(*found.warnings, *of_file))
            curve = found.curve
        elif grid is None:
            return Inspection("programs", details=_of_programs(path))
        else:
            curve = None
    parts = read_measurements(path, options=dataclasses.replace(options, kind="decoupling")).parts
    notices = tuple(dict.fromkeys(notice for part in parts for notice in part.notices))
    if not isinstance(sweep := parts[0], Sweep):
        return Inspection("table", notices, details=f"It has {counted(len(sweep), 'row')}.")
    return Inspection("decoupling", notices, details=_of_sweep(sweep), curve=curve)


def _of_programs(path: PathLike) -> str:
    try:
        (table,) = read_measurements(path).parts
    except InputError as error:
        return f"They give no coherences: {error.cause}."
    assert isinstance(table, CountTable)
    return f"Their counts give {counted(len(table), 'coherence')}."


def _of_sweep(sweep: Sweep) -> str:
    if sweep.pulse_counts is not None:
        return "It sweeps the number of pulses."
    if sweep.pulses is not None and sweep.used.sum() >= FEWEST_POINTS:
        return fit_dip(sweep).summary
    span = f"{short(sweep.tau_ns.min())} to {short(sweep.tau_ns.max())} ns"
    return f"It runs from {span}. Its dips can be fitted once the number of π pulses is given."


def _ask(question: str, *kinds: str) -> AmbiguousInput:
    return AmbiguousInput(
        question, "kind", {kind: TRACE_KINDS[kind].capitalize() for kind in kinds}
    )


def _of_trace(trace: RawTrace, grid: Grid, hint: str) -> Inspection:
    kind = grid.options.kind
    if len(np.unique(trace.axis)) < FEWEST_POINTS:
        return Inspection("unknown", details=f"A trace needs at least {FEWEST_POINTS} points.")
    if (spectrum := _as_spectrum(trace, grid, hint)) is not None:
        return fitted_as("odmr", spectrum)
    points, fit = Points.of(trace.time_ns(), trace.value, trace.error), None
    if kind is None:
        found = recognised(points, hint)
        kind, fit = "decoupling" if trace.states_pulses else found.kind, found.fit
        if found.rival and not trace.states_pulses and hint != "decoupling":
            names = f"{TRACE_KINDS[found.kind]}, or {TRACE_KINDS[found.rival]}"
            raise _ask(f"it may be {names}", found.kind, found.rival)
        is_flat = polynomial_chi2(points, 0) < _FEATURELESS_CHI2 * len(points.x)
        if (
            kind == "decoupling"
            and is_flat
            and points.x[0] < points.step
            and not trace.states_pulses
        ):
            details = "Nothing stands out from its noise."
            return Inspection("unknown", details=details, curve=curve_of(points, None, "unknown"))
    if kind == "decoupling":
        return Inspection(kind, curve=curve_of(points, None, kind))
    found_as = fitted_as(kind, points, fit)
    if kind != "echo" or grid.options.tau_convention is not None:
        return found_as
    flags = (
        f"{_WHOLE_TIME} give --tau-convention half.",
        f"{_WHOLE_TIME} tick the box above the plot.",
    )
    return dataclasses.replace(found_as, warnings=(*found_as.warnings, Notice("assumed", *flags)))


def _as_spectrum(trace: RawTrace, grid: Grid, hint: str) -> Points | None:
    """With its axis in MHz, if it is an ODMR spectrum."""
    kind, heading = grid.options.kind, trace.heading
    if kind not in (None, "odmr") or (grid.options.tau_unit and not (kind or heading.unit)):
        return None
    if (axis_MHz := microwave_MHz(trace.axis, heading)) is None:
        if kind == "odmr":
            raise InputError("its axis is no microwave frequency in Hz, MHz or GHz")
        return None
    points = Points.of(axis_MHz, trace.value, trace.error)
    if kind or heading.unit or is_plainly_odmr(points, heading, hint):
        return points
    if hint or heading.name == "tau":
        return None
    raise _ask("its axis has no unit, and may be a frequency or a time", "odmr", "decoupling")
