"""What a nuclear label buys against the spins on the surface."""

import math
from functools import partial

from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.widgets.controls import Text
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.table import Table
from magloc_core.model import SPECIES_LABELS, Experiment, InputError, duration, sentence, short
from magloc_core.planning import LabelProspect, compare_labels, label_columns


class LabelsPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.lane("Comparing labels")
        self._asked: Experiment | None = None
        self.summary, self.remark = Text(bold=True), Text(tone="faint")
        self.table = Table("Labels")
        stack(self.summary, self.remark, self.table, grow=self.table, margin=8, into=self)
        self.document.changed.connect(self.invalidate)
        self.analysis.changed.connect(self.invalidate)
        self.remember("labels")

    def forget(self) -> None:
        self._asked = None

    def refresh(self) -> None:
        experiment = self.analysis.assumed_experiment()
        if experiment != self._asked:
            self._asked = experiment
            self._lane.submit(
                lambda progress: compare_labels(experiment, experiment.true_position_nm, progress),
                partial(self._show, experiment),
                self._refuse,
            )

    def _show(self, experiment: Experiment, prospects: list[LabelProspect]) -> None:
        best = min(prospects, key=lambda each: each.error_nm or math.inf)
        hours = duration(3600 * experiment.plan.hours)
        self.summary.say(f"{SPECIES_LABELS[best.species]} gives the least error after {hours}.", "")
        self.remark.say(
            f"Each row has {short(experiment.source.spins)} spins of that species at the source's "
            f"place, with its size and line. The target is {short(experiment.plan.target_nm)} nm."
            + " There is no surface layer to escape: add one in the Surface panel."
            * (experiment.surface is None)
        )
        self.table.show_columns(label_columns(prospects))

    def _refuse(self, error: InputError) -> None:
        self.summary.say(sentence(error), "bad")
        self.remark.say("")
        self.table.show_columns({})
