"""The plan that several pages show, and the tuning of its fields."""

from functools import partial

from PySide6.QtCore import QObject, Signal

from magloc_app.state.analysis import Analysis
from magloc_app.state.document import Document
from magloc_app.state.jobs import CANCELLED, Jobs
from magloc_core.model import Array, Experiment, InputError, Progress, sentence
from magloc_core.planning import TimeBudget, Tuning, time_budget, timing_summary, tune_fields

_NO_SOURCE = "click the map under Precision and time to say where you expect the source"


def expected_position_nm(experiment: Experiment) -> Array:
    if experiment.source.position_nm is None:
        raise InputError(_NO_SOURCE)
    return experiment.true_position_nm


def budget_of(experiment: Experiment, progress: Progress) -> tuple[TimeBudget, str]:
    budget = time_budget(experiment, expected_position_nm(experiment), progress=progress)
    try:
        return budget, timing_summary(experiment, budget)
    except InputError as error:
        return budget, sentence(error)


class Planner(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, document: Document, analysis: Analysis, jobs: Jobs) -> None:
        super().__init__(parent)
        self._document, self._analysis = document, analysis
        self._lane = jobs.patient_lane("Planning the time")
        self._tuning_lane = jobs.lane("Tuning the fields", slow=True)
        self._asked: Experiment | None = None
        self._tuned: tuple[Experiment, str] | None = None
        #: The setup that `budget`, `timings` and `problem` belong to.
        self.experiment: Experiment | None = None
        self.budget: TimeBudget | None = None
        self.timings = self.problem = ""
        document.changed.connect(self._on_edit)
        document.opened.connect(self._forget)
        self._tuning_lane.idle.connect(self.changed)
        jobs.cancelled.connect(self._on_cancel)

    @property
    def is_current(self) -> bool:
        return self.experiment == self.expected_experiment()

    @property
    def is_tuning(self) -> bool:
        return self._tuning_lane.running is not None

    @property
    def tuning_report(self) -> str:
        """What the last tuning did, for as long as the setup is the one that it left."""
        is_valid = self._tuned and self._tuned[0] == self._document.experiment
        return self._tuned[1] if self._tuned and is_valid else ""

    def expected_experiment(self) -> Experiment:
        return self._analysis.assumed_experiment()

    def follow(self) -> None:
        """For a page on view. A plan of programs needs the player, so it waits for a drag's end."""
        experiment, dragging = self.expected_experiment(), self._document.dragging
        if experiment == self._asked or (dragging and experiment.plays_programs):
            return
        self._asked = experiment
        self._lane.submit(
            partial(budget_of, experiment),
            lambda outcome: self._show(experiment, *outcome, ""),
            lambda error: self._show(experiment, None, "", str(error)),
            let_finish=dragging,
        )

    def tune(self) -> None:
        stated, position_nm = (
            self._document.experiment,
            self.expected_experiment().source.position_nm,
        )

        def work(progress: Progress) -> Tuning:
            if self._document.project.has_own_data:
                raise InputError("the data were measured in these fields, so they cannot move")
            if position_nm is None:
                raise InputError(_NO_SOURCE)
            return tune_fields(stated, position_nm, progress=progress)

        self._tuning_lane.submit(
            work, self._adopt, lambda error: self._report(f"⚠ {sentence(error)}")
        )
        self.changed.emit()

    def _adopt(self, tuning: Tuning) -> None:
        self._document.commit(
            self._document.project.simulating(tuning.experiment), "Tune the fields"
        )
        cautions = (f"⚠ {notice.in_window}" for notice in tuning.warnings)
        self._report(
            " ".join([tuning.summary, *(move.summary for move in tuning.moves), *cautions])
        )

    def _report(self, text: str) -> None:
        self._tuned = (self._document.experiment, text)
        self.changed.emit()

    def _show(
        self, experiment: Experiment | None, budget: TimeBudget | None, timings: str, problem: str
    ) -> None:
        self.experiment, self.budget, self.timings, self.problem = (
            experiment,
            budget,
            timings,
            problem,
        )
        self.changed.emit()

    def _on_edit(self) -> None:
        self._tuning_lane.cancel()  # its result would undo the edit
        if self._asked is not None and self._asked.plays_programs and not self.is_current:
            self._asked = None
            self._lane.cancel()

    def _forget(self) -> None:
        """Another session's plan is not a stale plan of this one."""
        if not self.is_current:
            self._show(None, None, "", "")

    def _on_cancel(self) -> None:
        if self._asked is not None and self._asked != self.experiment:
            self._show(self._asked, None, "", CANCELLED)

    def give_up(self) -> None:
        """For a page that was cancelled before it had asked."""
        if not self.is_current:
            self._asked = self.expected_experiment()
            self._on_cancel()

    def recompute(self) -> None:
        self._asked = self.experiment = None
        self.changed.emit()
