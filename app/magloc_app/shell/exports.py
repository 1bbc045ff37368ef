"""The exports that are about the whole session, not one view."""

import contextlib
from collections.abc import Iterator

from PySide6.QtGui import QGuiApplication, QImage
from PySide6.QtWidgets import QMenu, QWidget

from magloc_app.figures.shapes import Chart
from magloc_app.shell.report import gather_report
from magloc_app.state.analysis import measurements_of
from magloc_app.state.jobs import Cancelled
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import LazyTabs
from magloc_app.widgets import prompts
from magloc_app.widgets.exporting import Export, Exportable, save_export
from magloc_app.widgets.printing import chart_image
from magloc_core.files import (
    csv_text,
    experiment_text,
    locate_script,
    reads_csv,
    scan_script,
    write_atomically,
)
from magloc_core.model import InputError, sentence
from magloc_core.solve import Localization, locate


class Exports:
    def __init__(self, parent: QWidget, workspace: Workspace, tabs: LazyTabs) -> None:
        self._parent, self._workspace, self._document, self._tabs = (
            parent,
            workspace,
            workspace.document,
            tabs,
        )

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            prompts.tell(self._parent, sentence(error))
        except Cancelled:
            pass

    def _result(self) -> Localization:
        project = self._document.project
        return self._workspace.analysis.final_result or prompts.wait_for(
            self._parent,
            "Localizing",
            lambda progress: locate(
                project.experiment, measurements_of(project), progress=progress
            ),
        )

    def list_views(self, menu: QMenu) -> None:
        """Fill a menu with every plot, scene and table on screen."""
        for submenu in menu.findChildren(QMenu):
            submenu.deleteLater()
        menu.clear()
        for widget in self._parent.findChildren(QWidget):
            if isinstance(widget, Exportable) and widget.isVisible() and widget.exports():
                widget.add_exports(menu.addMenu(widget.name))

    def experiment(self) -> None:
        experiment = self._document.experiment
        save_export(
            self._parent,
            "experiment",
            Export("the experiment", ".toml", lambda: experiment_text(experiment)),
        )

    def posterior(self) -> None:
        with self._reporting():
            if not len(samples := self._result().samples_nm(10_000)):
                raise InputError(
                    "there is no posterior: it takes data with errors that one source explains"
                )
            columns = dict(zip(("x_nm", "y_nm", "z_nm"), samples.T, strict=True))
            save_export(
                self._parent, "posterior", Export("the samples", ".csv", lambda: csv_text(columns))
            )

    def scan_reads(self) -> None:
        with self._reporting():
            if (record := self._workspace.scanner.record) is None:
                raise InputError("there is no scan yet")
            reads = list(record.reads)
            save_export(
                self._parent, "scan reads", Export("the reads", ".csv", lambda: reads_csv(reads))
            )

    def copy_result(self) -> None:
        with self._reporting():
            record, calibrator = self._workspace.scanner.record, self._workspace.calibrator
            shown: object = record.result if record and self._tabs.current_key == "scan" else None
            if calibrator.task:
                fields = "\n".join(fit.summary for fit in calibrator.fields)
                shown = {"depth": calibrator.depth, "fields": fields, "pair": calibrator.pair}[
                    calibrator.task
                ]
                if not (shown and calibrator.is_current):
                    raise InputError("there is no result here yet")
            QGuiApplication.clipboard().setText(str(shown or self._result()))
            self._workspace.said.emit("The result is on the clipboard.")

    def copy_python(self) -> None:
        document, record = self._document, self._workspace.scanner.record
        project, saved = document.project, None if document.modified else document.path
        with self._reporting():
            if self._tabs.current_key != "scan":
                data = None if project.live else project.measurements
                script = locate_script(
                    project.experiment, data, str(saved.absolute()) if saved else None
                )
            elif record is not None and record.hidden:
                raise InputError("the script would give the hidden source away. Reveal it first")
            else:
                script = scan_script(record.experiment if record else project.experiment)
            QGuiApplication.clipboard().setText(script)
            self._workspace.said.emit("A Python script that gives this result is on the clipboard.")

    def report(self) -> None:
        if (path := prompts.file_to_save(self._parent, "Save a report", "report.html")) is None:
            return
        with self._reporting():
            result: Localization | str
            try:
                result = self._result()
            except InputError as error:
                result = sentence(error)
            session, title, scene = (
                self._document.session(),
                self._document.title,
                self._scene_picture(),
            )
            report = prompts.wait_for(
                self._parent,
                "Gathering the report",
                lambda progress: gather_report(title, session, result, scene, progress),
            )
            for index, block in enumerate(report.blocks):
                if isinstance(block, Chart):
                    report.blocks[index] = chart_image(block, scale=2)
                    prompts.breathe()
            prompts.wait_for(
                self._parent,
                f"Writing {path.name}",
                lambda _: write_atomically(path, report.html()),
                can_cancel=False,
            )
            self._workspace.said.emit(f"Saved {path.name}.")

    def _scene_picture(self) -> QImage | None:
        before = self._tabs.current_key
        page = self._tabs.turn_to("localize")
        while page.is_behind:
            prompts.breathe()
        picture: QImage | None = page.scene and page.scene.printed(scale=2)
        self._tabs.turn_to(before)
        return picture
