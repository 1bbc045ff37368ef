"""Passes on a drag's newest position only when the last one has been solved."""

from collections.abc import Callable

from PySide6.QtCore import QObject, QTimer

from magloc_app.state.jobs import Jobs
from magloc_core.model import Array

_LONGEST_WAIT_MS = 120


class Pacer(QObject):
    """A position queued behind a running job would be old by the time its turn came."""

    def __init__(self, parent: QObject, jobs: Jobs, accept: Callable[[Array], None]) -> None:
        super().__init__(parent)
        self._jobs, self._accept = jobs, accept
        self._newest: Array | None = None
        self._patience = QTimer(self, singleShot=True, interval=_LONGEST_WAIT_MS)
        self._patience.timeout.connect(self._pass_on)
        jobs.lane_idle.connect(self._pass_on_if_idle)

    def offer(self, position: Array) -> None:
        self._newest = position
        if not self._patience.isActive():
            self._patience.start()
        self._pass_on_if_idle()

    def drop(self) -> None:
        self._newest = None
        self._patience.stop()

    def _pass_on_if_idle(self) -> None:
        if not self._jobs.busy:
            self._pass_on()

    def _pass_on(self) -> None:
        if (position := self._newest) is not None:
            self.drop()
            self._accept(position)
