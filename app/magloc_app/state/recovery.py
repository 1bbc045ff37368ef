"""Autosave. Each window locks a folder of its own; a folder without a lock is left from a crash."""

import contextlib
import dataclasses
import json
import shutil
import uuid
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path

from PySide6.QtCore import QLockFile, QObject, QTimer, Signal

from magloc_app.state.document import Document
from magloc_app.state.jobs import Jobs
from magloc_core.files import Session, load_session, read_journal, save_session, write_atomically
from magloc_core.model import InputError
from magloc_core.scanning import ScanRecord

_AUTOSAVE, _JOURNAL, _LOCK = "autosave.magloc", "scan.csv", "lock"
_NAME = "name.json"
_EVERY_MS = 10_000


def _locked(folder: Path) -> QLockFile | None:
    lock = QLockFile(str(folder / _LOCK))
    lock.setStaleLockTime(0)  # stale only when its process has gone, however old it is
    return lock if lock.tryLock(0) else None


class Orphan:
    """What a window left behind. It stays locked, so that two windows cannot both claim it."""

    def __init__(self, folder: Path, lock: QLockFile) -> None:
        self.folder, self._lock = folder, lock

    def name(self) -> tuple[str, Path | None]:
        """The window's title, and the file that it had open."""
        try:
            title, path = json.loads((self.folder / _NAME).read_bytes())
            return str(title), Path(path) if path else None
        except (OSError, ValueError, TypeError):  # an earlier MagLoc kept no name
            return "Recovered work", None

    def written_at(self) -> datetime:
        paths = [path for name in (_AUTOSAVE, _JOURNAL) if (path := self.folder / name).exists()]
        return datetime.fromtimestamp(max(path.stat().st_mtime for path in paths))

    def session(self) -> Session:
        """The last autosave, with every read that the journal has beyond it."""
        saved = (
            load_session(self.folder / _AUTOSAVE) if (self.folder / _AUTOSAVE).exists() else None
        )
        try:
            experiment, reads, blind = read_journal(self.folder / _JOURNAL)
        except InputError:
            if saved is None:
                raise
            return saved
        saved = saved or Session(experiment, live=True)
        scans = list(saved.scans)
        for index, scan in reversed(list(enumerate(scans))):
            common = min(len(scan.reads), len(reads))
            if scan.experiment == experiment and scan.reads[:common] == reads[:common]:
                if len(reads) > common:
                    scans[index] = dataclasses.replace(scan, reads=reads)
                break
        else:
            scans.append(ScanRecord(experiment, reads, hidden=blind))
        return dataclasses.replace(saved, scans=tuple(scans))

    def release(self, discard: bool) -> None:
        self._lock.unlock()
        if discard:
            shutil.rmtree(self.folder, ignore_errors=True)


class Recovery(QObject):
    failed = Signal(str)

    def __init__(self, parent: QObject, root: Path, document: Document, jobs: Jobs) -> None:
        super().__init__(parent)
        self._root, self._document = root, document
        self._folder = root / uuid.uuid4().hex
        self._lane = jobs.lane("", slow=True)
        self._saved_revision = document.revision
        self.is_scanning: Callable[[], bool] = lambda: False  # if so, the journal is in use
        self._saved_work: tuple[object, ...] = ()
        self._lock = None
        with contextlib.suppress(OSError):  # the first autosave will report it
            self._folder.mkdir(parents=True)
            self._lock = _locked(self._folder)
        self._timer = QTimer(self, interval=_EVERY_MS)
        self._timer.timeout.connect(self._save_unless_journalled)
        self._timer.start()
        document.saved_state_changed.connect(self._on_saved_state)
        document.scans_changed.connect(self.save)

    @property
    def journal_path(self) -> Path | None:
        return self._folder / _JOURNAL if self._lock else None

    def orphans(self) -> Iterator[Orphan]:
        for folder in sorted(self._root.glob("*/")):
            if folder != self._folder and (lock := _locked(folder)):
                orphan = Orphan(folder, lock)
                if (folder / _AUTOSAVE).exists() or (folder / _JOURNAL).exists():
                    yield orphan
                else:
                    orphan.release(discard=True)

    def adopt(self, orphan: Orphan, session: Session) -> None:
        """Keep the recovered work here before its old folder goes. It blocks, so call it in a
        worker."""
        self._write(session, *orphan.name())
        orphan.release(discard=True)

    def _work_but_scans(self) -> tuple[object, ...]:
        document = self._document
        return document.project, document.notes, document.watched, document.run

    def _save_unless_journalled(self) -> None:
        """New reads are in the journal already, and writing thousands again stalls the window."""
        has_journal = self.is_scanning() and not any(scan.folder for scan in self._document.scans)
        if not (has_journal and self._saved_work == self._work_but_scans()):
            self.save()

    def save(self) -> None:
        document = self._document
        if document.modified and document.revision != self._saved_revision:
            session, self._saved_revision = document.session(), document.revision
            title, path, self._saved_work = document.title, document.path, self._work_but_scans()
            self._lane.submit(
                lambda _: self._write(session, title, path),
                lambda _: None,
                self._on_failure,
                let_finish=True,
            )

    def _write(self, session: Session, title: str, path: Path | None) -> None:
        write_atomically(self._folder / _NAME, json.dumps([title, path and str(path.absolute())]))
        save_session(session, self._folder / _AUTOSAVE)

    def close(self) -> None:
        """After the workers have ended."""
        self._timer.stop()
        if self._lock is not None:
            Orphan(self._folder, self._lock).release(discard=True)

    def _on_failure(self, error: InputError) -> None:
        self._saved_revision, self._saved_work = -1, ()
        self.failed.emit(f"Autosave failed: {error}")

    def _on_saved_state(self) -> None:
        if self._document.modified:
            QTimer.singleShot(1000, self, self.save)
            return
        self._saved_revision = -1
        is_scanning = self.is_scanning()

        def clear(_: object) -> None:
            for name in (_AUTOSAVE,) if is_scanning else (_AUTOSAVE, _JOURNAL):
                with contextlib.suppress(OSError):
                    (self._folder / name).unlink()

        self._lane.submit(clear, lambda _: None, self._on_failure, let_finish=True)
