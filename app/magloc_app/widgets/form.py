"""Rows of editors, made from a section's declarations and bound to the document."""

from collections.abc import Callable
from typing import Any

from PySide6.QtGui import QPalette
from PySide6.QtWidgets import QGridLayout, QLabel, QWidget

from magloc_app.state.document import Document
from magloc_app.widgets.controls import Text
from magloc_app.widgets.editors import Editor, NumberEditor, editor_for
from magloc_app.widgets.uncertainty import DoubtLine
from magloc_core.model import InputError, Param, Path, sentence, spec_at, value_at

_UNSEEN = object()


class Row:
    """A label, an editor and a unit, with the reason underneath when a value is refused.

    A physical value also has a ± button, which opens a line for its error or range.
    """

    def __init__(
        self, document: Document, path: Path, spec: Param, editor: Editor, key: str | None
    ) -> None:
        """`key` is the value's name in [uncertain], if it may be there."""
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
        self.doubt = None if key is None else DoubtLine(document, key, spec, self._explain)

    def refresh(self) -> None:
        try:
            section = value_at(self._document.experiment, self.path[:-1])
            value = value_at(section, self.path[-1:])
        except (IndexError, AttributeError):  # its item has been removed, and the row soon will be
            return
        applies = self.applies is None or self.applies(section)
        if self.applies is not None:
            is_flag = self._spec.kind == "flag"
            for widget in (self.editor,) if is_flag else (self.label, self.editor, self.unit):
                widget.setVisible(applies)
        if self.doubt is not None:
            self.doubt.refresh(applies)
            if (
                self._spec.when_empty
                and isinstance(self.editor, NumberEditor)
                and len(self.editor.entries) == 1
            ):
                self.editor.entries[0].setPlaceholderText(
                    "unknown" if self.doubt.is_range else self._spec.when_empty
                )
        if value != self._shown:
            self._shown = value
            self.editor.show_value(value)
            self._explain("")
            self.editor.mark(False)

    def _revert(self) -> None:
        self._shown = _UNSEEN
        self.refresh()

    def _commit(self) -> None:
        try:
            typed_error = self.editor.take_error() if self.doubt else ""
            value = self._spec.clean(self.editor.value())
            if value != self._shown:
                self._document.edit(self.path, value, f"Change {self._spec.label}")
        except InputError as error:
            self._explain(error.cause)
            self.editor.mark(True)
        except (IndexError, AttributeError):
            return
        else:
            self._revert()
            if self.doubt is not None and typed_error:
                self.doubt.enter(typed_error)

    def _explain(self, reason: str) -> None:
        self.reason.say(reason and sentence(reason))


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
        self._grid.setColumnMinimumWidth(0, 10 * letter)
        self._grid.setColumnMinimumWidth(3, self.fontMetrics().horizontalAdvance("±") + 8)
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
        experiment, path = self._document.experiment, (*self._path, name)
        # A second view of a value, which has a spec of its own, has no second ±.
        keys = [] if spec else [k for k, own in experiment.physical_paths.items() if own == path]
        spec = spec or spec_at(experiment, path)
        row = Row(self._document, path, spec, editor or editor_for(spec), next(iter(keys), None))
        row.applies = applies
        line = 3 * len(self.rows)
        if spec.kind == "flag":
            self._grid.addWidget(row.editor, line, 0, 1, 4)
        else:
            for column, widget in enumerate((row.label, row.editor, row.unit)):
                self._grid.addWidget(widget, line, column)
        if row.doubt is not None:
            self._grid.addWidget(row.doubt.button, line, 3)
            self._grid.addWidget(row.doubt.entry, line + 1, 1)
        self._grid.addWidget(row.reason, line + 2, 0, 1, 4)
        self.rows.append(row)
        row.refresh()
        return row

    def refresh(self) -> None:
        if not self._document.dragging:
            for row in self.rows:
                row.refresh()
