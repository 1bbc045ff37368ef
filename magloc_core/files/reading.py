"""Open any measurement file: the header tells what it is."""

import dataclasses
from pathlib import Path

from magloc_core.files.disk import PathLike, decode, read_bytes
from magloc_core.files.grid import Grid, grid_of_text
from magloc_core.files.options import MAX_BYTES, ReadOptions, check_row_count
from magloc_core.files.sweep_file import read_sweep_grid
from magloc_core.files.tables import (
    coherence_codes,
    column,
    counts,
    read_coherence_grid,
    read_factor_grid,
    read_settings_grid,
    scaled,
)
from magloc_core.files.workbook import workbook_text
from magloc_core.model.basics import InputError, naming
from magloc_core.model.measurements import COHERENCES, Measurements, Part, Settings, Sweep
from magloc_core.model.setup import MAX_PULSES

_MOST_SWEEPS = 1000


def _grid_of_file(path: PathLike, options: ReadOptions) -> Grid:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a locked Excel file; save it as xlsx or CSV")
    if not content.strip():
        raise InputError("is empty")
    text = workbook_text(content, options) if content.startswith(b"PK\x03\x04") else decode(content)
    return grid_of_text(text, options)


def _part_of(grid: Grid, origin: str) -> Part:
    names = {heading.name for heading in grid.headings}
    if any(name and name.startswith("eta") for name in names):
        return read_factor_grid(grid, origin)
    if names & {"field", "pulses", "shift"} or {"coherence", "value"} <= names:
        return read_coherence_grid(grid, origin)
    return read_sweep_grid(grid, origin)


def read_measurements(*paths: PathLike, options: ReadOptions | None = None) -> Measurements:
    """One dataset from tables of factors or coherences, τ sweeps, or lists of sweeps."""
    parts: list[Part] = []
    for path in paths:
        with naming(path):
            grid = _grid_of_file(path, options or ReadOptions())
            if (
                grid.index("file") is not None
                and grid.index("value") is None
                and grid.index("eta_11") is None
            ):
                parts += _listed_sweeps(grid, Path(path).parent)
            else:
                parts.append(_part_of(grid, Path(path).name))
    return Measurements(tuple(parts))


def parse_measurements(
    text: str, origin: str = "Pasted text", options: ReadOptions | None = None
) -> Measurements:
    """A dataset from the text of a table, as on the clipboard."""
    with naming(origin):
        if len(text) > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES / 1e6:g} MB")
        grid = grid_of_text(decode(text.encode(errors="replace")), options or ReadOptions())
        return Measurements((_part_of(grid, origin),))


def read_sweep(path: PathLike, options: ReadOptions | None = None) -> Sweep:
    """One τ sweep. A table of coherences in which only τ varies is one too."""
    with naming(path):
        part = _part_of(_grid_of_file(path, options or ReadOptions()), Path(path).name)
        if isinstance(part, Sweep):
            return part
        rows = getattr(part, "settings", None)
        if rows is None or any(
            len(set(c)) > 1 for c in (rows.field, rows.coherence, rows.pulses, rows.shift_deg)
        ):
            raise InputError("is a table of several settings, not one τ sweep")
        return Sweep(
            tau_ns=rows.tau_ns,
            value=part.value,
            error=part.error,
            pulses=int(rows.pulses[0]),
            origin=part.origin,
            simulated=part.simulated,
            rows_off=part.rows_off,
        )


def read_settings(path: PathLike, options: ReadOptions | None = None) -> Settings:
    """The settings of a coherence table; it needs no values."""
    with naming(path):
        return read_settings_grid(_grid_of_file(path, options or ReadOptions()))


def _listed_sweeps(grid: Grid, folder: Path) -> list[Sweep]:
    """A sweep list says what qudi's files do not: file, field, coherence, pulses, shift_deg."""
    if len(grid) > _MOST_SWEEPS:
        raise InputError(f"lists more than the limit of {_MOST_SWEEPS:,} sweeps")
    sweeps, total = [], 0
    for name, field, code, pulses, shift_deg, detuned in zip(
        grid.columns[column(grid, "file")],
        counts(grid, "field", 1, 10**6).tolist(),
        coherence_codes(grid),
        counts(grid, "pulses", 1, MAX_PULSES).tolist(),
        scaled(grid, "shift").tolist(),
        counts(grid, "detuned_qubit", 0, 2, default=0).tolist(),
        strict=True,
    ):
        sweep = read_sweep(
            folder / name.strip().replace("\\", "/"), dataclasses.replace(grid.options, sheet=None)
        )
        total += len(sweep)
        check_row_count(total)
        sweeps.append(
            dataclasses.replace(
                sweep,
                field=field,
                coherence=COHERENCES[code],
                pulses=pulses,
                shift_deg=shift_deg,
                detuned_qubit=detuned,
            )
        )
    return sweeps
