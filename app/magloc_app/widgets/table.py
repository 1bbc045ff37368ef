"""A table of named columns, which formats only the cells on screen."""

import html
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
from PySide6.QtCore import QAbstractTableModel, QModelIndex, QPersistentModelIndex, Qt, Signal
from PySide6.QtGui import QGuiApplication, QKeyEvent, QKeySequence
from PySide6.QtWidgets import QHeaderView, QTableView

from magloc_app.viewmodels.tables import cell_styles, heading_text
from magloc_app.widgets.exporting import Export, Exportable
from magloc_core.files import csv_text

Index = QModelIndex | QPersistentModelIndex
_TOP = QModelIndex()
_DISPLAY, _EDIT = int(Qt.ItemDataRole.DisplayRole), int(Qt.ItemDataRole.EditRole)
_CHECK, _ALIGN = int(Qt.ItemDataRole.CheckStateRole), int(Qt.ItemDataRole.TextAlignmentRole)
_CENTRED = int(Qt.AlignmentFlag.AlignCenter)
_LEFT = int(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
_READ_ONLY = Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
_SWITCH = "use"
_LEAST_PROSE_WIDTH = 200  # in pixels


class _Model(QAbstractTableModel):
    def __init__(self, table: "Table") -> None:
        super().__init__(table)
        self._table = table
        self.names: list[str] = []
        self.columns: list[Any] = []
        self.styles: list[Callable[[Any], str]] = []

    def rowCount(self, parent: Index = _TOP) -> int:
        return len(self.columns[0]) if self.columns else 0

    def columnCount(self, parent: Index = _TOP) -> int:
        return len(self.names)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = _DISPLAY) -> Any:
        if role != _DISPLAY:
            return None
        return (
            section + 1
            if orientation == Qt.Orientation.Vertical
            else heading_text(self.names[section])
        )

    def data(self, index: Index, role: int = _DISPLAY) -> Any:
        if role == _ALIGN:
            return _LEFT if self.names[index.column()] == self._table.prose else _CENTRED
        if role == Qt.ItemDataRole.ToolTipRole and self.names[index.column()] == self._table.prose:
            return f"<p>{html.escape(self.columns[index.column()][index.row()])}</p>"
        if role not in (_DISPLAY, _EDIT, _CHECK):
            return None
        value = self.columns[index.column()][index.row()]
        if (self.names[index.column()] == _SWITCH) != (role == _CHECK):
            return None
        if role == _CHECK:
            return Qt.CheckState.Checked if value else Qt.CheckState.Unchecked
        return self.styles[index.column()](value) if role == _DISPLAY else str(value)

    def flags(self, index: Index) -> Qt.ItemFlag:
        if not self._table.editable or not index.isValid():
            return _READ_ONLY
        is_switch = self.names[index.column()] == _SWITCH
        return _READ_ONLY | (
            Qt.ItemFlag.ItemIsUserCheckable if is_switch else Qt.ItemFlag.ItemIsEditable
        )

    def setData(self, index: Index, value: Any, role: int = _EDIT) -> bool:
        if role == _CHECK:
            self._table.switched.emit(index.row())
        elif value != self.data(index, _EDIT):
            self._table.typed.emit(index.row(), index.column(), [[str(value)]])
        return True


class Table(QTableView, Exportable):
    typed = Signal(int, int, object)  # row, column, and rows of cell texts from there
    switched = Signal(int)
    paste_asked = Signal()

    def __init__(self, name: str, editable: bool = False, prose: str = "") -> None:
        """`prose` names a column of sentences, which start at the left."""
        super().__init__()
        self.name, self.editable, self.prose = name, editable, prose
        self._widths: list[int] = []
        self._model = _Model(self)
        self.setModel(self._model)
        self.setAccessibleName(name)
        self.setAlternatingRowColors(True)
        self.setTabKeyNavigation(False)
        self.setWordWrap(False)
        self.setMinimumSize(120, 60)
        self.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self.verticalHeader().setMinimumSectionSize(10)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 5)
        self.verticalHeader().setResizeContentsPrecision(0)
        self.verticalHeader().setVisible(editable)
        self.horizontalHeader().setMinimumSectionSize(20)
        self.enable_menu()

    @property
    def names(self) -> list[str]:
        return self._model.names

    def show_columns(self, columns: Mapping[str, Any], hidden: Container[str] = ()) -> None:
        """Hidden columns are exported, but not shown."""
        model, values = self._model, list(columns.values())
        model.styles = cell_styles(columns)
        if list(columns) == model.names and (len(values[0]) if values else 0) == model.rowCount():
            model.columns = values  # the same shape: keep the selection and the scrolling
            self.viewport().update()
        else:
            model.beginResetModel()
            model.names, model.columns = list(columns), values
            model.endResetModel()
        metrics = self.fontMetrics()
        self._widths = []
        for index, (name, column) in enumerate(columns.items()):
            self.setColumnHidden(index, name in hidden)
            texts = [heading_text(name), *map(model.styles[index], [*column[:12], *column[-12:]])]
            self._widths.append(
                (max(map(metrics.horizontalAdvance, texts)) + 10) * (name not in hidden)
            )
        self.updateGeometries()

    def updateGeometries(self) -> None:
        super().updateGeometries()
        if self._widths and self.prose in self.names:  # which takes what the others leave
            widths, prose = list(self._widths), self.names.index(self.prose)
            left = self.viewport().width() - sum(widths) + widths[prose]
            widths[prose] = max(left, _LEAST_PROSE_WIDTH)
            for index, width in enumerate(widths):
                self.setColumnWidth(index, width)
        elif self._widths:  # share any spare width among all columns
            spare = max(self.viewport().width() - sum(self._widths), 0) // np.count_nonzero(
                self._widths
            )
            for index, width in enumerate(self._widths):
                if width:
                    self.setColumnWidth(index, width + int(spare))

    def selected_rows(self) -> set[int]:
        ranges = self.selectionModel().selection()
        return {row for each in ranges.toList() for row in range(each.top(), each.bottom() + 1)}

    def exports(self) -> list[Export]:
        columns = dict(zip(self._model.names, self._model.columns, strict=True))
        return [Export("the table", ".csv", lambda: csv_text(columns))] if columns else []

    def keyPressEvent(self, event: QKeyEvent) -> None:
        ranges = self.selectionModel().selection().toList()
        if event.matches(QKeySequence.StandardKey.Copy) and ranges:
            area = ranges[0]
            columns = [
                c[area.top() : area.bottom() + 1]
                for c in self._model.columns[area.left() : area.right() + 1]
            ]
            names = self.names[area.left() : area.right() + 1]
            lines = csv_text(dict(zip(names, columns, strict=True)), "\t")
            is_whole = area.height() == self._model.rowCount() and len(names) >= len(self.names) - 1
            QGuiApplication.clipboard().setText(lines if is_whole else lines.partition("\n")[2])
        elif event.matches(QKeySequence.StandardKey.Paste) and self.editable:
            self.paste_asked.emit()
        else:
            super().keyPressEvent(event)
