"""Worker threads. Each lane runs one job at a time, and only its newest request matters."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from PySide6.QtCore import QObject, Qt, QTimer, Signal

from magloc_core.model import InputError, Interrupted, Progress

T = TypeVar("T")
CANCELLED = "this was cancelled. Run ▸ Recompute starts again"
_LONGEST_WAIT_S = 0.15


class Cancelled(Interrupted):
    """Raised inside a job, by its progress callback."""


@dataclass(eq=False)
class Job:
    work: Callable[[Progress], Any]
    done: Callable[[Any], None]
    failed: Callable[[InputError], None]
    give_way: Callable[[], None] = lambda: None
    fraction: float = 0.0
    cancelled: bool = False
    result: Any = None
    error: BaseException | None = None

    def progress(self, fraction: float) -> None:
        if self.cancelled:
            raise Cancelled
        self.fraction = fraction
        self.give_way()

    def run(self) -> None:
        try:
            self.progress(0.0)
            self.result = self.work(self.progress)
        except Cancelled:
            self.cancelled = True
        except InputError as error:
            self.error = error.for_window()
        except BaseException as error:  # handed to the GUI thread, which raises it again
            self.error = error


class _Throttle(QObject):
    """Lets a long job pause while the GUI thread is behind, which it hears from a missed tick."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._ticked_at = 0.0
        self.timer = QTimer(self, interval=5)
        self.timer.timeout.connect(self._tick)

    def _tick(self) -> None:
        self._ticked_at = time.monotonic()

    def give_way(self) -> None:
        if 0.02 < time.monotonic() - self._ticked_at < 0.5:  # later than that, it is not ticking
            time.sleep(0.003)


class Lane(QObject):
    started = Signal()
    idle = Signal()
    cancelled_by_user = Signal()
    _finished = Signal()

    def __init__(self, parent: QObject, label: str, worker: ThreadPoolExecutor, slow: bool) -> None:
        super().__init__(parent)
        self.label = label
        self.running: Job | None = None
        self._waiting: Job | None = None
        self._worker = worker
        self._throttle = _Throttle(self) if slow else None
        self._closed = False
        self.waits_for: Callable[[], bool] = lambda: False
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

    def close(self) -> None:
        self._closed = True
        self.cancel()

    def _start_next(self) -> None:
        if self.running is None and self._waiting is not None:
            self.running, self._waiting = self._waiting, None
            if self._throttle is not None:
                self.running.give_way = self._give_way
                self._throttle.timer.start()
            self._worker.submit(self._run, self.running)
            self.started.emit()

    def _give_way(self) -> None:
        assert self._throttle is not None
        self._throttle.give_way()
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while self.waits_for() and not self._closed and time.monotonic() < deadline:
            time.sleep(0.004)

    def _run(self, job: Job) -> None:
        job.run()
        self._finished.emit()

    def _deliver(self) -> None:
        job, self.running = self.running, None
        if self._throttle is not None:
            self._throttle.timer.stop()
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
    lane_idle = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._lanes: list[Lane] = []
        self._quick: list[Lane] = []
        self._workers = [ThreadPoolExecutor(1, "magloc shared")]

    def lane(self, label: str, slow: bool = False) -> Lane:
        """A lane without a label works unseen, and the user cannot cancel it.

        Quick lanes take turns on one thread. Side by side they would fight over the interpreter's
        lock, and each take several times as long.
        """
        if slow:
            self._workers.append(ThreadPoolExecutor(1, f"magloc {label}"))
        self._lanes.append(Lane(self, label, self._workers[-1 if slow else 0], slow))
        self._lanes[-1].idle.connect(self.lane_idle)
        self._quick += [] if slow else self._lanes[-1:]
        return self._lanes[-1]

    def patient_lane(self, label: str) -> Lane:
        """A slow lane that pauses while a picture, or another quick job, is being made."""
        lane = self.lane(label, slow=True)
        lane.waits_for = lambda: any(each.running for each in self._quick)
        return lane

    @property
    def busy(self) -> list[Lane]:
        return [lane for lane in self._lanes if lane.running is not None and lane.label]

    def cancel(self) -> None:
        for lane in self.busy:
            lane.cancel()
            lane.cancelled_by_user.emit()
        self.cancelled.emit()

    def shut_down(self) -> None:
        for lane in self._lanes:
            lane.close()
        for worker in self._workers:
            worker.shutdown()
