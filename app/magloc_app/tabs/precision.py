"""How well, and in how long, the sensor can find a source."""

from collections.abc import Callable
from functools import partial

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.tabs.plan_controls import LAB_FILES, PlanControls
from magloc_app.tabs.pointing import PointingPage
from magloc_app.viewmodels.apparatus import Slice, scene_bounds
from magloc_app.viewmodels.planning import precision_chart, precision_surface
from magloc_app.viewmodels.shapes import Chart
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.layouts import above, beside, flow, is_cramped, stack, tabbed
from magloc_app.widgets.staleness import Veil
from magloc_app.widgets.table import Table
from magloc_core.files import settings_columns
from magloc_core.model import sentence


class PrecisionPage(PointingPage):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, "Precision")
        self._map_lane = workspace.jobs.lane("Mapping the precision")
        self._surface_lane = workspace.jobs.lane("Drawing the surface")
        self._asked: dict[str, object] = {}
        self.summary, self.remark = Text(), Text(tone="faint")
        self.veil = Veil(self.slice, self._map_lane)
        if self.scene is not None:
            Veil(self.scene, self._surface_lane)
        self.table = Table("Time budget")
        self.controls = controls = PlanControls(self, workspace, *LAB_FILES)
        buttons = flow(controls.tune, *controls.files.values())
        lower = stack(
            self.summary, controls.report, self.remark, self.table, buttons, grow=self.table
        )
        workspace.planner.changed.connect(self.invalidate)
        self._map_lane.cancelled_by_user.connect(workspace.planner.give_up)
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
        if self.scene is not None:
            self.scene.show_layers({"within": []})

    def _is_new(self, what: str, *inputs: object) -> bool:
        is_new = self._asked.get(what) != inputs
        self._asked[what] = inputs
        return is_new

    def refresh(self) -> None:
        experiment = self.analysis.assumed_experiment()
        self.bounds_nm, known = np.array(scene_bounds(experiment, None)), experiment.for_planning()
        self._show_budget()
        cut = self.cut()
        if self._is_new("map", known, cut.plane, cut.where, floor := self.shown.value):
            self._ask_for_map(partial(precision_chart, known, cut, floor), cut, coarse=True)
        is_map_due = self._map_lane.running is not None  # which then draws the apparatus too
        if (self.document.dragging or not is_map_due) and self.place_apparatus():
            self.redraw_slice()
        if not is_map_due:
            self._ask_for_the_rest()

    def _ask_for_map(self, make: Callable[..., Chart], cut: Slice, coarse: bool) -> None:
        """A coarse map comes at once, and then the fine one."""

        def show(chart: Chart) -> None:
            is_newest = self._map_lane.running is None
            if is_newest and coarse:
                self._ask_for_map(make, cut, coarse=False)
            self.place_apparatus()
            self.show_slice(chart, cut)
            if is_newest and not coarse:
                self._ask_for_the_rest()  # only now, so that the map has the processor to itself

        self._map_lane.submit(
            partial(make, coarse=coarse),
            show,
            lambda error: show(Chart("", note=sentence(error))),
            let_finish=self.document.dragging,
        )

    def _ask_for_the_rest(self) -> None:
        experiment, scene = self.analysis.assumed_experiment(), self.scene
        self.workspace.planner.follow()
        if scene is not None and self._is_new("surface", known := experiment.for_planning()):
            self._surface_lane.submit(
                partial(precision_surface, known),
                lambda shapes: scene.show_layers({"within": shapes}),
                lambda _: scene.show_layers({"within": []}),  # the map says why
            )

    def _show_budget(self) -> None:
        planner = self.workspace.planner
        budget, is_current = planner.budget, planner.is_current
        self.controls.refresh()
        self.table.setEnabled(is_current)
        if not self._is_new("budget", budget, planner.problem, is_current):
            return
        if budget is None:
            has_failed = is_current and planner.problem
            self.summary.say(
                *(sentence(planner.problem), "bad") if has_failed else ("Planning…", "faint")
            )
            self.remark.say("")
            self.table.show_columns({})
            return
        if not is_current:
            self.summary.say("Planning… The table is of an earlier setup.", "faint")
            self.remark.say("")
            return
        text = f"This is a fixed plan in the stated fields. {budget.summary}"
        if self.document.experiment.plays_programs:
            text += " A run measures its fields and adds more, so the Answer panel differs."
        self.summary.say(text, "")
        self.remark.say(
            "\n".join([*(f"⚠ {each.in_window}" for each in budget.warnings), planner.timings])
        )
        columns = settings_columns(budget.settings) | {
            "shift_deg": budget.settings.shift_deg.round(1)
        }
        if budget.settings.played is not None:
            columns["background"] = budget.settings.played["background"].round(2)
            columns["blank"] = np.where(budget.settings.is_blank, "yes", "no")
        extra = {"chi": budget.chi.round(2), "time (%)": np.round(100 * budget.shares, 1)}
        if budget.settings.is_deer.any():
            columns = {name: columns[name] for name in ("field", "coherence", "shots")}
            columns["echo_us"] = (1e-3 * budget.settings.duration_ns).round(1)
            del extra["chi"]
        self.table.show_columns(columns | extra)
