"""Asks for a report's format, and whether the raw rows belong in it."""

from PySide6.QtWidgets import QDialog, QWidget

from magloc_app.publishing.layout import REPORT_FORMATS
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text, switch
from magloc_app.widgets.layouts import stack


class ReportDialog(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Report")
        about = Text(
            "The verdict, the posterior, the error budget, the setup and a methods paragraph."
        )
        self.kind = Choice({kind: kind.upper() for kind in REPORT_FORMATS}, "The file's format")
        self.appendix = switch(
            "Add every measured row, and the experiment file", "As an appendix, which can be long"
        )
        stack(about, self.kind, self.appendix, prompts.ok_and_cancel(self), margin=12, into=self)
