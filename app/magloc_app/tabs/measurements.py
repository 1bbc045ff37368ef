"""The table of measurements, which can be edited, pasted into and switched row by row."""

import dataclasses
import html
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from PySide6.QtCore import QTimer
from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QHBoxLayout, QInputDialog, QMenu, QPushButton, QWidget

from magloc_app.dialogs.importing import Importer
from magloc_app.dialogs.sweep_facts import complete_sweeps
from magloc_app.state.document import Slot
from magloc_app.state.jobs import Cancelled
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Choice, Text, button, switch
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.table import Table
from magloc_core.files import editing, is_number, parse_number, part_columns
from magloc_core.model import COHERENCES, InputError, Measurements, Part, Sweep, sentence

_MOST_PASTED_CELLS_TEXT = 200_000


def part_names(measurements: Measurements) -> dict[int, str]:
    return {
        index: f"{name} (off)" if isinstance(part, Sweep) and not part.enabled else name
        for index, (part, name) in enumerate(
            zip(measurements.parts, measurements.names, strict=True)
        )
    }


class MeasurementsPane(QWidget):
    def __init__(self, workspace: Workspace, slot: Slot = "measurements") -> None:
        super().__init__()
        self._slot: Slot = slot
        self._workspace, self._importer = workspace, Importer(self, workspace)
        self._shown: Part | None = None
        self.choice = Choice({}, "The table or sweep that is shown", letters=6)
        self.in_use = switch("Use", "Whether this sweep counts towards the position")
        self.table, self.reason = Table("Measurements", editable=True), Text(tone="bad")
        edit = QPushButton("Edit")
        edit.setToolTip("Change the table")
        edit.setMenu(menu := QMenu(edit))
        menu.addAction("Paste", self.paste)
        for text in TABLE_ACTIONS:
            menu.addAction(text, partial(self.do, text))
        top = QWidget()
        line = QHBoxLayout(top)
        line.setContentsMargins(0, 0, 0, 0)
        line.addWidget(self.choice, 1)
        for widget in (
            self.in_use,
            button(
                "Open…",
                "Open programs with their counts, tables or τ sweeps",
                self._importer.choose_files,
            ),
            edit,
        ):
            line.addWidget(widget)
        self.watching = Text(tone="faint")
        if slot == "measurements":
            workspace.watcher.changed.connect(self._show_watch)
            self._show_watch()
        stack(top, self.watching, self.reason, self.table, grow=self.table, margin=2, into=self)
        self.choice.currentIndexChanged.connect(self._follow)
        self.in_use.clicked.connect(self._switch_sweep)
        # Not at once: the table is still inside its editor's commit.
        self.table.typed.connect(
            lambda *where: QTimer.singleShot(0, self, partial(self._type, *where))
        )
        self.table.switched.connect(self._switch_row)
        self.table.paste_asked.connect(self.paste)
        (workspace.analysis if slot == "measurements" else workspace.calibrator).changed.connect(
            self._follow
        )
        self._follow()

    @property
    def _data(self) -> Measurements:
        return self._workspace.data_in(self._slot)

    @property
    def part(self) -> Part | None:
        parts, index = self._data.parts, self.choice.value
        return parts[index] if index is not None and index < len(parts) else None

    def _follow(self) -> None:
        if self._workspace.document.dragging:
            return
        self.choice.offer(part_names(self._data))
        part = self.part
        self.in_use.setVisible(isinstance(part, Sweep))
        self.in_use.setChecked(isinstance(part, Sweep) and part.enabled)
        if part is not self._shown:
            self._shown = part
            self.reason.say("")
            columns = {} if part is None else {"use": part.used} | part_columns(part)
            self.table.show_columns(columns, hidden=("simulated",))

    def _show_watch(self) -> None:
        watcher = self._workspace.watcher
        self.watching.say(watcher.summary)
        details = html.escape("\n".join(watcher.details[:20]))
        self.watching.setToolTip(f"<pre>{details}</pre>" if details else "")

    def do(self, text: str) -> None:
        if self.part is not None:
            self._attempt(partial(TABLE_ACTIONS[text], self))

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except InputError as error:
            self.reason.say(sentence(error))

    def _replace(self, change: Callable[[Part], Part | None], text: str) -> None:
        if self._slot == "measurements" and self._workspace.analysis.is_sketch:
            self.reason.say("These counts are still being simulated.")
        elif (old := self.part) is not None:
            new = change(old)
            parts = (new if part is old else part for part in self._data.parts)
            kept = tuple(part for part in parts if part is not None and len(part))
            if self._slot == "measurements":
                self._workspace.document.take_run()
            self._workspace.document.set_measurements(Measurements(kept), text, self._slot)

    def _type(self, row: int, column: int, block: Sequence[Sequence[str]]) -> None:
        names = [name for name in self.table.names[column:] if name not in ("use", "simulated")]
        self._attempt(
            lambda: self._replace(
                lambda part: editing.with_cells(part, row, names, block), "Edit the table"
            )
        )

    def paste(self) -> None:
        """Bare cells go in at the cursor. Anything with headings is read as a table of its own."""
        text, cursor = QGuiApplication.clipboard().text(), self.table.currentIndex()
        if cursor.isValid() and len(text) < _MOST_PASTED_CELLS_TEXT:
            block = [
                line.split("\t" if "\t" in text else None)
                for line in text.splitlines()
                if line.strip()
            ]
            if block and all(
                is_number(cells[0]) or cells[0].lower() in COHERENCES for cells in block
            ):
                if cursor.column() == 0 and len(block[0]) >= len(self.table.names) - (
                    "simulated" in self.table.names
                ):
                    block = [
                        cells[1 : len(self.table.names) - ("simulated" in self.table.names)]
                        for cells in block
                    ]  # the switches
                self._type(cursor.row(), cursor.column(), block)
                return
        self._importer.paste()

    def _switch_row(self, row: int) -> None:
        self._replace(
            lambda part: dataclasses.replace(part, rows_off=part.rows_off ^ {row}), "Switch a row"
        )

    def _switch_sweep(self, is_on: bool) -> None:
        if isinstance(sweep := self.part, Sweep):
            self._replace(lambda _: dataclasses.replace(sweep, enabled=is_on), "Switch a sweep")

    def add_row(self) -> None:
        self._replace(
            lambda part: editing.with_rows(part, np.append(np.arange(len(part)), len(part) - 1)),
            "Add a row",
        )
        self.table.scrollToBottom()

    def remove_rows(self) -> None:
        if not (rows := list(self.table.selected_rows())):
            raise InputError("select the rows first")
        self._replace(
            lambda part: editing.with_rows(part, np.delete(np.arange(len(part)), rows)),
            "Remove rows",
        )

    def remove_part(self) -> None:
        self._replace(lambda _: None, "Remove data")

    def set_errors(self) -> None:
        question = "The standard error, in per cent of each factor or of the full signal:"
        text, accepted = QInputDialog.getText(self, "Set the errors", question, text="1")
        if accepted:
            if not 1e-9 < (percent := parse_number(text.rstrip("% "))) <= 100:
                raise InputError("the error must be above 0 and at most 100%")
            self._convert("Set the errors", "errors", percent)

    def _convert(self, text: str, name: str, given: float | None = None) -> None:
        self._replace(lambda part: editing.with_conversion(part, name, given), text)

    def double_tau(self) -> None:
        self._convert("Double τ", "double_tau")

    def convert_populations(self) -> None:
        self._convert("Convert populations", "populations")

    def describe_sweeps(self) -> None:
        parts = self._data.parts
        if not any(isinstance(part, Sweep) for part in parts):
            raise InputError("there are no τ sweeps among the data")
        with suppress(Cancelled):
            described = complete_sweeps(
                self, self._workspace.document.experiment, parts, self._slot, ask_all=True
            )
            self._workspace.document.set_measurements(
                Measurements(described), "Describe the sweeps", self._slot
            )


TABLE_ACTIONS: dict[str, Callable[[MeasurementsPane], None]] = {
    "Add a row": MeasurementsPane.add_row,
    "Remove the selected rows": MeasurementsPane.remove_rows,
    "Set the errors…": MeasurementsPane.set_errors,
    "Double τ": MeasurementsPane.double_tau,
    "Convert populations": MeasurementsPane.convert_populations,
    "Describe the sweeps…": MeasurementsPane.describe_sweeps,
    "Remove this table or sweep": MeasurementsPane.remove_part,
}
