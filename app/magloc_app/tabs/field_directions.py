"""Choosing a field's direction on a map."""

import numpy as np

from magloc_app.panels.fields import conditions_text
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.field_directions import field_chart
from magloc_app.widgets.controls import Choice, Text, button
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.plot import Plot
from magloc_app.widgets.staleness import Veil
from magloc_core.model import Array, Field, all_replaced, as_vector, sentence, to_angles, unit
from magloc_core.physics import trial_conditions
from magloc_core.planning import FieldMap, directions_at, map_field_directions

_ADD = -1
_ABOUT = (
    "Each point is a direction of the field, with +z in the middle. Bright ones gain most. "
    "Move the cursor over the map to see the NVs' lines there.\n"
)


class FieldDirectionsPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.lane("Mapping the field directions")
        self._asked: tuple[object, ...] = ()
        self.found: FieldMap | None = None
        self.action = Choice({}, "What a click on the map does")
        self.plot, self.details = Plot("Field directions", picks=True), Text(_ABOUT, "faint")
        self.details.setMinimumHeight(4 * self.fontMetrics().lineSpacing())
        self.dead_end, self.veil = Text(tone="warning"), Veil(self.plot, self._lane)
        self.use_strength = button("", "Give every field that strength", self._use_strength)
        top = flow(self.action, self.use_strength)
        self.use_strength.hide()
        stack(top, self.dead_end, self.plot, self.details, grow=self.plot, margin=4, into=self)
        self.plot.picked.connect(self._on_picked)
        self.plot.hovered.connect(self._on_hovered)
        self.document.changed.connect(self.invalidate)
        self.analysis.changed.connect(self.invalidate)
        self.remember("field_directions", colours=self.plot)

    def forget(self) -> None:
        self._asked = ()

    def refresh(self) -> None:
        experiment, analysis = self.document.experiment, self.analysis
        choices = {k: f"A click turns field {k + 1}" for k in range(len(experiment.fields))}
        self.action.offer({_ADD: "A click adds a field"} | choices)
        self._draw()
        if not (analysis.is_current or analysis.problem):
            self.veil.expect()
            return
        result = analysis.result if analysis.is_current and not self.document.shows_run else None
        if self._asked != (asked := (experiment, self.document.project.measurements, not result)):
            self._asked = asked
            self._lane.submit(
                lambda progress: map_field_directions(experiment, result, progress),
                self._show,
                lambda error: self._show(None, sentence(error)),
            )
        elif self._lane.running is None:
            self.veil.lift()

    def _show(self, found: FieldMap | None, problem: str = "") -> None:
        self.found = found
        self.plot.say(problem)
        self._draw()
        better_mT = found.better_strength_mT if found else None
        way_out = "No strength mends that: shorter pulses or a wider reach may."
        if better_mT:
            way_out = f"At {better_mT:g} mT many are."
            self.use_strength.setText(f"Use {better_mT:g} mT")
        fact = "At this strength next to no direction within reach is usable."
        self.dead_end.say(f"⚠ {fact} {way_out}" if found and found.is_dead_end else "")
        self.use_strength.setVisible(bool(better_mT) and not self._is_measured_in)

    @property
    def _is_measured_in(self) -> bool:
        """Then the fields are facts."""
        has_lines = any(field.odmr_MHz for field in self.document.experiment.fields)
        return has_lines or self.document.project.has_own_data

    def _use_strength(self) -> None:
        if self.found is not None and (strength_mT := self.found.better_strength_mT):
            experiment = self.document.experiment
            paths = (("fields", k, "strength_mT") for k in range(len(experiment.fields)))
            changed = all_replaced(experiment, dict.fromkeys(paths, strength_mT))
            self.document.commit(self.document.project.simulating(changed), "Change the strengths")

    def _draw(self) -> None:
        if self.found is not None:
            advice = self.analysis.advice if self.analysis.is_current else None
            self.plot.draw(field_chart(self.document.experiment, self.found, advice))

    def _direction_at(self, x_deg: float, y_deg: float) -> Array | None:
        if self.found is None or np.hypot(x_deg, y_deg) > self.found.axis_deg[-1]:
            return None
        return np.round(directions_at(np.array(x_deg), np.array(y_deg)), 3) + 0.0

    def _on_hovered(self, x_deg: float, y_deg: float) -> None:
        if (direction := self._direction_at(x_deg, y_deg)) is None:
            self.details.say(_ABOUT, "faint")
            return
        conditions = trial_conditions(self.document.experiment, unit(direction)[None])
        polar, azimuth = to_angles(direction)
        where = f"θ = {polar:.0f}°, azimuth {azimuth:.0f}°".replace("-", "−")
        self.details.say("\n".join([where, *filter(None, conditions_text(conditions, 0))]), "")

    def _on_picked(self, x_deg: float, y_deg: float, phase: str) -> None:
        if phase == "release" and (direction := self._direction_at(x_deg, y_deg)) is not None:
            self.workspace.attempt(lambda: self._use(direction))

    def _use(self, direction: Array) -> None:
        experiment, index = self.document.experiment, self.action.value
        if index != _ADD:
            self.document.edit(("fields", index, "direction"), direction, f"Turn field {index + 1}")
            return
        field = Field(as_vector(direction), experiment.fields[0].strength_mT)
        self.document.set_experiment(experiment.with_field(field), "Add a field")
        self.workspace.said.emit(f"Added field {len(experiment.fields) + 1}. Ctrl+Z takes it back.")
