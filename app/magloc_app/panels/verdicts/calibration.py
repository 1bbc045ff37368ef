"""The verdict on a depth, on the fields' lines, or on the pair."""

from magloc_app.panels.verdicts.base import TONES, Verdict, coordinate_lines, warning_lines
from magloc_app.state.calibrator import NO_SWEEP
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.layouts import stack
from magloc_core.model import QUBIT_2_POSITION, counted, sentence, short, with_error
from magloc_core.physics import FieldFit
from magloc_core.solve import Calibration, DepthFit, parameter_rows


class CalibrationVerdict(Verdict):
    def __init__(self, workspace: Workspace) -> None:
        self.solution = Choice({}, "The solution that is shown, saved and used", letters=12)
        self.fitted, self.advice = Text(), Text()
        super().__init__(stack(self.solution, self.fitted), self.advice)
        self._calibrator = calibrator = workspace.calibrator
        self.solution.activated.connect(calibrator.select)
        self._document = workspace.document
        calibrator.changed.connect(self._follow)
        self._document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        calibrator = self._calibrator
        for text in (
            self.origin,
            self.headline,
            self.position,
            self.details,
            self.warnings,
            self.fitted,
            self.advice,
        ):
            text.say("")
        self.solution.hide()
        self.body.setEnabled(calibrator.is_current)
        if calibrator.problem:
            self.problem.say(
                sentence(calibrator.problem), "faint" if calibrator.problem == NO_SWEEP else "bad"
            )
        else:
            self.problem.say("" if calibrator.is_current else "Working on the new answer…", "faint")
        if calibrator.task == "depth" and calibrator.depth is not None:
            self._show_depth(calibrator.depth)
        elif calibrator.task == "fields":
            self._show_fields(calibrator.fields)
        elif calibrator.task == "pair" and calibrator.pair is not None:
            self._show_pair(calibrator.pair, calibrator.selected)

    def _show_origin(self, is_simulated: bool) -> None:
        kind = "simulated" if is_simulated else "measured"
        self.origin.say(f"{kind.capitalize()} data", kind)

    def _show_depth(self, fit: DepthFit) -> None:
        self._show_origin(fit.simulated)
        self.headline.say(fit.summary, "good" if fit.status == "depth" else "bad")
        self.fitted.say("\n".join(fit.details()))
        self.warnings.say(warning_lines(fit.warnings))

    def _show_fields(self, fits: list[FieldFit]) -> None:
        good = [fit for fit in fits if fit.fits]
        if fits:
            tone = "good" if len(good) == len(fits) else "bad"
            self.headline.say(f"The lines fit {len(good)} of {counted(len(fits), 'field')}.", tone)
        else:
            self.headline.say("No field has its four lines yet.", "")
        noted = [
            f"Noted for field {each.field + 1}: NV {each.qubit + 1} at {each.MHz:.2f} MHz."
            for each in self._document.project.noted_lines
        ]
        self.fitted.say("\n\n".join([*(fit.summary for fit in good), "\n".join(noted)]).strip())
        self.warnings.say(warning_lines(notice for fit in fits for notice in fit.warnings))

    def _show_pair(self, result: Calibration, selected: int) -> None:
        self._show_origin(result.measurements.simulated)
        self.headline.say(result.summary, TONES.get(result.status, "warning"))
        self.warnings.say(warning_lines(result.warnings))
        if not result.has_answer:
            return
        solutions, values = result.fit.solutions, dict(result.parameters_of(selected))
        self.solution.offer(
            {k: f"Solution {k + 1}: {each.probability:.0%}" for k, each in enumerate(solutions)}
        )
        self.solution.choose(selected)
        self.solution.setVisible(len(solutions) > 1)
        if (second := values.pop(QUBIT_2_POSITION, None)) is not None:
            self.position.say(
                "Qubit 2\n" + coordinate_lines(list(map(with_error, second.value, second.error)))
            )
        freedom = counted(max(result.fit.problem.degrees_of_freedom, 0), "degree")
        self.details.say(f"χ² = {short(solutions[selected].chi2, 3)}, {freedom} of freedom")
        self.fitted.say("\n".join(map(" = ".join, parameter_rows(result.experiment, values))))
        self.advice.say("\n\n".join(filter(None, [result.advice, result.time_text])))
