"""The open session. Every edit makes a new frozen value, through the undo stack."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path as FilePath
from typing import Any, Literal, NamedTuple

import numpy as np
from PySide6.QtCore import QObject, Signal
from PySide6.QtGui import QUndoCommand, QUndoStack

from magloc_app.state.edits import edited, without_field
from magloc_core.campaign import RunRecord
from magloc_core.files import Arrival, Ledger, Session, Watched, joined
from magloc_core.model import Array, Experiment, Measurements, Part, Path, replaced
from magloc_core.scanning import ScanRecord
from magloc_core.solve import Localization

#: The datasets of a project: the sample's, the pair's calibration's, and a depth's.
Slot = Literal["measurements", "oil_data", "depth_data"]
_DATA = "data"  # the key in a session's view that says which data are current
_NOTED = "noted_lines"  # likewise
_STORED = ("experiment", "measurements", "live", "oil_data", "depth_data", "ledger")


class NotedLine(NamedTuple):
    """An ODMR line that waits for the other three of its field."""

    field: int  # its index
    qubit: int
    side: int  # 0 for the lower line, and 1 for the upper
    MHz: float
    error_MHz: float


def _noted_lines(view: Mapping[str, Any]) -> tuple[NotedLine, ...]:
    try:
        return tuple(
            NotedLine(int(f), int(q), int(s), float(x), float(e))
            for f, q, s, x, e in view[_NOTED]
            if q in (0, 1) and s in (0, 1)
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        return ()


@dataclass(frozen=True)
class Project:
    experiment: Experiment
    measurements: Measurements | None = None  # None until a live project's are simulated
    live: bool = True
    oil_data: Measurements = field(default_factory=Measurements)
    depth_data: Measurements = field(default_factory=Measurements)
    ledger: Ledger = field(default_factory=Ledger)
    noted_lines: tuple[NotedLine, ...] = ()
    received: int = field(default=0, compare=False)  # how many of the document's arrivals it has

    @classmethod
    def of(cls, session: Session) -> "Project":
        stored = {name: getattr(session, name) for name in _STORED}
        return cls(**stored, noted_lines=_noted_lines(session.view))

    def parts_in(self, slot: Slot) -> tuple[Part, ...]:
        return (getattr(self, slot) or Measurements()).parts

    @property
    def is_measured(self) -> bool:
        return any(not part.simulated for part in self.parts_in("measurements"))

    @property
    def has_own_data(self) -> bool:
        """Whether it holds measured or typed data, which only the user's own edits may change."""
        return any(
            not part.simulated or part.lineage.is_edited or part.lineage.path in self.ledger.rows
            for part in self.parts_in("measurements")
        )

    def receiving(self, arrival: Arrival) -> "Project":
        """With a watched file among its data. Simulated data make way."""
        present = self.parts_in("measurements") if self.has_own_data else ()
        parts, ledger = joined(present, self.ledger, arrival)
        if not (parts or present):
            return dataclasses.replace(self, ledger=ledger)
        return dataclasses.replace(
            self, measurements=Measurements(parts), live=False, ledger=ledger
        )

    def with_experiment(self, experiment: Experiment) -> "Project":
        data = None if self.live else self.measurements
        return dataclasses.replace(self, experiment=experiment, measurements=data)

    def simulating(self, experiment: Experiment) -> "Project":
        """With data that follow the experiment."""
        return dataclasses.replace(self, experiment=experiment, measurements=None, live=True)

    def holding(self, experiment: Experiment, measurements: Measurements) -> "Project":
        return dataclasses.replace(
            self, experiment=experiment, measurements=measurements, live=False
        )


@dataclass(frozen=True, eq=False)
class RunData:
    """A run's counts so far. Its experiment has the fields that the run has measured."""

    experiment: Experiment | None = None
    measurements: Measurements | None = None
    result: Localization | None = None  # with the run's own warnings, while it stands still


class _Change(QUndoCommand):
    def __init__(self, document: "Document", after: Project, text: str, gesture: int) -> None:
        super().__init__(text)
        self._document, self._gesture = document, gesture
        self.before, self.after = document.project, after

    def id(self) -> int:
        return self._gesture

    def mergeWith(self, other: QUndoCommand) -> bool:
        assert isinstance(other, _Change)
        self.after = other.after
        return True

    def redo(self) -> None:
        self._document.adopt(self.after)

    def undo(self) -> None:
        self._document.adopt(self.before)


class Document(QObject):
    changed = Signal()
    opened = Signal()  # another session has taken this one's place
    shown_changed = Signal()  # the current data have been switched, or the run's have grown
    scans_changed = Signal()
    saved_state_changed = Signal()
    gathering_view = Signal()  # the pages write their cameras and switches into `view`

    def __init__(self, parent: QObject, session: Session, title: str) -> None:
        super().__init__(parent)
        self.undo_stack = QUndoStack(self)
        self.undo_stack.setUndoLimit(200)
        self.undo_stack.cleanChanged.connect(self.saved_state_changed)
        self.revision = 0  # counts every change, for the autosave
        self._gesture = 0
        self.dragging = False
        self.open(session, title)

    def open(self, session: Session, title: str, path: FilePath | None = None) -> None:
        self.title, self.path = title, path
        self.project = Project.of(session)
        self.notes, self.scans, self.view = session.notes, list(session.scans), dict(session.view)
        self.watched, self.run = session.watched, session.run
        usual = "run" if self.project.live else "own"
        self.shows_run = self.run is not None and self.view.get(_DATA, usual) == "run"
        self.run_data = RunData()
        self._arrivals: dict[int, Arrival] = {}  # by their numbers, from 1
        self.dragging = self._other_changes = False
        self.undo_stack.clear()
        for signal in (self.opened, self.changed, self.scans_changed, self.saved_state_changed):
            signal.emit()

    def session(self) -> Session:
        self.gathering_view.emit()
        self.view[_NOTED] = list(map(list, self.project.noted_lines))
        self.view[_DATA] = "run" if self.shows_run else "own"
        project, watched = self.project, self.watched
        if watched is not None:
            watched = dataclasses.replace(watched, digests=project.ledger.names_in(watched.folder))
        scans = tuple(dataclasses.replace(scan, reads=list(scan.reads)) for scan in self.scans)
        return Session(
            **{name: getattr(project, name) for name in _STORED},
            notes=self.notes,
            scans=scans,
            view=dict(self.view),
            watched=watched,
            run=self.run,
        )

    @property
    def experiment(self) -> Experiment:
        return self.project.experiment

    @property
    def shown(self) -> Project:
        """The current data with their setup, which every view and export follows."""
        if not (self.shows_run and self.run):
            return self.project
        experiment = self.run_data.experiment or self.run.experiment
        return Project(experiment, self.run_data.measurements, live=False)

    def show_run(self, is_shown: bool) -> None:
        if (is_shown := is_shown and self.run is not None) != self.shows_run:
            self.shows_run = is_shown
            self.shown_changed.emit()

    def put_run_data(self, data: RunData) -> None:
        self.run_data = data
        if self.shows_run:
            self.shown_changed.emit()

    def take_run(self) -> None:
        """Before an edit of the run's data, which must stay as they were measured: a copy of them
        becomes the project's own. Undo brings back what it had."""
        if self.shows_run and (shown := self.shown).measurements:
            experiment = dataclasses.replace(shown.experiment, plan=self.experiment.plan)
            self.commit(self.project.holding(experiment, shown.measurements), "Copy the run's data")
            self.show_run(False)

    @property
    def modified(self) -> bool:
        return self._other_changes or not self.undo_stack.isClean()

    def mark_saved(self, path: FilePath, revision: int) -> None:
        """`revision` is what was saved: a scan may have gone on meanwhile."""
        self.path, self.title, self._other_changes = path, path.name, revision != self.revision
        self.undo_stack.setClean()
        self.saved_state_changed.emit()

    def rename(self, title: str) -> None:
        """As work that has no file yet."""
        self._other_changes |= self.path is not None and self.modified
        self.title, self.path = title, None
        self.saved_state_changed.emit()

    def touch(self) -> None:
        """Note a change that undo does not cover."""
        self.revision += 1
        if not self._other_changes:
            self._other_changes = True
            self.saved_state_changed.emit()

    def adopt(self, project: Project) -> None:
        """For the undo stack. What the lab has sent is no edit, so an earlier state gets it too."""
        for number, arrival in self._arrivals.items():
            if number > project.received:
                project = dataclasses.replace(project.receiving(arrival), received=number)
        has_new_data = not project.live and project.measurements is not self.project.measurements
        self.project, self.shows_run = project, self.shows_run and not has_new_data
        self.revision += 1
        self.changed.emit()

    def receive(self, arrivals: Sequence[Arrival]) -> None:
        for arrival in arrivals:
            number = max(self._arrivals, default=0) + 1
            # Of a file that keeps growing, only the newest state is needed.
            for earlier, other in reversed(self._arrivals.items()):
                if not (arrival.is_plain and other.is_plain):
                    break
                if other.path == arrival.path:
                    del self._arrivals[earlier]
                    break
            self._arrivals[number] = arrival
        self.touch()
        self.adopt(self.project)

    def forget_removed_files(self) -> None:
        ledger = self.project.ledger.only_of(self.project.parts_in("measurements"))
        self.project = dataclasses.replace(self.project, ledger=ledger)

    def commit(self, project: Project, text: str) -> None:
        if project != self.project:
            self.undo_stack.push(
                _Change(self, project, text, self._gesture if self.dragging else -1)
            )

    def edit(self, path: Path, value: Any, text: str) -> None:
        """Change one value of the experiment. A bad one raises InputError and changes nothing."""
        experiment = edited(self.experiment, path, value)
        if experiment == self.experiment:
            return
        resimulates = path[0] == "simulation" or path == ("source", "position_nm")
        if resimulates and not self.project.has_own_data:
            self.commit(self.project.simulating(experiment), text)
        else:
            self.set_experiment(experiment, text)

    def set_experiment(self, experiment: Experiment, text: str) -> None:
        self.commit(self.project.with_experiment(experiment), text)

    def set_measurements(self, data: Measurements, text: str, slot: Slot = "measurements") -> None:
        if slot == "measurements":
            self.commit(self.project.holding(self.experiment, data), text)
            self.show_run(False)
        else:
            self.commit(replaced(self.project, (slot,), data), text)

    def remove_field(self, index: int) -> None:
        experiment, data = self.experiment.without_field(index), self.project.measurements
        project = self.project.simulating(experiment)
        if data is not None and self.project.has_own_data:
            project = project.holding(experiment, without_field(data, index + 1))
        noted = tuple(
            each._replace(field=each.field - (each.field > index))
            for each in project.noted_lines
            if each.field != index
        )
        project = dataclasses.replace(
            project, oil_data=without_field(project.oil_data, index + 1), noted_lines=noted
        )
        self.commit(project, f"Remove field {index + 1}")

    def move_source(self, position_nm: Array, dragging: bool) -> None:
        """To a pointed place, kept inside the search box. One drag is one step to undo."""
        low, high = self.experiment.box_nm
        decimals = 3 - int(np.floor(np.log10(np.max(high - low))))
        if (surface := self.experiment.surface) is not None:
            low = np.maximum(low, (-np.inf, -np.inf, surface.z_nm))
        margin = 0.005 * (high - low)
        position = np.round(np.clip(position_nm, low + margin, high - margin), decimals)
        if dragging and not self.dragging:
            self._gesture += 1
            self.dragging = True
        try:
            self.edit(("source", "position_nm"), position + 0.0, "Move the source")
        finally:
            if self.dragging and not dragging:
                self.dragging = False
                self.changed.emit()  # at rest: time for the fine picture

    def set_watched(self, watched: Watched | None) -> None:
        if watched != self.watched:
            self.watched = watched
            self.touch()

    def set_notes(self, notes: str) -> None:
        if notes != self.notes:
            self.notes = notes
            self.touch()

    def put_scan(self, index: int, record: ScanRecord | None, is_edit: bool = True) -> None:
        """Replace a scan, add one after the last, or with None remove one."""
        self.scans[index : index + 1] = [] if record is None else [record]
        if is_edit:
            self.touch()
        self.scans_changed.emit()

    def put_run(self, record: RunRecord, is_edit: bool) -> None:
        self.run = record
        if is_edit:
            self.touch()
