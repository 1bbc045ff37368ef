"""Everything that the panels and pages share."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from PySide6.QtCore import QObject, Signal

from magloc_app.state.analysis import Analysis
from magloc_app.state.calibrator import Calibrator
from magloc_app.state.document import Document, Slot
from magloc_app.state.jobs import Jobs
from magloc_app.state.planner import Planner
from magloc_app.state.recovery import Recovery
from magloc_app.state.runner import Runner
from magloc_app.state.scan_runner import ScanRunner
from magloc_app.state.watcher import Watcher
from magloc_core.files import Session, editing
from magloc_core.model import (
    CalibratedSensor,
    InputError,
    Measurements,
    Part,
    Progress,
    counted,
    duration,
    sentence,
    short,
    with_sensor,
)
from magloc_core.planning import (
    Rehearsal,
    repeat_until_target,
    take_advice,
)
from magloc_core.solve import Addition, OddOne


class Editing(Protocol):
    """All that a panel of plain values needs."""

    document: Document

    def attempt(self, action: Callable[[], object]) -> None: ...


class Workspace(QObject):
    said = Signal(str)  # a passing remark, for the status bar
    pointed = Signal(str)  # where the cursor is
    rehearsed = Signal()
    structure_wanted = Signal()
    reading = Signal(bool)  # whether the user is in the middle of opening data
    page_wanted = Signal(object)  # the keys of a tab, and of a page within it

    def __init__(
        self, parent: QObject, session: Session, title: str, data_folder: Path, opengl_problem: str
    ) -> None:
        super().__init__(parent)
        self.opengl_problem = opengl_problem  # empty if the 3D views work
        self.jobs = Jobs(self)
        self.document = Document(self, session, title)
        self.analysis = Analysis(self, self.document, self.jobs)
        self.planner = Planner(self, self.document, self.analysis, self.jobs)
        self.calibrator = Calibrator(self, self.document, self.jobs)
        self.watcher = Watcher(self, self.document, self.jobs)
        self.recovery = Recovery(self, data_folder / "recovery", self.document, self.jobs)
        self.scanner = ScanRunner(self, self.document, self.jobs, self.recovery.journal_path)
        self.recovery.is_scanning = lambda: self.scanner.is_active
        self.runner = Runner(self, self.document, self.jobs)
        self.runner.said.connect(self.said)
        self.rehearsal: Rehearsal | None = None
        self._rehearsing = self.jobs.lane("Measuring as advised", slow=True)
        self.previews = self.jobs.lane("", slow=True)  # for the dialog that is open
        self.recovery.failed.connect(self.said)
        self.document.changed.connect(self._rehearsing.cancel)

    def attempt(self, action: Callable[[], object]) -> None:
        """Do it, or say in the status bar why not."""
        try:
            action()
        except InputError as error:
            self.complain(error)

    @contextlib.contextmanager
    def while_reading(self) -> Iterator[None]:
        self.reading.emit(True)
        try:
            yield
        finally:
            self.reading.emit(False)

    def complain(self, error: InputError) -> None:
        self.said.emit(sentence(error))

    def use_sensor(self, sensor: CalibratedSensor) -> None:
        self.document.set_experiment(
            with_sensor(self.document.experiment, sensor), "Use a calibrated sensor"
        )
        self.said.emit("The Sensor panel now holds the calibrated qubits and their errors.")

    def data_in(self, slot: Slot) -> Measurements:
        """As it is shown: stored, or else simulated."""
        if slot == "measurements":
            return self.analysis.measurements
        stored, rehearsed = Measurements(self.document.project.parts_in(slot)), self.calibrator.pair
        if (
            slot == "oil_data"
            and not stored.parts
            and rehearsed
            and rehearsed.measurements.simulated
        ):
            return rehearsed.measurements
        return stored

    def adopt(self, addition: Addition) -> None:
        """The data stay as they are: simulated afresh, they would come from the new model."""
        self.document.take_run()
        experiment = addition.adopt(self.document.experiment)
        project = self.document.project.holding(experiment, self.analysis.measurements)
        self.document.commit(project, f"Fit {addition.name}")

    def set_errors(self, errors: dict[str, float]) -> None:
        self.document.take_run()
        experiment = self.document.experiment.with_uncertainties(errors)
        text = "Give typical errors" if any(errors.values()) else "Call a value exact"
        self.document.set_experiment(experiment, text)

    def relabel(self, odd: OddOne) -> None:
        self._change_part(odd, lambda part: editing.with_conversion(part, "label", odd.label))

    def switch_off(self, odd: OddOne) -> None:
        self._change_part(odd, editing.switched_off)

    def _change_part(self, odd: OddOne, change: Callable[[Part], Part]) -> None:
        if (result := self.analysis.final_result) is None or result.odd_one is not odd:
            raise InputError("the data have changed since. Wait for the new answer")
        parts = list(result.measurements.parts)
        parts[odd.index] = change(parts[odd.index])
        self.document.take_run()
        self.document.set_measurements(Measurements(tuple(parts)), f"Mend {odd.file}")

    @property
    def can_rehearse(self) -> bool:
        project = self.document.project
        has_source = project.experiment.source.position_nm is not None
        is_ready = self.analysis.is_current and self.analysis.advice is not None
        return is_ready and has_source and not project.is_measured

    def take_advice(self) -> None:
        experiment, data, advice = (
            self.document.experiment,
            self.analysis.measurements,
            self.analysis.advice,
        )
        if self.can_rehearse and advice is not None:
            self._rehearsing.submit(
                lambda _: take_advice(experiment, data, advice),
                lambda taken: self.document.commit(
                    self.document.project.holding(*taken), "Measure as advised"
                ),
                self.complain,
            )

    def repeat_advice(self) -> None:
        experiment, data = self.document.experiment, self.analysis.measurements

        def work(progress: Progress) -> Rehearsal:
            return repeat_until_target(experiment, data, progress)

        if self.can_rehearse:
            self._rehearsing.submit(work, self._on_rehearsed, self.complain)

    def _on_rehearsed(self, rehearsal: Rehearsal) -> None:
        if steps := len(rehearsal.errors_nm) - 1:
            self.rehearsal = rehearsal
            project = self.document.project.holding(rehearsal.experiment, rehearsal.measurements)
            self.document.commit(project, "Measure until the target")
        time_s = rehearsal.lab_times_s[-1]
        self.said.emit(
            f"The target is {'' if rehearsal.reached else 'not '}reached: "
            f"± {short(rehearsal.errors_nm[-1], 2)} nm after {counted(steps, 'more measurement')}"
            + (f", {duration(time_s)} of lab time in all." if time_s else ".")
        )
        self.rehearsed.emit()

    def close(self) -> None:
        self.watcher.close()
        self.jobs.shut_down()
        self.scanner.close()
        self.runner.close()
        self.recovery.close()
