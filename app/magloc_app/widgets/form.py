"""Rows of editors, made from a section's declarations and bound to the document."""

from collections.abc import Callable
from typing import Any

from PySide6.QtGui import QPalette
from PySide6.QtWidgets import QGridLayout, QLabel, QWidget

from magloc_app.state.document import Document
from magloc_app.widgets.controls import Text
from magloc_app.widgets.editors import Editor, editor_for
from magloc_core.model.basics import InputError
from magloc_core.model.schema import Param, Path, params_of, value_at
from magloc_core.model.wording import sentence

_UNSEEN = object()


class Row:
    """A label, an editor and a unit, with the reason underneath when a value is refused."""

    def __init__(self, document: Document, path: Path, spec: Param, editor: Editor) -> None:
        self._document, self.path, self._spec, self.editor = document, path, spec, editor
        self.label = QLabel("" if spec.kind == "flag" else spec.label)
        self.unit, self.reason = QLabel(spec.unit), Text(tone="bad")
        self.unit.setForegroundRole(QPalette.ColorRole.PlaceholderText)
        self.applies: Callable[[Any], bool] | None = None
        self._shown: Any = _UNSEEN
        tip = spec.help + (f" Left empty: {spec.when_empty}." if spec.when_empty else "")
        for widget in (self.label, editor):
            widget.setToolTip(f"<qt>{tip}</qt>")  # markup, so that it wraps
        editor.entered.connect(self._commit)
        editor.abandoned.connect(self._revert)

    def refresh(self) -> None:
        try:
            section = value_at(self._document.experiment, self.path[:-1])
        except IndexError:  # its item has been removed, and the row is about to be
            return
        if self.applies is not None:
            for widget in (
                (self.editor,)
                if self._spec.kind == "flag"
                else (self.label, self.editor, self.unit)
            ):
                widget.setVisible(self.applies(section))
        if (value := value_at(section, self.path[-1:])) != self._shown:
            self._shown = value
            self.editor.show_value(value)
            self._explain("")

    def _revert(self) -> None:
        self._shown = _UNSEEN
        self.refresh()

    def _commit(self) -> None:
        try:
            value = self._spec.clean(self.editor.value())
            if value != self._shown:
                self._document.edit(self.path, value, f"Change {self._spec.label}")
        except InputError as error:
            self._explain(sentence(str(error).rpartition(": ")[2]))
        except IndexError:
            return
        else:
            self._revert()

    def _explain(self, reason: str) -> None:
        self.reason.say(reason)
        self.editor.mark(bool(reason))


class Form(QWidget):
    def __init__(self, document: Document, path: Path, *names: str) -> None:
        super().__init__()
        self._document, self._path = document, path
        self.rows: list[Row] = []
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(3)
        self._grid.setColumnStretch(1, 1)
        letter = self.fontMetrics().horizontalAdvance("0")
        self._grid.setColumnMinimumWidth(0, 11 * letter)
        self._grid.setColumnMinimumWidth(2, 3 * letter)
        for name in names:
            self.add(name)
        document.changed.connect(self.refresh)

    def add(
        self,
        name: str,
        editor: Editor | None = None,
        applies: Callable[[Any], bool] | None = None,
        spec: Param | None = None,
    ) -> Row:
        """`applies` is given the section, and hides the row where it would mean nothing."""
        spec = spec or params_of(type(value_at(self._document.experiment, self._path)))[name]
        row = Row(self._document, (*self._path, name), spec, editor or editor_for(spec))
        row.applies = applies
        line = 2 * len(self.rows)
        if spec.kind == "flag":
            self._grid.addWidget(row.editor, line, 0, 1, 3)
        else:
            for column, widget in enumerate((row.label, row.editor, row.unit)):
                self._grid.addWidget(widget, line, column)
        self._grid.addWidget(row.reason, line + 1, 0, 1, 3)
        self.rows.append(row)
        row.refresh()
        return row

    def refresh(self) -> None:
        if not self._document.dragging:
            for row in self.rows:
                row.refresh()
