"""Changes to a table. Edited rows go through the reader, so they obey the same rules as a file."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from magloc_core.files.numbers import parse_number
from magloc_core.files.options import ReadOptions
from magloc_core.files.reading import parse_measurements
from magloc_core.files.writing import csv_text, part_columns
from magloc_core.model.basics import Array, InputError, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    CoherenceTable,
    CountTable,
    FactorTable,
    Part,
    Settings,
    is_plain_table,
)
from magloc_core.physics.readout import standard_errors
from magloc_core.simulation.protocol import relative_errors

_PER_ROW = ("field", "settings", "tau_ns", "value", "error")


def _row_arrays(part: Part) -> dict[str, Any]:
    values = {name: getattr(part, name, None) for name in _PER_ROW}
    return {name: v for name, v in values.items() if isinstance(v, np.ndarray | Settings)}


def _revised(part: Part, **changes: Any) -> Part:
    origin = part.origin.removesuffix(", edited") + ", edited"
    return dataclasses.replace(part, origin=origin, **changes)


def is_edited(part: Part) -> bool:
    return part.origin.endswith(", edited")


def with_rows(part: Part, rows: Array) -> Part:
    """Only these rows, in this order. A row may be named twice."""
    off = frozenset(np.flatnonzero(~part.used[rows]).tolist())
    changes = {name: values[rows] for name, values in _row_arrays(part).items()}
    if isinstance(part, CountTable):
        if len(set(rows.tolist())) < len(rows):
            _require_typable(part)
        changes |= {
            "programs": tuple(part.programs[k] for k in rows),
            "numbers": part.numbers[rows],
        }
    return _revised(part, rows_off=off, **changes)


def _require_typable(part: Part) -> None:
    if isinstance(part, CoherenceTable) and not is_plain_table(part):
        raise InputError(
            "these rows follow from photon counts. They can be switched off or removed"
        )


def with_cells(part: Part, row: int, names: Sequence[str], block: Sequence[Sequence[str]]) -> Part:
    """Typed text in the named columns, from a row downwards. The table grows if it must."""
    _require_typable(part)
    rows = np.arange(max(len(part), row + len(block)))
    part = with_rows(part, np.minimum(rows, len(part) - 1))
    chosen = rows[row : row + len(block)]
    columns = {name: list(v) for name, v in part_columns(with_rows(part, chosen)).items()}
    for offset, cells in enumerate(block):
        if len(cells) > len(names):
            raise InputError(f"{len(cells)} columns do not fit into the {len(names)} from here")
        for name, text in zip(names, cells, strict=False):
            with naming(f"row {row + offset + 1}, {name}"):
                columns[name][offset] = text.strip() if name == "coherence" else parse_number(text)
    columns.pop("use", None)
    try:
        (parsed,) = parse_measurements(
            csv_text({n: np.array(v) for n, v in columns.items()}),
            options=ReadOptions(signal="coherence"),
        ).parts
    except InputError as error:
        message = str(error).partition(": ")[2]
        raise InputError(
            re.sub(r"line (\d+)", lambda m: f"row {row + int(m[1]) - 1}", message)
        ) from None
    if parsed.rows_off or (parsed.error is None) != (part.error is None):
        raise InputError(f"row {row + 1}, error: must be greater than 0, as a standard error is")
    changes: dict[str, Any] = {}
    for name, old in _row_arrays(part).items():
        pieces = [old[:row], getattr(parsed, name), old[row + len(block) :]]
        changes[name] = Settings.joined(pieces) if name == "settings" else np.concatenate(pieces)
    typed = names[: max(map(len, block))]
    if "value" in typed:  # a row counts once it has its value, or both local factors
        changes["rows_off"] = part.rows_off - set(chosen.tolist())
    elif isinstance(part, FactorTable):
        was_blank = ~part.value[:, :2].all(axis=1)
        filled = np.flatnonzero(was_blank & changes["value"][:, :2].all(axis=1))
        changes["rows_off"] = part.rows_off - set(filled.tolist())
    return _revised(part, **changes)


def with_errors(part: Part, percent: float) -> Part:
    """Errors of so many per cent: of each factor, or of the full signal."""
    _require_typable(part)
    if isinstance(part, FactorTable):
        return _revised(part, error=relative_errors(part.value, percent / 100))
    full = max(float(np.abs(part.value).max()), 1e-100) if hasattr(part, "tau_ns") else 1.0
    return _revised(part, error=np.full(len(part), full * percent / 100))


def _coherences(part: Part) -> CoherenceTable:
    if not isinstance(part, CoherenceTable):
        raise InputError("this is for a table of coherences")
    _require_typable(part)
    return part


def with_doubled_tau(part: Part) -> Part:
    """For a table that gave half the pulse spacing."""
    settings = _coherences(part).settings
    return _revised(part, settings=dataclasses.replace(settings, tau_ns=2 * settings.tau_ns))


def from_populations(part: Part) -> Part:
    """For a table that gave (1 + coherence)/2."""
    if (value := _coherences(part).value).min() < -0.25:
        raise InputError("these values are no populations, which lie between 0 and 1")
    return _revised(part, value=2 * value - 1, error=None if part.error is None else 2 * part.error)


def blank_factors(fields: int) -> FactorTable:
    return FactorTable(
        field=np.arange(1, fields + 1),
        value=np.zeros((fields, 4)),
        origin="Typed factors",
        rows_off=frozenset(range(fields)),
    )


def blank_coherences(experiment: Experiment, settings: Settings) -> CoherenceTable:
    """To be typed in. Each row is switched off until it has its value, and has the readout's
    error."""
    experiment.check_field_number(int(settings.field.max()))
    value = np.zeros(len(settings))
    return CoherenceTable(
        settings=settings,
        value=value,
        error=standard_errors(experiment, settings, value),
        origin="Typed coherences",
        rows_off=frozenset(range(len(settings))),
    )
