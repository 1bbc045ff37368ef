"""The exports that are about the whole session, not one view."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QCursor, QGuiApplication
from PySide6.QtWidgets import QMenu, QWidget

from magloc_app.dialogs.report_options import ReportDialog
from magloc_app.panels.verdicts.plan import PlanVerdict
from magloc_app.publishing.layout import REPORT_FORMATS, format_of
from magloc_app.state.analysis import measurements_of
from magloc_app.state.jobs import Cancelled
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import LazyTabs
from magloc_app.widgets import prompts
from magloc_app.widgets.exporting import Export, Exportable, save_export
from magloc_app.widgets.plot import Plot
from magloc_app.widgets.table import Table
from magloc_core.files import (
    csv_text,
    experiment_text,
    locate_script,
    reads_csv,
    scan_script,
    write_atomically,
)
from magloc_core.model import InputError, Progress, sentence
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
        project = self._document.shown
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
            if self._tabs.current_key == "plan":
                shown = self._parent.findChild(PlanVerdict).found  # type: ignore[union-attr]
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
        project = document.shown
        saved = None if document.modified or document.shows_run else document.path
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

    def _figures(self) -> list[Any]:
        """The plots and scenes of the tab on view, the largest first."""
        views = [
            widget
            for widget in self._tabs.findChildren(QWidget)
            if isinstance(widget, Exportable)
            and not isinstance(widget, Table)
            and widget.isVisible()
            and widget.exports()
        ]
        return sorted(views, key=lambda view: -view.width() * view.height())

    def figure(self) -> None:
        """The tab's figure. If it has several, a menu asks which."""
        if len(views := self._figures()) == 1:
            views[0].export_figure()
            return
        menu = QMenu(self._parent)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        for view in views:
            menu.addAction(f"{view.name}…", view.export_figure)
        if self._tabs.current_key != "posterior":
            menu.addAction("Go to the posterior", lambda: self._tabs.page("posterior"))
        if menu.isEmpty():
            self._workspace.said.emit("There is no figure here yet.")
            menu.close()
        else:
            is_pointing = self._parent.underMouse()
            menu.popup(QCursor.pos() if is_pointing else self._tabs.mapToGlobal(QPoint(0, 0)))

    def map_colours(self) -> None:
        if maps := [
            view for view in self._figures() if isinstance(view, Plot) and view.has_colours
        ]:
            maps[0].choose_colours()
        else:
            self._workspace.said.emit("There is no map on view.")

    def report(self) -> None:
        dialog = ReportDialog(self._parent)
        is_wanted, kind, appendix = dialog.exec(), dialog.kind.value, dialog.appendix.isChecked()
        dialog.deleteLater()
        name = f"report.{kind}"
        if is_wanted and (
            path := prompts.file_to_save(self._parent, "Save a report", name, REPORT_FORMATS)
        ):
            with self._reporting():
                self._write_report(path, appendix)

    def _write_report(self, path: Path, with_appendix: bool) -> None:
        from magloc_app.publishing.report import report_bytes
        from magloc_app.shell.report import session_report

        session, title = self._document.session(), self._document.title
        calibrator, project = self._workspace.calibrator, self._document.shown
        is_scan = session.scans and self._tabs.current_key == "scan"
        is_elsewhere = calibrator.task or is_scan
        result: Localization | str | None = None
        if not (is_elsewhere and project.live):  # else it is a simulation that nobody asked for
            try:
                result = self._result()
            except InputError as error:
                result = sentence(error)
        calibrations = calibrator.all_made()
        if not self._document.shows_run:
            session = dataclasses.replace(session, run=None)

        def work(progress: Progress) -> None:
            outcomes = [each(progress) for each in calibrations]
            blocks = session_report(title, session, result, outcomes, with_appendix, progress)
            content = report_bytes(blocks, format_of(path, REPORT_FORMATS), progress)
            progress(1)
            write_atomically(path, content)

        prompts.wait_for(self._parent, f"Writing {path.name}", work)
        self._workspace.said.emit(f"Saved {path.name}.")
