"""How well, and in how long, the sensor can find a source."""

from functools import partial

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.figures.apparatus import Slice, scene_bounds
from magloc_app.figures.planning import precision_chart, precision_surface
from magloc_app.figures.shapes import Chart
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.pointing import PointingPage
from magloc_app.widgets.controls import Choice, Text, button
from magloc_app.widgets.exporting import Export, save_export
from magloc_app.widgets.layouts import above, beside, flow, is_cramped, stack, tabbed
from magloc_app.widgets.table import Table
from magloc_core.files import blank_table_text, run_lengths_json, settings_columns, timings_csv
from magloc_core.model import Experiment, InputError, sentence
from magloc_core.planning import (
    LAB_MUST_ADD,
    TimeBudget,
    clocked_trains,
    rounding_summary,
    time_budget,
)

LAB_FILES = {
    "table": (
        "Settings table…",
        "A coherence table for the lab to fill in, and to open here again",
    ),
    "timings": (
        "Pulse timings…",
        "Every pulse's start and length on the generator's clock, as CSV",
    ),
    "run_lengths": ("Run lengths…", "Each sequence as a list of (duration in ns, level), as JSON"),
}


def _budget_of(experiment: Experiment) -> tuple[TimeBudget, str]:
    if experiment.source.position_nm is None:
        raise InputError("click the map to say where you expect the source")
    budget = time_budget(experiment, experiment.true_position_nm)
    try:
        return (
            budget,
            f"{rounding_summary(clocked_trains(experiment, budget.settings))} {LAB_MUST_ADD}",
        )
    except InputError as error:
        return budget, sentence(error)


class PrecisionPage(PointingPage):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, "Precision")
        self._map_lane, self._surface_lane, self._budget_lane = (
            workspace.jobs.lane(label)
            for label in ("Mapping the precision", "Drawing the surface", "Planning the time")
        )
        self._asked: dict[str, object] = {}
        self.summary, self.remark = Text(bold=True), Text(tone="faint")
        self.table = Table("Time budget")
        self.buttons = [
            button(text, tip, partial(self.export, key)) for key, (text, tip) in LAB_FILES.items()
        ]
        lower = stack(self.summary, self.remark, self.table, flow(*self.buttons), grow=self.table)
        body: QWidget
        if is_cramped():
            body = tabbed({"Map": self.slice, "3D": self.scene, "Time budget": lower})
        else:
            maps = self.slice if self.scene is None else beside(self.scene, self.slice)
            body = above(maps, lower, (4, 3))
        self.shown = Choice(
            {False: "After the lab time", True: "The floor"},
            "The error after the Plan panel's lab time, or the one that no lab time beats",
        )
        self.shown.currentIndexChanged.connect(self.invalidate)
        stack(flow(self.shown, *self.view_controls), body, grow=body, margin=4, into=self)
        self.remember(
            "precision", camera=self.scene, plane=self.plane, shown=self.shown, colours=self.slice
        )

    def source_label(self) -> str:
        return "Expected source"

    def forget(self) -> None:
        self._asked = {}

    def _is_new(self, what: str, *inputs: object) -> bool:
        is_new = self._asked.get(what) != inputs
        self._asked[what] = inputs
        return is_new

    def refresh(self) -> None:
        experiment, dragging = self.analysis.assumed_experiment(), self.document.dragging
        self.bounds_nm, known = np.array(scene_bounds(experiment, None)), experiment.for_planning()
        if self.place_apparatus():
            self.redraw_slice()
        cut = self.cut()
        if self._is_new("map", known, cut.plane, cut.where, floor := self.shown.value):
            self._map_lane.submit(
                partial(precision_chart, known, cut, floor),
                lambda chart: self._show_map(chart, cut),
                lambda error: self.slice.say(sentence(error)),
                let_finish=dragging,
            )
        elif self._map_lane.running is None:
            self._ask_for_the_rest()

    def _show_map(self, chart: Chart, cut: Slice) -> None:
        self.show_slice(chart, cut)
        self._ask_for_the_rest()  # only now, so that the map has the processor to itself

    def _ask_for_the_rest(self) -> None:
        experiment, scene = self.analysis.assumed_experiment(), self.scene
        if self._is_new("budget", experiment):
            self._budget_lane.submit(
                lambda _: _budget_of(experiment),
                self._show_budget,
                self._show_no_budget,
                let_finish=self.document.dragging,
            )
        if scene is not None and self._is_new("surface", known := experiment.for_planning()):
            self._surface_lane.submit(
                partial(precision_surface, known),
                lambda shapes: scene.show_layers({"within": shapes}),
                self.workspace.complain,
            )

    def _show_budget(self, outcome: tuple[TimeBudget, str]) -> None:
        budget, rounding = outcome
        self.summary.say(budget.summary, "")
        self.remark.say(
            " ".join([*(f"⚠ {notice.message}" for notice in budget.warnings), rounding])
        )
        extra = {"chi": budget.chi.round(2), "time (%)": np.round(100 * budget.shares, 1)}
        self.table.show_columns(settings_columns(budget.settings) | extra)
        for each in self.buttons:
            each.setEnabled(True)

    def _show_no_budget(self, error: InputError) -> None:
        self.summary.say(sentence(error), "bad")
        self.remark.say("")
        self.table.show_columns({})
        for each in self.buttons:
            each.setEnabled(False)

    def export(self, kind: str) -> None:
        experiment = self.analysis.assumed_experiment()

        def text() -> str:
            settings = _budget_of(experiment)[0].settings
            if kind == "table":
                return blank_table_text(settings)
            return (timings_csv if kind == "timings" else run_lengths_json)(
                clocked_trains(experiment, settings)
            )

        name = LAB_FILES[kind][0].rstrip("…").lower()
        save_export(
            self, name, Export(f"the {name}", ".json" if kind == "run_lengths" else ".csv", text)
        )
