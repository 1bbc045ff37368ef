"""Drives a scan in a worker thread, and keeps its record and its journal."""

import contextlib
import dataclasses
import secrets
import time
from collections.abc import Iterable
from pathlib import Path

from PySide6.QtCore import QObject, QTimer, Signal

from magloc_app.state.document import Document
from magloc_app.state.jobs import Jobs
from magloc_core.files import Exchange, ScanJournal, lab_stage
from magloc_core.model import InputError, Progress
from magloc_core.scanning import (
    InstrumentFault,
    LabStage,
    Request,
    ScanRecord,
    ScanSession,
    SimulatedStage,
    check_scannable,
    with_hidden_source,
)

#: Seconds of lab time that one second plays.
SPEEDS = {
    "Real time": 1.0,
    "1 min per s": 60.0,
    "10 min per s": 600.0,
    "1 h per s": 3600.0,
    "As fast as possible": float("inf"),
}


class _Run:
    """One scan's session. Only the worker steps it; the GUI thread only looks."""

    def __init__(self, record: ScanRecord, journal_path: Path | None) -> None:
        self.record, self._journal_path = record, journal_path
        self.session: ScanSession | None = None
        self.result = record.result
        self.requests: list[Iterable[Request]] = []
        self.finished = record.finished
        self._views_done = 0
        self.exchange: Exchange | None = None
        self._lab_stage: LabStage | None = None
        self._held = contextlib.ExitStack()

    def advance(self, mode: str, runner: "ScanRunner", progress: Progress) -> None:
        session = self.session or self._connect()
        if self._lab_stage is not None:
            self._lab_stage.progress = lambda _: progress(self._share_done)
        played_s, then = session.lab_time_s, time.monotonic()
        while True:
            progress(self._share_done)
            is_paced = runner.speed < float("inf") and not self.record.folder
            if mode != "step" and played_s < session.lab_time_s and is_paced:
                time.sleep(0.005)
                now = time.monotonic()
                played_s, then = played_s + (now - then) * runner.speed, now
                continue
            if not is_paced:
                played_s, then = session.lab_time_s, time.monotonic()
            while self.requests:
                session.queue(self.requests.pop(0))
            try:
                read = session.step(manual_only=mode == "manual")
            except InstrumentFault as fault:
                raise InputError(str(fault)) from fault
            if session.views_done != self._views_done:
                self._views_done, self.result = session.views_done, session.result()
                self.finished = session.finished
            if read is None or mode == "step":
                return

    @property
    def _share_done(self) -> float:
        return min(len((self.session or self.record).reads) / self.record.experiment.scan.reads, 1)

    def _connect(self) -> ScanSession:
        record = self.record
        if record.folder:  # which is its own journal
            connection = lab_stage(record.experiment, record.folder, len(record.reads))
            self._lab_stage, self.exchange = self._held.enter_context(connection)
            self.session = ScanSession(record.experiment, self._lab_stage, reads=record.reads)
            return self.session
        stage = SimulatedStage(record.experiment)
        stage.catch_up(record.reads)
        session = ScanSession(record.experiment, stage, reads=record.reads)
        if self._journal_path is not None:
            journal = ScanJournal(
                self._journal_path, record.experiment, record.reads, record.hidden
            )
            session.on_read = self._held.enter_context(journal).append
        self.session = session
        return session

    def close(self) -> None:
        self._held.close()


class ScanRunner(QObject):
    changed = Signal()

    def __init__(
        self, parent: QObject, document: Document, jobs: Jobs, journal_path: Path | None
    ) -> None:
        super().__init__(parent)
        self._document, self._journal_path = document, journal_path
        self._lane = jobs.lane("Scanning", slow=True)
        self._run: _Run | None = None
        self._ended: list[_Run] = []  # their last read may still be under way
        self._mode = ""
        self._count, self._is_example = 0, False
        self.speed = SPEEDS["1 h per s"]
        self.blind = False
        self.folder = ""  # the lab's, for the next scan; empty for the simulated stage
        self.shown = -1  # the index of the scan being looked at
        self.problem = ""
        self._ticker = QTimer(self, interval=100)
        self._ticker.timeout.connect(self._publish)
        self._lane.idle.connect(self._on_idle)
        document.opened.connect(self._on_opened)

    @property
    def record(self) -> ScanRecord | None:
        scans = self._document.scans
        return scans[self.shown] if 0 <= self.shown < len(scans) else None

    @property
    def is_active(self) -> bool:
        """Whether a scan has the stage."""
        return self._run is not None

    @property
    def shows_active(self) -> bool:
        return self._run is not None and self._run.record is self.record

    @property
    def is_moving(self) -> bool:
        return self._lane.running is not None and not self._lane.running.cancelled

    @property
    def trouble(self) -> str:
        """What a scan in a lab is waiting out."""
        exchange = self._run.exchange if self._run and self.is_moving else None
        return notice.in_window if exchange and (notice := exchange.trouble) else ""

    @property
    def can_resume(self) -> bool:
        record = self._run.record if self._run else self.record
        return record is not None and not record.finished

    @property
    def is_unfinished_work(self) -> bool:
        """Whether a new scan would cut short one of the user's own."""
        return self.is_active and self.can_resume and not self._is_example

    def show(self, index: int) -> None:
        self.shown = index
        self.changed.emit()

    def start(self, is_example: bool = False) -> None:
        """A new scan of the current experiment. One that an example plays is no work to save."""
        self.stop()
        self._begin(is_example)
        self._go("run")

    def pause_or_resume(self) -> None:
        if self.is_moving:
            self._lane.cancel()
            self.changed.emit()
        elif self.can_resume:
            self._take_up()
            self._go("run")

    def step(self) -> None:
        if self.can_resume:
            self._take_up()
        else:
            self.stop()
            self._begin()
        self._go("step")

    def measure(self, requests: Iterable[Request]) -> None:
        """The user's own reads, in the scan that has the stage or in a first one."""
        if self.record is None:
            self._begin()
        elif not self.shows_active:
            raise InputError(
                "this scan is only being browsed. Start or resume one to move the stage"
            )
        assert self._run is not None
        self._run.requests.append(requests)
        self._is_example = False
        self._go("run" if self.is_moving and self._mode == "run" else "manual")

    def stop(self) -> None:
        """Give up the stage. The reads stay, and an unfinished scan can be resumed."""
        self._lane.cancel()
        self._publish()
        if self._run is not None:
            self._ended.append(self._run)
            self._run = None
        if self._lane.running is None:
            self._on_idle()
        self.changed.emit()

    def reveal(self) -> None:
        if (record := self.record) is not None and record.hidden:
            self._replace(record, dataclasses.replace(record, hidden=False))
            self.changed.emit()

    def remove_shown(self) -> None:
        if self.record is not None:
            if self.shows_active:
                self.stop()
            self._document.put_scan(self.shown, None)
            self.show(min(self.shown, len(self._document.scans) - 1))

    def close(self) -> None:
        """After the worker has ended."""
        self._ticker.stop()
        for run in filter(None, [self._run, *self._ended]):
            run.close()

    def _begin(self, is_example: bool = False) -> None:
        experiment = self._document.experiment
        check_scannable(experiment)
        folder = "" if is_example else self.folder
        if folder:
            experiment = experiment.without_truth()
        elif self.blind:
            experiment = with_hidden_source(experiment, secrets.randbelow(2**31))
        elif experiment.source.position_nm is None:
            raise InputError(
                "the simulated stage needs a source: give it a position, or scan blind"
            )
        self.shown, self._is_example = len(self._document.scans), is_example
        record = ScanRecord(experiment, [], hidden=self.blind and not folder, folder=folder)
        self._document.put_scan(self.shown, record, is_edit=not is_example)
        self._take_up()

    def _take_up(self) -> None:
        if self._run is None:
            assert self.record is not None
            self._run = _Run(self.record, None if self._is_example else self._journal_path)
        self.shown = self._document.scans.index(self._run.record)

    def _go(self, mode: str) -> None:
        run, ended, self._mode, self.problem = self._run, list(self._ended), mode, ""
        assert run is not None

        def work(progress: Progress) -> None:
            for earlier in ended:
                earlier.close()  # Windows cannot replace a journal that is open
            run.advance(mode, self, progress)

        self._lane.submit(work, lambda _: None, self._failed)
        self._ticker.start()
        self.changed.emit()

    def _failed(self, error: InputError) -> None:
        self.problem = f"Paused, with its reads kept: {error}."

    def _replace(self, old: ScanRecord, new: ScanRecord) -> None:
        for run in filter(None, [self._run, *self._ended]):
            if run.record is old:
                run.record = new
        if old in self._document.scans:
            self._document.put_scan(self._document.scans.index(old), new, not self._is_example)

    def _publish(self) -> None:
        for run in filter(None, [*self._ended, self._run]):
            if (session := run.session) is None or run.record not in self._document.scans:
                continue
            record, finished, result = run.record, run.finished, run.result
            if (
                record.reads is not session.reads
                or record.result is not result
                or finished != record.finished
            ):
                changed = dataclasses.replace(
                    record, reads=session.reads, result=result, finished=finished
                )
                self._replace(record, changed)
            if len(session.reads) != self._count and not self._is_example:
                self._count = len(session.reads)
                self._document.touch()
        self.changed.emit()

    def _on_idle(self) -> None:
        self._ticker.stop()
        self._publish()
        for run in self._ended:
            run.close()
        self._ended.clear()

    def _on_opened(self) -> None:
        self._lane.cancel()
        if self._run is not None:
            self._ended.append(self._run)
        self._run, self.problem, self._is_example = None, "", False
        self.show(len(self._document.scans) - 1)
