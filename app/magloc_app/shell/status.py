"""The status bar: what is running, a way to cancel it, and where the cursor is."""

from PySide6.QtCore import Qt, QTimer
from PySide6.QtWidgets import QLabel, QProgressBar, QStatusBar

from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import button
from magloc_app.widgets.prompts import REMARK_MS

_TICK_MS = 150


class StatusBar(QStatusBar):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._jobs, self._was_running = workspace.jobs, set[object]()
        self.task, self.bar, self.cursor_place = QLabel(), QProgressBar(textVisible=False), QLabel()
        self.cancel = button(
            "Cancel", "Stop what is being computed (Ctrl+.)", workspace.jobs.cancel
        )
        self.cursor_place.setTextFormat(Qt.TextFormat.PlainText)
        # With a size of its own, each move of the mouse would lay out the whole window again.
        self.cursor_place.setFixedSize(
            self.fontMetrics().size(0, "u = −0.0000 nm, v = −0.0000 nm ")
        )
        self.bar.setFixedSize(110, self.fontMetrics().height() - 2)
        self.cancel.setFixedHeight(self.fontMetrics().height() + 4)
        self.setMinimumHeight(self.fontMetrics().height() + 10)
        for widget in (self.task, self.bar, self.cancel, self.cursor_place):
            self.addPermanentWidget(widget)
        workspace.said.connect(lambda text: self.showMessage(text, REMARK_MS))
        workspace.pointed.connect(self.cursor_place.setText)
        workspace.document.opened.connect(self.cursor_place.clear)
        self._timer = QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._follow)
        self._timer.start()
        self._follow()

    def _follow(self) -> None:
        # Only a job that outlasts a tick is shown, so that quick ones do not flicker.
        running = {lane.running: lane.label for lane in self._jobs.busy}
        job = next((job for job in running if job in self._was_running), None)
        self._was_running = set(running)
        for widget in (self.task, self.bar, self.cancel):
            widget.setVisible(job is not None)
        if job is not None:
            self.task.setText(running[job] + "…")
            self.bar.setValue(round(100 * job.fraction))
