"""Follows a folder that a lab's software writes to. It polls, which works on network drives too."""

import dataclasses
import hashlib
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magloc_core.files.options import MAX_BYTES, ReadOptions
from magloc_core.files.reading import DATA_SUFFIXES, read_measurements
from magloc_core.model.basics import InputError
from magloc_core.model.measurements import FactorTable, Part, Sweep

_QUIET_S = 1.0  # for which a file must not change
_QUIET_WITHOUT_END_S = 15.0  # for a text that stops within a line
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_FILES = 5000


@dataclass(frozen=True)
class Watched:
    """What a session remembers."""

    folder: str
    digests: Mapping[str, str] = field(default_factory=dict)  # of each file that has joined
    options: ReadOptions = field(default_factory=ReadOptions)

    def to_dict(self) -> dict[str, Any]:
        return {"folder": self.folder, "digests": dict(self.digests), "options": vars(self.options)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Watched":
        return cls(
            str(content["folder"]), dict(content["digests"]), ReadOptions(**content["options"])
        )


@dataclass(frozen=True, eq=False)
class Arrival:
    name: str
    digest: str
    parts: tuple[Part, ...]


class FolderWatch:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._seen: dict[str, tuple[tuple[int, int], float]] = {}  # size and time, and since when
        self._settled: dict[str, tuple[int, int]] = {}
        self.refused: dict[str, InputError] = {}

    def retry(self) -> None:
        """Look at every file again, as the setup or the answers have changed."""
        self._settled.clear()

    def poll(self, watched: Watched) -> list[Arrival]:
        """The files that are new or rewritten, and at rest. It raises OSError if the folder is
        gone."""
        with os.scandir(watched.folder) as entries:
            names = sorted(
                entry.name
                for entry in entries
                if entry.name.lower().endswith(DATA_SUFFIXES) and entry.name[0] not in ".~"
            )
        if len(names) > _MOST_FILES:
            raise OSError(0, f"it has more than the limit of {_MOST_FILES:,} data files")
        self.refused = {name: error for name, error in self.refused.items() if name in names}
        arrivals = []
        for name in names:
            with suppress(OSError):  # it has gone again, or its writer has locked it
                arrivals += self._look_at(Path(watched.folder, name), watched)
        return arrivals

    def _look_at(self, path: Path, watched: Watched) -> list[Arrival]:
        name, mark = path.name, _mark(path)
        if self._seen.get(name, ((), 0))[0] != mark:
            self._seen[name] = (mark, self._clock())
        quiet_s = self._clock() - self._seen[name][1]
        if self._settled.get(name) == mark or quiet_s < _QUIET_S or not path.is_file():
            return []
        content = path.read_bytes() if mark[0] <= MAX_BYTES else b""
        is_cut = name.lower().endswith(_TEXT_SUFFIXES) and not content.rstrip(b"\0").endswith(
            (b"\n", b"\r")
        )
        if is_cut and quiet_s < _QUIET_WITHOUT_END_S:
            return []
        self._settled[name], digest = mark, hashlib.sha256(content).hexdigest()
        self.refused.pop(name, None)
        if watched.digests.get(name) == digest:
            return []
        try:
            parts = read_measurements(path, options=watched.options).parts
        except InputError as error:
            error.args = (str(error).replace(str(path), name, 1),)
            self.refused[name] = error
            if "cannot be read" in str(error):  # perhaps only for now
                del self._settled[name]
            return []
        return [Arrival(name, digest, parts)] if _mark(path) == mark else []


def _mark(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def file_of(part: Part) -> str:
    """An origin is the file's name, which may hold a colon, then perhaps ": " and a place in it."""
    origin = part.origin.removesuffix(", edited")
    ends = (found.start() for found in re.finditer(": |$", origin))
    names = [origin[:end] for end in ends]
    return next((name for name in names if name.lower().endswith(DATA_SUFFIXES)), names[0])


def joined(parts: Sequence[Part], arrived: Sequence[Part]) -> tuple[Part, ...]:
    """A rewritten file takes the place of its earlier self, and keeps what was said of it. A sweep
    that still lacks a description is switched off."""
    earlier = {part.origin.removesuffix(", edited"): part for part in parts}
    arrived = [_with_choices_of(earlier.get(part.origin), part) for part in arrived]
    files, result, placed = set(map(file_of, arrived)), list[Part](), set[str]()
    for part in (*parts, *arrived):
        if (name := file_of(part)) not in files:
            result.append(part)
        elif name not in placed:
            placed.add(name)
            result += [each for each in arrived if file_of(each) == name]
    return tuple(result)


def _with_choices_of(earlier: Part | None, part: Part) -> Part:
    """A row that was off stays off wherever it now stands, unless it was measured anew."""
    if earlier is not None and earlier.rows_off:
        old_rows = _rows(earlier)
        off = {old_rows[row] for row in earlier.rows_off}
        still_off = {index for index, row in enumerate(_rows(part)) if row in off}
        part = dataclasses.replace(part, rows_off=part.rows_off | still_off)
    return _described(part, earlier)


def _rows(part: Part) -> list[tuple[bytes, int]]:
    """Each row's setting and value, and how many like it came before."""
    if isinstance(part, Sweep):
        where = [part.tau_ns]
    else:
        where = [part.field] if isinstance(part, FactorTable) else list(part.settings.columns()[:6])
    seen, rows = Counter[bytes](), []
    for row in map(np.ndarray.tobytes, np.column_stack([*where, part.value])):
        rows.append((row, seen[row]))
        seen[row] += 1
    return rows


def _described(part: Part, earlier: Part | None) -> Part:
    if not isinstance(part, Sweep):
        return part
    if isinstance(earlier, Sweep):
        facts = {
            name: getattr(earlier, name)
            for name in ("field", "coherence", "shift_deg")
            if getattr(part, name) is None
        }
        is_on = earlier.enabled or bool(earlier.missing())
        part = dataclasses.replace(
            part, enabled=is_on, detuned_qubit=part.detuned_qubit or earlier.detuned_qubit, **facts
        )
        part = part.with_pulses(earlier.pulses) if part.pulses is None and earlier.pulses else part
    return dataclasses.replace(part, enabled=False) if part.missing() or part.zero_unknown else part
