"""Tables as CSV text."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from magloc_core.files.formats.programs_file import counts_text
from magloc_core.files.sweeps.stated import PULSES_SWEPT
from magloc_core.model.measurements import (
    COHERENCES,
    FACTORS,
    CountTable,
    FactorTable,
    Part,
    Settings,
    Sweep,
)

Columns = Mapping[str, Iterable[Any]]


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return int(value) if isinstance(value, bool) else value


def csv_text(columns: Columns, delimiter: str = ",") -> str:
    """Numbers keep every digit, and text stays text."""
    output = io.StringIO()
    writer = csv.writer(output, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    lists = (
        values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values()
    )
    writer.writerows(zip(*(map(_cell, values) for values in lists), strict=True))
    return output.getvalue()


def settings_columns(settings: Settings) -> dict[str, Any]:
    columns = {
        "field": settings.field,
        "coherence": np.array(COHERENCES)[settings.coherence],
        "pulses": settings.pulses,
        "tau_ns": settings.tau_ns,
        "shift_deg": settings.shift_deg,
    }
    optional = {"detuned_qubit": settings.detuned_qubit, "shots": settings.shots}
    return columns | {name: values for name, values in optional.items() if values.any()}


def blank_table_text(settings: Settings) -> str:
    """A coherence table for the lab to fill in."""
    blank = [""] * len(settings)
    return csv_text(
        settings_columns(settings) | {"shots": settings.shots, "value": blank, "error": blank}
    )


def part_columns(part: Part) -> dict[str, Any]:
    columns: dict[str, Any]
    if isinstance(part, FactorTable):
        columns = {"field": part.field} | dict(zip(FACTORS, part.value.T, strict=True))
        if part.error is not None:
            columns |= {
                f"{name}_err": error for name, error in zip(FACTORS, part.error.T, strict=True)
            }
    else:
        columns = (
            {"tau_ns": part.tau_ns} if isinstance(part, Sweep) else settings_columns(part.settings)
        )
        if isinstance(part, Sweep) and part.pulse_counts is not None:
            columns["pulses"] = part.pulse_counts
        columns["value"] = part.value
        if part.error is not None:
            columns["error"] = part.error
    if part.rows_off:
        columns["use"] = part.used
    if part.simulated:
        columns["simulated"] = np.ones(len(part), dtype=int)
    return columns


def part_text(part: Part) -> str:
    """A file that `read_measurements` reads back to the same numbers."""
    if isinstance(part, CountTable):
        return counts_text(part)
    comments = ""
    if isinstance(part, Sweep):
        facts = {
            name: getattr(part, name)
            for name in ("field", "coherence", "pulses", "shift_deg", "field_mT", "nitrogen")
        }
        facts["detuned_qubit"] = part.detuned_qubit or None
        comments = "".join(
            f"# {name}: {value}\n" for name, value in facts.items() if value is not None
        )
        comments += "" if part.pulse_counts is None else f"{PULSES_SWEPT}\n"
    return comments + csv_text(part_columns(part))
