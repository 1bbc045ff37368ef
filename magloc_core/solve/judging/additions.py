"""Which model the data ask for: a size, a surface layer, another source, a free T2 or linewidth."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress
from magloc_core.model.experiment import RADIUS, SPINS, SURFACE_HEIGHT, Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import FactorTable, Measurements
from magloc_core.model.sample import LINE_SHAPES, PROTONS_PER_NM3, Surface
from magloc_core.model.schema import Path, all_replaced, replaced
from magloc_core.model.wording import point, short
from magloc_core.physics.molecule import packed_radius_nm
from magloc_core.solve.dataset import dataset_of
from magloc_core.solve.inference.fit import Fit, fit_of
from magloc_core.solve.inference.goodness import fits
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.posterior import laplace_evidence
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import is_improbable, normalised
from magloc_core.solve.judging.verdicts import misfit_text
from magloc_core.solve.roots.search import likely_minima

_SUSPECT_LEVEL = 0.05  # a fit as poor as this sets off the search
_EXPLAINS_LEVEL, _IMPROVES_LEVEL = 1e-3, 2e-3
_CLEAR_WINNER = 0.95
_MOST_ROWS = 3000
_LAYER_NM, _LAYER_KHZ = 1.0, 30.0


@dataclass(frozen=True, eq=False)
class Addition:
    code: str
    name: str  # such as "a size"
    message: str
    in_a_file: str  # how to adopt it in an experiment file
    chi2: float
    probability: float  # among the additions that explain the data
    adopt: Callable[[Experiment], Experiment] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "adopt"}


@dataclass(frozen=True)
class _Idea:
    code: str
    name: str
    ranges: dict[str, Any]  # lines of [uncertain]
    changes: dict[Path, Any] = field(default_factory=dict)

    def __call__(self, experiment: Experiment) -> Experiment:
        changes = dict(self.changes)
        if (surface := changes.get(("surface",))) is not None:
            # A simulated source cannot stay inside the diamond.
            heights = [s.position_nm[2] for s in experiment.sources if s.position_nm]
            changes["surface",] = replaced(surface, ("z_nm",), min([surface.z_nm, *heights]))
        experiment = all_replaced(experiment, changes)
        for key, bounds in self.ranges.items():
            experiment = experiment.with_uncertainty(key, bounds)
        return experiment

    @property
    def in_a_file(self) -> str:
        lines = [f'"{key}" = {bounds}' for key, bounds in self.ranges.items()]
        parts = [f"under [uncertain], {', '.join(lines)}"] if lines else []
        if (sources := self.changes.get(("search", "sources"))) is not None:
            parts.insert(0, f"under [search], sources = {sources}")
        if (surface := self.changes.get(("surface",))) is not None:
            parts.insert(
                0,
                f"a [surface] with z_nm = {surface.z_nm:g}, thickness_nm = {_LAYER_NM:g}, "
                f'line = "lorentzian"',
            )
        return "; ".join(parts)


def _rounded(*values: float) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _ideas(experiment: Experiment, best_nm: Array, has_decay: bool) -> Iterator[_Idea]:
    source, qubits_nm = experiment.source, experiment.qubit_positions_nm
    distance_nm = float(length(best_nm - qubits_nm).min())
    if not experiment.is_unknown(RADIUS):
        yield _Idea("has_size", "a size", {RADIUS: _rounded(0, 0.5 * distance_nm)})
    top_nm = qubits_nm[:, 2].max()
    height_nm = min(1.5 * distance_nm, 0.9 * (experiment.box_nm[1, 2] - top_nm))
    if experiment.surface is None and height_nm > 0:
        lowest_nm, middle_nm, highest_nm = _rounded(*top_nm + height_nm * np.array([0.15, 0.5, 1]))
        if (sensor := experiment.sensor) is not None and sensor.surface_z_nm is not None:
            reach_nm = 2 * sensor.errors.get(SURFACE_HEIGHT, 0.005)
            lowest_nm, middle_nm, highest_nm = np.round(
                sensor.surface_z_nm + reach_nm * np.arange(-1, 2), 3
            ).tolist()
        layer = Surface(
            middle_nm, thickness_nm=_LAYER_NM, line="lorentzian", linewidth_kHz=_LAYER_KHZ
        )
        ranges = {
            SURFACE_HEIGHT: [lowest_nm, highest_nm],
            "surface.density_per_nm3": [0.01, 2 * PROTONS_PER_NM3],
        }
        if has_decay:
            ranges["surface.linewidth_kHz"] = [0, 3 * _LAYER_KHZ]
        yield _Idea("surface_layer", "a surface layer", ranges, {("surface",): layer})
    if (sources := experiment.search.sources) < 3:
        counts = (
            {}
            if experiment.fits_strength
            else {SPINS: _rounded(source.spins / 20, 2 * source.spins)}
        )
        name = "a second source" if sources == 1 else "a third source"
        yield _Idea("several_sources", name, counts, {("search", "sources"): sources + 1})
    if not has_decay:
        return
    times_us = {
        key: _rounded(qubit.t2_us / 5, 5 * qubit.t2_us) if qubit.t2_us else [10, 10_000]
        for number, qubit in enumerate(experiment.qubits, 1)
        if not experiment.is_unknown(key := f"qubit.{number}.t2_us")
    }
    if times_us:
        yield _Idea("free_t2", "a free T₂", times_us)
    if not experiment.is_unknown(key := "source.linewidth_kHz"):
        widths_kHz = _rounded(0, max(4 * source.linewidth_kHz, 10))
        for line, label in LINE_SHAPES.items():
            if line == source.line or not source.linewidth_kHz:
                name = f"a free {label} linewidth"
                yield _Idea("free_linewidth", name, {key: widths_kHz}, {("source", "line"): line})


def additions_for(fit: Fit, measurements: Measurements, progress: Progress) -> list[Addition]:
    """Best first. For a good fit, only the size that the spin count implies."""
    problem, data = fit.problem, fit.problem.observations
    if not fit.solutions or not data.has_errors or len(data) > _MOST_ROWS:
        return []
    found = []
    if is_improbable(fit.solutions[0].chi2, problem.degrees_of_freedom, _SUSPECT_LEVEL):
        found = _explanations(fit, measurements, progress)
    return found or _implied_size(fit)


def _explanations(fit: Fit, measurements: Measurements, progress: Progress) -> list[Addition]:
    experiment, best = fit.problem.experiment, fit.solutions[0]
    has_decay = any(not isinstance(part, FactorTable) for part in measurements.parts)
    ideas = list(_ideas(experiment, best.theta[:3], has_decay))
    found: dict[str, tuple[float, _Idea, Fit]] = {}
    for number, idea in enumerate(ideas):

        def report(_: float, done: float = number / len(ideas)) -> None:
            progress(done)

        if (tried := _tried(fit, idea, measurements, report)) is not None:
            found[idea.code] = max(found.get(idea.code, tried), tried, key=lambda each: each[0])
    ranked = sorted(found.values(), key=lambda each: -each[0])
    if not ranked:
        return []
    chances = normalised(np.array([each[0] for each in ranked]))
    return [
        _worded(idea, other, float(chance))
        for (_, idea, other), chance in zip(ranked, chances, strict=True)
    ]


def _tried(
    fit: Fit, idea: _Idea, measurements: Measurements, progress: Progress
) -> tuple[float, _Idea, Fit] | None:
    """With its log evidence, if it explains the data and does so clearly better."""
    stated, best = fit.problem, fit.solutions[0].theta
    try:
        experiment = idea(stated.experiment).without_truth()
        # Sweeps are compared point by point, since a dip's χ depends on the line that is assumed.
        data = dataset_of(experiment, measurements, progress, keep_points=True).observations
    except InputError:
        return None
    if len(data) > _MOST_ROWS:
        return None
    problem = Problem(experiment, data)
    minima = likely_minima(problem, problem.carried_over(stated, best), progress)
    if problem.degrees_of_freedom < 1 or not fits(problem, minima, _EXPLAINS_LEVEL):
        return None
    plain = Problem(stated.experiment, dataclasses.replace(data, experiment=stated.experiment))
    before = polish(plain, plain.carried_over(stated, best), tolerance=1e-4)[1][0]
    if not is_improbable(before - minima.chi2[0], problem.size - stated.size, _IMPROVES_LEVEL):
        return None
    return laplace_evidence(problem, minima), idea, fit_of(problem, minima, False, progress)


def _worded(idea: _Idea, fit: Fit, probability: float) -> Addition:
    problem, best = fit.problem, fit.solutions[0]
    places = " and ".join(
        point(problem.table.values(key, best.theta[None])[0].round(2))
        for key in problem.table.position_keys
    )
    message = f"With {idea.name} the data fit, at {places} nm: {misfit_text(fit)}."
    return Addition(idea.code, idea.name, message, idea.in_a_file, best.chi2, probability, idea)


def _implied_size(fit: Fit) -> list[Addition]:
    """So many spins take up room. Would the least of it move a good fit by more than its error?"""
    problem, best = fit.problem, fit.solutions[0]
    experiment, source = problem.experiment, problem.experiment.source
    if source.radius_nm is not None or source.species == "custom" or best.covariance is None:
        return []
    spins = source.spins
    if SPINS in problem.table.parameters:
        spins = float(problem.table.values(SPINS, best.theta[None])[0])
    (radius_nm,) = _rounded(packed_radius_nm(spins))
    if radius_nm > length(best.theta[:3] - problem.qubits_nm(best.theta[None])[0]).min():
        return []  # they would not fit between source and qubit, so the count is only a scale
    ball = replaced(experiment, ("source", "radius_nm"), radius_nm)
    other = Problem(ball, problem.observations, problem.table)
    (moved,), (chi2,) = polish(other, best.theta[None], tolerance=1e-3)
    shift_nm = math.dist(moved[:3], best.theta[:3])
    error_nm = np.sqrt(np.trace(best.covariance[:3, :3]))
    if not shift_nm > error_nm:
        return []
    message = (
        f"The source is taken as a point, but {short(spins, 3)} spins fill a ball of at least "
        f"{short(radius_nm, 2)} nm in radius. That would move the answer by "
        f"{short(shift_nm, 2)} nm, "
        f"more than its error. Give it a radius, or a radius of 0 if it really is a point."
    )
    idea = _Idea("point_assumed", "a size", {RADIUS: _rounded(0.8 * radius_nm, 2 * radius_nm)})
    return [Addition(idea.code, idea.name, message, idea.in_a_file, float(chi2), 1.0, idea)]


def addition_notices(additions: list[Addition]) -> list[Notice]:
    notices = [
        Notice(each.code, f"{each.message} In a file: {each.in_a_file}.", each.message)
        for each in additions
    ]
    if additions[0].probability < _CLEAR_WINNER:
        rivals = [each.name for each in additions if each.probability > 0.01]
        message = (
            f"The data cannot choose between {' and '.join(rivals)}. "
            "Adopt what you know of the sample, or measure in more fields and at more lengths."
        )
        notices.append(Notice("cannot_choose", message))
    return notices
