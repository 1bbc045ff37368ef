"""The verdict on a plan: whether a run can reach the target, and what would help."""

import time

from PySide6.QtGui import QShowEvent

from magloc_app.panels.verdicts.base import Verdict
from magloc_app.state.jobs import CANCELLED
from magloc_app.state.planner import expected_position_nm
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text
from magloc_app.widgets.layouts import stack
from magloc_core.campaign import Feasibility, feasibility
from magloc_core.model import Experiment, InputError, Progress, sentence, short

_MAP_STARTS_WITHIN_S = 0.06  # of an edit
_TONES = {"within_reach": "good", "marginal": "warning", "out_of_reach": "bad"}


class PlanVerdict(Verdict):
    def __init__(self, workspace: Workspace) -> None:
        self.remedies = Text()
        self._help = stack(Text("What would help", bold=True), self.remedies)
        super().__init__(self._help)
        self._workspace = workspace
        self._lane = workspace.jobs.patient_lane("Forecasting the run")
        self._asked: Experiment | None = None
        self.found: Feasibility | None = None
        self._lane.cancelled_by_user.connect(lambda: self._refuse(InputError(CANCELLED)))
        for signal in (workspace.document.changed, workspace.analysis.changed):
            signal.connect(self._follow)
        self.body.hide()

    def showEvent(self, event: QShowEvent) -> None:
        self._follow()

    def recompute(self) -> None:
        self._asked = None
        self._follow()

    def _follow(self) -> None:
        experiment = self._workspace.planner.expected_experiment()
        if experiment == self._asked or not self.isVisible():
            return
        self.body.setEnabled(False)
        if self._workspace.document.dragging:
            return
        self._asked, self.found = experiment, None
        self.problem.say("Forecasting the run…", "faint")
        self._ask(experiment, with_remedies=False)

    def _ask(self, experiment: Experiment, with_remedies: bool) -> None:
        """The verdict comes first, since each remedy takes as long again."""

        def work(progress: Progress) -> Feasibility:
            time.sleep(_MAP_STARTS_WITHIN_S)
            while self._lane.waits_for():  # a forecast cannot pause, so the map comes first
                progress(0)
            place_nm = expected_position_nm(experiment)
            return feasibility(experiment, place_nm, with_remedies=with_remedies, progress=progress)

        def show(found: Feasibility) -> None:
            is_whole = with_remedies or found.verdict == "within_reach"
            self._show(found, is_whole)
            if not is_whole:
                self._ask(experiment, with_remedies=True)

        self._lane.submit(work, show, self._refuse)

    def _refuse(self, error: InputError) -> None:
        self.problem.say(sentence(error), "bad")
        self.body.hide()

    def _show(self, found: Feasibility, is_whole: bool) -> None:
        self.found = found
        self.problem.say("")
        self.headline.say(found.summary, _TONES[found.verdict])
        is_run = self._asked and self._asked.plays_programs and not self._asked.fits_displacement
        subject = "A run" if is_run else "It"
        self.position.say(found.hours_text and f"{subject} takes {found.hours_text}.")
        best = "Your lab time would give no position."
        if found.best_nm is not None:
            best = f"All your lab time would give about ±\u00a0{short(found.best_nm, 2)}\u00a0nm."
        self.details.say(f"{found.because}\n\n{best}", "")
        lines = [f"{each.change}:\n    {each.hours_text}" for each in found.remedies]
        nothing = "No single change that MagLoc knows of." if is_whole else "Trying each change…"
        self.remedies.say("\n".join(lines) or nothing)
        self._help.setVisible(found.verdict != "within_reach")
        self.body.setEnabled(True)
        self.body.show()
