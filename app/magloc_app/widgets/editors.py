"""An editor for each kind of declared value. Numbers are typed as text, whatever the locale."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from PySide6.QtCore import QSignalBlocker, QSize, Qt, Signal
from PySide6.QtGui import QKeyEvent
from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QLineEdit, QWidget

from magloc_app.widgets.controls import Choice, mark_bad
from magloc_core.files import parse_number
from magloc_core.model import InputError, Param

PLUS_MINUS = re.compile(r"±|\+/?-")


class Entry(QLineEdit):
    abandoned = Signal()

    def __init__(self, name: str, hint: str = "") -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.setPlaceholderText(hint)
        self.setMaxLength(2_000_000)
        self.setMinimumWidth(34)

    def sizeHint(self) -> QSize:
        return QSize(52, super().sizeHint().height())

    def put(self, text: str) -> None:
        self.setText(text)
        self.setCursorPosition(0)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.abandoned.emit()
        super().keyPressEvent(event)


class Editor(QWidget):
    entered = Signal()
    abandoned = Signal()

    def __init__(self, *parts: QWidget) -> None:
        super().__init__()
        self.parts = parts
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for part in parts:
            layout.addWidget(part)

    def show_value(self, value: Any) -> None:
        raise NotImplementedError

    def value(self) -> Any:
        """What is entered, or an InputError."""
        raise NotImplementedError

    def take_error(self) -> str:
        """Take out what was typed after a ±, as in “400 ± 60”."""
        return ""

    def mark(self, is_bad: bool) -> None:
        for part in self.parts:
            mark_bad(part, is_bad)


class NumberEditor(Editor):
    """One number, or several side by side. A number left untouched keeps all its digits."""

    def __init__(self, spec: Param, names: tuple[str, ...] = ("",)) -> None:
        self.entries = [
            Entry(f"{spec.label} {name}", name or spec.when_empty or "") for name in names
        ]
        super().__init__(*self.entries)
        self._spec = spec
        self._exact: list[dict[str, float]] = [{} for _ in names]
        for entry in self.entries:
            entry.editingFinished.connect(self.entered)
            entry.abandoned.connect(self.abandoned)

    def show_value(self, value: Any) -> None:
        numbers = value if isinstance(value, tuple) else [value] * len(self.entries)
        digits = 4 if len(self.entries) > 1 else 8
        for index, (entry, number) in enumerate(zip(self.entries, numbers, strict=True)):
            text = (
                ""
                if number is None
                else str(number)
                if isinstance(number, int)
                else f"{number + 0.0:.{digits}g}"
            )
            self._exact[index] = {text: number} if text else {}
            entry.put(text)

    def take_error(self) -> str:
        value, *error = PLUS_MINUS.split(self.entries[0].text(), maxsplit=1)
        if not error or len(self.entries) > 1:
            return ""
        self.entries[0].setText(value)
        return error[0]

    def value(self) -> Any:
        texts = [entry.text().strip() for entry in self.entries]
        if not any(texts) and self._spec.when_empty is not None:
            return None
        if not all(texts):
            raise InputError("needs a number" + (" in each box" if len(texts) > 1 else ""))
        numbers = [
            exact[text]
            if text in exact
            else int(text)
            if text.isdecimal() and len(text) < 20
            else parse_number(text)
            for text, exact in zip(texts, self._exact, strict=True)
        ]
        return tuple(numbers) if len(numbers) > 1 else numbers[0]


class ListEditor(Editor):
    def __init__(self, spec: Param) -> None:
        self._entry, self._may_be_empty = (
            Entry(spec.label, spec.when_empty or ""),
            bool(spec.when_empty),
        )
        super().__init__(self._entry)
        self._entry.editingFinished.connect(self.entered)
        self._entry.abandoned.connect(self.abandoned)

    def show_value(self, value: Any) -> None:
        self._entry.put("  ".join(f"{number:.12g}" for number in (() if value is None else value)))

    def value(self) -> Any:
        words = self._entry.text().replace(";", " ").split()
        return (
            None
            if self._may_be_empty and not words
            else [parse_number(w.rstrip(",")) for w in words]
        )


def parse_lines_MHz(text: str) -> list[list[float]]:
    """Four ODMR lines, in MHz or GHz, between any separators and brackets."""
    words = re.split(r",?[\s;\[\]()]+,?", re.sub(r"(?i)[MG]Hz", " ", text))
    words = [
        part for word in words for part in (word.split(",") if word.count(",") > 1 else [word])
    ]
    numbers = [
        parse_number(word.replace(",", ".") if re.fullmatch(r"\d,\d+", word) else word)
        for word in words
        if word
    ]
    if len(numbers) != 4:
        raise InputError(f"needs four lines, two for each NV, not {len(numbers)}")
    return (np.reshape(numbers, (2, 2)) * (1000 if max(numbers) < 100 else 1)).round(9).tolist()


class LinesEditor(ListEditor):
    def __init__(self, spec: Param) -> None:
        super().__init__(spec)
        self._entry.setPlaceholderText("NV 1 lower, upper; NV 2 lower, upper")

    def show_value(self, value: Any) -> None:
        super().show_value(np.ravel(value or ()))

    def value(self) -> Any:
        return parse_lines_MHz(self._entry.text()) if self._entry.text().strip() else None


class ChoiceEditor(Editor):
    def __init__(self, spec: Param, choices: Mapping[Any, str]) -> None:
        self.choice = Choice(choices, spec.help, letters=6)
        super().__init__(self.choice)
        self.choice.currentIndexChanged.connect(self.entered)

    def show_value(self, value: Any) -> None:
        with QSignalBlocker(self.choice):
            self.choice.choose(value)

    def value(self) -> Any:
        return self.choice.value


class FlagEditor(Editor):
    """One box for a flag, or one for each of several choices."""

    def __init__(self, spec: Param) -> None:
        self._boxes = {
            name: QCheckBox(label) for name, label in (spec.choices or {"": spec.label}).items()
        }
        super().__init__(*self._boxes.values())
        layout = self.layout()
        assert isinstance(layout, QHBoxLayout)
        layout.setDirection(QHBoxLayout.Direction.TopToBottom)
        for box in self._boxes.values():
            box.clicked.connect(self.entered)

    def show_value(self, value: Any) -> None:
        for name, box in self._boxes.items():
            box.setChecked(name in value if name else value)

    def value(self) -> Any:
        ticked = [name for name, box in self._boxes.items() if box.isChecked()]
        return bool(ticked) if "" in self._boxes else ticked


def editor_for(spec: Param) -> Editor:
    match spec.kind:
        case "number" | "integer":
            return NumberEditor(spec)
        case "vector" | "direction":
            return NumberEditor(spec, ("x", "y", "z"))
        case "numbers":
            return ListEditor(spec)
        case "matrix":
            return LinesEditor(spec)
        case "flag" | "choices":
            return FlagEditor(spec)
    unstated = {None: spec.when_empty.capitalize()} if spec.when_empty else {}
    return ChoiceEditor(spec, {**unstated, **spec.choices})
