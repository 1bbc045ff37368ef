"""The verdict on a fit, and what to say beside it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import unit
from magloc_core.model.wording import counted, short
from magloc_core.physics.coupling import law_of
from magloc_core.physics.validity import SATURATED_CHI
from magloc_core.solve.electron.judging import NO_ELECTRON
from magloc_core.solve.inference.fit import Fit
from magloc_core.solve.inference.goodness import fits, misfit
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import weighted_covariance
from magloc_core.solve.roots.closed_form import widest_pair

Status = Literal["unique", "ambiguous", "underdetermined", "inconsistent"]

_POOR_FIT_LEVEL = 0.01  # the warning's "once in 100 times"
_NOTABLE_MISFIT = 1e-4  # without errors, a smaller relative miss passes as rounding
_GONE_SIGMAS = 2  # a coherence below so many errors cannot be told from 0
_NEGATIVE_SIGMAS = 4  # noise takes a coherence of 0 so far down once in 30,000 rows
#: A posterior that is wider than this share of its distance from the nearer qubit is far from
#: Gaussian, as dipolar factors fall with the sixth power of the distance.
_BROAD_SHARE = 0.3
_IN_PLANE = 0.02  # directions count as in one plane within about this angle, in radians


@dataclass(frozen=True)
class Verdict:
    status: Status
    summary: str
    notices: list[Notice]


def no_signal(experiment: Experiment) -> Verdict:
    if experiment.seeks_electron:
        return Verdict("underdetermined", "The data show no electron.", [NO_ELECTRON])
    message = (
        "The data are those of no source at all. Use more pulses or shots, check that τ is "
        "resonant, or turn the field away from the qubits' axes."
    )
    if experiment.surface is not None and experiment.surface.species == experiment.source.species:
        message += " The surface's spins are of the same species and may hide it: try a label."
    return Verdict("underdetermined", "The data show no source.", [Notice("no_signal", message)])


def inconsistent(fit: Fit, causes: list[Notice]) -> Verdict:
    nothing = ("No single source", "No pair of sources", "No set of three sources")[
        fit.problem.sources - 1
    ]
    if not fit.solutions:
        summary = f"{nothing} within the search's bounds explains the data."
        return Verdict("inconsistent", summary, causes)
    if not fit.problem.observations.has_errors:
        message = (
            "Data without errors are taken as exact. If they are this noisy, add their errors."
        )
        causes = [*causes, Notice("no_errors", message)]
    summary = f"{nothing} explains the data: the best has {misfit_text(fit)}."
    return Verdict("inconsistent", summary, causes)


def misfit_text(fit: Fit) -> str:
    problem = fit.problem
    data = problem.observations
    chi2 = fit.solutions[0].chi2
    if not data.has_errors:
        return f"a misfit of {short(100 * misfit(problem, chi2), 2)}%"
    freedom = counted(max(problem.degrees_of_freedom + data.spare_rows, 0), "degree")
    return f"χ² = {short(chi2 + data.spare_chi2, 3)} for {freedom} of freedom"


def of_good_fit(fit: Fit, minima: Minima, free_dimensions: int) -> Verdict:
    """The verdict where χ² is acceptable. `free_dimensions` is the dimension of the set of
    solutions: 0 for isolated points, 1 for a curve, and so on.
    """
    problem = fit.problem
    data = fit.problem.observations
    cautions = [
        *fit_cautions(fit, minima),
        *_place_cautions(fit, minima),
        *mirror_notice(problem),
    ]
    if data.has_errors and _saturated_rows(data).all():
        summary = "Every coherence is gone, so the data only say “near”."
        return Verdict("underdetermined", summary, cautions)
    if free_dimensions:
        shape = {1: "curve", 2: "surface"}.get(free_dimensions, "region")
        summary = f"A whole {shape} of positions fits."
        return Verdict("underdetermined", summary, [what_is_missing(problem), *cautions])
    what = ("position", "pair of positions", "set of three positions")[problem.sources - 1]
    if fit.is_sure:
        return Verdict("unique", f"One {what} fits.", cautions)
    first, *rest = what.split()
    summary = " ".join([counted(len(fit.solutions), first), *rest, "fit."])
    if problem.fits_qubit_2:
        return Verdict("ambiguous", summary, [twin_notice(problem), *cautions])
    if fields_are_parallel(problem):
        status: Status = "underdetermined" if len(data.fields_used) > 1 else "ambiguous"
        return Verdict(status, summary, [parallel_fields(problem), *cautions])
    return Verdict("ambiguous", summary, cautions)


def _saturated_rows(data: Observations) -> Array:
    """Which rows are coherences that are all but gone, as a mask of the shape (rows,).

        value < max(baseline × exp(−SATURATED_CHI), _GONE_SIGMAS × error)

    For data without errors only the first term counts. The points of sweeps, which are the first
    rows, are left out, since the flanks of a dip still measure χ.
    """
    rows = data.linear
    floor = np.maximum(
        rows.baseline * np.exp(-SATURATED_CHI), _GONE_SIGMAS * rows.error * data.has_errors
    )
    is_in_sweep = np.arange(len(data)) < max(data.sweep_edges, default=0)
    return rows.decays & (rows.value < floor) & ~is_in_sweep


def fit_cautions(fit: Fit, minima: Minima) -> list[Notice]:
    """What holds for any fit, with a source or without."""
    problem = fit.problem
    data = fit.problem.observations
    notices = []
    if data.has_errors and not fits(problem, minima, _POOR_FIT_LEVEL):
        message = (
            "Chance gives so poor a fit less than once in 100 times. "
            "Check the setup and the errors."
        )
        notices.append(Notice("poor_fit", message))
    if not data.has_errors and (miss := misfit(problem, minima.chi2[0])) > _NOTABLE_MISFIT:
        message = (
            f"The fit misses by {short(100 * miss, 2)}%. "
            "Add errors to learn what that does to the position."
        )
        notices.append(Notice("no_errors", message))
    if count := int(_saturated_rows(data).sum()):
        message = (
            f"Saturated, and so only a lower bound on χ: {counted(count, 'coherence')}. "
            "Use fewer pulses."
        )
        notices.append(Notice("saturated", message))
    if data.has_errors and np.any(
        data.linear.decays & (data.value < -_NEGATIVE_SIGMAS * data.error)
    ):
        message = "A coherence is clearly negative, which no Gaussian source can cause."
        notices.append(Notice("negative_coherence", message))
    if fit.posterior is not None and not fit.posterior.has_converged:
        message = (
            "Sampling has not converged: the posterior rests on only "
            f"{counted(round(fit.posterior.effective_samples), 'effective sample')}, so its "
            "intervals are rough. Narrower ranges or more data would help."
        )
        notices.append(Notice("rough_posterior", message))
    return notices


def _place_cautions(fit: Fit, minima: Minima) -> list[Notice]:
    """Warnings that the best position of any source lies on a wall of the box, or that the first
    source's posterior is broad.

    It is broad if √(σx² + σy² + σz²) exceeds `_BROAD_SHARE` of the distance to the nearer qubit.
    That is tested only if it was sampled and has one minimum, since rivals would widen it too.
    """
    problem = fit.problem
    best = fit.solutions[0].theta
    notices = []
    places = problem.table.indices(problem.table.position_keys)
    if np.any(((best <= problem.lower) | (best >= problem.upper))[places]):
        notices.append(Notice("on_boundary", "The best position lies on a wall of the search box."))
    if (sampled := fit.posterior) is not None and len(minima.chi2) == 1:
        rms_error_nm = np.sqrt(np.trace(weighted_covariance(sampled.theta[:, :3], sampled.weights)))
        distance_nm = problem.step_scales(best[None])[0, 0]  # which is the step scale of x
        if rms_error_nm > _BROAD_SHARE * distance_nm:
            message = (
                "The likely region is about as wide as it is far away. Trust the intervals, "
                "not the best point."
            )
            notices.append(Notice("broad", message))
    return notices


def fields_are_parallel(problem: Problem) -> bool:
    return (
        widest_pair(problem.experiment.field_directions[problem.observations.fields_used]) is None
    )


def _is_isotropic(experiment: Experiment) -> bool:
    """Whether the coupling g is the same in three unrelated directions at one distance."""
    offsets_nm = experiment.coupling.range_nm * unit([[1, 2, 3], [-3, 1, 1], [0, -5, 1]])
    g = law_of(experiment.coupling).g(offsets_nm, experiment.qubit_axes[0])
    return bool(np.abs(g - g[0]).max() <= 1e-9 * np.abs(g).max())


def what_is_missing(problem: Problem) -> Notice:
    """The cause of a continuum of solutions."""
    if problem.fits_qubit_2 and problem.fits_spins and problem.experiment.coupling.law == "dipole":
        return Notice(
            "no_length_scale",
            "With both the displacement and the spin count unknown nothing sets the scale: "
            "a larger source farther from a wider pair looks the same. Supply one of them.",
        )
    if problem.observations.is_deer:
        return Notice(
            "too_few_measurements",
            "Each field gives one coupling for each NV. Measure both NVs in three or more field "
            "directions, each with echoes of several lengths.",
        )
    if problem.sources > 1:
        return Notice(
            "too_few_measurements",
            "Each field gives four numbers, and each source has three or more. Measure in more "
            "field directions, or seek fewer sources.",
        )
    if _is_isotropic(problem.experiment):
        return Notice(
            "isotropic_coupling",
            "An isotropic coupling gives only the distance to each qubit, which leaves a ring. "
            "No field direction helps: move the sensor, or scan it from three views.",
        )
    if fields_are_parallel(problem) and problem.observations.factors.complete.any():
        return parallel_fields(problem)
    return Notice(
        "too_few_measurements",
        "The measurements are too few or too alike. In each of two field directions, measure "
        "both local coherences and a two-qubit one at φ = 0 and at φ = 90°.",
    )


def parallel_fields(problem: Problem) -> Notice:
    several = len(problem.observations.fields_used) > 1
    cause = "Parallel fields repeat the same" if several else "One field gives only"
    return Notice(
        "parallel_fields" if several else "one_field",
        f"{cause} three independent equations. Measure in a field with another direction.",
    )


def twin_notice(problem: Problem) -> Notice:
    """With qubit 2's position unknown, (g1, g2) → (−g1, −g2) gives a second solution, because every
    factor is quadratic in g.
    """
    more = (
        "A third field direction removes all but one pair of these. "
        if len(problem.observations.fields_used) < 3
        else ""
    )
    return Notice(
        "twin",
        f"{more}Reversing both couplings changes no factor, so each solution has a twin that no "
        "field can remove. Bounds on the qubits' separation, the depth of qubit 2, "
        "or a measurement with the sensor moved would tell them apart.",
    )


def mirror_notice(problem: Problem) -> list[Notice]:
    """With every direction in one plane, a reversed sign of φ gives a mirror image that fits.

    The unit directions d are the qubits' axes, the fields in use, and the line between the qubits.
    The warning is given if Σ (d·n)² ≤ `_IN_PLANE`² for some unit normal n. It is not given if qubit
    2's position is unknown, or for an electron's echoes.
    """
    experiment = problem.experiment
    if problem.fits_qubit_2 or problem.observations.is_deer:
        return []
    directions = np.vstack(
        [
            experiment.qubit_axes,
            experiment.field_directions[problem.observations.fields_used],
            unit(np.diff(experiment.qubit_positions_nm, axis=0)),
        ]
    )
    # The least eigenvalue of Σ d dᵀ is Σ (d·n)², for the normal n of the plane that fits best.
    if np.linalg.eigvalsh(directions.T @ directions)[0] > _IN_PLANE**2:
        return []
    message = (
        "Qubits, axes and fields lie in one plane, so a reversed sign of φ or γ would mirror "
        "the answer in it unnoticed. A field out of that plane would check the sign."
    )
    return [Notice("sign_unchecked", message)]
