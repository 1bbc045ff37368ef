"""Edits that must change more than the value that was typed."""

import dataclasses
import math
from typing import Any

import numpy as np

from magloc_core.model import (
    UNKNOWN_NAMES,
    CoherenceTable,
    Experiment,
    InputError,
    Measurements,
    Part,
    Path,
    replaced,
    value_at,
    with_doubtful_field,
)
from magloc_core.physics import trains_of


def edited(experiment: Experiment, path: Path, value: Any) -> Experiment:
    experiment = _without_clashing_uncertainty(experiment, path, value)
    section = value_at(experiment, path[:-1])
    changes: dict[str, Any] = {}
    match path, value:
        case ("depth", "species"), _:
            pass  # only nuclei, which have no γ of their own to keep or drop
        case (*_, "species"), "custom":
            changes = {"gamma_MHz_per_T": round(section.gamma_rad_per_s_T / (2e6 * math.pi), 6)}
        case (*_, "species"), _:
            changes = {"gamma_MHz_per_T": None, "spin_j": 0.5}
        case ("qubits", _, "nitrogen"), _:
            changes = {"hyperfine_MHz": None, "quadrupole_MHz": None}
        case ("qubits", _, "kind"), "ideal":
            changes = {"nitrogen": None, "hyperfine_MHz": None, "quadrupole_MHz": None}
        case ("sequences", _, "kind"), "xy8":
            changes = {"pulses": 8 * max(1, round(section.pulses / 8))}
        case ("sequences", int(qubit), "kind"), "free":
            train = trains_of(experiment, 0)[qubit]
            changes = {
                "times_ns": np.round(1e9 * train.times_s, 3),
                "duration_ns": round(1e9 * train.duration_s, 3),
            }
        case ("fields", int(index), "odmr_MHz"), _ if value is not None:
            experiment = with_doubtful_field(experiment, index)
    if not changes:
        return replaced(experiment, path, value)
    changes[str(path[-1])] = value
    return replaced(experiment, path[:-1], dataclasses.replace(section, **changes))


def _without_clashing_uncertainty(experiment: Experiment, path: Path, value: Any) -> Experiment:
    """An error goes when its value does, and a range when [search] calls the value unknown."""
    for key, uncertainty in experiment.uncertainties.items():
        own = experiment.physical_paths[key]
        loses_value = (own == path and value is None and uncertainty.error is not None) or (
            own == (*path[:-1], "gamma_MHz_per_T") and path[-1] == "species"
        )
        if loses_value or (path == ("search", "unknown") and UNKNOWN_NAMES.get(key) in value):
            experiment = experiment.with_uncertainty(key, None)
    return experiment


def without_field(measurements: Measurements, number: int) -> Measurements:
    """The data with the later fields renumbered, as the experiment's will be."""
    parts: list[Part] = []
    for part in measurements.parts:
        holder: Any = part.settings if isinstance(part, CoherenceTable) else part
        if np.any(holder.field == number):
            raise InputError(
                f"{part.origin} was measured in field {number}; remove those data first"
            )
        if holder.field is not None:
            holder = dataclasses.replace(holder, field=holder.field - (holder.field > number))
        is_table = isinstance(part, CoherenceTable)
        parts.append(replaced(part, ("settings",), holder) if is_table else holder)
    return Measurements(tuple(parts))
