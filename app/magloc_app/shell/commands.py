"""What the menus do, beside files and exports."""

import shutil
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QSettings, Qt
from PySide6.QtWidgets import QDockWidget, QFileDialog, QMainWindow, QTabWidget, QWidget

from magloc_app.dialogs.manual import ManualDialog
from magloc_app.dialogs.tour import TourDialog
from magloc_app.lab_side import write_lab_side
from magloc_app.panels.answer import AnswerPanel
from magloc_app.panels.setup import SetupPanel
from magloc_app.shell.exports import Exports
from magloc_app.shell.files import Files
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.measurements import MeasurementsPane
from magloc_app.tabs.page import LazyTabs, Page
from magloc_app.widgets import prompts, theme
from magloc_app.widgets.layouts import Panes
from magloc_core.files import blank_coherences, blank_factors
from magloc_core.model import CITATION, VERSION, InputError, Measurements, sentence
from magloc_core.simulation import protocol_settings
from magloc_resources import EXAMPLES


class Commands:
    def __init__(
        self,
        window: QMainWindow,
        workspace: Workspace,
        tabs: LazyTabs,
        setup: SetupPanel,
        answer: AnswerPanel,
        docks: list[QDockWidget],
    ) -> None:
        self._window, self.workspace, self.page = window, workspace, tabs.page
        self.setup, self.answer, self.docks = setup, answer, docks
        self.files, self.exports = Files(window, workspace), Exports(window, workspace, tabs)
        self.tour: TourDialog | None = None
        self.manual: ManualDialog | None = None
        self._first_layout = window.saveState()

    def new(self, data_source: str = "plan") -> None:
        follow_ups: dict[str | None, Callable[[], object]] = {
            "files": self.files.importer.choose_files,
            "typed": self.type_coherences,
            "folder": self.watch_folder,
            "plan": lambda: self.page("plan", "precision"),
            "run": lambda: self.page("run"),
            "calibrate": lambda: self.page("calibrate"),
            "simulated": lambda: self.page("run" if self._can_run else "localize"),
        }
        follow_ups.get(self.files.new(data_source), lambda: None)()

    @property
    def _can_run(self) -> bool:
        return self.workspace.document.experiment.plays_programs

    def open_own_data(self) -> None:
        question = "Data need the setup that they were measured in: the NVs, fields and sample."
        answers = {"new": "Describe my setup", "open": "Open a saved one, with the data"}
        answer = prompts.ask(self._window, question, answers, default="new")
        if answer == "new":
            self.new("files")
        elif answer == "open":
            self.files.choose_and_open()

    def quit(self) -> None:
        self._window.close()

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
            if (focused := self._window.focusWidget()) is not None:
                focused.clearFocus()
                prompts.breathe()
            return action()

        return run

    def recompute(self) -> None:
        self.workspace.analysis.recompute()
        self.workspace.calibrator.recompute()
        self.workspace.planner.recompute()
        self.answer.plan.recompute()
        for page in self._window.findChildren(Page):
            page.forget()
            page.invalidate()

    def _may_replace_data(self) -> bool:
        question = "This takes your own data out of the session. Undo brings them back."
        return not self.workspace.document.project.has_own_data or bool(
            prompts.ask(self._window, question, {"yes": "Go on"})
        )

    def simulate(self) -> None:
        document = self.workspace.document
        if self._may_replace_data():
            experiment = self.workspace.analysis.assumed_experiment()
            document.commit(document.project.simulating(experiment), "Simulate the data")
            document.show_run(False)

    def type_factors(self) -> None:
        document = self.workspace.document
        if self._may_replace_data():
            document.set_measurements(
                Measurements((blank_factors(len(document.experiment.fields)),)), "Type in factors"
            )
            self.workspace.said.emit("Each row counts once its η₁₁ and η₂₂ are typed.")
            self.measurements_pane().table.setFocus()

    def type_coherences(self) -> None:
        document = self.workspace.document
        if self._may_replace_data():
            table = blank_coherences(document.experiment, protocol_settings(document.experiment))
            document.set_measurements(Measurements((table,)), "Type in coherences")
            self.measurements_pane().table.setFocus()
            self.workspace.said.emit(
                "Each row counts once its value is typed. Check its pulses and its error too."
            )

    def watch_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(
            self._window, "The folder that the lab's software writes to"
        ):
            self.workspace.watcher.watch(Path(folder))
            self.measurements_pane()

    def delete_scan(self) -> None:
        scanner = self.workspace.scanner
        question = (
            f"Scan {scanner.shown + 1} and its reads will be gone. Undo does not bring them back."
        )
        if scanner.record is not None and prompts.ask(self._window, question, {"yes": "Delete it"}):
            scanner.remove_shown()

    def use_camera(self, name: str) -> None:
        for widget in self._window.findChildren(QWidget):
            if widget.isVisible() and hasattr(widget, "handle_nm"):
                widget.use_camera(name)  # type: ignore[attr-defined]

    def use_scheme(self, scheme: str) -> None:
        QSettings().setValue("scheme", scheme)
        theme.apply_scheme(scheme)

    def show_tour(self) -> None:
        self.tour = self.tour or TourDialog(self._window, self.page)
        self.tour.go(0)

    def show_manual(self) -> None:
        self.manual = self.manual or ManualDialog(self._window)
        self.manual.show()
        self.manual.raise_()

    def copy_examples(self) -> None:
        if folder := QFileDialog.getExistingDirectory(
            self._window, "Where to put the example files"
        ):
            target = Path(folder, "magloc-examples")
            try:
                shutil.copytree(EXAMPLES, target, ignore=shutil.ignore_patterns("index.toml"))
            except OSError as error:
                prompts.tell(self._window, f"{target}: cannot be written: {error.strerror}.")
            else:
                self.workspace.said.emit(f"The example files are in {target}.")

    def write_lab_side(self) -> None:
        title = "Where to put qudi's modules and the bridges"
        if folder := QFileDialog.getExistingDirectory(self._window, title):
            try:
                done = prompts.wait_for(
                    self._window,
                    "Writing",
                    lambda _: write_lab_side(Path(folder)),
                    can_cancel=False,
                )
            except InputError as error:
                prompts.tell(self._window, sentence(error))
            else:
                rest = "The manual's “Connecting a lab” says what to do with them."
                prompts.tell(self._window, "\n".join([*done, "", rest]), warning=False)

    def show_about(self) -> None:
        prompts.tell(
            self._window,
            f"MagLoc {VERSION}\n\nIt implements and extends the method of {CITATION}.",
            warning=False,
        )

    def reset_layout(self) -> None:
        self._window.restoreState(self._first_layout)
        widths = [panel.sizeHint().width() for panel in (self.setup, self.answer)]
        self._window.resizeDocks(self.docks, widths, Qt.Orientation.Horizontal)
        QSettings().remove("panes")
        self.setup.reset_folds()
        for panes in self._window.findChildren(Panes):
            panes.reset()
