"""Drives a campaign in a worker thread, and keeps its record in the document."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from PySide6.QtCore import QObject, QSettings, QTimer, Signal

from magloc_app.state.document import Document, RunData
from magloc_app.state.jobs import Jobs
from magloc_core.campaign import Campaign, Details, RunRecord, SimulatedBench, check_runnable, drive
from magloc_core.files import Exchange, for_a_lab, is_same_setup
from magloc_core.model import Array, InputError, Notice, Progress, sentence
from magloc_core.solve import Localization

_UNDER_WAY = "run_under_way"


def run_under_way() -> str:
    """The folder of the lab's run that was going when MagLoc last ended, or else nothing."""
    return str(QSettings().value(_UNDER_WAY, ""))


def forget_run_under_way() -> None:
    QSettings().remove(_UNDER_WAY)


def setup_warning(document: Document) -> str:
    """Empty unless the panels have been edited since the run began."""
    if (run := document.run) is None or is_same_setup(run.experiment, document.experiment):
        return ""
    measured = document.run_data.experiment
    if measured is not None and is_same_setup(measured, document.experiment):
        return ""
    return "⚠ The run keeps its own setup, which differs from the panels."


def _last_rows(details: Details) -> int:
    return max((each.number for each in details.log if each.purpose == "rows"), default=0)


def _data_of(campaign: Campaign, record: RunRecord, result: Localization | None = None) -> RunData:
    experiment, measurements = campaign.data()
    return RunData(record.with_truth(experiment), measurements, result)


@dataclass(eq=False)
class _Loop:
    """Only the worker changes it. The GUI thread reads each attribute as a whole."""

    record: RunRecord
    samples_nm: Array = field(default_factory=lambda: np.empty((0, 3)))
    details: Details = field(default_factory=Details)
    data: RunData = field(default_factory=RunData)
    exchange: Exchange | None = None
    asks_again: bool = False
    _rows_entry: int = 0  # the last request whose rows `data` has

    def advance(self, progress: Progress) -> None:
        experiment, folder = self.record.experiment, self.record.folder
        self.close()
        if folder:
            self.exchange = Exchange(folder, experiment)
        steps = self.exchange.steps() if self.exchange else self.record.steps()
        campaign = Campaign(experiment, steps)
        if self.asks_again:
            self.asks_again = False
            campaign.give_up_request()

        def publish() -> None:
            self.details, status = campaign.details(), campaign.status
            if status.has_answer and (entry := _last_rows(self.details)) != self._rows_entry:
                self.data, self._rows_entry = _data_of(campaign, self.record), entry
            self.record = RunRecord(experiment, folder, tuple(campaign.texts), status)
            if len(campaign.samples_nm):
                self.samples_nm = campaign.samples_nm

        publish()
        drive(campaign, self.exchange or SimulatedBench(experiment), progress, publish, publish)
        publish()

    def close(self) -> None:
        if self.exchange is not None:
            self.exchange.close()
            self.exchange = None


class Runner(QObject):
    changed = Signal()
    said = Signal(str)

    def __init__(self, parent: QObject, document: Document, jobs: Jobs) -> None:
        super().__init__(parent)
        self._document = document
        # Without a label, so that cancelling some other work cannot halt a night's run.
        self._lane, self._reviewing = jobs.patient_lane(""), jobs.patient_lane("Fitting the run")
        self._loop: _Loop | None = None
        self._ended: list[_Loop] = []  # whose worker may not have let go of the folder yet
        self._is_example = False
        self.is_moving = False
        self.samples_nm: Array = np.empty((0, 3))
        self.details = Details()
        self.trouble: Notice | None = None  # what it is waiting out
        self.problem = ""
        self._ticker = QTimer(self, interval=200)
        self._ticker.timeout.connect(self._publish)
        self._lane.idle.connect(self._close_ended)
        document.opened.connect(self._on_opened)

    @property
    def record(self) -> RunRecord | None:
        return self._document.run

    @property
    def result(self) -> Localization | None:
        """While it stands still."""
        return self._document.run_data.result

    @property
    def is_active(self) -> bool:
        """Whether a run has the lab, paused or not."""
        return self._loop is not None

    @property
    def is_own_work(self) -> bool:
        return self.record is not None and bool(self.record.texts) and not self._is_example

    def start(self, folder: str = "", is_example: bool = False) -> None:
        """With the panels' setup. A folder's run goes on from where it was."""
        experiment = self._document.experiment
        check_runnable(experiment)
        if not folder and experiment.source.position_nm is None:
            raise InputError("the simulated bench needs a source. Give it a position")
        self._let_go()
        self._is_example, self.samples_nm = is_example, np.empty((0, 3))
        self.details = Details()
        self._document.put_run_data(RunData())
        self._go(RunRecord(for_a_lab(experiment) if folder else experiment, folder))

    def resume(self, asks_again: bool = False) -> None:
        """With the run's own setup, and the target, lab time and limits that the panels have."""
        if (record := self.record) is not None:
            stated = record.experiment
            plan = dataclasses.replace(
                self._document.experiment.plan, guess_nm=stated.plan.guess_nm
            )
            self._let_go()
            experiment = dataclasses.replace(stated, plan=plan)
            self._go(dataclasses.replace(record, experiment=experiment), asks_again)

    def pause_or_resume(self) -> None:
        if self.is_moving:
            self._stand_still()
            self.said.emit("The run is paused.")
        else:
            self.resume()

    def stop(self) -> None:
        """Give up the lab. The results stay, and the run can be resumed."""
        if self.is_moving:
            self._stand_still()
        self._let_go()
        self.said.emit("The run has stopped. Its results are kept.")
        self.changed.emit()

    def close(self) -> None:
        """After the worker has ended."""
        self._ticker.stop()
        for loop in filter(None, [self._loop, *self._ended]):
            loop.close()

    def _go(self, record: RunRecord, asks_again: bool = False) -> None:
        self._reviewing.cancel()
        status = dataclasses.replace(record.status, state="running", ending="")
        record = dataclasses.replace(record, status=status)
        data = dataclasses.replace(self._document.run_data, result=None)
        self._loop = loop = _Loop(record, self.samples_nm, self.details, data, None, asks_again)
        self.is_moving, self.problem, ended = True, "", list(self._ended)

        def work(progress: Progress) -> None:
            for earlier in ended:
                earlier.close()
            loop.advance(progress)

        self._lane.submit(work, self._on_done, self._on_failure)
        if not self._is_example:
            QSettings().setValue(_UNDER_WAY, record.folder)
        self._ticker.start()
        self.said.emit("The run is going.")
        self._publish()
        self._document.show_run(True)

    def _publish(self) -> None:
        if (loop := self._loop) is None:
            return
        record, exchange = loop.record, loop.exchange
        trouble = exchange.trouble if exchange and self.is_moving else None
        if record is not self.record or trouble != self.trouble:
            if trouble is not None and trouble != self.trouble:
                self.said.emit(trouble.in_window)
            self.samples_nm, self.trouble = loop.samples_nm, trouble
            self.details = loop.details
            self._document.put_run(record, is_edit=not self._is_example)
            if loop.data is not self._document.run_data:
                self._document.put_run_data(loop.data)
            self.changed.emit()

    def _stand_still(self) -> None:
        self._lane.cancel()
        self._ticker.stop()
        self.is_moving = False
        self._publish()
        forget_run_under_way()
        self._review()
        self.changed.emit()

    def _on_done(self, _: None) -> None:
        self._stand_still()
        assert self.record is not None
        if self.record.status.state == "ended":
            self.stop()
        self.said.emit(self.record.status.summary)

    def _on_failure(self, error: InputError) -> None:
        self.problem = sentence(error)
        self.stop()
        self.said.emit(self.problem)

    def _review(self) -> None:
        if (record := self.record) is not None and record.texts:

            def work(progress: Progress) -> tuple[Details, RunData]:
                campaign, result = record.review(progress)
                return campaign.details(), _data_of(
                    campaign, record, result
                ) if result else RunData()

            self._reviewing.submit(work, self._on_reviewed, self._on_no_result)

    def _on_reviewed(self, found: tuple[Details, RunData]) -> None:
        self.details, data = found
        self._document.put_run_data(data)
        if self.result is not None and self.result.posterior is not None:
            self.samples_nm = self.result.samples_nm(1500)
        self.changed.emit()

    def _on_no_result(self, error: InputError) -> None:
        self.problem = self.problem or sentence(error)
        self.changed.emit()

    def _let_go(self) -> None:
        self._lane.cancel()
        self._ticker.stop()
        if self._loop is not None:
            self._ended.append(self._loop)
        self._loop, self.is_moving, self.trouble = None, False, None
        if self._lane.running is None:
            self._close_ended()

    def _close_ended(self) -> None:
        while self._ended:
            self._ended.pop().close()

    def _on_opened(self) -> None:
        if self.is_moving:
            forget_run_under_way()
        self._let_go()
        self._reviewing.cancel()
        self._is_example, self.problem = False, ""
        self.samples_nm, self.details = np.empty((0, 3)), Details()
        self._review()
        self.changed.emit()
