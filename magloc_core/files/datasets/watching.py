"""Follows a folder that a lab's software writes to. It polls, which works on network drives too."""

import hashlib
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from magloc_core.files.datasets.joining import Arrival, Ledger, ids_in
from magloc_core.files.datasets.reading import DATA_SUFFIXES, read_measurements
from magloc_core.files.datasets.row_ids import NO_IDS
from magloc_core.files.disk import Unreadable
from magloc_core.files.grids.options import MAX_BYTES, ReadOptions
from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import Sweep

_QUIET_S = 1.0  # for which a file must not change
_QUIET_WITHOUT_END_S = 15.0  # for a text that stops within a line
_DELETED_AFTER_S = 5.0  # a shorter absence is a writer that replaces its file
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_FILES = 5000
_REREAD_FILES, _REREAD_BYTES = 20, 1_000_000  # in each poll
#: So many equal rows are no accident, even with rounded values: as a whole file, or as its start.
_TELLING_FILE, _TELLING_START = 4, 8
Mark = tuple[int, int, int]


@dataclass(frozen=True)
class Watched:
    folder: str
    digests: Mapping[str, str] = field(default_factory=dict)  # by name; the ledger has the rest
    options: ReadOptions = field(default_factory=ReadOptions)

    def to_dict(self) -> dict[str, Any]:
        return {"folder": self.folder, "digests": dict(self.digests), "options": vars(self.options)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Watched":
        return cls(
            str(content["folder"]), dict(content["digests"]), ReadOptions(**content["options"])
        )


@dataclass
class _File:
    mark: Mark
    still_since_s: float
    digest: str = ""  # of what was last judged; empty while it has yet to be
    missing_since_s: float | None = None


class FolderWatch:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._files: dict[str, _File] = {}
        self._turn, self._reread_credit = 0, 0
        self.refused: dict[str, InputError] = {}  # by path

    def retry(self) -> None:
        """Look at every file again, as the setup or the answers have changed."""
        for file in self._files.values():
            file.digest = ""

    def poll(self, watched: Watched, ledger: Ledger) -> list[Arrival]:
        """The files that are new or changed, and at rest, in the order in which to place them. It
        raises OSError if the folder is gone."""
        with os.scandir(watched.folder) as entries:
            paths = sorted(
                str(Path(watched.folder, entry.name))
                for entry in entries
                if entry.name.lower().endswith(DATA_SUFFIXES) and entry.name[0] not in ".~"
            )
        if len(paths) > _MOST_FILES:
            raise OSError(0, f"it has more than the limit of {_MOST_FILES:,} data files")
        now_s, present, deleted = self._clock(), set(), []
        for path in paths:
            with suppress(OSError):  # it has gone again
                self._note(path, _mark(path), now_s)
                present.add(path)
        known = {str(Path(watched.folder, name)) for name in ledger.names_in(watched.folder)}
        for path in (self._files.keys() | known) - present:
            file = self._files.setdefault(path, _File((0, 0, 0), now_s))
            file.missing_since_s = now_s if file.missing_since_s is None else file.missing_since_s
            if path in known and now_s - file.missing_since_s >= _DELETED_AFTER_S:
                deleted.append(Arrival(path, "", ()))
            self.refused.pop(path, None)
        self._reread_some(sorted(present))
        waiting = (path for path in present if not self._files[path].digest)
        still = [path for path in waiting if now_s - self._files[path].still_since_s >= _QUIET_S]
        read = (self._read(path, watched, ledger) for path in sorted(still))
        # A renamed file goes first, since another may have taken its old name.
        firsts = {ids[0] for ids in ledger.rows.values() if len(ids)}
        found = sorted(filter(None, read), key=lambda new: firsts.isdisjoint(ids_in(new.parts)[:1]))
        return found + deleted

    def _note(self, path: str, mark: Mark, now_s: float) -> None:
        file = self._files.setdefault(path, _File(mark, now_s))
        if file.mark != mark or file.missing_since_s is not None:
            self._files[path] = _File(mark, now_s)

    def _reread_some(self, paths: list[str]) -> None:
        """In turn, since a file can change and keep its size and its times."""
        self._reread_credit = min(self._reread_credit, 0) + _REREAD_BYTES
        for _ in paths[:_REREAD_FILES]:
            if self._reread_credit <= 0:
                return
            self._turn += 1
            file = self._files[path := paths[self._turn % len(paths)]]
            if file.digest:
                self._reread_credit -= file.mark[0]
                if not _holds(path, file.digest):
                    file.digest, file.still_since_s = "", self._clock()

    def _read(self, path: str, watched: Watched, ledger: Ledger) -> Arrival | None:
        """None if it is as it was, is unfinished, or is refused."""
        file = self._files[path]
        try:
            content = _content(path)
        except OSError:  # its writer has locked it
            return None
        has_end = content.rstrip(b"\0").endswith((b"\n", b"\r"))
        is_cut = path.lower().endswith(_TEXT_SUFFIXES) and not has_end
        if is_cut and self._clock() - file.still_since_s < _QUIET_WITHOUT_END_S:
            return None
        digest = file.digest = hashlib.sha256(content).hexdigest()
        self.refused.pop(path, None)
        if ledger.digests.get(path) == digest:
            return None
        try:
            parts = read_measurements(path, options=watched.options).parts
            for notice in (each.other_kind for each in parts if isinstance(each, Sweep)):
                if notice is not None:
                    raise InputError(notice.in_window.rstrip("."))
        except InputError as error:
            self.refused[path] = error.at_instead(Path(path).name)
            file.digest = "" if isinstance(error, Unreadable) else digest  # perhaps only for now
            return None
        if not _holds(path, digest):
            file.digest = ""
            return None
        return Arrival(path, digest, parts)


def placed(arrival: Arrival, ledger: Ledger) -> Arrival:
    """With its relation to the files that are known, which its first rows tell."""
    path, parts = arrival.path, arrival.parts
    ids = ids_in([part for part in parts if part.lineage.path == path])
    formerly, copied, displaced = "", NO_IDS, ""
    for other, known in ledger.rows.items():
        if other == path or not (shared := _shared_start(ids, known)):
            continue
        is_whole = shared == min(len(ids), len(known))
        is_telling = shared >= (_TELLING_FILE if is_whole else _TELLING_START)
        has_moved = shared == len(known) and not _holds(other, ledger.digests.get(other, ""))
        if not formerly and (has_moved or (is_telling and shared == len(known) < len(ids))):
            formerly = other
        elif is_telling:
            copied = np.concatenate([copied, ids[:shared]])
    own = ledger.rows.get(path, NO_IDS)
    is_gone = not parts or (bool(formerly) and not _shared_start(ids, own))
    if is_gone and path in ledger.rows:
        displaced = f"{path}#{own[:1].sum():x}"
    return replace(arrival, formerly=formerly, copied=copied, displaced=displaced)


def _shared_start(first: Array, second: Array) -> int:
    count = min(len(first), len(second))
    if not count or first[0] != second[0]:
        return 0
    return int(np.append(first[:count] == second[:count], False).argmin())


def _mark(path: str) -> Mark:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _content(path: str) -> bytes:
    """Nothing of a file that is too large, which the reader will refuse."""
    if not os.path.isfile(path):
        raise FileNotFoundError(path)
    return Path(path).read_bytes() if os.path.getsize(path) <= MAX_BYTES else b""


def _holds(path: str, digest: str) -> bool:
    try:
        return hashlib.sha256(_content(path)).hexdigest() == digest
    except OSError:
        return False
