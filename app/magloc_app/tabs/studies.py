"""The Appendix's Monte Carlo studies, on the current setup."""

import numpy as np

from magloc_app.scene.optional_scene import make_scene
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.apparatus import rulers, scene_bounds, sensor_shapes, source_shapes
from magloc_app.viewmodels.planning import study_picture
from magloc_app.widgets.controls import Choice, Text, button
from magloc_app.widgets.layouts import above, beside, flow, stack
from magloc_app.widgets.plot import Plot
from magloc_app.widgets.table import Table
from magloc_core.model import Progress, sentence
from magloc_core.studies import Study, study_noise, study_sources

_KINDS = {"sources": "Random sources", "noise": "One source under noise"}
_COUNTS = {"sources": (100, 1000, 10_000), "noise": (2000, 20_000, 200_000)}
_NOISES = {"sources": (0, 1, 10), "noise": (10, 1)}


class StudiesPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.lane("Running the study", slow=True)
        self.study: Study | None = None
        self._has_run = False
        self.kind = Choice(
            _KINDS, "Localize sources all over the box, or one source under 1% and 10% noise"
        )
        self.count = Choice({}, "How many to run. The seed is the Simulation panel's.")
        self.noise = Choice({}, "The noise on the factors")
        self.summary, self.plot, self.table = Text(), Plot("Study"), Table("Study runs")
        self.scene = make_scene(workspace, "Study in 3D")
        pictures = self.plot if self.scene is None else beside(self.scene, self.plot, (3, 2))
        body = above(pictures, self.table, (3, 1))
        self.start = button("Run", "Run the study on the current setup", self.run)
        stack(
            flow(self.kind, self.count, self.noise, self.start),
            self.summary,
            body,
            grow=body,
            margin=4,
            into=self,
        )
        self._offer_sizes()
        self.kind.currentIndexChanged.connect(self._offer_sizes)
        for choice in (self.kind, self.count):
            choice.activated.connect(self.run)
        self.noise.activated.connect(
            lambda: self.run() if self.kind.value == "sources" else self._draw()
        )
        self.document.changed.connect(self.invalidate)
        workspace.jobs.cancelled.connect(self.invalidate)
        self.remember(
            "studies", kind=self.kind, count=self.count, noise=self.noise, camera=self.scene
        )

    def _offer_sizes(self) -> None:
        kind = self.kind.value
        self.count.offer(
            {n: f"{n:,} {'sources' if kind == 'sources' else 'runs'}" for n in _COUNTS[kind]}
        )
        self.noise.offer({p: f"{p}% noise" if p else "No noise" for p in _NOISES[kind]})

    def forget(self) -> None:
        self._lane.cancel()
        self._has_run = False

    def refresh(self) -> None:
        if not self._has_run:
            self.run()
        elif self._lane.running is None or self._lane.running.cancelled:
            self._say_summary()

    def run(self) -> None:
        self._has_run = True
        experiment, kind = self.analysis.assumed_experiment(), self.kind.value
        count, noise, seed = self.count.value, self.noise.value, experiment.simulation.seed

        def work(progress: Progress) -> Study:
            if kind == "noise":
                return study_noise(experiment, count, seed=seed, progress=progress)
            return study_sources(
                experiment, count, noise_percent=noise, seed=seed, progress=progress
            )

        self.summary.say("Running…", "faint")
        self._lane.submit(work, self._show, lambda error: self.summary.say(sentence(error), "bad"))

    def _say_summary(self) -> None:
        if self.study is not None and self.study.experiment == self.analysis.assumed_experiment():
            self.summary.say(self.study.summary, "")
        else:
            self.summary.say("There is no study of the current setup. Press Run.", "warning")

    def _show(self, study: Study) -> None:
        self.study = study
        self._say_summary()
        self.table.show_columns(study.columns)
        self._draw()

    def _draw(self) -> None:
        if (study := self.study) is None:
            return
        experiment, is_noise = study.experiment, study.kind == "noise"
        shapes, chart = study_picture(study, self.noise.value)
        self.plot.draw(chart)
        if self.scene is not None:
            low, high = scene_bounds(experiment, experiment.true_position_nm if is_noise else None)
            if is_noise:
                around = np.vstack([study.positions_nm()[::10], experiment.qubit_positions_nm])
                margin = 0.08 * np.ptp(around, axis=0).max()
                low, high = around.min(axis=0) - [margin, margin, 0], around.max(axis=0) + margin
                shapes += source_shapes(experiment)
            sensor = sensor_shapes(
                experiment.qubit_positions_nm, experiment.qubit_axes, 0.11 * np.max(high - low)
            )
            self.scene.frame(low, high)
            self.scene.show_layers({"all": [*rulers(low, high), *sensor, *shapes]})
