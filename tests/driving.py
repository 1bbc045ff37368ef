"""Works the window as a user would: by mouse, keyboard, menus and dialogs."""

import time

import numpy as np
from PySide6.QtCore import QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from PySide6.QtGui import QAction, QDragEnterEvent, QDropEvent
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QDialog, QFileDialog, QMessageBox

from magloc_app.dialogs.columns import ColumnDialog
from magloc_app.dialogs.new_experiment import NewExperimentDialog
from magloc_app.dialogs.report_options import ReportDialog
from magloc_app.dialogs.scan_setup import ScanSetupDialog
from magloc_app.dialogs.structure import StructureDialog
from magloc_app.dialogs.sweep_facts import SweepDialog
from magloc_app.dialogs.trace import TraceDialog
from magloc_app.state.jobs import Lane
from magloc_app.widgets.colour_dialog import ColourDialog
from magloc_app.widgets.figure_dialog import FigureDialog
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold
from magloc_app.widgets.prompts import breathe

ANSWERED = (
    QMessageBox,
    SweepDialog,
    StructureDialog,
    ColumnDialog,
    FigureDialog,
    ColourDialog,
    ReportDialog,
    NewExperimentDialog,
    ScanSetupDialog,
    TraceDialog,
)
LEFT = Qt.MouseButton.LeftButton


class Driver:
    def __init__(self, window, qtbot, monkeypatch):
        self.window, self.qtbot, self.monkeypatch = window, qtbot, monkeypatch
        self.workspace = window.workspace
        self.document, self.analysis = self.workspace.document, self.workspace.analysis
        self.answers = []  # for the next dialogs: a button's text, or a function given the dialog
        self.asked, self.unexpected, self._answering = [], [], []
        self._watch = QTimer(interval=10)
        # A timer does not tick inside its own slot, and an answer may open another dialog.
        self._watch.timeout.connect(lambda: QTimer.singleShot(0, window, self._answer))
        self._watch.start()

    def _answer(self):
        dialog = QApplication.activeModalWidget()
        if dialog in self._answering:  # an answer that waits lets the timer tick again
            return
        if not isinstance(dialog, ANSWERED) or dialog not in self.window.findChildren(QDialog):
            return
        self.asked.append(
            dialog.text() if isinstance(dialog, QMessageBox) else dialog.windowTitle()
        )
        answer = self.answers.pop(0) if self.answers else None
        self._answering.append(dialog)
        try:
            if answer is None:
                self.unexpected.append(self.asked[-1])
            elif callable(answer):
                answer(dialog)
            else:
                next(button for button in dialog.buttons() if button.text() == answer).click()
        finally:
            self._answering.remove(dialog)
            if dialog.isVisible():
                dialog.reject()

    def settle(self, but=()):
        """`but` names lanes that may go on."""
        deadline, quiet = time.monotonic() + 120, 0
        while quiet < 4:
            breathe()
            lanes = self.workspace.findChildren(Lane)
            busy = [lane.label for lane in lanes if lane.running and lane.label not in but]
            assert time.monotonic() < deadline, f"the window never came to rest: {busy}"
            quiet = 0 if busy else quiet + 1

    def close(self):
        self._watch.stop()
        self.window.hide()
        self.window.close()
        self.window.deleteLater()

    def action(self, text):
        actions = self.window.menuBar().findChildren(QAction)
        return next(a for a in actions if a.text().replace("&", "").strip().startswith(text))

    def menu(self, text, *answers, settle=True):
        self.answers += answers
        self.action(text).trigger()
        if settle:
            self.settle()

    def save_dialog_gives(self, path):
        self.monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))

    def drop(self, *paths, answers=()):
        self.answers += answers
        data = QMimeData()
        data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        details = (Qt.DropAction.CopyAction, data, LEFT, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(self.window, QDragEnterEvent(QPointF(600, 300), *details))
        QApplication.sendEvent(self.window, QDropEvent(QPointF(600, 300), *details))
        self.settle()

    def open_folds(self):
        for _ in range(3):  # folds hold folds
            for fold in self.window.findChildren(Fold):
                fold.open()

    def row(self, *path, label=None):
        """The row of a panel that edits this part of the experiment."""
        rows = (row for form in self.window.findChildren(Form) for row in form.rows)
        return next(row for row in rows if row.path == path and label in (None, row.label.text()))

    def type(self, row, *texts):
        for entry, text in zip(row.editor.parts, texts, strict=False):
            entry.clear()
            QTest.keyClicks(entry, text)
        QTest.keyClick(entry, Qt.Key.Key_Return)
        self.settle()

    def drag(self, widget, *pixels):
        points = [QPoint(round(x), round(y)) for x, y in pixels]
        QTest.mousePress(widget, LEFT, pos=points[0])
        for point in points[1:]:
            QTest.mouseMove(widget, point)
            breathe()
        QTest.mouseRelease(widget, LEFT, pos=points[-1])

    def drag_in_plot(self, plot, *places):
        pixels = [plot.plotItem.vb.mapViewToScene(QPointF(*place)).toTuple() for place in places]
        self.drag(plot.viewport(), *pixels)

    @property
    def source_nm(self):
        return self.document.experiment.true_position_nm

    @property
    def found_nm(self):
        assert self.analysis.is_current, self.analysis.problem
        return np.array(self.analysis.result.candidates[0].position_nm)
