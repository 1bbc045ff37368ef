"""The Signals tab: the model's curves, the data with their fits, and the sequences."""

from typing import Any

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.tabs.measurements import part_names
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.echoes import echo_picture, model_charts
from magloc_app.viewmodels.fits import FitPicture, part_picture
from magloc_app.viewmodels.shapes import Chart
from magloc_app.viewmodels.signals import SignalCharts, timing_chart
from magloc_app.widgets.controls import Choice, Text, numbered, switch
from magloc_app.widgets.layouts import Panes, above, beside, flow, is_cramped, stack, tabbed
from magloc_app.widgets.plot import Plot
from magloc_app.widgets.table import Table
from magloc_core.model import (
    COHERENCE_LABELS,
    COHERENCES,
    GHZ,
    Experiment,
    InputError,
    Progress,
    Sweep,
    sentence,
)
from magloc_core.physics import (
    TrainModel,
    correlations,
    density_matrix,
    sequence_warnings,
    setup_warnings,
    trains_of,
)

_STATES = {"ghz": "GHZ state", "singlet": "Singlet state", "separable": "Separable, |+x,+x⟩"}
_BASIS = ("↑↑", "↑↓", "↓↑", "↓↓")


class _ModelPage(Page):
    """A page computed from the experiment alone, in one of its fields."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.lane = workspace.jobs.lane("Computing the signals", slow=True)
        self.field = Choice({}, "The field in which the signals are computed")
        self.remark = Text(tone="warning")
        self._asked: tuple[object, ...] = ()
        self.field.currentIndexChanged.connect(self.invalidate)
        self.document.changed.connect(self.invalidate)
        self.analysis.changed.connect(self.invalidate)

    def forget(self) -> None:
        self._asked = ()

    def experiment_if_new(self, *choices: object) -> Experiment | None:
        experiment = self.analysis.assumed_experiment()
        self.field.offer(numbered("Field", range(len(experiment.fields))))
        if self._asked == (asked := (experiment, self.field.value, *choices)):
            return None
        self._asked = asked
        return experiment


class CurvesPage(_ModelPage):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.coherence = Choice(COHERENCE_LABELS, "The coherence whose dip is drawn")
        self.coherence.choose(COHERENCES[GHZ])
        self.quantum = switch("Quantum result", "Overlay the exact result for independent spins-½")
        self.plots = [
            Plot(name)
            for name in (
                "Coherence against τ",
                "Coherence against φ",
                "Coherence against n",
                "Filters and spectra",
            )
        ]
        body: QWidget
        if is_cramped():
            body = tabbed(dict(zip(("τ", "φ", "n", "Spectra"), self.plots, strict=True)))
        else:
            body = above(beside(self.plots[0], self.plots[1]), beside(self.plots[2], self.plots[3]))
        stack(
            flow(self.field, self.coherence, self.quantum),
            self.remark,
            body,
            grow=body,
            margin=4,
            into=self,
        )
        self.coherence.currentIndexChanged.connect(self.invalidate)
        self.quantum.toggled.connect(self.invalidate)
        self.remember("curves", field=self.field, coherence=self.coherence, quantum=self.quantum)

    def refresh(self) -> None:
        coherence, quantum = COHERENCES.index(self.coherence.value), self.quantum.isChecked()
        if (experiment := self.experiment_if_new(coherence, quantum)) is None:
            return
        field = self.field.value
        for control in (self.coherence, self.quantum):
            control.setVisible(not experiment.seeks_electron)

        def work(progress: Progress) -> tuple[list[Chart], list[str]]:
            if experiment.seeks_electron:
                notices = setup_warnings(experiment, np.array([field]))
                return model_charts(experiment, field), [each.in_window for each in notices]
            charts = SignalCharts(experiment, field, quantum, progress)
            return (
                [
                    charts.against_tau(coherence),
                    charts.against_shift(),
                    charts.against_pulses(),
                    charts.filters(),
                ],
                [notice.in_window for notice in sequence_warnings(experiment, field)],
            )

        self.lane.submit(work, self._show, self._fail)

    def _show(self, outcome: tuple[list[Chart], list[str]]) -> None:
        for plot, chart in zip(self.plots, outcome[0], strict=True):
            plot.draw(chart)
        self.remark.say(" ".join(f"⚠ {message}" for message in outcome[1]), "warning")

    def _fail(self, error: InputError) -> None:
        for plot in self.plots:
            plot.say("")
        self.remark.say(sentence(error), "bad")


class SequencesPage(_ModelPage):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.state = Choice(_STATES, "The state that the qubits start in")
        self.timing = Plot("Filter functions in time")
        self.tables = [Table(name) for name in ("Coherences", "Density matrix", "What a lab reads")]
        panes = [stack(Text(table.name, bold=True), table, grow=table) for table in self.tables]
        body = self._body = above(self.timing, Panes(False, panes, (6, 7, 4)), (2, 1))
        stack(flow(self.field, self.state), self.remark, body, grow=body, margin=4, into=self)
        self.state.currentIndexChanged.connect(self.invalidate)
        self.remember("sequences", field=self.field, state=self.state)

    def refresh(self) -> None:
        state = self.state.value
        if (experiment := self.experiment_if_new(state)) is None:
            return
        field = self.field.value
        for part in (self.field, self.state, self._body):
            part.setVisible(not experiment.seeks_electron)
        if experiment.seeks_electron:
            self.lane.cancel()
            self._show([{}] * 3)
            self.remark.say("An electron's pulses are drawn under Plan ▸ Programs.", "")
            return
        self.timing.draw(timing_chart(experiment, field, brief=False))

        def work(_: Progress) -> list[dict[str, Any]]:
            trains, model = trains_of(experiment, field), TrainModel(experiment, field)
            coherences = model.coherences(trains)
            density = density_matrix(coherences, state) + 0.0
            return [
                {
                    "coherence": COHERENCES,
                    "chi": model.attenuations(trains),
                    "value": coherences,
                },
                {"ρ": _BASIS, **dict(zip(_BASIS, density.T, strict=True))},
                {"signal": ("⟨SxSx⟩", "⟨SySy⟩"), "value": np.array(correlations(density))},
            ]

        self.lane.submit(work, self._show, self._fail)

    def _show(self, columns: list[dict[str, Any]]) -> None:
        for table, own in zip(self.tables, columns, strict=True):
            table.show_columns(own)
        self.remark.say("")

    def _fail(self, error: InputError) -> None:
        self._show([{}] * 3)
        self.remark.say(sentence(error), "bad")


class FitsPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.lane("Fitting")
        self.part = Choice({}, "The table or sweep that is shown", letters=28)
        self.field = Choice({}, "The field whose echoes are shown")
        self.linewidth = switch(
            "Fit the linewidth", "Fit this sweep on its own, with the source's linewidth free"
        )
        self.species = switch(
            "Mark the nuclei",
            "Where each would make a dip in this field, with its harmonics (×3) and XY8's "
            "spurious responses",
            True,
        )
        self.summary, self.data, self.residuals = Text(), Plot("Data and fit"), Plot("Residuals")
        body = above(self.data, self.residuals, (5, 2))
        stack(
            flow(self.part, self.field, self.linewidth, self.species),
            self.summary,
            body,
            grow=body,
            margin=4,
            into=self,
        )
        for signal in (
            self.part.currentIndexChanged,
            self.field.currentIndexChanged,
            self.linewidth.toggled,
            self.species.toggled,
            self.analysis.changed,
        ):
            signal.connect(self.invalidate)
        self.remember("fits", part=self.part, linewidth=self.linewidth, species=self.species)

    def refresh(self) -> None:
        analysis, data = self.analysis, self.analysis.measurements
        self.part.offer(part_names(data))
        of_electron = (
            analysis.result if analysis.result and analysis.result.observations.is_deer else None
        )
        self.field.setVisible(of_electron is not None)
        for control in (self.part, self.linewidth, self.species):
            control.setVisible(of_electron is None)
        if of_electron is not None and not analysis.problem:
            self.field.offer(numbered("Field", of_electron.observations.fields_used))
            chosen = of_electron, analysis.selected, self.field.value
            self._lane.submit(lambda _: echo_picture(*chosen), self._show, self.workspace.complain)
            return
        if not data.parts:
            self._show(
                FitPicture(
                    Chart(""), Chart(""), "There are no data. Open τ sweeps, or simulate them."
                )
            )
            return
        part, linewidth, selected = (
            data.parts[self.part.value],
            self.linewidth.isChecked(),
            analysis.selected,
        )
        for box in (self.linewidth, self.species):
            box.setEnabled(isinstance(part, Sweep))
        fields, number = (
            self.document.shown.experiment.fields,
            (part.field or 1) if isinstance(part, Sweep) else 1,
        )
        strength_mT = (
            fields[number - 1].strength_mT
            if self.species.isChecked() and number <= len(fields)
            else None
        )
        if analysis.is_current or analysis.problem:
            result = analysis.result if analysis.is_current else None
            self._lane.submit(
                lambda _: part_picture(part, result, selected, linewidth, strength_mT),
                self._show,
                self.workspace.complain,
            )

    def _show(self, picture: FitPicture) -> None:
        self.summary.say(picture.text)
        self.data.draw(picture.data)
        self.residuals.draw(picture.residuals)
