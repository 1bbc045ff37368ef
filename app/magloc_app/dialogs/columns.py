"""Shows a file's first rows, and asks what each column is."""

from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QGridLayout, QWidget

from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.layouts import scrolling, stack
from magloc_core.files import CHOICES, ROLES, Grid

_SHOWN_ROWS = 12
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
        stack(
            about, area, self.signal, prompts.ok_and_cancel(self), grow=area, margin=10, into=self
        )
        self.resize(
            min(max(150 * len(self.roles), 480), self.screen().availableSize().width() - 60), 440
        )

    def _name(self, column: int) -> str:
        """Its heading, so that the choice also fits files with another order; else its number."""
        texts = [heading.text.casefold() for heading in self._grid.headings]
        is_distinct = texts[column] and texts.count(texts[column]) == 1
        return self._grid.headings[column].text if is_distinct else str(column + 1)

    def answers(self) -> dict[str, Any]:
        columns = tuple(
            (role.value, self._name(k)) for k, role in enumerate(self.roles) if role.value
        )
        return {"columns": columns, "signal": self.signal.value or None}
