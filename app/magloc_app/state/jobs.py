"""Worker threads. Each lane runs one job at a time, and only its newest request matters."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from PySide6.QtCore import QObject, Qt, Signal

from magloc_core.model.basics import InputError, Progress

T = TypeVar("T")


class Cancelled(Exception):
    """Raised inside a job, by its progress callback."""


@dataclass(eq=False)
class Job:
    work: Callable[[Progress], Any]
    done: Callable[[Any], None]
    failed: Callable[[InputError], None]
    fraction: float = 0.0
    cancelled: bool = False
    result: Any = None
    error: BaseException | None = None

    def progress(self, fraction: float) -> None:
        if self.cancelled:
            raise Cancelled
        self.fraction = fraction

    def run(self) -> None:
        try:
            self.result = self.work(self.progress)
        except Cancelled:
            self.cancelled = True
        except BaseException as error:  # handed to the GUI thread, which raises it again
            self.error = error


class Lane(QObject):
    idle = Signal()
    _finished = Signal()

    def __init__(self, parent: QObject, label: str) -> None:
        super().__init__(parent)
        self.label = label
        self.running: Job | None = None
        self._waiting: Job | None = None
        self._worker = ThreadPoolExecutor(1, f"magloc {label}")
        self._closed = False
        self._finished.connect(self._deliver, Qt.ConnectionType.QueuedConnection)

    def submit(
        self,
        work: Callable[[Progress], T],
        done: Callable[[T], None],
        failed: Callable[[InputError], None],
        *,
        let_finish: bool = False,
    ) -> None:
        """Replace the earlier requests.

        During a drag every job would be replaced before it ends, so `let_finish` shows the one
        that is running.
        """
        if self._closed:
            return
        if not let_finish:
            self.cancel()
        self._waiting = Job(work, done, failed)
        self._start_next()

    def cancel(self) -> None:
        self._waiting = None
        if self.running is not None:
            self.running.cancelled = True

    def shut_down(self) -> None:
        self._closed = True
        self.cancel()
        self._worker.shutdown()

    def _start_next(self) -> None:
        if self.running is None and self._waiting is not None:
            self.running, self._waiting = self._waiting, None
            self._worker.submit(self._run, self.running)

    def _run(self, job: Job) -> None:
        job.run()
        self._finished.emit()

    def _deliver(self) -> None:
        job, self.running = self.running, None
        if job is None or self._closed:
            return
        self._start_next()
        try:
            if job.cancelled:
                pass
            elif isinstance(job.error, InputError):
                job.failed(job.error)
            elif job.error is not None:
                job.failed(InputError("this failed unexpectedly; the log has the details"))
                raise job.error
            else:
                job.done(job.result)
        finally:
            if self.running is None:
                self.idle.emit()


class Jobs(QObject):
    cancelled = Signal()  # by the user

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._lanes: list[Lane] = []

    def lane(self, label: str) -> Lane:
        """A lane without a label works unseen, and the user cannot cancel it."""
        self._lanes.append(Lane(self, label))
        return self._lanes[-1]

    @property
    def busy(self) -> list[Lane]:
        return [lane for lane in self._lanes if lane.running is not None and lane.label]

    def cancel(self) -> None:
        for lane in self.busy:
            lane.cancel()
        self.cancelled.emit()

    def shut_down(self) -> None:
        for lane in self._lanes:
            lane.cancel()
        for lane in self._lanes:
            lane.shut_down()
