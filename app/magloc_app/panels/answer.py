"""The right panel: the answer as a sentence, then its numbers, warnings and advice."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
from PySide6.QtCore import QSignalBlocker, QSize, QTimer
from PySide6.QtWidgets import QAbstractItemView, QPlainTextEdit, QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.widgets.bars import Bar, Bars
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import Fold, append, scrolling, stack
from magloc_app.widgets.table import Table
from magloc_core.model import Notice, counted, point, sentence, short
from magloc_core.physics import BUILT_IN_LAWS
from magloc_core.planning import Advice
from magloc_core.solve import Addition, BudgetEntry, Localization, budget_rows, parameter_rows

_TONES = {"unique": "good", "located": "good", "inconsistent": "bad", "not_found": "bad"}
_STALE_AFTER_MS = 200


def _coordinates(texts: list[str]) -> str:
    return "\n".join(f"{axis} = {text} nm" for axis, text in zip("xyz", texts, strict=False))


def _warnings(notices: Iterable[Notice]) -> str:
    messages = list(dict.fromkeys(notice.message for notice in notices))
    more = [f"… and {len(messages) - 8} more, in the report."] * (len(messages) > 8)
    return "\n\n".join([*(f"⚠ {message}" for message in messages[:8]), *more])


def _advice_text(advice: Advice) -> str:
    floors = (f"⚠ {notice.message}" for notice in advice.warnings if notice.code == "below_floor")
    return "\n".join([advice.summary, *floors])


def _budget_tip(entry: BudgetEntry) -> str:
    if entry.error_without_nm is None:
        return "The error if all else were exact. More shots shrink it."
    return f"If this were exact, the whole error would be {short(entry.error_without_nm, 2)} nm."


class Additions(QWidget):
    """What the data ask to be added to the model, each with a button that does so."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._shown: tuple[Addition, ...] = ()
        self._rows: list[QWidget] = []
        stack(into=self)

    def offer(self, additions: tuple[Addition, ...]) -> None:
        self.setVisible(bool(additions))
        if additions == self._shown:
            return
        for row in self._rows:
            row.hide()
            row.deleteLater()
        self._shown, self._rows = additions, list(map(self._row, additions))
        for row in self._rows:
            append(self, row)

    def _row(self, addition: Addition) -> QWidget:
        adopt = partial(self._workspace.attempt, partial(self._workspace.adopt, addition))
        return stack(
            Text(f"⚠ {addition.message}", "warning"),
            button(
                f"Fit {addition.name}", "Add this to the model. The data stay as they are.", adopt
            ),
        )


class _Verdict(QWidget):
    def __init__(self, *more: QWidget) -> None:
        super().__init__()
        self.origin, self.problem = Text(), Text(tone="bad")
        self.headline, self.position = Text(bold=True, scale=1.25), Text(scale=1.25)
        self.details, self.warnings = Text(tone="faint"), Text(tone="warning")
        self.body = stack(
            self.headline, self.position, self.details, *more[:1], self.warnings, *more[1:]
        )
        stack(self.origin, self.problem, self.body, into=self)
        for holder in (self, self.body):
            layout = holder.layout()
            assert layout is not None
            layout.setSpacing(9)


class LocalizationVerdict(_Verdict):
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
        self._budget = stack(Text("Error budget", bold=True), self.budget)
        self.additions = Additions(workspace)
        super().__init__(
            stack(self.candidates, self.additions),
            self.to_real_nvs,
            self._fitted,
            self._budget,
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
        workspace.analysis.changed.connect(self._follow)
        self._follow()

    def _grey_out(self) -> None:
        self.body.setEnabled(False)
        if not self._workspace.analysis.problem:
            self.problem.say("Working on the new answer…", "faint")

    def _follow(self) -> None:
        analysis, project = self._workspace.analysis, self._workspace.document.project
        result = analysis.result
        if not project.is_measured:
            self.origin.say("Simulated data" + ("" if project.live else ", stored"), "simulated")
        else:
            mixed = analysis.measurements.simulated
            self.origin.say(
                "Measured and simulated data, mixed" if mixed else "Measured data",
                "simulated" if mixed else "measured",
            )
        outdated = " The answer below is out of date." * (result is not None)
        self.problem.say(analysis.problem and sentence(analysis.problem) + outdated, "bad")
        if analysis.problem:
            self._grey_out()
        elif analysis.is_current or self._workspace.document.dragging:
            self._stale_timer.stop()
            self.body.setEnabled(True)
        elif not self._stale_timer.isActive():
            self._stale_timer.start()
        self.body.setVisible(result is not None)
        self._next.setVisible(analysis.advice is not None)
        self.advice.say(_advice_text(analysis.advice) if analysis.advice else "")
        self.take.setVisible(
            not project.is_measured and bool(project.experiment.source.position_nm)
        )
        self.take.setEnabled(self._workspace.can_rehearse)
        if result is not None:
            self._show(result, analysis.selected)

    def _show(self, result: Localization, selected: int) -> None:
        self.headline.say(result.summary, _TONES.get(result.status, "warning"))
        offered = {addition.code for addition in result.additions}
        self.warnings.say(_warnings(n for n in result.warnings if n.code not in offered))
        self.additions.offer(result.additions)
        lines, place = [], ""
        if result.candidates:
            best = result.candidates[selected]
            place = "\n".join(
                f"Source {number}\n{_coordinates(source.coordinate_texts())}"
                for number, source in enumerate(best.sources, 1)
            ) or _coordinates(best.coordinate_texts())
            if result.status in ("inconsistent", "underdetermined"):
                which = "The best fit" if result.status == "inconsistent" else "One of them"
                place, lines = "", [f"{which}: {point(best.position_nm)} nm"]
            elif len(result.candidates) > 1:
                lines.append(f"Candidate {selected + 1} of {len(result.candidates)}")
            for whose, texts in result.named_intervals().items():
                lines.append(f"95% intervals{whose}:")
                lines += [f"   {a} from {text} nm" for a, text in zip("xyz", texts, strict=True)]
            if result.observations.has_errors and result.status != "inconsistent":
                lines.append(
                    f"χ² = {short(best.chi2, 3)}, {counted(result.degrees_of_freedom, 'degree')} "
                    "of freedom"
                )
        self.position.say(place)
        self.to_real_nvs.setVisible(any(notice.code == "nv_tilt" for notice in result.warnings))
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
        ]
        self.budget.show_bars(bars)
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


class ScanVerdict(_Verdict):
    def __init__(self, workspace: Workspace) -> None:
        self.truth = Text()
        self.reveal = button(
            "Reveal the source",
            "Show the hidden source and law, and the miss",
            workspace.scanner.reveal,
        )
        super().__init__(stack(self.truth, self.reveal))
        self._scanner = workspace.scanner
        self._scanner.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        scanner, record = self._scanner, self._scanner.record
        result = record.result if record else None
        self.origin.say(
            "Simulated stage" + (", blind" if record and record.hidden else ""), "simulated"
        )
        self.problem.say(scanner.problem)
        self.reveal.setVisible(record is not None and record.hidden)
        if record is None:
            self.headline.say("No scan yet.", "")
        elif record.finished and result:
            self.headline.say(result.summary, _TONES.get(result.status, "warning"))
        else:
            self.headline.say(
                "Scanning…" if scanner.is_moving and scanner.shows_active else "Paused.", ""
            )
        self.position.say(_coordinates(result.coordinate_texts()) if result else "")
        idle = (
            ""
            if record
            else (
                "Press Start to find the source without knowing its coupling law, "
                "or click the map to measure there."
            )
        )
        self.details.say(
            "\n".join(result.details()[: None if record and record.finished else -1])
            if result
            else idle
        )
        self.warnings.say(
            _warnings(result.warnings) if record and record.finished and result else ""
        )
        truth = ""
        if record and not record.hidden and (position := record.experiment.source.position_nm):
            law = record.experiment.coupling.law
            truth = (
                f"The simulated source is at {point(position)} nm. Its law: "
                f"{BUILT_IN_LAWS.get(law, law).lower()}."
            )
            if result and result.position_nm:
                miss_nm = math.dist(result.position_nm, position)
                truth += f" The scan misses it by {short(miss_nm, 2)} nm."
        self.truth.say(truth)


class AnswerPanel(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._document = document = workspace.document
        self.localization, self.scan = LocalizationVerdict(workspace), ScanVerdict(workspace)
        self.notes = QPlainTextEdit(
            placeholderText="Saved with the session, and printed in the report"
        )
        self.notes.setAccessibleName("Notes")
        self.notes.setTabChangesFocus(True)
        self.notes.setMaximumHeight(7 * self.fontMetrics().height())
        self.notes.textChanged.connect(lambda: document.set_notes(self.notes.toPlainText()))
        self.notes_fold = Fold("Notes", lambda: self.notes, major=True)
        area = scrolling(self.localization, self.scan, margin=8)
        stack(area, self.notes_fold, grow=area, into=self)
        document.opened.connect(self._show_notes)
        self._show_notes()
        self.follow_tab("localize")

    def sizeHint(self) -> QSize:
        return QSize(32 * self.fontMetrics().horizontalAdvance("0"), 400)

    def follow_tab(self, tab: str) -> None:
        self.localization.setVisible(tab != "scan")
        self.scan.setVisible(tab == "scan")

    def _show_notes(self) -> None:
        with QSignalBlocker(self.notes):
            self.notes.setPlainText(self._document.notes)
        self.notes_fold.open()
        self.notes_fold.open(bool(self._document.notes))
