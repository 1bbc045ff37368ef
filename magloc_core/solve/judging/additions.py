"""Which model the data ask for: a size, a surface layer, another source, a free T2 or linewidth.

Each extension of the stated model is fitted. It counts if it passes the χ² test, and beats the
stated model in a likelihood-ratio test. Those that count are weighed by their Bayesian evidence, in
Laplace's approximation and with equal prior odds.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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

# The four levels are p-values of χ² tests.
_SUSPECT_LEVEL = 0.05  # a fit as poor as this sets off the search; a false alarm costs only time
_EXPLAINS_LEVEL = 1e-3  # an extension that fits worse than this is dropped
_IMPROVES_LEVEL = 2e-3  # of the gain in χ²; it is low because several extensions are tried
_HINT_LEVEL = 0.05  # of the gain in χ²; a false alarm costs a run some more batches
_CLEAR_WINNER = 0.95  # below this probability the user is told that the data cannot choose
_MOST_ROWS = 3000  # for speed
#: The trial layer's thickness and linewidth, as for a thin film of adsorbed water or hydrocarbons.
_LAYER_NM = 1.0
_LAYER_KHZ = 30.0
#: The ranges of the extensions, which `_extensions` states. They were chosen by trial.
_MOST_RADIUS_SHARE = 0.5  # of the distance; a larger ball is only roughly described
_LAYER_REACH = 1.5  # in distances
_LAYER_BOX_SHARE = 0.9
_LAYER_HEIGHTS = np.array([0.15, 0.5, 1])  # its lowest, its start and its highest
_CALIBRATED_SIGMAS = 2
_UNSTATED_HEIGHT_ERROR_NM = 0.005  # for a calibrated surface that has no error
_LAYER_DENSITIES_PER_NM3 = (0.01, 2 * PROTONS_PER_NM3)
_WIDEST_LAYER_KHZ = 3 * _LAYER_KHZ
_FEWER_SPINS_DIVISOR = 20
_MORE_SPINS_FACTOR = 2
_T2_FACTOR = 5
_UNSTATED_T2_US = (10, 10_000)
_LINEWIDTH_FACTOR = 4
_LEAST_WIDEST_KHZ = 10
_MOST_SOURCES = 3  # that a search can seek


@dataclass(frozen=True, eq=False)
class Addition:
    """An extension of the model that the data ask for. `adopt` puts it into an experiment."""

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
class _Extension:
    """A richer model to try. Calling it applies it to an experiment."""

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


class _Explanation(NamedTuple):
    log_evidence: float
    extension: _Extension
    fit: Fit


def _rounded(*values: float) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _another_source(experiment: Experiment) -> _Extension:
    sources, stated = experiment.search.sources, experiment.source.spins
    spins = _rounded(stated / _FEWER_SPINS_DIVISOR, _MORE_SPINS_FACTOR * stated)
    counts = {} if experiment.fits_strength else {SPINS: spins}
    name = "a second source" if sources == 1 else "a third source"
    return _Extension("several_sources", name, counts, {("search", "sources"): sources + 1})


def _extensions(experiment: Experiment, best_nm: Array, has_decay: bool) -> Iterator[_Extension]:
    """Each extension that the experiment does not have yet, with uniform priors.

    A wider range would catch more cases, but lower the extension's evidence. With r the distance
    from `best_nm` to the nearer qubit, the extensions are:

    - A size, with a radius of up to a share of r.
    - A surface layer, if the box has room above the upper qubit. Its height above that qubit is
      `_LAYER_HEIGHTS` times the lesser of `_LAYER_REACH` × r and a share of that room. A calibrated
      surface instead keeps its height, within `_CALIBRATED_SIGMAS` errors. The density is free, and
      with `has_decay` so is the linewidth.
    - One more source, up to `_MOST_SOURCES`. The spin counts get a range around the stated one,
      unless already fitted.
    - Free T₂, each within a factor of its stated value, or in a wide range if it has none.
    - A free linewidth from 0, of the stated shape, or of each shape if the stated line is sharp.

    The last two need `has_decay`, which is whether the data hold coherences. A table of factors
    says nothing of T₂ or of a linewidth.
    """
    source = experiment.source
    qubits_nm = experiment.qubit_positions_nm
    distance_nm = float(length(best_nm - qubits_nm).min())
    if not experiment.is_unknown(RADIUS):
        yield _Extension(
            "has_size", "a size", {RADIUS: _rounded(0, _MOST_RADIUS_SHARE * distance_nm)}
        )
    top_nm = qubits_nm[:, 2].max()
    _, (_, _, box_top_nm) = experiment.box_nm
    height_nm = min(_LAYER_REACH * distance_nm, _LAYER_BOX_SHARE * (box_top_nm - top_nm))
    if experiment.surface is None and height_nm > 0:
        lowest_nm, middle_nm, highest_nm = _rounded(*top_nm + height_nm * _LAYER_HEIGHTS)
        if (sensor := experiment.sensor) is not None and sensor.surface_z_nm is not None:
            error_nm = sensor.errors.get(SURFACE_HEIGHT, _UNSTATED_HEIGHT_ERROR_NM)
            reach_nm = _CALIBRATED_SIGMAS * error_nm
            lowest_nm, middle_nm, highest_nm = np.round(
                sensor.surface_z_nm + reach_nm * np.array([-1, 0, 1]), decimals=3
            ).tolist()
        layer = Surface(
            middle_nm, thickness_nm=_LAYER_NM, line="lorentzian", linewidth_kHz=_LAYER_KHZ
        )
        ranges = {
            SURFACE_HEIGHT: [lowest_nm, highest_nm],
            "surface.density_per_nm3": list(_LAYER_DENSITIES_PER_NM3),
        }
        if has_decay:
            ranges["surface.linewidth_kHz"] = [0, _WIDEST_LAYER_KHZ]
        yield _Extension("surface_layer", "a surface layer", ranges, {("surface",): layer})
    if experiment.search.sources < _MOST_SOURCES:
        yield _another_source(experiment)
    if not has_decay:
        return
    times_us = {
        key: _rounded(qubit.t2_us / _T2_FACTOR, _T2_FACTOR * qubit.t2_us)
        if qubit.t2_us
        else list(_UNSTATED_T2_US)
        for number, qubit in enumerate(experiment.qubits, 1)
        if not experiment.is_unknown(key := f"qubit.{number}.t2_us")
    }
    if times_us:
        yield _Extension("free_t2", "a free T₂", times_us)
    if not experiment.is_unknown(key := "source.linewidth_kHz"):
        widths_kHz = _rounded(0, max(_LINEWIDTH_FACTOR * source.linewidth_kHz, _LEAST_WIDEST_KHZ))
        for line, label in LINE_SHAPES.items():
            if line == source.line or not source.linewidth_kHz:
                name = f"a free {label} linewidth"
                yield _Extension(
                    "free_linewidth", name, {key: widths_kHz}, {("source", "line"): line}
                )


def additions_for(fit: Fit, measurements: Measurements, progress: Progress) -> list[Addition]:
    """Best first. For a good fit, only the size that the spin count implies."""
    problem = fit.problem
    data = fit.problem.observations
    if not fit.solutions or not data.has_errors or len(data) > _MOST_ROWS:
        return []
    found = []
    if is_improbable(fit.solutions[0].chi2, problem.degrees_of_freedom, _SUSPECT_LEVEL):
        found = _explanations(fit, measurements, progress)
    return found or _implied_size(fit)


def with_another_source(experiment: Experiment) -> Experiment:
    """With one more source to seek, and with a spin count that may be shared out anew."""
    return _another_source(experiment)(experiment)


def is_second_source_in_doubt(fit: Fit, measurements: Measurements, progress: Progress) -> bool:
    """Whether the data hint at a second source, but do not show it.

    They hint at one if it lowers χ² by more than chance does at `_HINT_LEVEL`. They show it if
    `additions_for` would then warn of it.
    """
    extension = _another_source(fit.problem.experiment)
    if _tried(fit, extension, measurements, progress, _HINT_LEVEL) is None:
        return False
    return all(each.code != extension.code for each in additions_for(fit, measurements, progress))


def _explanations(fit: Fit, measurements: Measurements, progress: Progress) -> list[Addition]:
    experiment = fit.problem.experiment
    best = fit.solutions[0]
    has_decay = any(not isinstance(part, FactorTable) for part in measurements.parts)
    extensions = list(_extensions(experiment, best.theta[:3], has_decay))
    found: dict[str, _Explanation] = {}  # the best of each kind
    for number, extension in enumerate(extensions):

        def report(_: float, done: float = number / len(extensions)) -> None:
            progress(done)

        if (tried := _tried(fit, extension, measurements, report)) is not None:
            earlier = found.get(extension.code, tried)
            found[extension.code] = max(earlier, tried, key=lambda each: each.log_evidence)
    ranked = sorted(found.values(), key=lambda each: -each.log_evidence)
    if not ranked:
        return []
    chances = normalised(np.array([each.log_evidence for each in ranked]))
    return [
        _worded(each.extension, each.fit, float(chance))
        for each, chance in zip(ranked, chances, strict=True)
    ]


def _tried(
    fit: Fit,
    extension: _Extension,
    measurements: Measurements,
    progress: Progress,
    level: float = _IMPROVES_LEVEL,
) -> _Explanation | None:
    """The extension's fit, if it explains the data and does so clearly better.

    The gain in χ² is tested at `level` against a χ² law with one degree of freedom for each added
    parameter (Wilks' theorem). That is only approximate where the stated model lies at the end of a
    range.
    """
    stated = fit.problem
    best = fit.solutions[0].theta
    try:
        experiment = extension(stated.experiment).without_truth()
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
    _, (plain_chi2,) = polish(plain, plain.carried_over(stated, best), tolerance=1e-4)
    if not is_improbable(plain_chi2 - minima.chi2[0], problem.size - stated.size, level):
        return None
    log_evidence = laplace_evidence(problem, minima)
    return _Explanation(log_evidence, extension, fit_of(problem, minima, False, progress))


def _worded(extension: _Extension, fit: Fit, probability: float) -> Addition:
    problem = fit.problem
    best = fit.solutions[0]
    places = " and ".join(
        point(problem.table.values(key, best.theta[None])[0].round(2))
        for key in problem.table.position_keys
    )
    message = f"With {extension.name} the data fit, at {places} nm: {misfit_text(fit)}."
    return Addition(
        extension.code,
        extension.name,
        message,
        extension.in_a_file,
        best.chi2,
        probability,
        extension,
    )


def _implied_size(fit: Fit) -> list[Addition]:
    """A size, if the room that the spins must take up would move a point's fit by over its error.

    N spins at the density ρ of protons in a protein fill a ball of radius (3N / 4πρ)^⅓. The source
    is refitted as that ball, and its shift is compared with √(σx² + σy² + σz²).
    """
    problem = fit.problem
    best = fit.solutions[0]
    experiment = problem.experiment
    source = problem.experiment.source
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
    extension = _Extension(
        "point_assumed", "a size", {RADIUS: _rounded(0.8 * radius_nm, 2 * radius_nm)}
    )
    return [
        Addition(
            extension.code,
            extension.name,
            message,
            extension.in_a_file,
            float(chi2),
            1.0,
            extension,
        )
    ]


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
