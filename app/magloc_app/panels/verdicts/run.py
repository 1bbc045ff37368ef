"""The verdict on a run."""

import math

from magloc_app.panels.verdicts.base import TONES, Verdict, coordinate_lines, warning_lines
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import stack
from magloc_core.campaign import ENDINGS, RunRecord, Status
from magloc_core.model import point, rounded_to, short

_HOW = (
    "Press Start. MagLoc asks for one measurement after another, until the Plan panel's target "
    "or lab time is reached."
)


def _so_far(status: Status) -> str:
    if status.position_nm is None or not status.errors:
        return "No single position yet."
    error_nm = status.errors[-1][1]
    place = ", ".join(rounded_to(each, error_nm) for each in status.position_nm)
    return f"So far: ({place}) nm, ±\u00a0{short(error_nm, 2)}\u00a0nm."


class RunVerdict(Verdict):
    def __init__(self, workspace: Workspace) -> None:
        self.truth = Text()
        self.look = button(
            "Look at the posterior",
            "Every tab, figure and report shows the run's data",
            lambda: workspace.page_wanted.emit(("posterior",)),
        )
        super().__init__(stack(self.truth, self.look))
        self._runner = workspace.runner
        self._runner.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        runner, record, result = self._runner, self._runner.record, self._runner.result
        self.problem.say(runner.problem)
        self.look.setVisible(result is not None and bool(result.candidates))
        self.origin.say(record.origin if record else "", "measured")
        if record is None:
            self.headline.say("No run yet.", "")
            self.details.say(_HOW)
            for text in (self.position, self.warnings, self.truth):
                text.say("")
            return
        if record.is_simulated:
            self.origin.say(record.origin, "simulated")
        self.headline.say(*self._headline(record))
        status, place_nm = record.status, record.status.position_nm
        notices = [*filter(None, [runner.trouble]), *status.warnings]
        if result is None:
            self.position.say("")
            self.details.say(_so_far(status))
        else:
            has_answer = result.status in ("unique", "ambiguous")
            place_nm = result.candidates[0].position_nm if has_answer else None
            texts = result.candidates[0].coordinate_texts() if has_answer else []
            self.position.say(coordinate_lines(texts))
            self.details.say(result.summary)
            notices += result.warnings
        self.warnings.say(warning_lines(notices))
        truth = ""
        if not record.folder and (true_nm := record.experiment.source.position_nm):
            truth = f"The simulated source is at {point(true_nm)} nm."
            if place_nm:
                truth += f" The run misses it by {short(math.dist(place_nm, true_nm), 2)} nm."
        self.truth.say(truth)

    def _headline(self, record: RunRecord) -> tuple[str, str]:
        runner, status = self._runner, record.status
        if runner.is_moving:
            return ("Waiting.", "warning") if runner.trouble else ("Running…", "")
        if status.state == "ended":
            tones = {"target_reached": TONES["unique"], "misfit": TONES["inconsistent"]}
            return ENDINGS.get(status.ending, "Ended."), tones.get(status.ending, "warning")
        if status.state == "paused":
            return "Paused by a fault. Mend it, and press Resume.", "bad"
        return "Paused." if runner.is_active else "Stopped. Resume goes on from here.", ""
