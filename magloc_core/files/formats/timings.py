"""Pulse timings as CSV and as run-length lists: whole programs, or else the π pulses alone."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from magloc_core.files.datasets.writing import csv_text
from magloc_core.model.basics import Array, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.programs import ANGLE_DEG, LENGTH_NS, PHASE_DEG, QUBIT, START_NS, Program
from magloc_core.planning.precision import TimeBudget
from magloc_core.planning.timing import LAB_MUST_ADD, ClockedTrain, clocked_trains
from magloc_core.pulses.playable import playable_sweep
from magloc_core.pulses.propagators import FEWEST_SAMPLES, envelope, peak_rabi_MHz
from magloc_resources.lab.magloc_sequence import sweeps_for

_CHANNELS_DEG = {"x": 0, "y": 90, "-x": 180, "-y": 270}
_MOST_SAMPLES = 10_000


def timings_csv(rows: list[list[ClockedTrain]]) -> str:
    """A line for each pulse. `setting` is the row of the settings table."""
    columns: dict[str, list[Any]] = defaultdict(list)
    for setting, trains in enumerate(rows, 1):
        for qubit, train in enumerate(trains, 1):
            count = len(train.starts)
            for name, values in (
                {"setting": [setting] * count, "qubit": [qubit] * count} | train.columns()
            ).items():
                columns[name].extend(values)
    columns["note"] = [LAB_MUST_ADD, *[""] * (len(columns["setting"]) - 1)]
    return csv_text(columns)


def run_lengths_json(rows: list[list[ClockedTrain]]) -> str:
    """For each setting and qubit, lists of [duration in ns, level]: the switch, and each phase."""
    entries = [
        {
            "setting": setting,
            "qubit": qubit,
            "lead_in_ns": train.lead_in * train.step_ns,
            "detuning_kHz": train.detuning_kHz,
            "pattern": train.run_lengths(),
            "channels": {"x": train.run_lengths(0), "y": train.run_lengths(90)},
            "note": LAB_MUST_ADD,
        }
        for setting, trains in enumerate(rows, 1)
        for qubit, train in enumerate(trains, 1)
    ]
    return "[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n"


def program_timings_csv(programs: Sequence[Program]) -> str:
    """A line for each pulse of each branch. A branch with no pulse has one line with no qubit."""
    columns: dict[str, list[Any]] = defaultdict(list)
    for setting, program in enumerate(programs, 1):
        for number, branch in enumerate(program.branches, 1):
            for index, pulse in enumerate(branch.pulses.tolist() or [[""] * 5], 1):
                qubit, start_ns, length_ns, angle_deg, phase_deg = pulse
                line = {
                    "setting": setting,
                    "branch": number,
                    "shots": branch.shots,
                    "weight": branch.weight,
                    "qubit": qubit,
                    "pulse": qubit and index,
                    "start_ns": start_ns,
                    "length_ns": length_ns,
                    "angle_deg": angle_deg,
                    "phase_deg": phase_deg,
                    "xy8_phase_deg": phase_deg,
                    "frequency_MHz": qubit and program.frequency_MHz[int(qubit) - 1],
                    "shape": qubit and program.shape,
                    "peak_rabi_MHz": qubit and peak_rabi_MHz(program.shape, length_ns, angle_deg),
                }
                for name, value in line.items():
                    columns[name].append(value)
    return csv_text(columns)


def program_run_lengths_json(programs: Sequence[Program], step_ns: float) -> str:
    """For each setting, branch and qubit, lists of [duration in ns, level]: the switch, each
    phase's channel, and an AWG's envelopes and phases. A branch's lists last equally long."""
    entries = []
    for setting, program in enumerate(programs, 1):
        for number, branch in enumerate(program.branches, 1):
            end_ns = branch.duration_ns + step_ns  # generators hold their last level, so end low
            for qubit in range(1, len(program.frequency_MHz) + 1):
                own = branch.pulses[branch.pulses[:, QUBIT] == qubit]
                channels = {
                    name: _run_lengths(own[own[:, PHASE_DEG] == phase_deg], end_ns)
                    for name, phase_deg in _CHANNELS_DEG.items()
                }
                entries.append(
                    {
                        "setting": setting,
                        "branch": number,
                        "qubit": qubit,
                        "shots": branch.shots,
                        "weight": branch.weight,
                        "frequency_MHz": program.frequency_MHz[qubit - 1],
                        "shape": program.shape,
                        "pattern": _run_lengths(own, end_ns),
                        "channels": channels,
                        "phases_deg": own[:, PHASE_DEG].tolist(),
                        **_envelopes(own, program.shape, step_ns),
                    }
                )
    return "[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n"


def _run_lengths(pulses: Array, end_ns: float) -> list[tuple[float, int]]:
    starts, lengths = pulses[:, START_NS], pulses[:, LENGTH_NS]
    edges = np.concatenate([[0], np.column_stack([starts, starts + lengths]).ravel(), [end_ns]])
    runs = enumerate(np.diff(edges).round(9).tolist())
    return [(int(ns) if ns.is_integer() else ns, index % 2) for index, ns in runs if ns]


def _envelopes(pulses: Array, shape: str, step_ns: float) -> dict[str, Any]:
    """The Rabi frequency in even steps over each kind of pulse, and each one's kind."""
    kinds, which = np.unique(pulses[:, [LENGTH_NS, ANGLE_DEG]], axis=0, return_inverse=True)
    envelopes = []
    for length_ns, angle_deg in kinds.tolist():
        steps = min(max(round(length_ns / step_ns), FEWEST_SAMPLES), _MOST_SAMPLES)
        heights = envelope(shape, (np.arange(steps) + 0.5) / steps)
        rabi_MHz = heights / heights.mean() * peak_rabi_MHz("square", length_ns, angle_deg)
        envelopes.append(rabi_MHz.round(5).tolist())
    return {"envelopes_MHz": envelopes, "envelope_of_pulse": which.ravel().tolist()}


def plan_sequence_json(experiment: Experiment, budget: TimeBudget) -> str:
    """For each program one sweep of all channels, which is to be played so many times."""
    budget.programs()  # which refuses a plan of ideal pulses
    entries = []
    for setting, program in enumerate(budget.compiled, 1):
        with naming(f"program {setting}"):
            sweep = playable_sweep(experiment, program)
        head = {
            "setting": setting,
            "about": program.other_keys.get("about"),
            "field_mT": program.field_mT,
        }
        head |= {
            "frequency_MHz": program.frequency_MHz,
            "sweeps": sweeps_for(program.to_dict(), sweep.order),
        }
        outputs = {
            name: getattr(experiment.wiring, name) for name in sweep.channels if name not in "iq"
        }
        entries.append(head | {"outputs": outputs} | vars(sweep))
    return "[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n"


def plan_timings_csv(experiment: Experiment, budget: TimeBudget) -> str:
    if budget.compiled:
        return program_timings_csv(budget.compiled)
    return timings_csv(clocked_trains(experiment, budget.settings))


def plan_run_lengths_json(experiment: Experiment, budget: TimeBudget) -> str:
    if budget.compiled:
        return program_run_lengths_json(budget.compiled, experiment.readout.clock_step_ns)
    return run_lengths_json(clocked_trains(experiment, budget.settings))
