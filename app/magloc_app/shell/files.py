"""Opening, saving and recovering the document."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path

from PySide6.QtCore import QSettings
from PySide6.QtWidgets import QWidget

from magloc_app.dialogs.importing import DATA_PATTERNS, Importer
from magloc_app.dialogs.structure import STRUCTURE_PATTERNS, choose_structure, open_structure
from magloc_app.state.analysis import measurements_of
from magloc_app.state.document import Project
from magloc_app.state.examples import Example
from magloc_app.state.jobs import Cancelled
from magloc_app.state.recovery import Orphan
from magloc_app.state.runner import forget_run_under_way, run_under_way
from magloc_app.state.workspace import Workspace
from magloc_app.widgets import prompts
from magloc_app.widgets.figure_dialog import file_stem
from magloc_core.files import (
    SUFFIX,
    Session,
    is_sensor_file,
    is_structure,
    load_experiment,
    load_sensor,
    load_session,
    save_session,
    setup_held_in,
)
from magloc_core.model import InputError, counted, naming, sentence
from magloc_core.solve import Localization, locate

_RECENT, _MOST_RECENT = "recent", 8
_UNFINISHED = "watching"
_LONGEST_SOLVE_S = 3.0


def recent_files() -> list[Path]:
    names = QSettings().value(_RECENT, [], list)
    return [Path(name) for name in names] if isinstance(names, list) else []


def _note_recent(path: Path) -> None:
    paths = dict.fromkeys([path.absolute(), *recent_files()])
    QSettings().setValue(_RECENT, [str(each) for each in paths][:_MOST_RECENT])


def _with_result(session: Session, known: Localization | None, is_of_run: bool) -> Session:
    """With its simulated data and its answer, so that the file is whole without MagLoc."""
    if is_of_run:
        return dataclasses.replace(session, result=known.to_dict() if known else None)
    deadline = time.monotonic() + _LONGEST_SOLVE_S

    def give_up_late(fraction: float) -> None:
        if time.monotonic() > deadline:
            raise Cancelled

    # Nothing that keeps the answer from being found may keep the work from being saved.
    try:
        project = Project.of(session)
        data = known.measurements if known else measurements_of(project)
        session = dataclasses.replace(session, measurements=data)
        result = known or locate(session.experiment, data, progress=give_up_late)
        return dataclasses.replace(session, result=result.to_dict())
    except Exception:
        return session


def _changed_since(path: Path, when: datetime) -> bool:
    try:
        return path.stat().st_mtime > when.timestamp()
    except OSError:
        return False


class Files:
    def __init__(self, parent: QWidget, workspace: Workspace) -> None:
        self._parent, self._workspace, self._document = parent, workspace, workspace.document
        self.importer = Importer(parent, workspace)

    def _succeeds(self, action: Callable[[], object]) -> bool:
        try:
            action()
        except InputError as error:
            prompts.tell(self._parent, sentence(error))
        except Cancelled:
            pass
        else:
            return True
        return False

    def may_discard(self, is_closing: bool = False) -> bool:
        runner = self._workspace.runner
        document, of_run = self._document, ""
        if runner.is_moving and runner.record and runner.record.folder:
            of_run = "A run is going in the lab. This stops it, and its results stay in its folder."
            if is_closing:
                of_run = (
                    "A run is going in the lab. It waits while MagLoc is closed, and goes on from "
                    "its folder at the next start."
                )
        elif runner.is_moving and runner.is_own_work:
            of_run = "A simulated run is going, and this stops it."
        if not document.modified:
            answers = {"yes": "Close" if is_closing else "Stop the run"}
            return not of_run or prompts.ask(self._parent, of_run, answers) is not None
        question = f"{of_run} “{document.title}” has unsaved changes.".strip()
        answers = {"save": "Save", "discard": "Discard"}
        answer = prompts.ask(self._parent, question, answers, default="save")
        return answer == "discard" or (answer == "save" and self.save())

    def open_example(self, example: Example) -> bool:
        if not self.may_discard():
            return False
        session = prompts.wait_for(
            self._parent, "Opening", lambda _: example.session(), can_cancel=False
        )
        self._document.open(session, example.title)
        self._workspace.said.emit(example.about)
        if example.starts_scan:
            self._workspace.scanner.start(is_example=True)
        if example.starts_run:
            self._workspace.runner.start(is_example=True)
        return True

    def new(self, data_source: str) -> str | None:
        """Start the user's own experiment. It returns where its data are to come from."""
        from magloc_app.dialogs.new_experiment import UNTITLED, NewExperimentDialog

        guide = NewExperimentDialog(self._parent, data_source)
        try:
            while guide.exec():  # Cancel at the question leads back to the filled-in steps
                if self.may_discard():
                    self._document.open(guide.session(), guide.name.text().strip() or UNTITLED)
                    self._document.touch()
                    return guide.data_source
            return None
        finally:
            guide.deleteLater()

    def choose_and_open(self) -> None:
        patterns = f"*{SUFFIX} *.toml {DATA_PATTERNS} {STRUCTURE_PATTERNS}"
        filters = f"All that MagLoc reads ({patterns});;All files (*)"
        self.open(prompts.files_to_open(self._parent, "Open", filters))

    def choose_structure(self) -> None:
        choose_structure(self._parent, self._workspace)

    def open(self, paths: Sequence[Path]) -> None:
        """A session first, then an experiment, then measurements, in whatever order they came."""
        sessions = [path for path in paths if path.suffix.lower() == SUFFIX]
        settings = [path for path in paths if path.suffix.lower() == ".toml"]
        sensors = list(filter(is_sensor_file, settings))
        experiments = [path for path in settings if path not in sensors]
        structures = list(filter(is_structure, paths))
        if max(map(len, (sessions, experiments, sensors, structures))) > 1:
            prompts.tell(
                self._parent,
                "Only one session, experiment, sensor or structure can be opened at a time.",
            )
            return
        tables = [path for path in paths if path not in sessions + settings + structures]
        self._workspace.reading.emit(bool(tables))
        for opener, chosen in (
            (self._open_session, sessions),
            (self._open_experiment, experiments),
            (self._open_sensor, sensors),
            (partial(open_structure, self._parent, self._workspace), structures),
        ):
            if chosen and not self._succeeds(partial(opener, chosen[0])):
                self._workspace.reading.emit(False)
                return
        if self.importer.open(tables) and len(tables) == 1:
            _note_recent(tables[0])

    def _open_session(self, path: Path) -> None:
        session = prompts.wait_for(
            self._parent, f"Opening {path.name}", lambda _: load_session(path)
        )
        if not self.may_discard():
            raise Cancelled
        if path == self._document.path and not self._document.modified:
            session = prompts.wait_for(
                self._parent, "Opening", lambda _: load_session(path)
            )  # just saved
        self._document.open(session, path.name, path)
        _note_recent(path)

    def _open_experiment(self, path: Path) -> None:
        """It replaces the setup. Measured data stay, and undo brings the old setup back.

        The session lets go of its file, or the next Ctrl+S would write another experiment over it.
        """
        experiment = prompts.wait_for(
            self._parent, f"Opening {path.name}", lambda _: load_experiment(path)
        )
        project = self._document.project
        project = (project.with_experiment if project.has_own_data else project.simulating)(
            experiment
        )
        if self._document.run is None:
            self._document.commit(project, "Open an experiment")
        elif self.may_discard():  # a run belongs to the experiment that it measured
            kept = {"measurements": project.measurements, "live": project.live, "run": None}
            session = dataclasses.replace(self._document.session(), experiment=experiment, **kept)  # type: ignore[arg-type]
            self._document.open(session, path.stem)
            self._document.touch()
        else:
            raise Cancelled
        self._document.rename(path.stem)
        _note_recent(path)

    def choose_sensor(self) -> None:
        for path in prompts.files_to_open(self._parent, "Open a sensor", "Sensors (*.toml)")[:1]:
            self._succeeds(partial(self._open_sensor, path))

    def _open_sensor(self, path: Path) -> None:
        sensor = prompts.wait_for(self._parent, f"Opening {path.name}", lambda _: load_sensor(path))
        with naming(path.name):
            self._workspace.use_sensor(sensor)
        _note_recent(path)

    def save(self) -> bool:
        return self.save_as() if self._document.path is None else self._save_to(self._document.path)

    def save_as(self) -> bool:
        name = (
            self._document.path.name
            if self._document.path
            else file_stem(self._document.title) + SUFFIX
        )
        path = prompts.file_to_save(self._parent, "Save the session", name)
        return path is not None and self._save_to(path)

    def _save_to(self, path: Path) -> bool:
        session, revision, known = (
            self._document.session(),
            self._document.revision,
            self._workspace.analysis.final_result,
        )

        is_of_run = self._document.shows_run

        def write() -> None:
            prompts.wait_for(
                self._parent,
                f"Saving {path.name}",
                lambda _: save_session(_with_result(session, known, is_of_run), path),
                can_cancel=False,
            )
            self._document.mark_saved(path, revision)
            self._workspace.said.emit(f"Saved {path.name}.")
            _note_recent(path)

        return self._succeeds(write)

    def note_unfinished(self) -> None:
        """A saved session that follows a folder, or has a run, is opened at the next start."""
        is_unfinished = self._document.watched or self._workspace.runner.is_active
        path = self._document.path if is_unfinished else None
        QSettings().setValue(_UNFINISHED, str(path.absolute()) if path else "")

    def take_up_unfinished(self) -> None:
        path, runner = Path(str(QSettings().value(_UNFINISHED, ""))), self._workspace.runner
        if path.is_file() and not self._document.modified:
            self.open([path])
        if not (folder := run_under_way()):
            return
        if runner.record is not None and runner.record.folder == folder:
            runner.resume()
        elif not self._succeeds(partial(self._open_run, Path(folder))):
            forget_run_under_way()
            return
        self._workspace.page_wanted.emit(("run",))

    def _open_run(self, folder: Path) -> None:
        """A lab's folder holds all that its run needs."""
        held = prompts.wait_for(self._parent, "Resuming the run", lambda _: setup_held_in(folder))
        if held is None:
            raise InputError(
                f"the run in {folder} cannot be found. When the folder is back, choose it in the "
                "Run tab and press Start"
            )
        if not self.may_discard():
            raise Cancelled
        self._document.open(Session(held, live=True), f"Run in {folder.name}")
        self._workspace.runner.start(str(folder))

    def offer_recovery(self) -> None:
        for orphan in self._workspace.recovery.orphans():
            try:
                if self._offer(orphan):
                    return
            except InputError as error:
                answer = prompts.ask(
                    self._parent,
                    f"Unsaved work could not be recovered. {sentence(error)}",
                    {"discard": "Delete it"},
                    "Keep it",
                )
                orphan.release(discard=answer is not None)

    def _offer(self, orphan: Orphan) -> bool:
        session = prompts.wait_for(
            self._parent, "Looking at unsaved work", lambda _: orphan.session(), can_cancel=False
        )
        (title, path), when = orphan.name(), orphan.written_at()
        text = f"MagLoc ended with unsaved work in “{title}”, from {when:%Y-%m-%d at %H:%M}."
        if path is not None and _changed_since(path, when):
            text += f" {path.name} has been saved since, so this will open as a copy."
            title, path = f"{title} (recovered)", None
        answers = {"recover": "Recover it", "discard": "Discard it"}
        if session.scans and not session.scans[-1].finished:
            text += (
                " A scan was under way, and all its "
                f"{counted(len(session.scans[-1].reads), 'read')} are kept."
            )
            answers = {"resume": "Recover and resume the scan"} | answers
        answer = prompts.ask(self._parent, text, answers, "Later", default=next(iter(answers)))
        if answer in (None, "discard") or not self.may_discard():
            orphan.release(discard=answer == "discard")
            return False
        self._document.open(session, title, path)
        self._document.touch()
        prompts.wait_for(
            self._parent,
            "Recovering",
            lambda _: self._workspace.recovery.adopt(orphan, session),
            can_cancel=False,
        )
        if answer == "resume":
            self._workspace.scanner.pause_or_resume()
        return True
