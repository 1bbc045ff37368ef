"""What survives the nitrogen, over the field's strength and τ."""

import numpy as np

from magloc_app.state.jobs import CANCELLED
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.tabs.plan_controls import PlanControls
from magloc_app.viewmodels.programs import survival_chart
from magloc_app.widgets.controls import Choice, Text, numbered
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.plot import Plot
from magloc_core.model import Settings, sentence
from magloc_core.planning import NEEDS_A_BENCH, SurvivalMap, map_survival

_QUBITS = {"both": "Both NVs", "1": "NV 1", "2": "NV 2"}
_USUAL_COUNTS = tuple(range(16, 97, 16))
_PULSES = {"plan": "The plan's count", "mean": "16 to 96 pulses"} | {
    str(n): f"{n} pulses" for n in (*_USUAL_COUNTS, 128)
}
_NO_RESONANCE = "An electron needs no resonance, so each echo simply takes a τ that is quiet."
_ABOUT = (
    "A plan lies on the source's dip, where the map is bright. Dark bands are the resonances of "
    "each NV's own nitrogen. The bright fringes between them move with the pulse count."
)


class QuietFieldsPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.patient_lane("Mapping what survives")
        self._asked: tuple[object, ...] = ()
        self.found: SurvivalMap | None = None
        self._problem = ""
        self.field = Choice({}, "The field along whose direction the strength is varied")
        self.qubits = Choice(_QUBITS, "Whose coherence is shown; for both, their product")
        self.pulses = Choice(
            _PULSES,
            "Of XY16 trains: the count that this field's rows use most, or a mean, or any one",
        )
        self.controls, self.plot = PlanControls(self, workspace), Plot("What survives")
        top = flow(self.field, self.qubits, self.pulses, self.controls.tune)
        parts = top, self.controls.report, self.plot, Text(_ABOUT, "faint")
        stack(*parts, grow=self.plot, margin=4, into=self)
        for choice in (self.field, self.qubits, self.pulses):
            choice.currentIndexChanged.connect(self.invalidate)
        self.document.changed.connect(self.invalidate)
        self._lane.cancelled_by_user.connect(lambda: self._show(None, sentence(CANCELLED)))
        workspace.planner.changed.connect(self.invalidate)
        self.remember(
            "quiet_fields",
            field=self.field,
            qubits=self.qubits,
            pulses=self.pulses,
            colours=self.plot,
        )

    def forget(self) -> None:
        self._asked = ()

    def refresh(self) -> None:
        experiment, planner = self.document.experiment, self.workspace.planner
        self.field.offer(numbered("Field", range(len(experiment.fields))))
        self.controls.refresh()
        if not experiment.plays_programs:
            self.plot.say(sentence(NEEDS_A_BENCH))
            return
        if experiment.seeks_electron:
            self.plot.say(_NO_RESONANCE)
            return
        planner.follow()
        known, index = experiment.without_sources(), self.field.value
        rows = planner.budget.settings if planner.budget and planner.is_current else Settings.none()
        rows = rows[(rows.field == index + 1) & ~rows.is_blank]
        counts = self._counts(rows)
        if self._asked != (known, index, counts):
            self._asked, self.found, self._problem = (known, index, counts), None, ""
            self._lane.submit(
                lambda progress: map_survival(known, index, counts, progress),
                lambda found: self._show(found, ""),
                lambda error: self._show(None, sentence(error)),
            )
        if self.found is None:
            self.plot.say(self._problem or "Playing the trains…")
            return
        qubits = [0, 1] if self.qubits.value == "both" else [int(self.qubits.value) - 1]
        name = f"{counts[0]} pulses" if len(counts) == 1 else _PULSES["mean"]
        self.plot.draw(survival_chart(self.found, qubits, name, rows[np.isin(rows.pulses, counts)]))

    def _counts(self, rows: Settings) -> tuple[int, ...]:
        if self.pulses.value.isdigit():
            return (int(self.pulses.value),)
        if self.pulses.value == "plan" and len(rows):
            return (int(np.bincount(rows.pulses).argmax()),)
        return _USUAL_COUNTS

    def _show(self, found: SurvivalMap | None, problem: str) -> None:
        self.found, self._problem = found, problem
        self.invalidate()
