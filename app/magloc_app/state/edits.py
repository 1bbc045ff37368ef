"""Edits that must change more than the value that was typed."""

import dataclasses
import math
from typing import Any

import numpy as np

from magloc_core.model.basics import InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import CoherenceTable, Measurements, Part
from magloc_core.model.schema import Path, replaced, value_at
from magloc_core.physics.filters import trains_of


def edited(experiment: Experiment, path: Path, value: Any) -> Experiment:
    section = value_at(experiment, path[:-1])
    changes: dict[str, Any] = {}
    match path, value:
        case (*_, "species"), "custom":
            changes = {"gamma_MHz_per_T": round(section.gamma_rad_per_s_T / (2e6 * math.pi), 6)}
        case (*_, "species"), _:
            changes = {"gamma_MHz_per_T": None, "spin_j": 0.5}
        case ("sequences", _, "kind"), "xy8":
            changes = {"pulses": 8 * max(1, round(section.pulses / 8))}
        case ("sequences", int(qubit), "kind"), "free":
            train = trains_of(experiment, 0)[qubit]
            changes = {
                "times_ns": np.round(1e9 * train.times_s, 3),
                "duration_ns": round(1e9 * train.duration_s, 3),
            }
    if not changes:
        return replaced(experiment, path, value)
    changes[str(path[-1])] = value
    return replaced(experiment, path[:-1], dataclasses.replace(section, **changes))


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
