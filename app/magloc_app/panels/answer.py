"""The right panel: the answer as a sentence, then its numbers, warnings and advice."""

from PySide6.QtCore import QSignalBlocker, QSize
from PySide6.QtWidgets import QPlainTextEdit, QWidget

from magloc_app.panels.verdicts.calibration import CalibrationVerdict
from magloc_app.panels.verdicts.localization import LocalizationVerdict
from magloc_app.panels.verdicts.plan import PlanVerdict
from magloc_app.panels.verdicts.run import RunVerdict
from magloc_app.panels.verdicts.scan import ScanVerdict
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.layouts import Fold, scrolling, stack


class AnswerPanel(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._document = document = workspace.document
        self.localization, self.scan = LocalizationVerdict(workspace), ScanVerdict(workspace)
        self.calibration, self.run = CalibrationVerdict(workspace), RunVerdict(workspace)
        self.plan = PlanVerdict(workspace)
        self.notes = QPlainTextEdit(
            placeholderText="Saved with the session, and printed in the report"
        )
        self.notes.setAccessibleName("Notes")
        self.notes.setTabChangesFocus(True)
        self.notes.setMaximumHeight(7 * self.fontMetrics().height())
        self.notes.textChanged.connect(lambda: document.set_notes(self.notes.toPlainText()))
        self.notes_fold = Fold("Notes", lambda: self.notes, major=True)
        area = scrolling(
            self.localization, self.scan, self.calibration, self.run, self.plan, margin=8
        )
        stack(area, self.notes_fold, grow=area, into=self)
        document.opened.connect(self._show_notes)
        self._show_notes()
        self.follow_tab("localize")

    def sizeHint(self) -> QSize:
        return QSize(32 * self.fontMetrics().horizontalAdvance("0"), 400)

    def follow_tab(self, tab: str) -> None:
        self.localization.setVisible(tab not in ("scan", "calibrate", "run", "plan"))
        self.plan.setVisible(tab == "plan")
        self.run.setVisible(tab == "run")
        self.calibration.setVisible(tab == "calibrate")
        self.scan.setVisible(tab == "scan")

    def _show_notes(self) -> None:
        with QSignalBlocker(self.notes):
            self.notes.setPlainText(self._document.notes)
        self.notes_fold.open()
        self.notes_fold.open(bool(self._document.notes))
