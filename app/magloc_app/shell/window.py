"""The main window."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QByteArray, QSettings, QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent
from PySide6.QtWidgets import (
    QDockWidget,
    QFileDialog,
    QMainWindow,
    QTabWidget,
    QWidget,
)

from magloc_app.dialogs.failure import FailureReporter
from magloc_app.dialogs.manual import ManualDialog
from magloc_app.dialogs.tour import TourDialog
from magloc_app.panels.answer import AnswerPanel
from magloc_app.panels.setup import SetupPanel
from magloc_app.shell.exports import Exports
from magloc_app.shell.files import Files
from magloc_app.shell.menus import build_menus
from magloc_app.shell.status import StatusBar
from magloc_app.state.document import Project
from magloc_app.state.examples import examples
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.catalogue import TABS
from magloc_app.tabs.measurements import MeasurementsPane
from magloc_app.tabs.page import LazyTabs, Page
from magloc_app.widgets import prompts, theme
from magloc_app.widgets.layouts import Panes
from magloc_core.files.editing import blank_factors
from magloc_core.model.basics import CITATION, VERSION
from magloc_core.model.measurements import Measurements
from magloc_resources import EXAMPLES


class Window(QMainWindow):
    def __init__(self, data_folder: Path, opengl_problem: str = "") -> None:
        super().__init__()
        first = examples()[0]
        self.workspace = workspace = Workspace(
            self, first.session(), first.title, data_folder, opengl_problem
        )
        self.failures = FailureReporter(self, data_folder)
        self.tabs, self.setup, self.answer = (
            LazyTabs(workspace, "tab", TABS),
            SetupPanel(workspace),
            AnswerPanel(workspace),
        )
        self.files, self.exports = Files(self, workspace), Exports(self, workspace, self.tabs)
        self.tour: TourDialog | None = None
        self.manual: ManualDialog | None = None
        self.setCentralWidget(self.tabs)
        self.setStatusBar(StatusBar(workspace))
        self.docks = [
            self._dock("Setup", self.setup, Qt.DockWidgetArea.LeftDockWidgetArea),
            self._dock("Answer", self.answer, Qt.DockWidgetArea.RightDockWidgetArea),
        ]
        build_menus(self)
        self.setAcceptDrops(True)
        self.tabs.currentChanged.connect(self._follow_tab)
        workspace.document.saved_state_changed.connect(self._show_title)
        self._show_title()
        self._first_layout = self.saveState()
        self._restore_layout()

    def _dock(self, title: str, panel: QWidget, area: Qt.DockWidgetArea) -> QDockWidget:
        dock = QDockWidget(title, self)
        dock.setObjectName(title)
        dock.setWidget(panel)
        self.addDockWidget(area, dock)
        return dock

    def _follow_tab(self) -> None:
        for panel in (self.setup, self.answer):
            panel.follow_tab(self.tabs.current_key)

    def _show_title(self) -> None:
        document = self.workspace.document
        self.setWindowTitle(f"{document.title}[*] – MagLoc")
        self.setWindowModified(document.modified)

    def page(self, *keys: str) -> Any:
        """Turn to a tab, and to a page within it."""
        page: Any = self.tabs
        for key in keys:
            page = page.turn_to(key)
        return page

    def measurements_pane(self) -> MeasurementsPane:
        page = self.page("localize")
        for tabs in page.findChildren(QTabWidget):  # on a small screen they are nested
            for index in range(tabs.count()):
                if tabs.widget(index) in (page.tables, page.measurements):
                    tabs.setCurrentIndex(index)
        return page.measurements

    def reveal_panel(self, name: str) -> None:
        if tab := self.setup.tab_of(name):
            self.page(tab)
        self.docks[0].show()
        self.setup.reveal(name)

    def edit_notes(self) -> None:
        self.docks[1].show()
        self.answer.notes_fold.open()
        self.answer.notes.setFocus()

    def after_typing(self, action: Callable[[], object]) -> Callable[[], object]:
        """The action, once a value that is still being typed has been entered."""

        def run() -> object:
            if (focused := self.focusWidget()) is not None:
                focused.clearFocus()
                prompts.breathe()
            return action()

        return run

    def recompute(self) -> None:
        self.workspace.analysis.recompute()
        for page in self.findChildren(Page):
            page.forget()
            page.invalidate()

    def _may_replace_data(self) -> bool:
        question = "This takes the measured data out of the session. Undo brings them back."
        return not self.workspace.document.project.is_measured or bool(
            prompts.ask(self, question, {"yes": "Go on"})
        )

    def simulate(self) -> None:
        document = self.workspace.document
        if self._may_replace_data():
            experiment = self.workspace.analysis.assumed_experiment()
            document.commit(Project(experiment), "Simulate the data")

    def type_factors(self) -> None:
        document = self.workspace.document
        if self._may_replace_data():
            document.set_measurements(
                Measurements((blank_factors(len(document.experiment.fields)),)), "Type in factors"
            )
            self.measurements_pane().table.setFocus()

    def delete_scan(self) -> None:
        scanner = self.workspace.scanner
        question = (
            f"Scan {scanner.shown + 1} and its reads will be gone. Undo does not bring them back."
        )
        if scanner.record is not None and prompts.ask(self, question, {"yes": "Delete it"}):
            scanner.remove_shown()

    def use_camera(self, name: str) -> None:
        for widget in self.findChildren(QWidget):
            if widget.isVisible() and hasattr(widget, "handle_nm"):
                widget.use_camera(name)  # type: ignore[attr-defined]

    def use_scheme(self, scheme: str) -> None:
        QSettings().setValue("scheme", scheme)
        theme.apply_scheme(scheme)

    def show_tour(self) -> None:
        self.tour = self.tour or TourDialog(self, self.page)
        self.tour.go(0)

    def show_manual(self) -> None:
        self.manual = self.manual or ManualDialog(self)
        self.manual.show()
        self.manual.raise_()

    def copy_examples(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "Where to put the example files"):
            target = Path(folder, "magloc-examples")
            try:
                shutil.copytree(EXAMPLES, target, ignore=shutil.ignore_patterns("index.toml"))
            except OSError as error:
                prompts.tell(self, f"{target}: cannot be written: {error.strerror}.")
            else:
                self.workspace.said.emit(f"The example files are in {target}.")

    def show_about(self) -> None:
        prompts.tell(
            self,
            f"MagLoc {VERSION}\n\nIt implements and extends the method of {CITATION}.",
            warning=False,
        )

    def _restore_layout(self) -> None:
        settings = QSettings()
        geometry, layout = settings.value("geometry"), settings.value("layout")
        if not (isinstance(geometry, QByteArray) and self.restoreGeometry(geometry)):
            self.resize(self.screen().availableSize().boundedTo(QSize(1500, 940)))
        if isinstance(layout, QByteArray):
            self.restoreState(layout)

    def reset_layout(self) -> None:
        self.restoreState(self._first_layout)
        widths = [panel.sizeHint().width() for panel in (self.setup, self.answer)]
        self.resizeDocks(self.docks, widths, Qt.Orientation.Horizontal)
        QSettings().remove("panes")
        for panes in self.findChildren(Panes):
            panes.reset()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        if any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent) -> None:
        paths = sorted(
            Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()
        )
        # Not inside the drop: a question would hold up the program that the files came from.
        QTimer.singleShot(0, self, partial(self.files.open, paths))
        event.acceptProposedAction()

    def closeEvent(self, event: QCloseEvent) -> None:
        if self.isVisible() and not self.after_typing(self.files.may_discard)():
            event.ignore()
            return
        settings = QSettings()
        settings.setValue("geometry", self.saveGeometry())
        settings.setValue("layout", self.saveState())
        self.workspace.close()
        for dialog in (self.tour, self.manual, self.failures.dialog):
            if dialog is not None:
                dialog.close()
