"""Why data fit no source: the usual mistakes, each one tried."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, Notice, Progress
from magloc_core.model.experiment import QUBIT_2_POSITION, SPINS, Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import GHZ, SINGLET
from magloc_core.model.schema import replaced
from magloc_core.model.wording import point, short
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.forward import Rows
from magloc_core.solve.inference.goodness import INCONSISTENT_LEVEL, TOLERATED_MISFIT, fits
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.roots.search import find_minima


class _Mistake(NamedTuple):
    """A possible mistake, and the experiment and the data with that mistake mended."""

    code: str
    words: str
    experiment: Experiment
    data: Observations


#: A mended fit must pass the χ² test at this level. It is stricter than the verdict's, because
#: many mistakes are tried.
_MENDED_LEVEL = 0.01
#: A population (1 + coherence)/2 stays above ½, apart from noise.
_LEAST_POPULATION = 0.4
_SHORTFALL_SIGMAS = 3
#: These are not tried for several sources: they are slow, and almost anything would fit.
_COSTLY = ("wrong_axis", "wrong_strength")
#: What to do about a mistake, on the command line and in the window.
_MENDS = {
    "populations": (
        "Give --signal population.",
        "Choose Convert populations in the table's Edit menu.",
    )
}


def likely_causes(problem: Problem, progress: Progress, known: list[Notice]) -> list[Notice]:
    """Name the mistakes that would make the data fit. With a `known` cause, guess at no other."""
    data = problem.observations
    causes = []
    for code, words, experiment, mended in _mistakes(problem.experiment, data):
        if problem.sources > 1 and code in _COSTLY:
            continue
        progress(0.5)
        other = Problem(experiment, dataclasses.replace(mended, experiment=experiment))
        minima = find_minima(other)
        if other.degrees_of_freedom > 0 and fits(other, minima, _MENDED_LEVEL):
            if code == "wrong_strength":
                words = f"it has {short(other.table.values(SPINS, minima.theta)[0], 3)} spins"
            place = point(minima.theta[0, :3], 3)
            fact = f"The data fit a source at {place} nm if {words}."
            texts = [f"{fact} {each}" for each in _MENDS.get(code, ())] or [fact]
            causes.append(Notice(code, *texts))
    if known:
        return causes + known
    is_misread = any(cause.code == "populations" for cause in causes)
    if problem.sources == 1 and problem.experiment.source.is_point and not is_misread:
        causes += _shortfall(data)
    if data.has_errors and is_improbable(data.spare_chi2, data.spare_rows, INCONSISTENT_LEVEL):
        causes.append(Notice("scatter", "Repeated measurements differ by more than their errors."))
    if not causes:
        message = (
            "Likely causes: a second source, a wrong qubit axis, position or field direction, "
            "a wrong τ convention or coupling law, or error bars that are too small. "
            "If the setup is uncertain, give it errors."
        )
        if data.rows.settings.played is not None:
            message += (
                " With photon counts, first check each NV's nitrogen, the pulse shape, the "
                "antenna and the pair's coupling."
            )
        causes.append(Notice("unexplained", message))
    return causes


def _mistakes(experiment: Experiment, data: Observations) -> Iterator[_Mistake]:
    yield _Mistake(
        "reversed_sign",
        "the sign of φ or of γ is reversed",
        experiment,
        _with_shift_reversed(data),
    )
    words = "one qubit's axis is reversed (its other transition), or GHZ and singlet are swapped"
    yield _Mistake("reversed_axis", words, experiment, _with_coherences_swapped(data))
    is_table = len(data.rows.settings) == len(data) and data.rows.settings.played is None
    if is_table and not data.sweep_edges and data.value.min() > _LEAST_POPULATION:
        words = "the values are populations"
        yield _Mistake(
            "populations",
            words,
            experiment,
            dataclasses.replace(data, value=2 * data.value - 1, error=2 * data.error),
        )
    for index, axis in _other_axes(experiment):
        changed = replaced(experiment, ("qubits", index, "axis"), axis)
        yield _Mistake("wrong_axis", f"qubit {index + 1}'s axis is {point(axis)}", changed, data)
    if (real := experiment.with_real_nvs()) != experiment:
        yield _Mistake("nv_tilt", "the qubits are real NVs", real, data)
    search = experiment.search
    if QUBIT_2_POSITION in experiment.free_keys:
        wide = replaced(experiment, ("search", "separation_nm"), (0, 10 * search.separation_nm[1]))
        yield _Mistake("outside_box", "the separation's bounds are widened", wide, data)
    elif not (experiment.fits_displacement or experiment.fits_strength):
        low, high = experiment.box_nm
        reach = 2 * length(high - low)
        box = dataclasses.replace(search, min_nm=low - reach, max_nm=high + reach)
        yield _Mistake(
            "outside_box",
            "the search box is widened",
            replaced(experiment, ("search",), box),
            data,
        )
        free = replaced(
            experiment.with_uncertainty(SPINS, None), ("search", "unknown"), ["strength"]
        )
        yield _Mistake("wrong_strength", "", free, data)


def _with_shift_reversed(data: Observations) -> Observations:
    """φ → −φ, which reverses the weight of η_anti in (η11, η22, η_sym, η_anti)."""
    rows = data.rows
    settings = dataclasses.replace(rows.settings, shift_deg=-rows.settings.shift_deg)
    coefficients = rows.sum_coefficients * (1, 1, 1, -1)
    return dataclasses.replace(data, rows=Rows(settings, rows.sum_fields, coefficients))


def _with_coherences_swapped(data: Observations) -> Observations:
    """GHZ ↔ singlet, which reverses the weights of both η_sym and η_anti."""
    rows = data.rows
    codes = data.rows.settings.coherence
    swapped = np.where(codes >= GHZ, GHZ + SINGLET - codes, codes)
    settings = dataclasses.replace(rows.settings, coherence=swapped)
    coefficients = rows.sum_coefficients * (1, 1, -1, -1)
    return dataclasses.replace(data, rows=Rows(settings, rows.sum_fields, coefficients))


def _other_axes(experiment: Experiment) -> Iterator[tuple[int, Array]]:
    """For each qubit along a ⟨111⟩ axis, the other three, each way round. A real NV's other
    transition is not quite a swap of GHZ and singlet, so that is tried too."""
    flips = np.array([[-1, -1, 1], [-1, 1, 1], [1, -1, 1]])
    for index, axis in enumerate(experiment.qubit_axes):
        if np.ptp(np.abs(axis)) < 0.01:  # three components of one size
            yield from ((index, np.sign(axis) * flip) for flip in (*flips, *-flips))
        if experiment.qubits[index].is_spin_1:
            yield index, -np.array(experiment.qubits[index].axis) + 0.0  # which turns −0 into 0


def _shortfall(data: Observations) -> list[Notice]:
    """A warning for the first field whose factors cannot be those of one point source.

    The gap η11 η22 − η_sym² − η_anti² is 0 for one source. It is positive for several, and never
    negative, by the Cauchy–Schwarz inequality. Its error is propagated linearly, as |R⁻ᵀ ∇gap|,
    where RᵀR is the factors' inverse covariance.

    Only complete fields are tested. Each factor is divided by its natural size, so the gap has no
    unit, and data without errors give it the error `TOLERATED_MISFIT`. A gap of more than
    `_SHORTFALL_SIGMAS` errors suggests several sources if it is positive, and a wrong normalisation
    if it is negative.
    """
    estimate = data.factors
    for row in np.flatnonzero(estimate.complete):
        scales = factor_scales(estimate.solution)[row]
        eta_11, eta_22, sym, anti = estimate.solution[row] / scales
        gap = eta_11 * eta_22 - sym**2 - anti**2
        error = TOLERATED_MISFIT
        if data.has_errors:
            slopes = np.array([eta_22, eta_11, -2 * sym, -2 * anti]) / scales
            root = estimate.information_roots[row]
            error = float(length(np.linalg.lstsq(root.T, slopes, rcond=None)[0]))
        if abs(gap) > _SHORTFALL_SIGMAS * error:
            where = f"In field {estimate.field_index[row] + 1} the qubits' signals are"
            if gap > 0:
                return [
                    Notice(
                        "several_sources",
                        f"{where} only partly correlated, as from more than one source, or "
                        "from one with a size.",
                    )
                ]
            return [
                Notice(
                    "over_correlated",
                    f"{where} more correlated than any sources allow: check the normalisation.",
                )
            ]
    return []
