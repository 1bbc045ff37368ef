"""The microwave pulses, and both qubits' sequences under a live timing diagram."""

from functools import partial

from PySide6.QtWidgets import QWidget

from magloc_app.panels.wiring import PulserPreset, wiring_form
from magloc_app.state.document import Document
from magloc_app.state.workspace import Workspace
from magloc_app.viewmodels.signals import timing_chart
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold, stack
from magloc_app.widgets.plot import Plot


class _Timing(Plot):
    def __init__(self, document: Document) -> None:
        super().__init__("Timing diagram")
        self._document = document
        self.setFixedHeight(9 * self.fontMetrics().height())
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        if not (self._document.dragging or self._document.experiment.seeks_electron):
            self.draw(timing_chart(self._document.experiment, 0, brief=True))


def pulses_panel(workspace: Workspace) -> QWidget:
    document = workspace.document
    to_timeline = button(
        "See the programs",
        "The plan's whole pulse programs, on a timeline",
        lambda: workspace.page_wanted.emit(("plan", "programs")),
    )
    radio, sequences = Form(document, ("control",)), _sequences(workspace)
    radio.add("radio_pulse_length_ns", applies=lambda _: document.experiment.seeks_electron)
    panel = stack(
        Form(document, ("control",), "pulses"),
        PulserPreset(document),
        Form(document, ("readout",), "pulse_length_ns", "clock_step_ns"),
        radio,
        Form(document, ("control",), "shape", "least_gap_ns", "drive_err", "detuning_err_MHz"),
        to_timeline,
        Fold("Wiring", partial(wiring_form, document), key="Wiring"),
        Fold(
            "Antenna and magnet",
            partial(Form, document, ("control",), "antenna", "magnet_err_deg", "magnet_err"),
            key="Antenna and magnet",
        ),
        sequences,
    )

    def follow() -> None:
        sequences.setVisible(not document.experiment.seeks_electron)

    document.changed.connect(follow)
    follow()
    return panel


def _sequences(workspace: Workspace) -> QWidget:
    parts: list[QWidget] = [_Timing(workspace.document)]
    for index in range(2):
        form = Form(workspace.document, ("sequences", index), "kind")
        for name in ("pulses", "tau_ns", "shift_deg"):
            form.add(name, applies=lambda sequence: sequence.kind != "free")
        for name in ("times_ns", "duration_ns"):
            form.add(name, applies=lambda sequence: sequence.kind == "free")
        parts += [Text(f"Qubit {index + 1}", "faint", bold=True), form]
    use = (
        "The Signals tab draws the sequences below, as perfect pulses. A plan's programs choose "
        "their own. With ideal pulses, simulated data use qubit 2's τ. They also use its pulse "
        "count, unless the Simulation panel chooses one."
    )
    return stack(Text(use, "faint"), *parts)
