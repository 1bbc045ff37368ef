"""Pages that compare the plan with changed ones: other labels, and what would save time."""

import math
from collections.abc import Callable

from magloc_app.state.jobs import CANCELLED
from magloc_app.state.planner import expected_position_nm
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.widgets.controls import Text
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.table import Table
from magloc_core.model import Experiment, Progress, duration, sentence, short
from magloc_core.planning import (
    compare_labels,
    label_columns,
    rank_savings,
    saving_columns,
    time_budget,
)

#: A summary, a remark, and a table's columns.
Comparison = tuple[str, str, dict[str, list[str]]]


class ComparisonPage(Page):
    def __init__(
        self, workspace: Workspace, name: str, compare: Callable[[Experiment, Progress], Comparison]
    ) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.patient_lane(f"Comparing plans: {name.lower()}")
        self._compare = compare
        self._asked: Experiment | None = None
        self.summary, self.remark = Text(bold=True), Text(tone="faint")
        self.table = Table(name)
        stack(self.summary, self.remark, self.table, grow=self.table, margin=8, into=self)
        self.document.changed.connect(self.invalidate)
        self.analysis.changed.connect(self.invalidate)
        self._lane.cancelled_by_user.connect(lambda: self._say(sentence(CANCELLED), "bad"))
        self.remember(name.lower())

    def forget(self) -> None:
        self._lane.cancel()
        self._asked = None

    def refresh(self) -> None:
        experiment = self.analysis.assumed_experiment()
        if experiment != self._asked:
            self._asked = experiment
            self._say("Planning each case…", "faint")
            self._lane.submit(
                lambda progress: self._compare(experiment, progress),
                self._show,
                lambda error: self._say(sentence(error), "bad"),
            )

    def _show(self, comparison: Comparison, tone: str = "") -> None:
        summary, remark, columns = comparison
        self.summary.say(summary, tone)
        self.remark.say(remark)
        self.table.show_columns(columns)

    def _say(self, text: str, tone: str) -> None:
        self._show((text, "", {}), tone)


def of_labels(experiment: Experiment, progress: Progress) -> Comparison:
    prospects = compare_labels(experiment, expected_position_nm(experiment), progress)
    best = min(prospects, key=lambda each: each.error_nm or math.inf)
    hours = duration(3600 * experiment.plan.hours)
    remark = (
        f"Each row has {short(experiment.source.spins)} spins of that species at the source's "
        f"place, with its size and line. The target is {short(experiment.plan.target_nm)} nm."
    )
    if experiment.seeks_electron:
        remark = (
            "Each nuclear row has the 600 spins and the 20 kHz line of a small protein, at the "
            f"electron's place. The target is {short(experiment.plan.target_nm)} nm."
        )
    elif experiment.surface is None:
        remark += " There is no surface layer to escape: add one in the Surface panel."
    columns = label_columns(prospects)
    summary = f"{columns['Label'][prospects.index(best)]} gives the least error after {hours}."
    summary += " These are fixed plans in the stated fields. A run can beat them, and their floors."
    return summary, remark, columns


def of_savings(experiment: Experiment, progress: Progress) -> Comparison:
    position_nm = expected_position_nm(experiment)
    savings = rank_savings(experiment, position_nm, progress=progress)
    plan = time_budget(experiment, position_nm)
    return (
        f"The plan takes {duration(3600 * plan.hours)} to reach ± {short(plan.target_nm, 3)} nm.",
        "Each row changes one thing, and reaches that same error unless it says otherwise.",
        saving_columns(savings),
    )
