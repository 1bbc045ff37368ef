"""Adds each finished file of a watched folder to the data."""

import dataclasses
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

from PySide6.QtCore import QObject, QTimer, Signal

from magloc_app.state.document import Document
from magloc_app.state.jobs import Jobs
from magloc_core.files import Arrival, FolderWatch, Watched, file_of, joined
from magloc_core.model import (
    Experiment,
    InputError,
    Measurements,
    Part,
    Progress,
    Sweep,
    counted,
    no_progress,
)
from magloc_core.solve import dataset_of

_EVERY_MS = 700


def _usable(experiment: Experiment, present: Sequence[Part], arrival: Arrival) -> Arrival:
    """It raises InputError for a file that would stop the answer."""
    parts = tuple(
        part
        for part in joined(present, arrival.parts)
        if part.origin in {p.origin for p in arrival.parts}
    )
    live = [part for part in parts if part.used.any() and getattr(part, "enabled", True)]
    if not live:
        return arrival
    has_errors = dataset_of(
        experiment.without_truth(), Measurements(tuple(live)), no_progress
    ).observations.has_errors
    others = [
        part
        for part in joined(present, parts)
        if part not in parts and part.used.any() and getattr(part, "enabled", True)
    ]
    if any((isinstance(part, Sweep) or part.error is not None) != has_errors for part in others):
        raise InputError(f"it {'has' if has_errors else 'lacks'} errors, unlike the other data")
    return arrival


class Watcher(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, document: Document, jobs: Jobs) -> None:
        super().__init__(parent)
        self._document, self._lane = document, jobs.lane("", slow=True)
        self._watch, self._judged_with = FolderWatch(), document.experiment
        self._trouble, self.details = "", list[str]()
        self._timer = QTimer(self, interval=_EVERY_MS)
        self._timer.timeout.connect(self._poll)
        document.opened.connect(self._restart)

    @property
    def summary(self) -> str:
        if (watched := self._document.watched) is None:
            return ""
        text = (
            f"Watching {Path(watched.folder).name}: "
            f"{self._trouble or counted(len(watched.digests), 'file')}"
        )
        parts = self._document.project.parts_in("measurements")
        if waiting := sum(isinstance(part, Sweep) and bool(part.missing()) for part in parts):
            text += f", {waiting} waiting for Edit ▸ Describe the sweeps"
        return (
            text
            + "."
            + (
                f" Left out: {self.details[0]}"
                + f" (and {len(self.details) - 1} more)" * (len(self.details) > 1)
                if self.details
                else ""
            )
        )

    def watch(self, folder: Path | None) -> None:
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
        self._watch, self._trouble, self.details = FolderWatch(), "", []
        (self._timer.stop if self._document.watched is None else self._timer.start)()
        self.changed.emit()

    def _present(self) -> tuple[Part, ...]:
        project = self._document.project
        return (
            ()
            if project.live
            else tuple(
                p
                for p in project.parts_in("measurements")
                if project.has_own_data or file_of(p) in self._names()
            )
        )

    def _names(self) -> Container[str]:
        return self._document.watched.digests if self._document.watched else ()

    def _poll(self) -> None:
        watched, watch, experiment, present = (
            self._document.watched,
            self._watch,
            self._document.experiment,
            self._present(),
        )
        if watched is None or self._lane.running is not None or self._document.dragging:
            return
        is_new_setup, self._judged_with = experiment != self._judged_with, experiment

        def work(_: Progress) -> tuple[list[Arrival], list[str]]:
            if is_new_setup and watch.refused:
                watch.retry()
            try:
                arrivals = watch.poll(watched)
            except OSError as error:
                raise InputError(
                    f"it cannot be reached ({error.strerror}), and is tried again"
                ) from None
            accepted, parts = [], present
            for arrival in arrivals:
                try:
                    accepted.append(_usable(experiment, parts, arrival))
                    parts = joined(parts, arrival.parts)
                except InputError as error:
                    watch.refused[arrival.name] = (
                        error if arrival.name in str(error) else error.at(arrival.name)
                    )
            return accepted, [str(error) for error in watch.refused.values()]

        self._lane.submit(work, self._arrived, self._failed)

    def _arrived(self, outcome: tuple[list[Arrival], list[str]]) -> None:
        (arrivals, self.details), self._trouble = outcome, ""
        if arrivals and (watched := self._document.watched) is not None:
            parts = self._present()
            for arrival in arrivals:
                parts = joined(parts, arrival.parts)
            digests = {**watched.digests, **{each.name: each.digest for each in arrivals}}
            self._document.set_watched(dataclasses.replace(watched, digests=digests))
            self._document.set_measurements(Measurements(parts), "Add from the watched folder")
        self.changed.emit()

    def _failed(self, error: InputError) -> None:
        self._trouble = str(error)
        self.changed.emit()

    def close(self) -> None:
        self._timer.stop()
