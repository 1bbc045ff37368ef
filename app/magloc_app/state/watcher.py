"""Adds each finished file of a watched folder to the data."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PySide6.QtCore import QObject, QTimer, Signal
from PySide6.QtGui import QGuiApplication

from magloc_app.state.document import Document, Project
from magloc_app.state.jobs import Jobs
from magloc_core.files import Arrival, FolderWatch, Watched, placed
from magloc_core.model import InputError, Measurements, Part, Sweep, counted, no_progress
from magloc_core.solve import dataset_of

_EVERY_MS = 700


def _in_use(parts: Sequence[Part]) -> list[Part]:
    return [part for part in parts if part.used.any() and getattr(part, "enabled", True)]


def _check_usable(project: Project, arrival: Arrival) -> None:
    """It raises InputError if the file, which the project has received, stops the answer."""
    paths = {part.lineage.path for part in arrival.parts}
    parts = _in_use(project.parts_in("measurements"))
    if not (new := tuple(part for part in parts if part.lineage.path in paths)):
        return
    data = dataset_of(project.experiment.without_truth(), Measurements(new), no_progress)
    has_errors = data.observations.has_errors
    if any((isinstance(part, Sweep) or part.error is not None) != has_errors for part in parts):
        cause = f"it {'has' if has_errors else 'lacks'} errors, unlike the other data"
        raise InputError(cause).at(Path(arrival.path).name)


def _arrivals(watch: FolderWatch, watched: Watched, project: Project) -> list[Arrival]:
    try:
        found = watch.poll(watched, project.ledger)
    except OSError as error:
        raise InputError(f"it cannot be reached ({error.strerror}), and is tried again") from None
    accepted = []
    for each in found:
        arrival = placed(each, project.ledger)
        try:
            _check_usable(after := project.receiving(arrival), arrival)
        except InputError as error:
            watch.refused[arrival.path] = error.at_instead(Path(arrival.path).name)
        else:
            project = after
            accepted.append(arrival)
    return accepted


class Watcher(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, document: Document, jobs: Jobs) -> None:
        super().__init__(parent)
        self._document, self._lane = document, jobs.lane("", slow=True)
        self._watch, self._judged_with = FolderWatch(), document.experiment
        self._waiting: list[Arrival] = []
        self._trouble, self.details = "", list[str]()
        self._timer = QTimer(self, interval=_EVERY_MS)
        self._timer.timeout.connect(self._poll)
        document.opened.connect(self._restart)

    @property
    def summary(self) -> str:
        if (watched := self._document.watched) is None:
            return ""
        project = self._document.project
        files = counted(len(project.ledger.names_in(watched.folder)), "file")
        text = f"Watching {Path(watched.folder).name}: {self._trouble or files}"
        parts = project.parts_in("measurements")
        if waiting := sum(isinstance(part, Sweep) and bool(part.missing()) for part in parts):
            text += f", {waiting} waiting for Edit ▸ Describe the sweeps"
        if not self.details:
            return f"{text}."
        more = f" (and {len(self.details) - 1} more)" if len(self.details) > 1 else ""
        return f"{text}. Left out: {self.details[0]}{more}"

    def watch(self, folder: Path | None) -> None:
        if folder is not None:
            self._document.forget_removed_files()
        self._document.set_watched(None if folder is None else Watched(str(folder.absolute())))
        self._restart()

    def learn(self, folder: Path, answers: dict[str, Any]) -> None:
        """What the user has said of one file in the folder holds for the rest."""
        watched = self._document.watched
        if answers and watched is not None and Path(watched.folder) == folder.absolute():
            options = dataclasses.replace(watched.options, **answers)
            self._document.set_watched(dataclasses.replace(watched, options=options))
            self._restart()

    def _restart(self) -> None:
        self._lane.cancel()
        self._watch, self._trouble, self.details, self._waiting = FolderWatch(), "", [], []
        (self._timer.stop if self._document.watched is None else self._timer.start)()
        self.changed.emit()

    def _poll(self) -> None:
        self._deliver()
        watched, watch, project = self._document.watched, self._watch, self._document.project
        if watched is None or self._lane.running or self._waiting or self._document.dragging:
            return
        if project.experiment != self._judged_with and watch.refused:
            watch.retry()
        self._judged_with = project.experiment
        self._lane.submit(lambda _: _arrivals(watch, watched, project), self._found, self._failed)

    def _found(self, arrivals: list[Arrival]) -> None:
        self._waiting, self._trouble = arrivals, ""
        self.details = [error.in_window for error in self._watch.refused.values()]
        self._deliver()
        self.changed.emit()

    def _deliver(self) -> None:
        """Not under a dialog, whose outcome would be made from the data without them."""
        if self._waiting and QGuiApplication.modalWindow() is None and not self._document.dragging:
            arrivals, self._waiting = self._waiting, []
            self._document.receive(arrivals)
            self.changed.emit()

    def _failed(self, error: InputError) -> None:
        self._trouble = str(error)
        self.changed.emit()

    def close(self) -> None:
        self._timer.stop()
