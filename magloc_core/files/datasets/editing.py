"""Changes to a table. Edited rows go through the reader, so they obey the same rules as a file."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from magloc_core.files.datasets.conversions import converted, require_typable
from magloc_core.files.datasets.reading import grid_of_pasted, parts_in
from magloc_core.files.datasets.row_ids import TYPED, row_ids
from magloc_core.files.datasets.writing import csv_text, part_columns
from magloc_core.files.grids.numbers import parse_number
from magloc_core.files.grids.options import ReadOptions
from magloc_core.model.basics import Array, InputError, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    CoherenceTable,
    CountTable,
    FactorTable,
    Part,
    Settings,
    Sweep,
)
from magloc_core.physics.readout import standard_errors

_PER_ROW = ("field", "settings", "tau_ns", "pulse_counts", "value", "error")


def row_arrays(part: Part) -> dict[str, Any]:
    values = {name: getattr(part, name, None) for name in _PER_ROW}
    return {name: v for name, v in values.items() if isinstance(v, np.ndarray | Settings)}


def labelled_as_edited(part: Part) -> Part:
    if part.lineage.is_edited:
        return part
    lineage = dataclasses.replace(part.lineage, is_edited=True)
    return dataclasses.replace(part, origin=f"{part.origin}, edited", lineage=lineage)


def rows_of(part: Part, rows: Array) -> Part:
    """Only these rows, in this order. A row that is named again is a typed one."""
    if np.array_equal(rows, np.arange(len(part))):
        return part
    changes = {name: values[rows] for name, values in row_arrays(part).items()}
    firsts = np.unique(rows, return_index=True)[1]
    if isinstance(part, CountTable):
        if len(firsts) < len(rows):
            require_typable(part)
        changes["programs"] = tuple(part.programs[k] for k in rows)
        changes["numbers"] = part.numbers[rows]
    ids = np.full(len(rows), TYPED, np.uint64)
    ids[firsts] = row_ids(part)[rows[firsts]]
    off = frozenset(np.flatnonzero(~part.used[rows]).tolist())
    lineage = dataclasses.replace(part.lineage, row_ids=ids)
    return dataclasses.replace(part, rows_off=off, lineage=lineage, **changes)


def with_rows(part: Part, rows: Array) -> Part:
    return labelled_as_edited(rows_of(part, rows))


def with_conversion(part: Part, name: str, given: Any = None) -> Part:
    return labelled_as_edited(converted(part, name, given))


def switched_off(part: Part) -> Part:
    if isinstance(part, Sweep):
        return dataclasses.replace(part, enabled=False)
    return dataclasses.replace(part, rows_off=frozenset(range(len(part))))


def with_cells(part: Part, row: int, names: Sequence[str], block: Sequence[Sequence[str]]) -> Part:
    """Typed text in the named columns, from a row downwards. The table grows if it must."""
    require_typable(part)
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
    text = csv_text({name: np.array(cells) for name, cells in columns.items()})
    grid = grid_of_pasted(text, ReadOptions(signal="coherence"))
    grid = dataclasses.replace(grid, layout="typed", row_numbers=(chosen + 1).tolist())
    (parsed,) = parts_in(grid, part.origin)
    if parsed.rows_off or (parsed.error is None) != (part.error is None):
        raise InputError(f"row {row + 1}, error: must be greater than 0, as a standard error is")
    changes: dict[str, Any] = {}
    for name, old in row_arrays(part).items():
        pieces = [old[:row], getattr(parsed, name), old[row + len(block) :]]
        changes[name] = Settings.joined(pieces) if name == "settings" else np.concatenate(pieces)
    typed = names[: max(map(len, block))]
    if "value" in typed:  # a row counts once it has its value, or both local factors
        changes["rows_off"] = part.rows_off - set(chosen.tolist())
    elif isinstance(part, FactorTable):
        was_blank = ~part.value[:, :2].all(axis=1)
        filled = np.flatnonzero(was_blank & changes["value"][:, :2].all(axis=1))
        changes["rows_off"] = part.rows_off - set(filled.tolist())
    lineage = dataclasses.replace(part.lineage, row_ids=row_ids(part))
    return dataclasses.replace(part, lineage=lineage, **changes)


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
