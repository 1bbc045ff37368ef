"""An unexpected exception: logged, shown with its details, and survived."""

import logging
import sys
import threading
import traceback
from logging.handlers import RotatingFileHandler
from pathlib import Path
from types import TracebackType

from PySide6.QtCore import QObject, Qt, Signal
from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QDialog, QPlainTextEdit, QWidget

from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import flow, stack
from magloc_core.model import VERSION


class FailureDialog(QDialog):
    def __init__(self, parent: QWidget, log_path: Path) -> None:
        super().__init__(parent)
        self.setWindowTitle("MagLoc met an error")
        self.details = QPlainTextEdit(readOnly=True)
        self.details.setMaximumBlockCount(2000)
        copy = button(
            "Copy the details",
            "For a bug report",
            lambda: QGuiApplication.clipboard().setText(self.details.toPlainText()),
        )
        message = (
            "Something went wrong inside MagLoc. Your work is still here, "
            f"and can be saved.\nThe details are also in {log_path}."
        )
        stack(
            Text(message),
            self.details,
            flow(copy, button("Close", "Go on working", self.accept)),
            grow=self.details,
            margin=12,
            into=self,
        )
        self.resize(640, 380)


class FailureReporter(QObject):
    _failed = Signal(str)

    def __init__(self, window: QWidget, data_folder: Path) -> None:
        super().__init__(window)
        self._window, self._log_path = window, data_folder / "magloc.log"
        self.dialog: FailureDialog | None = None
        # Queued, since the failure may come from another thread or from inside a paint.
        self._failed.connect(self._show, Qt.ConnectionType.QueuedConnection)

    def install(self) -> None:
        sys.excepthook = self.report
        threading.excepthook = lambda failure: self.report(
            failure.exc_type, failure.exc_value, failure.exc_traceback
        )

    def report(
        self, kind: type[BaseException], error: BaseException | None, trace: TracebackType | None
    ) -> None:
        details = f"MagLoc {VERSION} on {sys.platform}\n" + "".join(
            traceback.format_exception(kind, error, trace)
        )
        try:
            log = RotatingFileHandler(
                self._log_path, maxBytes=1_000_000, backupCount=1, encoding="utf-8"
            )
        except OSError as problem:
            details += f"The log could not be written: {problem}\n"
        else:
            log.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
            log.emit(logging.makeLogRecord({"msg": details}))
            log.close()
        self._failed.emit(details)

    def _show(self, details: str) -> None:
        self.dialog = self.dialog or FailureDialog(self._window, self._log_path)
        if details not in self.dialog.details.toPlainText():
            self.dialog.details.appendPlainText(details)
        self.dialog.show()
