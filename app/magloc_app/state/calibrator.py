"""Keeps the calibration on view up to date: a depth, the fields, or the pair."""

from collections.abc import Callable
from functools import partial
from typing import Any

from PySide6.QtCore import QObject, Signal

from magloc_app.state.document import Document, Project, Slot
from magloc_app.state.jobs import CANCELLED, Jobs
from magloc_core.model import (
    Experiment,
    InputError,
    Progress,
    Sweep,
    is_set_up_for_calibration,
    under_oil,
)
from magloc_core.physics import FieldFit, fields_from_lines
from magloc_core.simulation import simulate_calibration
from magloc_core.solve import Calibration, DepthFit, calibrate, depth_in

NO_SWEEP = "drop a τ sweep of the proton dip here, or press Open"


def calibration_setup(experiment: Experiment) -> Experiment:
    """The experiment itself if it is written for a calibration; else its sensor under oil."""
    return experiment if is_set_up_for_calibration(experiment) else under_oil(experiment)


def _pair_of(project: Project, progress: Progress) -> Calibration:
    """With no oil data it is a rehearsal."""
    experiment, data = calibration_setup(project.experiment), project.oil_data
    if not data.parts:
        experiment, data = simulate_calibration(experiment, progress=progress)
    result = calibrate(experiment, data, progress=progress)
    _ = result.parameters, result.time_to_target_s  # computed here, in the worker
    return result


def _depth_of(project: Project, progress: Progress) -> DepthFit:
    sweeps = [p for p in project.depth_data.parts if isinstance(p, Sweep) and p.enabled]
    if not sweeps:
        raise InputError(NO_SWEEP)
    return depth_in(project.experiment, sweeps, progress)


def _or_why_not(
    name: str, work: Callable[[Progress], DepthFit | Calibration], progress: Progress
) -> DepthFit | Calibration | str:
    try:
        return work(progress)
    except InputError as error:
        return f"{name} could not be calibrated: {error.in_window}."


class Calibrator(QObject):
    changed = Signal()

    def __init__(self, parent: QObject, document: Document, jobs: Jobs) -> None:
        super().__init__(parent)
        self._document, self._lane = document, jobs.lane("Calibrating", slow=True)
        self._asked: object = None
        self.task = ""  # "depth", "fields" or "pair" while its page is on view
        self.depth: DepthFit | None = None
        self.fields: list[FieldFit] = []
        self.pair: Calibration | None = None
        self.selected, self.problem, self.is_current = 0, "", False
        document.changed.connect(self._follow)
        jobs.cancelled.connect(self._on_cancel)

    @property
    def slot(self) -> Slot:
        """Where files that are opened now belong."""
        return "oil_data" if self.task == "pair" else "depth_data" if self.task else "measurements"

    def all_made(self) -> list[Callable[[Progress], DepthFit | Calibration | str]]:
        """Work that gives each calibration of this session, or says why it fails. A rehearsal
        counts while it is on view, or if the sensor came from it."""
        project, pair, sensor = self._document.project, self.pair, self._document.experiment.sensor
        works: list[Callable[[Progress], DepthFit | Calibration | str]] = []
        if project.depth_data.parts:
            works.append(partial(_or_why_not, "The depth", partial(_depth_of, project)))
        is_in_use = pair and pair.has_answer and sensor and pair.sensor(self.selected) == sensor
        if pair and (is_in_use or (self.task == "pair" and self.is_current)):
            works.append(lambda _: pair)
        elif project.oil_data.parts:
            works.append(partial(_or_why_not, "The pair", partial(_pair_of, project)))
        return works

    def turn_to(self, task: str) -> None:
        self.task = task
        self._follow()

    def recompute(self) -> None:
        self._asked = None
        self._follow()

    def select(self, index: int) -> None:
        self.selected = max(index, 0)
        self.changed.emit()

    def _follow(self) -> None:
        project, task = self._document.project, self.task
        if not task or self._asked == (
            asked := (task, project.experiment, project.parts_in(self.slot))
        ):
            return
        self._asked, self.problem, self.is_current = asked, "", False
        works: dict[str, Callable[[Progress], Any]] = {
            "depth": partial(_depth_of, project),
            "fields": lambda _: fields_from_lines(project.experiment),
            "pair": partial(_pair_of, project),
        }
        self._lane.submit(works[task], partial(self._found, task), partial(self._failed, task))
        self.changed.emit()

    def _found(self, task: str, result: Any) -> None:
        setattr(self, task, result)
        self.selected, self.is_current = 0, True
        self.changed.emit()

    def _failed(self, task: str, error: InputError) -> None:
        setattr(self, task, [] if task == "fields" else None)
        self.problem = str(error)
        self.changed.emit()

    def _on_cancel(self) -> None:
        if self.task and not (self.is_current or self.problem):
            self._asked = None
            self._failed(self.task, InputError(CANCELLED))
