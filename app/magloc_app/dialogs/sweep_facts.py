"""A preview of τ sweeps that asks only for what their files do not say."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QApplication,
    QDialog,
    QDialogButtonBox,
    QGridLayout,
    QLabel,
    QPushButton,
    QWidget,
)

from magloc_app.state.document import Slot
from magloc_app.state.jobs import Cancelled
from magloc_app.viewmodels.fits import species_series, sweep_points, swept_label
from magloc_app.viewmodels.shapes import VERMILLION, Chart, Series
from magloc_app.viewmodels.tables import plain_text
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text, button, mark_bad
from magloc_app.widgets.editors import Entry
from magloc_app.widgets.layouts import above, scrolling, stack
from magloc_app.widgets.plot import Plot
from magloc_core.files import CHOICES, converted, hints_in, parse_number
from magloc_core.model import (
    COHERENCE_LABELS,
    Experiment,
    InputError,
    Part,
    PulseSequence,
    Sweep,
    for_calibration,
    listed,
    naming,
    params_of,
    sentence,
)
from magloc_core.physics import resonant_tau_ns
from magloc_core.solve import clashes, gaps

_QUESTIONS = {
    "field": ("Field", "The field that it was measured in"),
    "coherence": ("Coherence", "The coherence that was read"),
    "pulses": ("π pulses", "How many π pulses each sequence had. For XY8-k that is 8 k."),
    "shift_deg": ("Shift φ (°)", "How far qubit 1's sequence was delayed; 180° is one τ"),
    "zero_level": (
        "Zero level",
        "The signal at zero coherence, on the plot's scale. It is 0 for a difference of two "
        "phases, 0.5 for a population, and for counts the middle between bright and dark.",
    ),
}
_OF_ONE_NV = ("pulses", "zero_level")
_AXES = {"half": "double_tau", "total": "total_time"}
_UNANSWERED = ""
_OTHER_COLUMNS = 2


class OtherColumnsWanted(Exception):
    """The user wants the files read again, with columns of their own choice."""


def _is_zero_open(sweep: Sweep, of_one_nv: bool) -> bool:
    """A position would be inconsistent with a wrong zero, but nothing shows it in a depth."""
    return sweep.zero_unknown or (of_one_nv and sweep.may_have_offset)


def complete_sweeps(
    parent: QWidget,
    experiment: Experiment,
    parts: Sequence[Part],
    slot: Slot,
    ask_all: bool = False,
) -> tuple[Part, ...]:
    """The parts with their sweeps described. It raises Cancelled or OtherColumnsWanted."""
    sweeps = [part for part in parts if isinstance(part, Sweep)]
    is_clear = all(s.pulses and not _is_zero_open(s, True) and not s.notices for s in sweeps)
    if not sweeps or (slot == "depth_data" and is_clear and not ask_all):
        return tuple(parts)
    if slot == "oil_data":
        experiment = for_calibration(experiment)
    dialog = SweepDialog(parent, experiment, sweeps, ask_all, slot == "depth_data")
    try:
        if (outcome := dialog.exec()) != QDialog.DialogCode.Accepted:
            raise OtherColumnsWanted if outcome == _OTHER_COLUMNS else Cancelled
        described = {old: dialog.described(index) for index, old in enumerate(sweeps)}
        return tuple(described[part] if isinstance(part, Sweep) else part for part in parts)
    finally:
        dialog.deleteLater()


class SweepDialog(QDialog):
    def __init__(
        self,
        parent: QWidget,
        experiment: Experiment,
        sweeps: list[Sweep],
        ask_all: bool,
        of_one_nv: bool,
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("τ sweeps")
        self._experiment, self._sweeps, self._shown = experiment, sweeps, 0
        self._asked = [key for key in _QUESTIONS if key in _OF_ONE_NV or not of_one_nv]
        self._of_one_nv = of_one_nv
        self.editors: list[dict[str, Any]] = []
        self._names: list[QPushButton] = []
        self.marks: list[Text] = []
        self.gaps = Text(tone="warning")
        self.plot, self.reason = Plot("Sweep preview"), Text(tone="bad")
        conventions = {
            key: f"The axis is: {label}"
            for key, label in CHOICES["tau_convention"].items()
            if key != "frequency"
        }
        self.convention = Choice(
            conventions,
            "Some labs call half the pulse spacing τ. The dip should lie at the dashed line.",
        )
        self.buttons = prompts.ok_and_cancel(self)
        self.columns = button(
            "Columns…",
            "Say which column is which, or give a formula",
            lambda: self.done(_OTHER_COLUMNS),
        )
        self.buttons.addButton(self.columns, QDialogButtonBox.ButtonRole.ResetRole)
        self.columns.setVisible(not ask_all)
        self.notices = Text(tone="warning")
        offered = any(sweep.suggested_pulses and sweep.pulses is None for sweep in sweeps)
        guessed = any(
            set(sweep.missing()) & set(self._asked) & set(hints_in(sweep.origin))
            for sweep in sweeps
        )
        cautions = {
            "The pulse counts filled in come from qudi's metadata, which can be stale. Please "
            "check them.": offered,
            "Some answers are guessed from the files' names. Please check them.": guessed,
        }
        caution = Text(" ".join(text for text, applies in cautions.items() if applies), "warning")
        is_zero_asked = any(_is_zero_open(sweep, of_one_nv) for sweep in sweeps)
        about_zero = Text(": ".join(_QUESTIONS["zero_level"]) if is_zero_asked else "", "faint")
        body = above(
            self.plot, scrolling(self._table(ask_all), margin=0), (3, 1 + min(len(sweeps), 12) // 2)
        )
        stack(
            body,
            about_zero,
            self.gaps,
            self.notices,
            caution,
            self.convention,
            self.reason,
            self.buttons,
            grow=body,
            margin=10,
            into=self,
        )
        self.convention.setVisible(ask_all or any(sweep.missing() for sweep in sweeps))
        self.convention.currentIndexChanged.connect(self._check)
        QApplication.instance().focusChanged.connect(self._follow_focus)  # type: ignore[union-attr]
        room = self.screen().availableSize()
        self.resize(min(820, room.width() - 40), min(560 + 14 * len(sweeps), room.height() - 60))
        self._check()

    def _table(self, ask_all: bool) -> QWidget:
        holder = QWidget()
        grid = QGridLayout(holder)
        grid.setVerticalSpacing(3)
        grid.setHorizontalSpacing(16)
        grid.setColumnStretch(0, 1)
        keys = [
            key
            for key in self._asked
            if key != "zero_level" or any(_is_zero_open(s, self._of_one_nv) for s in self._sweeps)
        ]
        for column, key in enumerate(keys, 1):
            grid.addWidget(QLabel(_QUESTIONS[key][0]), 0, column)
        for row, sweep in enumerate(self._sweeps):
            name = QPushButton(
                self.fontMetrics()
                .elidedText(f"{row + 1}.  {sweep.origin}", Qt.TextElideMode.ElideMiddle, 240)
                .replace("&", "&&")
            )
            name.setToolTip("Show this sweep")
            name.setCheckable(True)
            name.setAutoDefault(False)
            name.setFlat(True)
            name.setStyleSheet("text-align: left; padding: 2px")
            name.clicked.connect(lambda _=False, row=row: self._show(row))
            grid.addWidget(name, row + 1, 0)
            self._names.append(name)
            self.editors.append({})
            for column, key in enumerate(keys, 1):
                known = getattr(sweep, key, None if _is_zero_open(sweep, self._of_one_nv) else "")
                if key == "pulses" and sweep.pulse_counts is not None:
                    widget: QWidget = QLabel("swept")
                elif known is None or (ask_all and key != "zero_level"):
                    self.editors[row][key] = widget = self._editor(key, sweep, known)
                else:
                    widget = QLabel(plain_text(known))
                grid.addWidget(widget, row + 1, column)
            self.marks.append(mark := Text(tone="warning"))
            mark.setWordWrap(False)
            mark.setToolTip(
                "Another sweep has the same description. A repeat may; else one is wrong"
            )
            grid.addWidget(mark, row + 1, len(keys) + 1)
        return holder

    def _editor(self, key: str, sweep: Sweep, known: Any) -> QWidget:
        label, tip = _QUESTIONS[key]
        known = hints_in(sweep.origin).get(key) if known is None else known
        if key in ("field", "coherence"):
            numbers = range(1, len(self._experiment.fields) + 1)
            options: dict[Any, str] = (
                {n: str(n) for n in numbers} if key == "field" else dict(COHERENCE_LABELS)
            )
            choice = Choice(({_UNANSWERED: "?"} if len(options) > 1 else {}) | options, tip)
            choice.choose(known)
            choice.currentIndexChanged.connect(self._check)
            return choice
        entry = Entry(label, "0, 0.5, or counts" if key == "zero_level" else "?")
        entry.setToolTip(tip)
        known = sweep.suggested_pulses if key == "pulses" and known is None else known
        entry.setText("" if known is None else f"{known:g}")
        entry.textChanged.connect(self._check)
        return entry

    def described(self, index: int) -> Sweep:
        """The sweep with the answers so far. One that is no good raises InputError."""
        sweep = self._sweeps[index]
        changes: dict[str, Any] = {}
        for key, editor in self.editors[index].items():
            if isinstance(editor, Choice):
                changes[key] = editor.value or None
            elif not editor.text().strip():
                changes[key] = None
            else:
                mark_bad(editor, True)
                with naming(sweep.origin), naming(_QUESTIONS[key][0]):
                    number = parse_number(editor.text())
                    changes[key] = (
                        number
                        if key == "zero_level"
                        else params_of(PulseSequence)[key].clean(number)
                    )
            mark_bad(editor, False)
        is_on = sweep.enabled or bool(sweep.missing()) or sweep.zero_unknown
        described: Part = dataclasses.replace(sweep, enabled=is_on)
        if (zero := changes.pop("zero_level", None)) is not None:
            described = converted(described, "zero_level", zero)
        if conversion := _AXES.get(self.convention.value):
            described = converted(described, conversion)
        elif self.convention.value == "edge":
            pulse_ns = self._experiment.depth.pulse_length_ns if self._of_one_nv else 0
            pulse_ns = pulse_ns or self._experiment.readout.pulse_length_ns
            described = converted(described, "edge_to_edge", pulse_ns)
        if label := {key: new for key, new in changes.items() if new != getattr(sweep, key)}:
            described = converted(described, "label", label)
        assert isinstance(described, Sweep)
        return described.with_pulses(described.pulses) if described.pulses else described

    def _follow_focus(self, _: QWidget | None, focused: QWidget | None) -> None:
        for row, editors in enumerate(self.editors):
            if focused in editors.values() and row != self._shown:
                self._show(row)

    def _check(self) -> None:
        reason, tone = "", "faint"
        try:
            sweeps = [self.described(index) for index in range(len(self._sweeps))]
            self._show_coverage(sweeps)
            for sweep in sweeps:
                if not reason and (missing := self._lacking(sweep)):
                    reason = f"{sweep.origin} still needs: " + ", ".join(
                        _QUESTIONS[key][0] for key in missing
                    )
        except InputError as error:
            reason, tone = str(error), "bad"
        self.reason.say(reason and sentence(reason), tone)
        self.buttons.button(QDialogButtonBox.StandardButton.Ok).setEnabled(not reason)
        self._show(self._shown)

    def _lacking(self, sweep: Sweep) -> list[str]:
        keys = [key for key in sweep.missing() if key in self._asked and sweep.pulse_counts is None]
        return [*keys, "zero_level"] if self._of_one_nv and _is_zero_open(sweep, True) else keys

    def _show_coverage(self, sweeps: list[Sweep]) -> None:
        if len(sweeps) < 2 or "field" not in self._asked:
            return
        for mark, others in zip(self.marks, clashes(sweeps), strict=True):
            mark.say(f"⚠ as row {listed((other + 1 for other in others), 2)}" if others else "")
        is_described = not any(sweep.missing() for sweep in sweeps)
        lacking = gaps(sweeps, len(self._experiment.fields)) if is_described else []
        self.gaps.say(" ".join(lacking[:4]))

    def _show(self, row: int) -> None:
        self._shown = row
        for index, name in enumerate(self._names):
            name.setChecked(index == row)
        try:
            sweep = self.described(row)
        except InputError:
            return
        self.notices.say("\n".join(f"⚠ {notice.in_window}" for notice in sweep.notices[:4]))
        points, resonances = sweep_points(sweep), resonant_tau_ns(self._experiment)
        series = [points]
        if len(points.y) and "field" in self._asked:
            expected = np.full(2, resonances[min(sweep.field or 1, len(resonances)) - 1])
            span = np.array([points.y.min(), points.y.max()])
            series.append(
                Series(expected, span, VERMILLION, "The stated species' resonance", "dash")
            )
            strength_mT = self._experiment.fields[
                min(sweep.field or 1, len(resonances)) - 1
            ].strength_mT
            series += species_series(points, strength_mT)
        self.plot.draw(
            Chart(
                sweep.origin,
                swept_label(sweep),
                "Signal",
                tuple(series),
                note=("simulated" if sweep.simulated else ""),
            )
        )
