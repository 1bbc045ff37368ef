"""Pulse timings as CSV and as run-length lists."""

import json
from collections import defaultdict
from typing import Any

from magloc_core.files.writing import csv_text
from magloc_core.planning.timing import LAB_MUST_ADD, ClockedTrain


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
