"""Keeps the answer up to date: the candidates first, then the posterior, its review, the
advice."""

import dataclasses
from functools import partial

from PySide6.QtCore import QObject, QTimer, Signal

from magloc_app.state.document import Document, Project
from magloc_app.state.jobs import CANCELLED, Jobs
from magloc_core.model import (
    CoherenceTable,
    CountTable,
    DepthSetup,
    Experiment,
    InputError,
    Measurements,
    Oil,
    Progress,
    Scan,
    Stage,
    within,
)
from magloc_core.planning import Advice, advise_on
from magloc_core.simulation import simulate, simulate_again, simulate_at_once
from magloc_core.solve import Localization, locate, locate_as_stated, locate_hastily, reviewed

NO_DATA = "there are no data yet. Click in a view to place a simulated source, or open measurements"
_RUN_ADVISES = "a run chooses its own measurements"
NO_RUN_DATA = "the run has no position yet. It starts with calibrations, and three fields"


def measurements_of(project: Project, at_once: bool = False) -> Measurements:
    """With `at_once`, simulated counts are only sketched."""
    if project.measurements is not None and project.measurements.parts:
        return project.measurements
    if not project.live or project.experiment.source.position_nm is None:
        raise InputError(NO_DATA if project.live or project.measurements else NO_RUN_DATA)
    return (simulate_at_once if at_once else simulate)(project.experiment)


def _inputs_of(project: Project) -> tuple[object, ...]:
    """All that the answer depends on."""
    return dataclasses.replace(
        project.experiment, scan=Scan(), stage=Stage(), oil=Oil(), depth=DepthSetup()
    ), project.measurements


def _prepared(result: Localization) -> Localization:
    """With what it computes on first use computed here, in the worker."""
    _ = result.parameters, result.error_budget
    return result


def _can_be_sampled(result: Localization) -> bool:
    return result.observations.has_errors and result.status != "inconsistent"


class Analysis(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, document: Document, jobs: Jobs) -> None:
        super().__init__(parent)
        self._document = document
        self._quick, self._slow = (
            jobs.lane("Localizing"),
            jobs.patient_lane("Sampling the posterior"),
        )
        self._playing = jobs.lane("Playing the programs", slow=True)
        self._comparing = jobs.patient_lane("Checking the answer")
        self._asked: tuple[object, ...] | None = None
        self._final: Localization | None = None
        self._sampled_result: Localization | None = None
        self.result: Localization | None = None  # the last good one
        self.advice: Advice | None = None
        self.why_no_advice = ""  # empty while it is on its way
        self.problem = ""  # why the current setup has no result
        self.is_current = False
        self.selected, self._found_for_drag = 0, False
        self._is_of_run = False
        self._is_on_view = True
        document.opened.connect(self._forget)
        document.changed.connect(self._follow)
        document.shown_changed.connect(self._follow)
        jobs.cancelled.connect(self._on_cancel)
        self._follow()

    @property
    def measurements(self) -> Measurements:
        """The stored data, or the simulation behind the result."""
        project = self._document.shown
        if project.live and project.measurements is None and self.result is not None:
            return (
                self.result.measurements if self.result.measurements.simulated else Measurements()
            )
        return project.measurements or Measurements()

    @property
    def is_of_setup_at_rest(self) -> bool:
        """Whether the result comes from a whole search, and not from following a drag."""
        return not self._found_for_drag

    @property
    def is_sketch(self) -> bool:
        """Whether the data only stand in for simulated counts, whose programs are being played."""
        parts = self.measurements.parts
        return any(type(p) is CoherenceTable and p.settings.played is not None for p in parts)

    @property
    def final_result(self) -> Localization | None:
        """The current setup's result, once nothing more will be added to it."""
        return self.result if self.is_current and self.result is self._final else None

    @property
    def is_sampling(self) -> bool:
        """Whether the result has yet to get its posterior."""
        result = self.result
        if result is None or result is self._final or result is self._sampled_result:
            return False
        return result.posterior is None and _can_be_sampled(result)

    def assumed_experiment(self) -> Experiment:
        """With a source for the models: the stated one, or else the selected candidate."""
        experiment = self._document.experiment
        if experiment.source.position_nm is None and self.is_current and self.result:
            return (
                self.result.fitted_experiment(self.selected)
                if self.result.candidates
                else experiment
            )
        return experiment

    def select(self, candidate_index: int) -> None:
        count = len(self.result.candidates) if self.result else 0
        if 0 <= candidate_index < count and candidate_index != self.selected:
            self.selected = candidate_index
            self.changed.emit()

    def recompute(self) -> None:
        self._asked = None
        self._follow()

    def _forget(self) -> None:
        self.result = self.advice = self._asked = None

    def set_on_view(self, is_on_view: bool) -> None:
        """A run that is going is fitted only while somebody looks, since that slows it."""
        self._is_on_view = is_on_view
        self._follow()

    def _follow_run(self) -> bool:
        """Whether the current data are a run's, and there is nothing to compute for them."""
        document = self._document
        if (
            self._is_of_run != document.shows_run
        ):  # the other data's answer is no stale one of these
            self._is_of_run = document.shows_run
            self._forget()
        result = document.run_data.result
        if not document.shows_run or (result is None and self._is_on_view):
            return False
        for lane in (self._quick, self._playing, self._slow, self._comparing):
            lane.cancel()
        if result is None or result is not self.result:
            self.result = self._final = result
            self._asked, self.advice, self.selected, self.problem = None, None, 0, ""
            self.is_current, self._found_for_drag = result is not None, False
            self.why_no_advice = _RUN_ADVISES
            self.changed.emit()
        return True

    def _follow(self) -> None:
        if self._follow_run():
            return
        project, dragging = self._document.shown, self._document.dragging
        if self._asked == (asked := (*_inputs_of(project), dragging)):
            return
        was_dragging = self._asked is not None and self._asked[-1]
        last = self.result if was_dragging and self._found_for_drag else None
        self._asked, self.is_current, self.problem, self.why_no_advice = asked, False, "", ""
        self._slow.cancel()
        self._comparing.cancel()

        def work(progress: Progress) -> Localization:
            data = (
                simulate_again(project.experiment, last.measurements)
                if dragging and last
                else measurements_of(project, at_once=True)
            )
            if dragging:
                return locate_hastily(project.experiment, data, progress, last)
            return _prepared(locate(project.experiment, data, False, progress=progress))

        # Stored counts may have to be played first, which must not hold up the pictures.
        has_counts = any(isinstance(p, CountTable) for p in project.parts_in("measurements"))
        lane, other = (self._playing, self._quick) if has_counts else (self._quick, self._playing)
        other.cancel()
        is_moving = dragging or (self._is_of_run and self.result is not None)
        lane.submit(work, partial(self._found, asked), self._failed, let_finish=is_moving)
        if not dragging:
            self.changed.emit()

    def _found(self, asked: tuple[object, ...], result: Localization) -> None:
        self.result, self.advice, self.selected, self.problem = result, None, 0, ""
        self.is_current, self._found_for_drag = asked is self._asked, bool(asked[-1])
        self.changed.emit()
        QTimer.singleShot(0, self, partial(self._go_deeper, result))  # after the pages have asked

    def _go_deeper(self, result: Localization) -> None:
        if result is not self.result or not self.is_current or self._document.dragging:
            return

        def work(progress: Progress) -> Localization:
            data = result.measurements
            if is_sketch:  # the player has not been asked yet
                data = simulate(experiment, progress=within(progress, 0, 0.9))
                progress = within(progress, 0.9, 1)
            return _prepared(locate_as_stated(experiment, data, progress))

        experiment, is_sketch = self._document.shown.experiment, self.is_sketch
        if _can_be_sampled(result) or is_sketch:
            self._slow.submit(work, self._sampled, self._failed)
        else:
            self._ask_review(result)

    def _sampled(self, result: Localization) -> None:
        self.result = self._sampled_result = result
        self.selected = 0
        self._ask_review(result)
        self.changed.emit()

    def _ask_review(self, result: Localization) -> None:
        self._comparing.submit(
            lambda progress: _prepared(reviewed(result, progress)),
            self._compared,
            self._failed,
        )

    def _compared(self, result: Localization) -> None:
        self.result = self._final = result
        self._ask_advice(result)
        self.changed.emit()

    def _ask_advice(self, result: Localization) -> None:
        if self._is_of_run:
            self.why_no_advice = _RUN_ADVISES
            return
        self._slow.submit(
            lambda progress: advise_on(result, progress=progress), self._advised, self._unadvised
        )

    def _unadvised(self, error: InputError) -> None:
        self.why_no_advice = str(error)
        self.changed.emit()

    def _advised(self, advice: Advice) -> None:
        self.advice = advice
        self.changed.emit()

    def _failed(self, error: InputError) -> None:
        self.problem, self.is_current, self.advice = str(error), False, None
        self.changed.emit()

    def _on_cancel(self) -> None:
        if self.problem or self.advice is not None:
            return
        if self.final_result is not None:
            self._unadvised(InputError(self.why_no_advice or CANCELLED))
        else:
            self._asked = None
            self._failed(InputError(CANCELLED))
