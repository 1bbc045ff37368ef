"""What to measure next, and a rehearsal of following that advice."""

from functools import partial

import numpy as np

from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.shapes import BLUE, VERMILLION, Chart, Series
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.exporting import Export, save_export
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.plot import Plot
from magloc_core.files import programs_text
from magloc_core.model import sentence


class AdvicePage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.summary, self.details = Text(bold=True), Text(tone="faint")
        self.take = button(
            "Measure it",
            "Simulate the advised measurement, and add it to the data",
            workspace.take_advice,
        )
        self.repeat = button(
            "Repeat until the target",
            "Follow the advice until the Plan panel's target is met",
            workspace.repeat_advice,
        )
        self.program = button(
            "Program…", "Save this measurement's pulses, for the lab to play", self._export
        )
        self.add_field = button(
            "Add this field",
            "Put it into the Field panel, so that its data can join",
            self._add_field,
        )
        self.plot = Plot("Rehearsal")
        stack(
            self.summary,
            self.details,
            flow(self.take, self.repeat, self.add_field, self.program),
            self.plot,
            grow=self.plot,
            margin=8,
            into=self,
        )
        self.analysis.changed.connect(self.invalidate)
        workspace.rehearsed.connect(self.invalidate)
        self.remember("advice")

    def refresh(self) -> None:
        analysis = self.analysis
        advice = analysis.advice if analysis.is_current else None
        if advice is not None:
            summary, _, details = str(advice).partition("\n")
            measured = (
                "\nWith measured data, take it in the lab and add its file."
                if self.document.project.is_measured
                else ""
            )
            self.summary.say(summary)
            self.details.say(
                "\n".join(sentence(line.strip()) for line in details.splitlines()) + measured
            )
        else:
            reason = analysis.problem or analysis.why_no_advice
            self.summary.say("There is no advice." if reason else "Working on the advice…")
            self.details.say(reason and sentence(reason))
        for each in (self.take, self.repeat):
            each.setEnabled(self.workspace.can_rehearse)
        self.program.setVisible(self.document.experiment.plays_programs)
        self.program.setEnabled(advice is not None and advice.programs is not None)
        self.add_field.setVisible(advice is not None and advice.field is None)
        self.plot.draw(self._chart())

    def _export(self) -> None:
        if (advice := self.analysis.advice) is not None and advice.programs is not None:
            text = partial(programs_text, advice.programs)
            save_export(self, "advised program", Export("the program", ".json", text))

    def _add_field(self) -> None:
        if (advice := self.analysis.advice) is not None:
            experiment = self.document.experiment.with_field(advice.new_field)
            project = self.document.project.holding(experiment, self.analysis.measurements)
            self.document.commit(project, "Add the advised field")

    def _chart(self) -> Chart:
        rehearsal, labels = (
            self.workspace.rehearsal,
            ("Advised measurements", "Expected error (nm)"),
        )
        if rehearsal is None or rehearsal.measurements is not self.document.project.measurements:
            return Chart("", *labels, note="“Repeat until the target” draws its progress here.")
        errors = np.array(rehearsal.errors_nm)
        steps, target = np.arange(len(errors)), np.full(2, rehearsal.experiment.plan.target_nm)
        series = [
            Series(steps, errors, BLUE),
            Series(steps, errors, BLUE, "As advised", "dot"),
            Series(steps[[0, -1]], target, VERMILLION, "Target", "dash"),
        ]
        if (times_s := np.array(rehearsal.lab_times_s))[0] > 0:
            repeated = errors[0] * np.sqrt(times_s[0] / times_s)
            series.append(
                Series(steps, repeated, "faint", "Repeating the first settings for as long")
            )
        return Chart(
            "Rehearsal",
            *labels,
            tuple(series),
            y_range=(0, 1.1 * errors[np.isfinite(errors)].max(initial=target[0])),
        )
