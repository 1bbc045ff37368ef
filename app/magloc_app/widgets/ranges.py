"""Entries for the ends of an axis or of a colour scale."""

import math

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QFormLayout, QHBoxLayout, QLabel, QWidget

from magloc_app.widgets.editors import Entry
from magloc_core.files import parse_number
from magloc_core.model import InputError, naming


class RangeEntry(QWidget):
    changed = Signal()

    def __init__(self, name: str, limits: tuple[float, float] | None, is_log: bool = False) -> None:
        super().__init__()
        self._name, self._is_log = name, is_log
        self.entries = [Entry(f"{name} {end}", "auto") for end in ("from", "to")]
        self.setToolTip(f"The range of {name}. Leave both empty to have it chosen.")
        line = QHBoxLayout(self)
        line.setContentsMargins(0, 0, 0, 0)
        for widget in (self.entries[0], QLabel("to"), self.entries[1]):
            line.addWidget(widget)
        if limits is not None:
            decimals = 2 - math.floor(math.log10(limits[1] - limits[0]))
            for entry, value in zip(self.entries, limits, strict=True):
                entry.put(f"{value:.3g}" if is_log else f"{round(value, decimals):.10g}")
        for entry in self.entries:
            entry.textChanged.connect(self.changed)

    def limits(self) -> tuple[float, float] | None:
        texts = [entry.text().strip() for entry in self.entries]
        if not any(texts):
            return None
        with naming(self._name):
            texts = [
                text or entry.placeholderText()
                for text, entry in zip(texts, self.entries, strict=True)
            ]
            if "auto" in texts:
                raise InputError("needs both ends, or neither")
            low, high = map(parse_number, texts)
            if not -1e100 < low < high < 1e100 or high - low < 1e-9 * abs(high) + 1e-100:
                raise InputError("the first end must be below the second")
            if self._is_log and low <= 0:
                raise InputError("the scale is logarithmic, so both ends must be above 0")
        return low, high


def plain_row(form: QFormLayout, label: str, widget: QWidget) -> None:
    text = QLabel(label)
    text.setTextFormat(Qt.TextFormat.PlainText)
    form.addRow(text, widget)
