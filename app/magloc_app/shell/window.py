"""The main window."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QByteArray, QSettings, QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QShowEvent
from PySide6.QtWidgets import (
    QDockWidget,
    QMainWindow,
    QWidget,
)

from magloc_app.dialogs.failure import FailureReporter
from magloc_app.panels.answer import AnswerPanel
from magloc_app.panels.setup import SetupPanel
from magloc_app.shell.commands import Commands
from magloc_app.shell.data_choice import DataChoice
from magloc_app.shell.menus import build_menus
from magloc_app.shell.status import StatusBar
from magloc_app.shell.toolbar import ToolBar
from magloc_app.shell.welcome import Welcome
from magloc_app.state.examples import examples
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.catalogue import TABS
from magloc_app.tabs.page import LazyTabs
from magloc_app.widgets.layouts import is_cramped

_USUAL_SIZE = QSize(1500, 940)
_NARROW_TABS = (
    "QTabBar::tab { border: none; padding: 4px 5px } "
    "QTabBar::tab:selected { border-bottom: 2px solid palette(highlight) }"
)
_FRAME = QSize(16, 48)  # room for the title bar, whose size is not known before the window shows


class Window(QMainWindow):
    def __init__(self, data_folder: Path, opengl_problem: str = "") -> None:
        super().__init__()
        first = examples()[0]
        self.workspace = workspace = Workspace(
            self, first.session(), first.title, data_folder, opengl_problem
        )
        self.failures = FailureReporter(self, data_folder)
        self.tabs, self.setup, self.answer = (
            LazyTabs(workspace, "tab", TABS, first="localize"),
            SetupPanel(workspace),
            AnswerPanel(workspace),
        )
        self.page = self.tabs.page
        if is_cramped():
            self.tabs.tabBar().setStyleSheet(_NARROW_TABS)
        self.setCentralWidget(self.tabs)
        self.setStatusBar(StatusBar(workspace))
        self.docks = [
            self._dock("Setup", self.setup, Qt.DockWidgetArea.LeftDockWidgetArea),
            self._dock("Answer", self.answer, Qt.DockWidgetArea.RightDockWidgetArea),
        ]
        self.commands = Commands(self, workspace, self.tabs, self.setup, self.answer, self.docks)
        self.files = self.commands.files
        build_menus(self.menuBar(), self.commands)
        self.data_choice = DataChoice(workspace)
        self.addToolBar(toolbar := ToolBar(self.menuBar(), self.data_choice))
        toolbar.toggleViewAction().setVisible(False)
        self.welcome = Welcome(self.commands)
        workspace.page_wanted.connect(lambda keys: self.page(*keys))
        workspace.structure_wanted.connect(self.files.choose_structure)
        self.setAcceptDrops(True)
        self.tabs.currentChanged.connect(self._follow_tab)
        workspace.document.shown_changed.connect(self._follow_data)
        workspace.document.changed.connect(self._follow_data)
        workspace.document.saved_state_changed.connect(self._show_title)
        self._show_title()
        self._restore_layout()
        self.addToolBarBreak()  # after the layout, which knows of no such strip
        self.addToolBar(self.welcome)

    def _dock(self, title: str, panel: QWidget, area: Qt.DockWidgetArea) -> QDockWidget:
        dock = QDockWidget(title, self)
        dock.setObjectName(title)
        dock.setWidget(panel)
        self.addDockWidget(area, dock)
        return dock

    def _follow_tab(self) -> None:
        self.workspace.pointed.emit("")
        for panel in (self.setup, self.answer):
            panel.follow_tab(self.tabs.current_key)
        is_on_run = self.tabs.current_key == "run"
        if is_on_run:
            self.workspace.document.show_run(True)
        self.workspace.analysis.set_on_view(not is_on_run)

    def _follow_data(self) -> None:
        """The Run tab can only show the run."""
        document = self.workspace.document
        if self.tabs.current_key == "run" and document.run and not document.shows_run:
            self.page("localize")

    def _show_title(self) -> None:
        document = self.workspace.document
        self.setWindowTitle(f"{document.title}[*] – MagLoc")
        self.setWindowModified(document.modified)

    def _restore_layout(self) -> None:
        settings = QSettings()
        geometry, layout = settings.value("geometry"), settings.value("layout")
        if not (isinstance(geometry, QByteArray) and self.restoreGeometry(geometry)):
            room = self.screen().availableSize() - _FRAME
            self.resize(room.boundedTo(_USUAL_SIZE))
            if room.boundedTo(_USUAL_SIZE) != _USUAL_SIZE:
                self.setWindowState(Qt.WindowState.WindowMaximized)
        if isinstance(layout, QByteArray):
            self.restoreState(layout)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        if not event.spontaneous():
            QTimer.singleShot(0, self, self._lift_floating_docks)

    def _lift_floating_docks(self) -> None:
        """One that was shown before its window is not known to belong above it."""
        for dock in self.docks:
            if dock.isFloating() and dock.isVisible():
                dock.hide()
                dock.show()
                dock.raise_()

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
        may_close = self.commands.after_typing(partial(self.files.may_discard, is_closing=True))
        if self.isVisible() and not may_close():
            event.ignore()
            return
        settings = QSettings()
        settings.setValue("geometry", self.saveGeometry())
        self.removeToolBar(self.welcome)
        settings.setValue("layout", self.saveState())
        self.files.note_unfinished()
        self.workspace.close()
        for dialog in (self.commands.tour, self.commands.manual, self.failures.dialog):
            if dialog is not None:
                dialog.close()
