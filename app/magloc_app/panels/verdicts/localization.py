"""The verdict on a localization, with what to add to the model and what to measure next."""

import numpy as np
from PySide6.QtCore import QSignalBlocker, QTimer
from PySide6.QtWidgets import QAbstractItemView

from magloc_app.panels.verdicts.base import TONES, Verdict, coordinate_lines, warning_lines
from magloc_app.panels.verdicts.remedies import Remedies, remedied_codes
from magloc_app.state.runner import setup_warning
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.bars import Bar, Bars
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.table import Table
from magloc_core.model import counted, point, sentence, short
from magloc_core.planning import Advice
from magloc_core.solve import BudgetEntry, Localization, budget_rows, parameter_rows

_LEAST_SHOWN_SHARE = 0.005  # of the error budget; less would read as 0%
_STALE_AFTER_MS = 200


def _advice_text(advice: Advice, sources: int) -> str:
    floors = (f"⚠ {notice.in_window}" for notice in advice.warnings if notice.code == "below_floor")
    return "\n".join(
        [advice.summary + (" That is for all sources together." if sources > 1 else ""), *floors]
    )


def _budget_tip(entry: BudgetEntry) -> str:
    if entry.error_without_nm is None:
        return "The error if all else were exact. More shots shrink it."
    return f"If this were exact, the whole error would be {short(entry.error_without_nm, 2)} nm."


class LocalizationVerdict(Verdict):
    def __init__(self, workspace: Workspace) -> None:
        self.candidates = Table("Candidates")
        self.advice = Text()
        self.take = button(
            "Measure it",
            "Simulate the advised measurement, and add it to the data",
            workspace.take_advice,
        )
        self._next = stack(Text("Measure next", bold=True), self.advice, self.take)
        self.to_real_nvs = button(
            "Use real NVs",
            "Model both qubits as spin-1 NVs, whose moments the field tips",
            lambda: workspace.document.set_experiment(
                workspace.document.experiment.with_real_nvs(), "Use real NVs"
            ),
        )
        self.fitted, self.budget = Text(), Bars("Error budget")
        self._fitted = stack(Text("Also fitted", bold=True), self.fitted)
        self._budget_title = Text("Error budget", bold=True)
        self._budget = stack(self._budget_title, self.budget)
        self.remedies, self.differs = Remedies(workspace), Text(tone="warning")
        super().__init__(
            stack(self.candidates, self.differs, self.remedies),
            self.to_real_nvs,
            self._budget,
            self._fitted,
            self._next,
        )
        self._workspace = workspace
        self._shown: Localization | None = None
        self._stale_timer = QTimer(self, singleShot=True, interval=_STALE_AFTER_MS)
        self._stale_timer.timeout.connect(self._grey_out)
        self.candidates.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.candidates.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.candidates.setToolTip("Select a candidate to highlight it in the views")
        self.candidates.verticalHeader().show()
        self.candidates.selectionModel().currentRowChanged.connect(
            lambda index: workspace.analysis.select(index.row())
        )
        self._is_reading = False
        workspace.analysis.changed.connect(self._follow)
        workspace.document.changed.connect(self._follow_setup)
        workspace.reading.connect(self._follow_reading)
        self._follow()

    def _follow_reading(self, is_reading: bool) -> None:
        self._is_reading = is_reading
        self._follow()

    def _follow_setup(self) -> None:
        if self._workspace.document.shows_run:
            self._follow()

    def _grey_out(self) -> None:
        self.body.setEnabled(False)
        if not self._workspace.analysis.problem:
            self.problem.say("Working on the new answer…", "faint")

    def _follow(self) -> None:
        analysis, project = self._workspace.analysis, (document := self._workspace.document).shown
        result = analysis.result
        if document.shows_run and (run := document.run) is not None:
            self.origin.say(run.origin, "simulated" if run.is_simulated else "measured")
        elif not project.is_measured:
            self.origin.say("Simulated data" + ("" if project.live else ", stored"), "simulated")
        else:
            mixed = analysis.measurements.simulated
            self.origin.say(
                "Measured and simulated data, mixed" if mixed else "Measured data",
                "simulated" if mixed else "measured",
            )
        outdated = " The answer below is out of date." if result is not None else ""
        tone = "faint" if document.shows_run and result is None else "bad"
        self.problem.say(analysis.problem and sentence(analysis.problem) + outdated, tone)
        if analysis.problem:
            self._grey_out()
        elif analysis.is_current or self._workspace.document.dragging:
            self._stale_timer.stop()
            self.body.setEnabled(True)
        elif not self._stale_timer.isActive():
            self._stale_timer.start()
        self.body.setVisible(result is not None and not (self._is_reading and project.live))
        if self._is_reading and project.live:
            self.origin.say("")
            self.problem.say("Reading your data…", "faint")
        self.differs.say(setup_warning(document) if document.shows_run else "")
        is_rejected = result is not None and result.status == "inconsistent"
        self._next.setVisible(analysis.advice is not None and not is_rejected)
        self.advice.say(
            _advice_text(analysis.advice, project.experiment.search.sources)
            if analysis.advice
            else ""
        )
        self.take.setVisible(
            not project.is_measured and bool(project.experiment.source.position_nm)
        )
        self.take.setEnabled(self._workspace.can_rehearse)
        if result is not None:
            self._show(result, analysis.selected)

    def _show(self, result: Localization, selected: int) -> None:
        is_live, tone = self._workspace.document.shown.live, TONES.get(result.status, "warning")
        if is_live and tone == "good":  # nobody should take this for their own data's answer
            self.headline.say(f"In simulation: {result.summary[0].lower()}{result.summary[1:]}", "")
        else:
            is_in_doubt = result.weighty_values and not is_live
            self.headline.say(result.summary, "warning" if is_in_doubt else tone)
        offered = remedied_codes(result)
        self.warnings.say(warning_lines(n for n in result.warnings if n.code not in offered))
        self.remedies.offer(result)
        lines, place = [], ""
        if result.candidates:
            best = result.candidates[selected]
            place = "\n".join(
                f"Source {number}\n{coordinate_lines(source.coordinate_texts())}"
                for number, source in enumerate(best.sources, 1)
            ) or coordinate_lines(best.coordinate_texts())
            if result.status in ("inconsistent", "underdetermined"):
                which = "The best fit" if result.status == "inconsistent" else "One of them"
                place, lines = "", [f"{which}: {point(best.position_nm)} nm"]
            elif len(result.candidates) > 1:
                lines.append(f"Candidate {selected + 1} of {len(result.candidates)}")
            for whose, texts in result.named_intervals(selected).items():
                lines.append(f"95% intervals{whose}:")
                lines += [f"   {a} from {text} nm" for a, text in zip("xyz", texts, strict=True)]
            if result.observations.has_errors and result.status != "inconsistent":
                lines.append(
                    f"χ² = {short(best.chi2, 3)}, {counted(result.degrees_of_freedom, 'degree')} "
                    "of freedom"
                )
        self.position.say(place)
        self.to_real_nvs.setVisible(any(notice.code == "nv_tilt" for notice in result.warnings))
        # These cost a drag more than its answer does, so they wait, greyed, for its end.
        is_final = self._workspace.analysis.is_of_setup_at_rest
        for part in (self._fitted, self._budget):
            part.setEnabled(is_final)
        if is_final:
            self._show_causes(result, selected)
        self.details.say("\n".join(lines))
        self.candidates.setVisible(len(result.candidates) > 1)
        with QSignalBlocker(self.candidates.selectionModel()):
            if result is not self._shown:
                self._shown = result
                self._list_candidates(result)
            self.candidates.selectRow(selected)
        self.candidates.viewport().update()

    def _show_causes(self, result: Localization, selected: int) -> None:
        """What else was fitted, and what the error comes from."""
        experiment, has_answer = result.experiment, result.status in ("unique", "ambiguous")
        rows = parameter_rows(experiment, result.parameters_of(selected)) if has_answer else []
        self.fitted.say("\n".join(f"{name} = {text}" for name, text in rows))
        self._fitted.setVisible(bool(rows))
        budget = result.error_budget if has_answer and not selected else {}
        bars = [
            Bar(name, text, entry.share, _budget_tip(entry))
            for (name, text), entry in zip(
                budget_rows(experiment, budget), budget.values(), strict=True
            )
            if entry.share >= _LEAST_SHOWN_SHARE
        ]
        self.budget.show_bars(bars)
        self._budget_title.say(
            "Error budget" + (" of source 1" if experiment.search.sources > 1 else "")
        )
        self._budget.setVisible(bool(bars))

    def _list_candidates(self, result: Localization) -> None:
        positions = np.array([candidate.position_nm for candidate in result.candidates]).reshape(
            -1, 3
        )
        columns = {f"{axis}_nm": values for axis, values in zip("xyz", positions.T, strict=True)}
        self.candidates.show_columns(
            columns | {"probability": np.array([c.probability for c in result.candidates])}
        )
        row = self.candidates.verticalHeader().defaultSectionSize()
        self.candidates.setFixedHeight(row * (min(len(positions), 6) + 2) + 6)
