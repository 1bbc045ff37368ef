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
from magloc_core.model.schema import Path, all_replaced
from magloc_core.model.setup import SPLITTING_MHZ, Field, Qubit
from magloc_core.model.wording import point, rounded_to, short, with_error
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.spectra import odmr_lines_MHz
from magloc_core.physics.splitting import fitted_qubits, strengths_and_cosines

_NO_FIT_CHI2 = 15.1  # chance gives more once in 10,000 times
_NEAR_DEG, _FAR_DEG = 10.0, 15.0
_STEP_MT = 1e-6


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
    """For each field that has `odmr_MHz`, the solution nearest to its stated direction."""
    (qubits, splitting_errors), fits = fitted_qubits(experiment), []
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
    return replace(
        fit,
        direction_error_deg=math.hypot(fit.direction_error_deg, moved.off_by_deg / math.sqrt(2)),
        strength_error_mT=math.hypot(fit.strength_error_mT, moved.strength_mT - fit.strength_mT),
    )


def measured_splittings(experiment: Experiment) -> dict[Path, Any]:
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
    lines, stated = np.array(field.odmr_MHz), unit(field.direction)
    splittings = np.array([qubit.splitting_MHz for qubit in qubits])

    def linearised(vectors_mT: Array) -> tuple[Array, Array]:
        moved = (vectors_mT[:, None] + _STEP_MT * np.eye(4, 3, -1)).reshape(-1, 3)
        sensor = Sensor.of(qubits, unit(moved), length(moved))
        misses = (odmr_lines_MHz(sensor, splittings[:, None])[..., 0] - lines).reshape(-1, 4, 4)
        misses /= field.odmr_err_MHz
        return misses[:, 0], (misses[:, 1:] - misses[:, :1]) / _STEP_MT

    axes = unit([qubit.axis for qubit in qubits])
    vectors_mT = _crossings(axes, lines - (splittings[:, None] - SPLITTING_MHZ), stated)
    # In the plane of the axes a sideways step changes nothing, so steps get a prior of 3°.
    ridge = np.eye(3) / (0.05 * length(vectors_mT[0])) ** 2
    for _ in range(6):
        misses, slopes = linearised(vectors_mT)
        covariances = np.linalg.inv(slopes @ slopes.swapaxes(1, 2) + ridge)
        trials = vectors_mT - (covariances @ slopes @ misses[..., None])[..., 0]
        is_better = length(linearised(trials)[0]) < length(misses)
        vectors_mT = np.where(is_better[:, None], trials, vectors_mT)
    chi2, directions = length(linearised(vectors_mT)[0]) ** 2, unit(vectors_mT)
    angles_deg = np.degrees(np.arccos(np.clip(directions @ stated, -1, 1)))
    angles_deg[chi2 > chi2.min() + 16] = np.inf
    best = int(angles_deg.argmin())
    strength_mT, along = float(length(vectors_mT[best])), directions[best]
    variance_along = along @ covariances[best] @ along
    error_deg = math.degrees(
        math.sqrt((np.trace(covariances[best]) - variance_along) / 2) / strength_mT
    )
    is_other = directions @ along < np.cos(np.radians(max(4 * error_deg, 0.1)))
    rivals = is_other & (angles_deg < angles_deg[best] + max(_NEAR_DEG, 4 * doubt_deg))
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


def _crossings(axes: Array, lines_MHz: Array, stated: Array) -> Array:
    """Field vectors in mT. Where two cones miss each other, the point between them."""
    strengths_mT, cosines = strengths_and_cosines(lines_MHz, SPLITTING_MHZ)
    signed = cosines * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    in_plane = signed @ np.linalg.pinv(axes, rcond=1e-3).T
    normal = cross(*axes)
    if length(normal) < 1e-3:  # parallel axes leave a whole cone; take the stated azimuth
        normal = stated - axes[0] * (axes[0] @ stated) + 1e-9 * normal_pair(axes[0])[0]
    out = np.sqrt(np.maximum(1 - dot(in_plane, in_plane), 1e-8))[:, None] * unit(normal)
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
    if length(cross(*axes)) < 1e-3:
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
