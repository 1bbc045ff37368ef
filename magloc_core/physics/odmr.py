"""A field from its four ODMR lines.

An NV's two lines give the field's strength and its angle to the axis, but for a sign. Two NVs leave
up to eight directions: the crossings of two double cones.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, Notice, Vector
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import (
    angle_between_deg,
    as_vector,
    cross,
    dot,
    length,
    normal_pair,
    to_angles,
    unit,
)
from magloc_core.model.qubit import SPLITTING_MHZ, Qubit
from magloc_core.model.schema import Path, all_replaced
from magloc_core.model.wording import point, rounded_to, short, with_error
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.spectra import odmr_lines_MHz
from magloc_core.physics.splitting import fitted_qubits, strengths_and_cosines

_NO_FIT_CHI2 = 15.1  # chance gives more once in 10,000 times
_EXCLUDED_CHI2 = 16  # a solution that is worse than the best by 4σ is ruled out
#: Another solution gets a warning if it is less than this much further from the stated direction,
#: since a magnet's error could then hide which is right.
_NEAR_DEG = 10.0
_FAR_DEG = 15.0  # further from the stated direction, swapped lines are the likelier cause
_APART_SIGMAS = 4  # directions count as distinct if they differ by so many errors
_SAME_DEG = 0.1  # starts that end so close together have found one solution
_STEP_MT = 1e-6  # of the difference quotients
_GAUSS_NEWTON_STEPS = 6  # the starts are exact but for noise, so few are needed
#: In the plane of the axes a sideways step changes nothing, so steps get a prior of about 3°.
_STEP_PRIOR_RAD = 0.05
_PARALLEL_SINE = 1e-3  # axes at a smaller angle count as parallel
_TIE_BREAK = 1e-9  # gives a direction to a vector that would vanish in a field along parallel axes
_LEAST_OFF_PLANE = 1e-4  # in radians; exactly in the axes' plane, a fit could not step out of it


@dataclass(frozen=True)
class FieldFit:
    field: int  # numbered from 1
    direction: Vector
    direction_error_deg: float
    strength_mT: float
    strength_error_mT: float
    chi2: float  # for one degree of freedom
    off_by_deg: float  # from the stated direction
    warnings: tuple[Notice, ...]

    @property
    def fits(self) -> bool:
        return all(notice.code != "no_field" for notice in self.warnings)

    @property
    def summary(self) -> str:
        polar, azimuth = (
            rounded_to(a, self.direction_error_deg) for a in to_angles(self.direction)
        )
        return (
            f"Field {self.field}: {with_error(self.strength_mT, self.strength_error_mT)} mT "
            f"at θ = {polar}°, "
            f"azimuth {azimuth}° (± {short(self.direction_error_deg, 1)}°), "
            f"{self.off_by_deg:.1f}° from the stated direction."
        )

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "direction": list(self.direction),
            "warnings": [notice.to_dict() for notice in self.warnings],
        }


def fields_from_lines(experiment: Experiment) -> list[FieldFit]:
    """For each field that has `odmr_MHz`, the solution nearest to its stated direction.

    Args:
        experiment: The setup.

    Example:
        print(ml.fields_from_lines(ml.load_experiment("tutorial/bench.toml"))[0].summary)
    """
    qubits, splitting_errors = fitted_qubits(experiment)
    fits = []
    for number, field in enumerate(experiment.fields, 1):
        if field.odmr_MHz is not None:
            doubt = experiment.uncertainties.get(f"field.{number}.direction")
            doubt_deg = float(np.max(doubt.error or 0)) if doubt else 0.0
            fit = _fit(qubits, field, number, doubt_deg)
            for shifts_MHz in splitting_errors.tolist():
                moved = tuple(
                    replace(qubit, splitting_MHz=qubit.splitting_MHz + shift)
                    for qubit, shift in zip(qubits, shifts_MHz, strict=True)
                )
                fit = _widened(fit, _fit(moved, replace(field, direction=fit.direction), number, 0))
            fits.append(fit)
    return fits


def _widened(fit: FieldFit, moved: FieldFit) -> FieldFit:
    """Adds in quadrature what one standard error of D does to the fit.

    `moved` is the fit with that D. Its turn is shared between the direction's two components.
    """
    return replace(
        fit,
        direction_error_deg=math.hypot(fit.direction_error_deg, moved.off_by_deg / math.sqrt(2)),
        strength_error_mT=math.hypot(fit.strength_error_mT, moved.strength_mT - fit.strength_mT),
    )


def measured_splittings(experiment: Experiment) -> dict[Path, Any]:
    """Each zero-field splitting in MHz that the lines have changed, by its path."""
    pairs = enumerate(zip(experiment.qubits, fitted_qubits(experiment)[0], strict=True))
    return {
        ("qubits", k, "splitting_MHz"): new.splitting_MHz for k, (old, new) in pairs if new != old
    }


def with_measured_fields(experiment: Experiment) -> Experiment:
    """With each uncertain field where its lines put it. Simulations and plans take that as true."""
    changes: dict[Path, Any] = {
        ("fields", fit.field - 1, name): getattr(fit, name)
        for fit in fields_from_lines(experiment)
        for name in ("direction", "strength_mT")
        if fit.fits and f"field.{fit.field}.{name}" in experiment.uncertainties
    }
    return all_replaced(experiment, changes | measured_splittings(experiment))


@lru_cache(maxsize=256)
def _fit(qubits: tuple[Qubit, ...], field: Field, number: int, doubt_deg: float) -> FieldFit:
    """Of the fields that fit the four lines, the one nearest to the stated direction.

    A solution fits if its χ² is within _EXCLUDED_CHI2 of the least. With its covariance C, its
    strength B and its direction b, the strength has the variance bᵀCb. Each of the direction's two
    components has (Tr C − bᵀCb) / 2B², in rad².

    Another solution that fits is a rival, and gets a warning, if both of these hold:

    - It lies further from the chosen one than _APART_SIGMAS of that error, and than _SAME_DEG.
    - Its angle to the stated direction exceeds the chosen one's by less than _NEAR_DEG, or by less
      than _APART_SIGMAS times `doubt_deg`, which is the stated direction's error.
    """
    stated = unit(field.direction)
    axes = unit([qubit.axis for qubit in qubits])
    vectors_mT, covariances, chi2 = _solutions(qubits, field, axes, stated)
    directions = unit(vectors_mT)
    angles_deg = np.degrees(np.arccos(np.clip(directions @ stated, -1, 1)))
    angles_deg[chi2 > chi2.min() + _EXCLUDED_CHI2] = np.inf
    best = int(angles_deg.argmin())
    strength_mT = float(length(vectors_mT[best]))
    along = directions[best]
    variance_along = along @ covariances[best] @ along
    error_deg = math.degrees(
        math.sqrt((np.trace(covariances[best]) - variance_along) / 2) / strength_mT
    )
    is_other = directions @ along < np.cos(np.radians(max(_APART_SIGMAS * error_deg, _SAME_DEG)))
    rivals = is_other & (angles_deg < angles_deg[best] + max(_NEAR_DEG, _APART_SIGMAS * doubt_deg))
    notices = _cautions(number, chi2[best], angles_deg[best], directions[rivals], stated, axes)
    return FieldFit(
        field=number,
        direction=as_vector(along),
        direction_error_deg=error_deg,
        strength_mT=strength_mT,
        strength_error_mT=math.sqrt(variance_along),
        chi2=float(chi2[best]),
        off_by_deg=float(angles_deg[best]),
        warnings=tuple(notices),
    )


def _solutions(
    qubits: tuple[Qubit, ...], field: Field, axes: Array, stated: Array
) -> tuple[Array, Array, Array]:
    """Least-squares fits of the four lines, by Gauss–Newton steps from each crossing of the cones.

    With the residuals r in standard errors and their slopes J by the field vector, a step is

        −C Jᵀ r        C = (JᵀJ + 1 / (_STEP_PRIOR_RAD × |B|)²)⁻¹

    and is taken only if it lowers χ² = |r|². The result is the field vectors (8, 3) in mT, the last
    step's C as their covariances (8, 3, 3) in mT², and each χ². All eight are fitted at once, and
    without SciPy, which is slow to import.
    """
    lines = np.array(field.odmr_MHz)
    splittings = np.array([qubit.splitting_MHz for qubit in qubits])

    def linearised(vectors_mT: Array) -> tuple[Array, Array]:
        """The residuals in standard errors, (8, 4 lines), and their slopes, (8, 3, 4 lines)."""
        steps_mT = _STEP_MT * np.eye(4, 3, -1)  # none, and then one along each of x, y and z
        moved = (vectors_mT[:, None] + steps_mT).reshape(-1, 3)
        sensor = Sensor.of(qubits, unit(moved), length(moved))
        residuals = (odmr_lines_MHz(sensor, splittings[:, None])[..., 0] - lines).reshape(-1, 4, 4)
        residuals /= field.odmr_err_MHz
        return residuals[:, 0], (residuals[:, 1:] - residuals[:, :1]) / _STEP_MT

    lines_at_usual_splitting = lines - (splittings[:, None] - SPLITTING_MHZ)
    vectors_mT = _crossings(axes, lines_at_usual_splitting, stated)
    strength_mT = length(vectors_mT[0])  # which all the starts share
    ridge = np.eye(3) / (_STEP_PRIOR_RAD * strength_mT) ** 2
    for _ in range(_GAUSS_NEWTON_STEPS):
        residuals, slopes = linearised(vectors_mT)
        covariances = np.linalg.inv(slopes @ slopes.swapaxes(1, 2) + ridge)
        trials = vectors_mT - (covariances @ slopes @ residuals[..., None])[..., 0]
        trial_residuals, _ = linearised(trials)
        is_better = length(trial_residuals) < length(residuals)
        vectors_mT = np.where(is_better[:, None], trials, vectors_mT)
    residuals, _ = linearised(vectors_mT)
    return vectors_mT, covariances, length(residuals) ** 2


def _crossings(axes: Array, lines_MHz: Array, stated: Array) -> Array:
    """The field vectors (8, 3) in mT whose directions b obey n_q·b = ±cos θ_q for both axes.

    Each of the four pairs of signs fixes b's part p in the plane of the axes. Then b = p ± √(1 −
    |p|²) e, where e is the plane's unit normal. Where two cones miss each other, |p| exceeds 1, and
    b lies along p but for _LEAST_OFF_PLANE. Parallel axes leave a whole cone, and e then points to
    the stated direction's side of it. The strength is the mean of what the two NVs see.

    `axes` (2, 3) holds the unit vectors n_q. `lines_MHz` (2 NVs, 2) gives each θ_q, and must be for
    the usual splitting D. `stated` is the stated direction's unit vector.
    """
    strengths_mT, cosines = strengths_and_cosines(lines_MHz, SPLITTING_MHZ)
    signed = cosines * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    in_plane = signed @ np.linalg.pinv(axes, rcond=_PARALLEL_SINE).T
    normal = cross(*axes)
    if length(normal) < _PARALLEL_SINE:
        normal = stated - axes[0] * (axes[0] @ stated) + _TIE_BREAK * normal_pair(axes[0])[0]
    out = np.sqrt(np.maximum(1 - dot(in_plane, in_plane), _LEAST_OFF_PLANE**2))[:, None] * unit(
        normal
    )
    return unit(np.vstack([in_plane + out, in_plane - out])) * strengths_mT.mean()


def _cautions(
    number: int, chi2: float, off_by_deg: float, rivals: Array, stated: Array, axes: Array
) -> Iterator[Notice]:
    if chi2 > _NO_FIT_CHI2:
        yield Notice(
            "no_field",
            f"Field {number}'s lines fit no field: the best misses by {short(chi2**0.5, 2)} "
            "errors. Check "
            "which lines belong to which NV, the axes, the lines' error, and the splitting D.",
        )
        return
    if length(cross(*axes)) < _PARALLEL_SINE:
        yield Notice("mirror_field", f"Parallel axes leave field {number} free to turn about them.")
    elif len(rivals):
        nearest = rivals[np.argmax(rivals @ stated)]
        yield Notice(
            "mirror_field",
            f"Field {number}'s lines fit {point(nearest.round(3))} as well, "
            f"{angle_between_deg(nearest, stated):.0f}° from "
            "the stated direction. Check which is right, or turn the field out of the axes' plane.",
        )
    if off_by_deg > _FAR_DEG:
        yield Notice(
            "field_far",
            f"Field {number}'s lines put it {off_by_deg:.0f}° from the stated direction. Are "
            "the NVs' lines swapped?",
        )
