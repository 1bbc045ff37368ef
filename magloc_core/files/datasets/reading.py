"""Open any measurement file: the header tells what it is."""

import dataclasses
import io
import os
import re
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from magloc_core.files.datasets.tables import (
    coherence_codes,
    column,
    counts,
    read_coherence_grid,
    read_factor_grid,
    read_settings_grid,
    scaled,
)
from magloc_core.files.disk import PathLike, Unreadable, decode, read_bytes
from magloc_core.files.formats.programs_file import counts_of, is_programs_text, parse_programs
from magloc_core.files.grids import qudi
from magloc_core.files.grids.arrays import grids_of_arrays
from magloc_core.files.grids.containers import loads_on_demand, reader_for
from magloc_core.files.grids.grid import Grid
from magloc_core.files.grids.options import MAX_BYTES, ReadOptions, check_row_count
from magloc_core.files.grids.text_table import grid_of_text
from magloc_core.files.grids.workbook import grid_of_workbook
from magloc_core.files.sweeps.repeats import are_repeats, averaged
from magloc_core.files.sweeps.sweep_file import MOST_SWEEPS, read_sweeps_grid
from magloc_core.model.basics import InputError, Notice, naming
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.measurements import (
    COHERENCES,
    FACTORS,
    Lineage,
    Measurements,
    Part,
    Settings,
    Sweep,
)

DATA_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".npy",
    ".npz",
    ".mat",
    ".h5",
    ".hdf5",
    ".json",
)
_HEAD = 1000  # bytes that tell a container
_FEWEST_TAUS = 8  # for each setting, for a table of settings to be sweeps


def grid_of_file(path: PathLike, options: ReadOptions) -> Grid:
    """Of several runs, the first."""
    return next(iter(_grids_of(_content_of(path), path, options).values()))


def grids_of_file(path: PathLike, options: ReadOptions) -> dict[str, Grid]:
    """By the name of their run. There are none in a file of pulse programs."""
    content = _content_of(path)
    return {} if is_programs_text(_json_text(content)) else _grids_of(content, path, options)


def _json_text(content: bytes | None) -> str:
    return _text_or_nothing(content) if content and b"{" in content[:200] else ""


def _content_of(path: PathLike) -> bytes | None:
    """None for a container whose arrays are loaded one by one."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            if loads_on_demand(reader_for(file.read(_HEAD))):
                return None
    return read_bytes(path, MAX_BYTES)


def _grids_of(content: bytes | None, path: PathLike, options: ReadOptions) -> dict[str, Grid]:
    """By the name of their run, which is empty if there is only one."""
    try:
        with open(path, "rb") if content is None else io.BytesIO(content) as file:
            if (read := reader_for(file.read(_HEAD))) is not None:
                qudi.refuse_companions(Path(path).name, header := qudi.metadata_beside(Path(path)))
                file.seek(0)
                return grids_of_arrays(read, file, options, header)
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror or error}") from None
    if not content or content.isspace():
        raise InputError("is empty")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a locked Excel file; save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return {"": grid_of_workbook(content, options)}
    qudi.refuse_companions(Path(path).name, (text := decode(content))[:20_000])
    if re.match(r'(?:\s*(?://|#|```).*\n)+\s*\{\s*"', text[:_HEAD]):
        raise InputError("line 1: JSON cannot have a comment or a fence above it")
    return {"": grid_of_text(text, options)}


def _text_or_nothing(content: bytes) -> str:
    try:
        return decode(content)
    except InputError:
        return ""


def grid_of_pasted(text: str, options: ReadOptions) -> Grid:
    if len(text) > MAX_BYTES:
        raise InputError(f"is larger than the limit of {MAX_BYTES / 1e6:g} MB")
    if not text.strip():
        raise InputError("is empty")
    return grid_of_text(decode(text.encode(errors="replace")), options)


def _is_coherence_table(grid: Grid) -> bool:
    """A sweep's file may state its setting in columns too, but then lacks part of it."""
    names = {heading.name for heading in grid.headings}
    names -= {"coherence"} if all(map(grid.is_numeric, grid.indices("coherence"))) else set()
    settings = names & {"field", "coherence", "pulses", "shift"}
    if len(settings) == 4 or not settings:
        return bool(settings)
    keys = [grid.columns[i] for name in settings for i in grid.indices(name or "")]
    return len(grid) < _FEWEST_TAUS * len(set(zip(*keys, strict=True))) and len(settings) > 1


def _is_factor_table(grid: Grid) -> bool:
    return any(grid.indices(name + end) for name in FACTORS for end in ("", "_err"))


def _is_sweep_list(grid: Grid) -> bool:
    return bool(grid.indices("file")) and not any(map(grid.indices, ("tau", "value", "eta_11")))


def is_table(grid: Grid) -> bool:
    """Whether it holds anything but one NV's traces."""
    return _is_factor_table(grid) or _is_sweep_list(grid) or _is_coherence_table(grid)


def parts_in(grid: Grid, origin: str) -> Sequence[Part]:
    grid = grid.with_chosen_columns()
    is_factors = _is_factor_table(grid)
    if not is_factors and not _is_coherence_table(grid):
        return read_sweeps_grid(grid, origin)
    if grid.options.formula:
        raise InputError("is a table of several settings, and a formula is for sweeps")
    return [read_factor_grid(grid, origin) if is_factors else read_coherence_grid(grid, origin)]


def _parts_of(grids: dict[str, Grid], origin: str) -> Sequence[Part]:
    parts: list[Part] = []
    for run, grid in grids.items():
        with naming(run) if run else nullcontext():
            parts += parts_in(grid, f"{origin}: {run}" if run else origin)
    if (wanted := next(iter(grids.values())).options.trace) is None or len(parts) == 1:
        return parts
    if not 1 <= wanted <= len(parts):
        raise InputError(f"holds {len(parts)} sweeps, and no trace {wanted}")
    return [parts[wanted - 1]]


def _of_file(parts: Sequence[Part], path: PathLike) -> list[Part]:
    whole = os.path.abspath(path)
    return [dataclasses.replace(part, lineage=Lineage(whole, k)) for k, part in enumerate(parts)]


def read_measurements(*paths: PathLike, options: ReadOptions | None = None) -> Measurements:
    """One dataset from tables of factors or coherences, τ sweeps, lists of sweeps, or programs
    with their counts.

    Args:
        paths: One or more files.
        options: Answers to what a file leaves open, as `ReadOptions`.

    Example:
        counts = ml.read_measurements("tutorial/sample.json")
    """
    parts: list[Part] = []
    for path in paths:
        with naming(path):
            content = _content_of(path)
            if is_programs_text(text := _json_text(content)):
                parts += _of_file([counts_of(parse_programs(text), Path(path).name)], path)
                continue
            grids = _grids_of(content, path, options or ReadOptions())
            grid = next(iter(grids.values()))
            parts += (
                _listed_sweeps(grid, Path(path).parent)
                if _is_sweep_list(grid)
                else _of_file(_parts_of(grids, Path(path).name), path)
            )
    return Measurements(tuple(parts))


def parse_measurements(
    text: str, origin: str = "Pasted text", options: ReadOptions | None = None
) -> Measurements:
    """A dataset from the text of a table, as on the clipboard.

    Args:
        text: The file's content.
        origin: The name that messages give these data.
        options: Answers to what a file leaves open, as `ReadOptions`.

    Example:
        heading = "field,eta_11,eta_22,eta_sym,eta_anti\\n"
        table = ml.parse_measurements(heading + "1,2e-5,1e-5,4e-6,-3e-6")
    """
    with naming(origin):
        if is_programs_text(text):
            return Measurements((counts_of(parse_programs(text), origin),))
        return Measurements(
            tuple(_parts_of({"": grid_of_pasted(text, options or ReadOptions())}, origin))
        )


def measurements_of_programs(content: Any, origin: str = "Programs") -> Measurements:
    """A dataset from the content of a programs file whose branches have their counts.

    Args:
        content: The dictionary that a programs file holds.
        origin: The name that messages give these data.

    Example:
        counts = ml.measurements_of_programs(ml.load_programs("tutorial/sample.json"))
    """
    with naming(origin):
        return Measurements((counts_of(content, origin),))


def read_sweeps(path: PathLike, options: ReadOptions | None = None) -> list[Sweep]:
    """Every τ sweep in a file. A table of coherences in which only τ varies is one too.

    Args:
        path: The file.
        options: Answers to what a file leaves open, as `ReadOptions`.

    Example:
        (sweep,) = ml.read_sweeps("tutorial/depth-64.csv")
    """
    with naming(path):
        parts = _parts_of(
            _grids_of(_content_of(path), path, options or ReadOptions()), Path(path).name
        )
        return list(map(_as_sweep, _of_file(parts, path)))


def read_sweep(path: PathLike, options: ReadOptions | None = None) -> Sweep:
    """One τ sweep. Of several it is the first, with a warning, unless `options.trace` chooses.

    Args:
        path: The file.
        options: Answers to what a file leaves open, as `ReadOptions`.

    Example:
        sweep = ml.read_sweep("tutorial/depth-64.csv")
    """
    first, *others = read_sweeps(path, options)
    if not others:
        return first
    taken = f"{Path(path).name}: the first of its {len(others) + 1} sweeps is taken. For another,"
    notice = Notice("assumed", f"{taken} give --trace.", f"{taken} open that file by itself.")
    return dataclasses.replace(first, notices=(*first.notices, notice))


def read_sweeps_of_one_nv(path: PathLike, options: ReadOptions | None = None) -> list[Sweep]:
    """Sweeps of one file share an NV if their pulse counts differ, or if they are repeats."""
    sweeps, name = read_sweeps(path, options), Path(path).name
    if len({sweep.pulses for sweep in sweeps}) == len(sweeps):
        return sweeps
    return [averaged(sweeps, name)] if are_repeats(sweeps, name) else [read_sweep(path, options)]


def _as_sweep(part: Part) -> Sweep:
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
        notices=part.notices,
        rows_off=part.rows_off,
        lineage=part.lineage,
    )


def read_settings(path: PathLike, options: ReadOptions | None = None) -> Settings:
    """The settings of a coherence table; it needs no values."""
    with naming(path):
        return read_settings_grid(
            grid_of_file(path, options or ReadOptions()).with_chosen_columns()
        )


def _listed_sweeps(grid: Grid, folder: Path) -> list[Sweep]:
    """A sweep list says what qudi's files do not: file, field, coherence, pulses, shift_deg."""
    if len(grid) > MOST_SWEEPS:
        raise InputError(f"lists more than the limit of {MOST_SWEEPS:,} sweeps")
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
                sweep.with_pulses(pulses),
                field=field,
                coherence=COHERENCES[code],
                shift_deg=shift_deg,
                detuned_qubit=detuned,
            )
        )
    return sweeps
