"""What a user says of a whole table or sweep. Its lineage keeps each, for rows that come later."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from magloc_core.files.datasets.row_ids import row_ids
from magloc_core.files.sweeps.sweep_signal import less_zero_level
from magloc_core.model.basics import InputError
from magloc_core.model.measurements import (
    CoherenceTable,
    FactorTable,
    Part,
    Sweep,
    is_plain_table,
    relabelled,
)
from magloc_core.simulation.protocol import relative_errors


def converted(part: Part, name: str, given: Any = None) -> Part:
    """`name` is a key of CONVERSIONS."""
    lineage = dataclasses.replace(
        part.lineage,
        row_ids=row_ids(part),
        conversions=(*part.lineage.conversions, (name, given)),
    )
    return dataclasses.replace(CONVERSIONS[name](part, given), lineage=lineage)


def require_typable(part: Part) -> None:
    if isinstance(part, CoherenceTable) and not is_plain_table(part):
        raise InputError(
            "these rows follow from photon counts. They can be switched off or removed"
        )
    if isinstance(part, Sweep) and part.pulse_counts is not None:
        raise InputError("the rows of a sweep of the pulse count can be switched off or removed")


def _table(part: Part) -> CoherenceTable:
    if not isinstance(part, CoherenceTable):
        raise InputError("this is for a table of coherences")
    require_typable(part)
    return part


def _sweep(part: Part) -> Sweep:
    if not isinstance(part, Sweep):
        raise InputError("this is for a τ sweep")
    return part


def _errors(part: Part, percent: float) -> Part:
    """Of each factor, or of the full signal."""
    require_typable(part)
    if isinstance(part, FactorTable):
        return dataclasses.replace(part, error=relative_errors(part.value, percent / 100))
    full = max(float(np.abs(part.value).max()), 1e-100) if isinstance(part, Sweep) else 1.0
    return dataclasses.replace(part, error=np.full(len(part), full * percent / 100))


def _double_tau(part: Part, _: None) -> Part:
    if isinstance(part, Sweep):
        return dataclasses.replace(part, tau_ns=2 * part.tau_ns)
    table = _table(part)
    settings = dataclasses.replace(table.settings, tau_ns=2 * table.settings.tau_ns)
    return dataclasses.replace(table, settings=settings)


def _edge_to_edge(part: Part, pulse_length_ns: float) -> Part:
    sweep = _sweep(part)
    return dataclasses.replace(sweep, tau_ns=sweep.tau_ns + pulse_length_ns)


def _populations(part: Part, _: None) -> Part:
    if (value := _table(part).value).min() < -0.25:
        raise InputError("these values are no populations, which lie between 0 and 1")
    error = None if part.error is None else 2 * part.error
    return dataclasses.replace(part, value=2 * value - 1, error=error)


def _zero_level(part: Part, level: float) -> Part:
    value = less_zero_level(part.value, level)
    return dataclasses.replace(
        _sweep(part),
        notices=tuple(n for n in part.notices if n.code != "single_trace"),
        value=value if value.sum() >= 0 else -value,
        zero_unknown=False,
        is_zero_stated=True,
    )


def _total_time(part: Part, _: None) -> Part:
    sweep = dataclasses.replace(_sweep(part), is_total_time=True)
    return sweep.with_pulses(sweep.pulses) if sweep.pulses else sweep


CONVERSIONS: dict[str, Callable[[Part, Any], Part]] = {
    "errors": _errors,
    "double_tau": _double_tau,
    "edge_to_edge": _edge_to_edge,
    "populations": _populations,
    "zero_level": _zero_level,
    "total_time": _total_time,
    "label": relabelled,
}
