"""Shows a file's first rows, and asks what each column is, or for a formula over them."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QDialogButtonBox, QGridLayout, QWidget

from magloc_app.viewmodels.shapes import BLUE, Chart, Series
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.editors import Entry
from magloc_app.widgets.layouts import above, scrolling, stack
from magloc_app.widgets.plot import Plot
from magloc_core.files import CHOICES, ROLES, Grid, name_in_formula, signal_by_formula
from magloc_core.model import InputError, sentence

_SHOWN_ROWS, _PREVIEWED_ROWS = 12, 500
_AUTOMATIC = ""


def _by_its_name(name: str | None) -> str:
    roles = {"value": "signal", "value2": "reference", "error2": "reference_error"}
    return f"Found: {ROLES[role]}" if (role := roles.get(name or "", name)) in ROLES else "?"


def choose_columns(parent: QWidget, grid: Grid, reason: str) -> dict[str, Any] | None:
    """Values for ReadOptions, or None if the user cancels."""
    dialog = ColumnDialog(parent, grid, reason)
    try:
        return dialog.answers() if dialog.exec() else None
    finally:
        dialog.deleteLater()


class ColumnDialog(QDialog):
    def __init__(self, parent: QWidget, grid: Grid, reason: str) -> None:
        super().__init__(parent)
        self.setWindowTitle("Columns")
        self._grid, earlier = grid, {column: role for role, column in grid.options.columns}
        self.roles: list[Choice] = []
        layout = QGridLayout(holder := QWidget())
        layout.setHorizontalSpacing(12)
        for column, cells in enumerate(grid.columns):
            role = Choice(
                {_AUTOMATIC: _by_its_name(grid.headings[column].name)} | ROLES,
                "What this column is",
                letters=13,
            )
            role.choose(earlier.get(self._name(column), _AUTOMATIC))
            self.roles.append(role)
            heading = Text(grid.headings[column].text[:40] or f"Column {column + 1}", bold=True)
            sample = Text(
                "\n".join(cell.strip()[:14] or "–" for cell in cells[:_SHOWN_ROWS]), "faint"
            )
            for row, widget in enumerate((role, heading, sample)):
                layout.addWidget(widget, row, column, Qt.AlignmentFlag.AlignTop)
        kinds = {_AUTOMATIC: "judged by its name and values"} | {
            k: v[0].lower() + v[1:] for k, v in CHOICES["signal"].items()
        }
        self.signal = Choice(
            {key: f"The signal is {text}" for key, text in kinds.items()},
            "How it relates to the coherence",
        )
        self.signal.choose(grid.options.signal or _AUTOMATIC)
        area = scrolling(holder, margin=0)
        about = Text(f"{reason} Your choice holds for all files opened with it.".strip())
        names = [name_in_formula(grid, column) for column in range(len(grid.columns))]
        self.formula = Entry(
            "Formula", f"Or a formula for the coherence, as in {' - '.join(names[1:3])}"
        )
        self.formula.setToolTip("Arithmetic over the columns' names; c2 is the second column")
        self.formula.setText(grid.options.formula or "")
        self.formula.textChanged.connect(self._preview)
        self.plot, self.reason = Plot("Formula preview"), Text(tone="bad")
        self.buttons, body = prompts.ok_and_cancel(self), above(area, self.plot)
        stack(
            about,
            body,
            self.formula,
            self.reason,
            self.signal,
            self.buttons,
            grow=body,
            margin=10,
            into=self,
        )
        self._preview()
        self.resize(
            min(max(150 * len(self.roles), 560), self.screen().availableSize().width() - 60), 560
        )

    def _preview(self) -> None:
        text, reason = self.formula.text().strip(), ""
        self.plot.setVisible(bool(text))
        try:
            if text:
                self.plot.draw(self._chart(text))
        except InputError as error:
            reason = sentence(error)
            self.plot.say("")
        self.reason.say(reason)
        self.buttons.button(QDialogButtonBox.StandardButton.Ok).setEnabled(not reason)

    def _chart(self, text: str) -> Chart:
        grid = self._grid
        rows = range(0, len(grid), 1 + len(grid) // _PREVIEWED_ROWS)
        value, error, _ = signal_by_formula(grid.keeping(rows), text)
        is_there = np.isfinite(value)
        error = None if error is None else np.nan_to_num(error[is_there])
        points = Series(np.array(rows)[is_there] + 1, value[is_there], BLUE, "", "dot", error, 5)
        return Chart("The formula's value", "Row", "Signal", (points,))

    def _name(self, column: int) -> str:
        """Its heading, so that the choice also fits files with another order; else its number."""
        texts = [heading.text.casefold() for heading in self._grid.headings]
        is_distinct = texts[column] and texts.count(texts[column]) == 1
        return self._grid.headings[column].text if is_distinct else str(column + 1)

    def answers(self) -> dict[str, Any]:
        columns = tuple(
            (role.value, self._name(k)) for k, role in enumerate(self.roles) if role.value
        )
        formula = self.formula.text().strip() or None
        return {"columns": columns, "signal": self.signal.value or None, "formula": formula}
