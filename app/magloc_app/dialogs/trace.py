"""Shows what a file of one NV holds, with its fit, and offers what follows from it."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QDialog, QPushButton, QWidget

from magloc_app.state.document import Document
from magloc_app.state.jobs import Cancelled
from magloc_app.state.measured_values import (
    adopt_fields,
    field_found,
    line_choices,
    use_lines,
    use_rabi,
    use_t2,
)
from magloc_app.viewmodels.run_log import curve_chart
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text, button, numbered, switch
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.plot import Plot
from magloc_core.files import CHOICES, AmbiguousInput, ReadOptions, inspect
from magloc_core.model import InputError, sentence, short
from magloc_core.solve import Inspection

OWN_KINDS = ("odmr", "rabi", "ramsey", "echo")
_AS_SWEEP = 2  # the dialog's outcome, beside accepted and rejected


def inspected(parent: QWidget, path: Path, options: ReadOptions) -> tuple[Inspection, ReadOptions]:
    """With the answers to whatever the file left open. It raises Cancelled or InputError."""
    while True:
        try:
            found = prompts.wait_for(parent, "Reading", lambda _, own=options: inspect(path, own))  # type: ignore[misc]
        except AmbiguousInput as doubt:
            if doubt.option == "columns" or getattr(options, doubt.option) is not None:
                raise
            if (answer := prompts.ask(parent, sentence(doubt), doubt.choices)) is None:
                raise Cancelled from None
            options = dataclasses.replace(options, **{doubt.option: answer})  # type: ignore[arg-type]
        else:
            return found, options


def offer_values(
    parent: QWidget, document: Document, path: Path, found: Inspection, options: ReadOptions
) -> bool:
    """Whether the user says that it is a decoupling sweep after all."""
    dialog = TraceDialog(parent, document, path, found, options)
    try:
        return dialog.exec() == _AS_SWEEP
    finally:
        dialog.deleteLater()


class TraceDialog(QDialog):
    def __init__(
        self,
        parent: QWidget,
        document: Document,
        path: Path,
        found: Inspection,
        options: ReadOptions,
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle(path.name)
        self._document, self._path, self._options = document, path, options
        self.found = found
        self.summary, self.warnings, self.outcome = Text(bold=True), Text(tone="warning"), Text()
        self.plot = Plot("Trace and fit")
        self.kind = Choice(CHOICES["kind"], "What the file holds. Choose another if this is wrong")
        self.is_half = switch("Its time is half of the free time", "Some labs sweep only one arm")
        self.qubit = Choice(numbered("NV", (0, 1)), "Whose trace this is")
        if found.centres_MHz and {each.qubit for each in document.project.noted_lines} == {0}:
            self.qubit.choose(1)
        self.lines = Choice({}, "Which lines of the spectrum are this NV's")
        self.field = Choice(
            numbered("Field", range(len(document.experiment.fields))), "In which field"
        )
        self.use: QPushButton = button("", "The value enters with its error", self._use)
        self.adopt = button(
            "Set the field to this",
            "Make the strength and direction that the lines show the stated ones",
            lambda: self._attempt(self._adopt),
        )
        stack(
            flow(self.kind, self.is_half),
            self.summary,
            self.plot,
            self.warnings,
            flow(self.qubit, self.field, self.lines),
            flow(
                self.use, self.adopt, button("Close", "Use nothing more of this file", self.reject)
            ),
            self.outcome,
            grow=self.plot,
            margin=10,
            into=self,
        )
        self.resize(640, 560)
        self.kind.activated.connect(lambda: self._attempt(self._read_again))
        self.is_half.clicked.connect(lambda: self._attempt(self._read_again))
        for choice in (self.qubit, self.field):
            choice.currentIndexChanged.connect(self._show_offer)
        self._show()

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except InputError as error:
            self.outcome.say(sentence(error), "bad")
        except Cancelled:
            pass
        self.kind.choose(self.found.kind)

    def _read_again(self) -> None:
        if self.kind.value == "decoupling":
            self.done(_AS_SWEEP)
            return
        is_half = self.is_half.isChecked() and self.kind.value == "echo"
        options = dataclasses.replace(
            self._options, kind=self.kind.value, tau_convention="half" if is_half else None
        )
        self.found, self._options = inspected(self, self._path, options)
        self.outcome.say("")
        self._show()

    def _show(self) -> None:
        found = self.found
        self.kind.choose(found.kind)
        self.summary.say(found.summary)
        self.warnings.say("\n".join(f"⚠ {each.in_window}" for each in found.warnings))
        if found.curve is not None:
            self.plot.draw(curve_chart(found.curve))
            self.plot.reset_zoom()
        self.is_half.setVisible(found.kind == "echo")
        self._show_offer()

    def _show_offer(self) -> None:
        found, nv, field = self.found, f"NV {self.qubit.value + 1}", self.field.value + 1
        has_lines, text = bool(found.centres_MHz), ""
        if has_lines:
            choices = line_choices(self._document.project, found, field - 1, self.qubit.value)
            self.lines.offer(choices)
            self.lines.setCurrentIndex(0)
            text = f"Use as {nv}'s lines in field {field}"
        elif found.t2_us is not None:
            text = f"Use as {nv}'s T₂"
        elif found.rabi_period_ns is not None:
            text = f"Use {short(found.rabi_period_ns / 2, 3)} ns as a square π pulse's length"
        for control in (self.field, self.lines):
            control.setVisible(has_lines)
        self.qubit.setVisible(has_lines or found.t2_us is not None)
        self.adopt.hide()
        self.use.setText(text)
        self.use.setVisible(bool(text))

    def _use(self) -> None:
        def use() -> None:
            document, found, qubit = self._document, self.found, self.qubit.value
            if found.centres_MHz:
                said = use_lines(document, found, self.lines.value, self.field.value, qubit)
                self._say_with_field(said)
            else:
                said = use_t2(document, found, qubit) if found.t2_us else use_rabi(document, found)
                self.outcome.say(said, "good")

        self._attempt(use)

    def _say_with_field(self, said: str) -> None:
        fit = field_found(self._document.experiment, self.field.value)
        warnings = [f"⚠ {each.in_window}" for each in fit.warnings] if fit else []
        lines = [said, *([fit.summary] if fit else []), *warnings]
        self.outcome.say("\n".join(lines), "warning" if warnings else "good")
        self.adopt.setVisible(fit is not None and fit.fits)

    def _adopt(self) -> None:
        if (fit := field_found(self._document.experiment, self.field.value)) is not None:
            adopt_fields(self._document, [fit])
            self._say_with_field(f"Field {fit.field} is now stated as its lines show it.")
        self.adopt.hide()
