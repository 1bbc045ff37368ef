"""Questions, messages and waits. Their text is always plain."""

import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from PySide6.QtCore import QEventLoop, QSettings, Qt, QTimer
from PySide6.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QMainWindow,
    QMessageBox,
    QProgressBar,
    QWidget,
)

from magloc_app.state.jobs import Cancelled, Job
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import stack
from magloc_core.model import Progress

T = TypeVar("T")
_FOLDER = "folder"
REMARK_MS = 12_000


def ask(
    parent: QWidget,
    text: str,
    answers: Mapping[str, str],
    cancel: str = "Cancel",
    icon: QMessageBox.Icon = QMessageBox.Icon.Question,
    default: str | None = None,
) -> str | None:
    """The key of the chosen answer, or None. Enter cancels, unless it has a harmless default."""
    box = QMessageBox(parent)
    box.setWindowTitle("MagLoc")
    box.setIcon(icon)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(text)
    buttons = {
        key: box.addButton(label.replace("&", "&&"), QMessageBox.ButtonRole.AcceptRole)
        for key, label in answers.items()
    }
    box.setEscapeButton(escape := box.addButton(cancel, QMessageBox.ButtonRole.RejectRole))
    box.setDefaultButton(buttons.get(default or "", escape))
    box.exec()
    chosen = next((key for key, each in buttons.items() if each is box.clickedButton()), None)
    box.deleteLater()
    return chosen


def tell(parent: QWidget, text: str, warning: bool = True) -> None:
    ask(
        parent,
        text,
        {},
        "OK",
        QMessageBox.Icon.Warning if warning else QMessageBox.Icon.Information,
    )


def remark(widget: QWidget | None, text: str) -> None:
    """In the status bar of the widget's window."""
    if widget is not None and isinstance(window := widget.window(), QMainWindow):
        window.statusBar().showMessage(text, REMARK_MS)


def files_to_open(parent: QWidget, title: str, filters: str) -> list[Path]:
    names = QFileDialog.getOpenFileNames(
        parent, title, str(QSettings().value(_FOLDER, "")), filters
    )[0]
    if names:
        QSettings().setValue(_FOLDER, str(Path(names[0]).parent))
    return [Path(name) for name in names]


def file_to_save(
    parent: QWidget, title: str, name: str, formats: Sequence[str] = ()
) -> Path | None:
    """A path with the suffix of the suggested name, or with that of one of the formats."""
    start = str(Path(str(QSettings().value(_FOLDER, "")), name))
    kinds = dict.fromkeys([Path(name).suffix[1:], *formats])
    filters = {f"{kind.upper()} (*.{kind})": f".{kind}" for kind in kinds}
    chosen, used = QFileDialog.getSaveFileName(parent, title, start, ";;".join(filters))
    if not chosen:
        return None
    path = Path(chosen)
    if path.suffix.lower() not in filters.values():
        path = path.with_name(path.name + filters.get(used, Path(name).suffix))
        if path.exists() and not ask(parent, f"{path.name} exists already.", {"yes": "Replace it"}):
            return None
    QSettings().setValue(_FOLDER, str(path.parent))
    return path


class _Waiting(QDialog):
    def __init__(self, parent: QWidget, label: str, job: Job, can_cancel: bool) -> None:
        super().__init__(parent)
        self._job, self._can_cancel = job, can_cancel
        self.setWindowTitle("MagLoc")
        self.setModal(True)
        bar = QProgressBar(maximum=0)
        cancel = button("Cancel", "Stop waiting, and change nothing", self.reject)
        stack(Text(label + "…"), bar, cancel, margin=12, into=self)
        cancel.setVisible(can_cancel)

    def reject(self) -> None:
        self._job.cancelled = self._can_cancel


def wait_for(
    parent: QWidget, label: str, work: Callable[[Progress], T], can_cancel: bool = True
) -> T:
    """Run work in a thread while the window keeps drawing. It raises what the work does, or
    Cancelled."""
    job = Job(work, lambda _: None, lambda _: None)
    thread = threading.Thread(target=job.run, name=f"magloc {label}", daemon=True)
    thread.start()
    thread.join(0.02)
    loop, poll = QEventLoop(), QTimer(interval=5)
    poll.timeout.connect(loop.quit)
    poll.start()
    dialog, turns = None, 0
    flags = QEventLoop.ProcessEventsFlag
    while thread.is_alive() and not job.cancelled:
        if (turns := turns + 1) == 60:
            dialog = _Waiting(parent, label, job, can_cancel)
            dialog.show()
        loop.exec(flags.AllEvents if dialog else flags.ExcludeUserInputEvents)
    poll.stop()
    if dialog is not None:
        dialog.hide()
        dialog.deleteLater()
    if job.cancelled:
        raise Cancelled
    if job.error is not None:
        raise job.error
    return job.result


def breathe() -> None:
    """Let the window draw, and results arrive, between two steps that need the GUI thread."""
    loop = QEventLoop()
    QTimer.singleShot(5, loop.quit)
    loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)


def ok_and_cancel(dialog: QDialog) -> QDialogButtonBox:
    kinds = QDialogButtonBox.StandardButton
    buttons = QDialogButtonBox(kinds.Ok | kinds.Cancel)
    buttons.accepted.connect(dialog.accept)
    buttons.rejected.connect(dialog.reject)
    return buttons
