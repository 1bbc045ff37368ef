"""A value's standard error or range, as one line of text."""

import re
from collections.abc import Callable
from typing import Any

from PySide6.QtWidgets import QToolButton

from magloc_app.state.document import Document
from magloc_app.widgets.controls import mark_bad
from magloc_app.widgets.editors import PLUS_MINUS, Entry
from magloc_core.files import parse_number
from magloc_core.model import InputError, Param, Uncertainty, value_at

_TO = re.compile(r"\s+to\s+|\s*(?:…|\.\.+)\s*|(?<=[\d)\]])\s*–\s*|(?<=\d)-(?=\d)", re.IGNORECASE)


def hint_for(spec: Param) -> str:
    match spec.kind:
        case "direction":
            return "± 2°"
        case "vector":
            return "± 0.1, or x y z to x y z"
    return "± 5, ± 10%, or 1 to 9"


def uncertainty_text(uncertainty: Uncertainty | None, spec: Param) -> str:
    def numbers(value: Any) -> str:
        return " ".join(f"{x:.6g}" for x in (value if isinstance(value, tuple) else [value]))

    if uncertainty is None:
        return ""
    if uncertainty.bounds is not None:
        return " to ".join(map(numbers, uncertainty.bounds))
    return f"± {numbers(uncertainty.error)}" + ("°" if spec.kind == "direction" else "")


def parse_uncertainty(text: str, spec: Param, value: Any) -> Any:
    """What [uncertain] would hold for the text, or None if it is empty."""
    text = PLUS_MINUS.sub("", text).strip().removesuffix(spec.unit).rstrip("° ")
    if not text:
        return None
    if len(ends := _TO.split(text)) == 2:
        return [_numbers(end) for end in ends]
    if text.endswith("%"):
        if not isinstance(value, float):
            raise InputError("a percentage needs one number to refer to")
        return float(f"{abs(value) * parse_number(text[:-1]) / 100:.6g}")
    if isinstance(error := _numbers(text), list) and len(error) == 2:
        raise InputError("for a range, write “low to high”")
    return error


def _numbers(text: str) -> Any:
    numbers = [parse_number(word) for word in re.split(r"[,;]?\s+|;", text.strip(" ()[]"))]
    return numbers if len(numbers) > 1 else numbers[0]


class DoubtLine:
    """The ± button of one value, and the entry that it opens."""

    def __init__(
        self, document: Document, key: str, spec: Param, explain: Callable[[str], None]
    ) -> None:
        self._document, self._key, self._spec, self._explain = document, key, spec, explain
        self._shown: str | None = None
        self.button, self.entry = QToolButton(), Entry(f"{spec.label} ±", hint_for(spec))
        self.button.setText("±")
        self.button.setAutoRaise(True)
        self.button.setCheckable(True)
        self.button.setFixedWidth(self.button.fontMetrics().horizontalAdvance("±") + 8)
        self.button.setAccessibleName(f"{spec.label} is uncertain")
        self.button.setToolTip(
            "Give this value a standard error, or a range in which it is unknown. "
            "= marks one that is known exactly"
        )
        self.entry.setToolTip(
            "<qt>A standard error: the fit may move the value by about so much. Or a range, "
            "“low to high”: the fit finds the value, and the one above only serves the "
            "simulation and the plan. Empty, the value is taken as exact; "
            "0 says that it really is.</qt>"
        )
        self.entry.hide()
        self.button.clicked.connect(self._toggle)
        self.entry.editingFinished.connect(lambda: self.enter(self.entry.text()))
        self.entry.abandoned.connect(self._revert)

    @property
    def is_range(self) -> bool:
        return self._document.experiment.is_unknown(self._key)

    def refresh(self, applies: bool = True) -> None:
        text = uncertainty_text(self._document.experiment.uncertainties.get(self._key), self._spec)
        if text != self._shown:
            self._shown = text
            self.entry.put(text)
            mark_bad(self.entry, False)
            self.button.setChecked(bool(text))
        self.button.setText("=" if self._key in self._document.experiment.exact_keys else "±")
        if self.button.parent() is not None:
            self.button.setVisible(applies)
            self.entry.setVisible(applies and self.button.isChecked())

    def _revert(self) -> None:
        self._shown = None
        self._explain("")
        self.refresh()

    def _toggle(self, is_open: bool) -> None:
        if is_open:
            self.entry.show()
            self.entry.setFocus()
        else:
            self.enter("")
            self._revert()

    def enter(self, text: str) -> None:
        experiment = self._document.experiment
        if text == self._shown or self._key not in experiment.physical_paths:
            return
        try:
            value = value_at(experiment, experiment.physical_paths[self._key])
            changed = experiment.with_uncertainty(
                self._key, parse_uncertainty(text, self._spec, value)
            )
        except InputError as error:
            self.entry.setText(text)
            self.entry.show()
            mark_bad(self.entry, True)
            self._explain(error.cause)
        else:
            self._document.set_experiment(changed, f"Change {self._spec.label} ±")
            self._revert()
