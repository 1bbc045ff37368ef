"""Why data fit no source, or too many, and what would mend that."""

import dataclasses

import numpy as np

from magloc_core.model.basics import Array, Notice, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length, unit
from magloc_core.model.schema import replaced
from magloc_core.model.wording import point, short
from magloc_core.physics.factors import factor_scales
from magloc_core.solve.inference.minima import Minima, find_minima
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.roots.closed_form import widest_pair
from magloc_core.solve.source_model import SourceModel

#: Data without errors are taken to be good to this relative misfit, or to their last digit.
_TOLERATED_MISFIT = 3e-3
_INCONSISTENT_LEVEL = 1e-4


def degrees_of_freedom(model: SourceModel) -> int:
    return max(len(model.observations) + model.observations.spare_rows - model.size, 0)


def _written_precision(rows: Observations) -> float:
    """The relative misfit that rounding to the table's digits could leave."""
    mantissas = (f"{abs(value):.14e}".partition("e")[0].rstrip("0") for value in rows.value[:200])
    digits = max(max(len(mantissa) - 1 for mantissa in mantissas), 2)
    last_place = 10 ** (np.floor(np.log10(np.abs(rows.value) + 1e-300)) + 1 - digits)
    return float(np.sqrt(np.mean((last_place / rows.error) ** 2)) / 2)


def misfit(model: SourceModel, chi2: float) -> float:
    """The root-mean-square relative misfit of data without errors."""
    return float(
        np.sqrt((chi2 + model.observations.spare_chi2) / max(degrees_of_freedom(model), 1))
    )


def fits(model: SourceModel, minima: Minima, level: float = _INCONSISTENT_LEVEL) -> bool:
    rows = model.observations
    if not len(minima.chi2):
        return False
    if rows.has_errors:
        # Judged apart, so that many well-behaved repeats cannot hide a source that does not fit.
        return not (
            is_improbable(minima.chi2[0], len(rows) - model.size, level)
            or is_improbable(rows.spare_chi2, rows.spare_rows, level)
        )
    seen = misfit(model, minima.chi2[0])
    return seen <= _TOLERATED_MISFIT or seen <= min(_written_precision(rows), 0.05)


def has_signal(rows: Observations, best_chi2: float) -> bool:
    """Whether the data differ from those of no source at all."""
    nothing = rows.respond(np.zeros(len(rows)))[0]
    if not rows.has_errors:
        return bool(np.any(np.abs(rows.value - nothing) > 1e-13 * nothing))
    chi2 = float(np.sum(((rows.value - nothing) / rows.error) ** 2))
    return chi2 - best_chi2 > 20 or is_improbable(chi2, len(rows), _INCONSISTENT_LEVEL)


def saturated_rows(rows: Observations) -> Array:
    floor = np.maximum(rows.baseline * np.exp(-3), 2 * rows.error * rows.has_errors)
    return np.asarray(rows.decays & (rows.value < floor))


def fields_are_parallel(model: SourceModel) -> bool:
    return widest_pair(model.experiment.field_directions[model.observations.fields_used]) is None


def _is_isotropic(model: SourceModel) -> bool:
    reach = model.experiment.coupling.range_nm
    g = model.law.g(
        reach * unit([[1, 2, 3], [-3, 1, 1], [0, -5, 1]]), model.experiment.qubit_axes[0]
    )
    return bool(np.abs(g - g[0]).max() <= 1e-9 * np.abs(g).max())


def what_is_missing(model: SourceModel) -> Notice:
    """The cause of a continuum of solutions."""
    if model.fits_displacement and model.fits_strength and model.law.is_dipole:
        return Notice(
            "no_length_scale",
            "With both the displacement and the spin count unknown nothing sets the scale: "
            "a larger source farther from a wider pair looks the same. Supply one of them.",
        )
    if _is_isotropic(model):
        return Notice(
            "isotropic_coupling",
            "An isotropic coupling gives only the distance to each qubit, which leaves a ring. "
            "No field direction helps: move the sensor, or scan it from three views.",
        )
    if fields_are_parallel(model) and model.observations.factors.complete.any():
        return parallel_fields(model)
    return Notice(
        "too_few_measurements",
        "The measurements are too few or too alike. In each of two field directions, measure "
        "both local coherences and a two-qubit one at φ = 0 and at φ = 90°.",
    )


def parallel_fields(model: SourceModel) -> Notice:
    several = len(model.observations.fields_used) > 1
    cause = "Parallel fields repeat the same" if several else "One field gives only"
    return Notice(
        "parallel_fields" if several else "one_field",
        f"{cause} three independent equations. Measure in a field with another direction.",
    )


def twin_notice(model: SourceModel) -> Notice:
    more = "A third field direction removes all but one pair of these. " * (
        len(model.observations.fields_used) < 3
    )
    return Notice(
        "twin",
        f"{more}Reversing both couplings changes no factor, so each solution has a twin that no "
        "field can remove. Bounds on the qubits' separation, the depth of qubit 2, "
        "or a measurement with the sensor moved would tell them apart.",
    )


def mirror_notice(model: SourceModel) -> list[Notice]:
    """With every direction in one plane, a reversed sign of φ gives a mirror image that fits."""
    experiment = model.experiment
    if model.fits_displacement:
        return []
    directions = np.vstack(
        [
            experiment.qubit_axes,
            experiment.field_directions[model.observations.fields_used],
            unit(np.diff(experiment.qubit_positions_nm, axis=0)),
        ]
    )
    if np.linalg.svd(directions, compute_uv=False)[2] > 0.02:
        return []
    message = (
        "Qubits, axes and fields lie in one plane, so a reversed sign of φ or γ would mirror "
        "the answer in it unnoticed. A field out of that plane would check the sign."
    )
    return [Notice("sign_unchecked", message)]


def likely_causes(model: SourceModel, progress: Progress) -> list[Notice]:
    """Try the usual mistakes, and name those that would make the data fit."""
    experiment, rows = model.experiment, model.observations

    def refit(changed: Experiment, signs: tuple[int, ...] = (1, 1, 1, 1)) -> Array | None:
        progress(0.5)
        other = SourceModel(
            changed, dataclasses.replace(rows, coefficients=rows.coefficients * signs)
        )
        minima = find_minima(other)
        spare = len(rows) > other.size
        return minima.theta[0] if spare and fits(other, minima, 0.01) else None

    causes = []

    def report(code: str, theta: Array | None, mistake: str) -> None:
        if theta is not None:
            causes.append(
                Notice(code, f"The data fit a source at {point(theta[:3], 3)} nm if {mistake}.")
            )

    report("reversed_sign", refit(experiment, (1, 1, 1, -1)), "the sign of φ or of γ is reversed")
    report(
        "reversed_axis",
        refit(experiment, (1, 1, -1, -1)),
        "one qubit's axis is reversed (its other transition), or GHZ and singlet are swapped",
    )
    for number, axis in _other_nv_axes(experiment):
        changed = replaced(experiment, ("qubits", number, "axis"), axis)
        report("wrong_axis", refit(changed), f"qubit {number + 1}'s axis is {point(axis)}")
    if not experiment.search.unknown:
        low, high = experiment.box_nm
        reach = 2 * length(high - low)
        wide = dataclasses.replace(experiment.search, min_nm=low - reach, max_nm=high + reach)
        report(
            "outside_box",
            refit(replaced(experiment, ("search",), wide)),
            "the search box is widened",
        )
        if (theta := refit(replaced(experiment, ("search", "unknown"), ["strength"]))) is not None:
            spins = short(experiment.source.spins * np.exp(theta[-1]), 3)
            report("wrong_strength", theta, f"it has {spins} spins")
    elif model.fits_displacement:
        wide = dataclasses.replace(
            experiment.search, separation_nm=(0, 10 * experiment.search.separation_nm[1])
        )
        report(
            "outside_box",
            refit(replaced(experiment, ("search",), wide)),
            "the separation's bounds are widened",
        )
    causes += _shortfall(rows)
    if is_improbable(rows.spare_chi2, rows.spare_rows, _INCONSISTENT_LEVEL) and rows.has_errors:
        causes.append(Notice("scatter", "Repeated measurements differ by more than their errors."))
    if not causes:
        message = (
            "Likely causes: a second source, a wrong qubit axis, position or field direction, "
            "a wrong τ convention or coupling law, or error bars that are too small. "
            "If the setup is uncertain, give it errors."
        )
        causes.append(Notice("unexplained", message))
    return causes


def _other_nv_axes(experiment: Experiment) -> list[tuple[int, Array]]:
    """For each qubit along a ⟨111⟩ axis, the other three, each way round."""
    flips = np.array([[-1, -1, 1], [-1, 1, 1], [1, -1, 1]])
    return [
        (number, np.sign(axis) * flip * sign)
        for number, axis in enumerate(experiment.qubit_axes)
        if np.ptp(np.abs(axis)) < 0.01
        for flip in flips
        for sign in (1, -1)
    ]


def _shortfall(rows: Observations) -> list[Notice]:
    """One source obeys η_sym² + η_anti² = η11 η22. Several fall short of it."""
    estimate = rows.factors
    for row in np.flatnonzero(estimate.complete):
        scales = factor_scales(estimate.solution)[row]
        first, second, sym, anti = estimate.solution[row] / scales
        gap = first * second - sym**2 - anti**2
        error = 3 * _TOLERATED_MISFIT
        if rows.has_errors:
            slopes = np.array([second, first, -2 * sym, -2 * anti]) / scales
            root = estimate.information_roots[row]
            error = 3 * float(length(np.linalg.lstsq(root.T, slopes, rcond=None)[0]))
        if abs(gap) > error:
            where = f"In field {estimate.field_index[row] + 1} the qubits' signals are"
            if gap > 0:
                return [
                    Notice(
                        "several_sources",
                        f"{where} only partly correlated, as from more than one source.",
                    )
                ]
            return [
                Notice(
                    "over_correlated",
                    f"{where} more correlated than any sources allow: check the normalisation.",
                )
            ]
    return []
