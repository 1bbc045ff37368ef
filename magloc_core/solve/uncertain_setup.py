"""Localization when the qubits, the fields or the spin count have error bars of their own."""

import numpy as np

from magloc_core.model.basics import Array, Progress, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length, normal_pair, unit
from magloc_core.physics.factors import factors_of
from magloc_core.solve.inference.minima import KEPT_CHI2, Minima
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.posterior import Posterior
from magloc_core.solve.inference.statistics import resample
from magloc_core.solve.roots.starts import best_of, search_starts
from magloc_core.solve.source_model import SourceModel

_SAMPLES = 1200


def setup_errors(experiment: Experiment) -> Array:
    """Standard errors of: 2×3 qubit coordinates, 2×2 axis tilts, ln(spins), then field tilts."""
    qubits, source = experiment.qubits, experiment.source
    positions = [
        qubits[0].position_err_nm,
        qubits[1].position_err_nm * (not experiment.fits_displacement),
    ]
    return np.concatenate(
        [
            np.repeat(positions, 3),
            np.repeat(np.radians([qubit.axis_err_deg for qubit in qubits]), 2),
            [source.spins_err / source.spins * (not experiment.fits_strength)],
            np.repeat(np.radians([field.direction_err_deg for field in experiment.fields]), 2),
        ]
    )


class UncertainModel:
    """A source's parameters, then the setup's deviations in units of their standard errors.

    Each deviation is also a row of data, 0 ± 1, which is its Gaussian prior.
    """

    def __init__(self, source: SourceModel) -> None:
        self.source = source
        self._errors = setup_errors(source.experiment)
        self._active = np.flatnonzero(self._errors)
        extra = len(self._active)
        self.lower: Array = np.concatenate([source.lower, np.full(extra, -8.0)])
        self.upper: Array = np.concatenate([source.upper, np.full(extra, 8.0)])
        self.value = np.concatenate([source.observations.value, np.zeros(extra)])
        self.error = np.concatenate([source.observations.error, np.ones(extra)])
        self._directions = np.vstack(
            [source.experiment.qubit_axes, source.experiment.field_directions]
        )
        self._tilt_axes = np.array([normal_pair(direction) for direction in self._directions])

    def extended(self, theta: Array) -> Array:
        return np.pad(theta, ((0, 0), (0, len(self._active))))

    def predict(self, theta: Array) -> Array:
        source, rows, count = self.source, self.source.observations, len(theta)
        own, deviations = theta[:, : source.size], theta[:, source.size :]
        shifts = np.zeros((count, len(self._errors)))
        shifts[:, self._active] = deviations * self._errors[self._active]
        tilts = np.delete(shifts[:, 6:], 4, axis=1).reshape(count, -1, 2)
        directions = unit(
            self._directions
            + tilts[..., :1] * self._tilt_axes[:, 0]
            + tilts[..., 1:] * self._tilt_axes[:, 1]
        )
        offsets = source.offsets_nm(own) - shifts[:, :6].reshape(count, 2, 3)
        g = source.law.g(offsets, directions[:, :2])
        eta = factors_of(g[:, None], directions[:, 2:])
        y = np.einsum("smk,mk->sm", eta[:, rows.field_index], rows.coefficients)
        log_strength = own[:, -1] if source.fits_strength else shifts[:, 10]
        return np.hstack([rows.respond(y * np.exp(log_strength)[:, None])[0], deviations])

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        predicted = self.predict(theta)
        steps = 1e-7 * self.step_scales(theta)
        columns = [
            (self.predict(theta + steps * axis) - predicted) / (steps @ axis)[:, None]
            for axis in np.eye(theta.shape[1])
        ]
        return predicted, np.stack(columns, axis=-1)

    def step_scales(self, theta: Array) -> Array:
        own = self.source.step_scales(theta[:, : self.source.size])
        return np.hstack([own, np.full((len(theta), len(self._active)), 5.0)])

    def information(self, theta: Array) -> Array:
        jacobian = self.linearise(theta)[1] / self.error[:, None]
        return np.asarray(jacobian.swapaxes(1, 2) @ jacobian)


def refit_minima(model: UncertainModel, fixed: Minima, progress: Progress) -> Minima:
    """The minima again, with the setup free to move within its errors."""
    source = model.source
    starts = np.concatenate([fixed.theta[:16], best_of(source, search_starts(source), 48)])
    theta, chi2 = polish(model, model.extended(starts), model.value, model.error, progress=progress)
    chi2 = np.where(source.allowed(theta[:, : source.size]), chi2, np.inf)
    kept: list[int] = []
    for index in np.argsort(chi2):
        if not chi2[index] <= chi2.min() + KEPT_CHI2 or np.isinf(chi2[index]):
            break
        gaps = (theta[kept] - theta[index]) / model.step_scales(theta[[index]])
        if np.all(length(gaps[:, : source.size]) > 0.03):
            kept.append(int(index))
    return Minima(theta[kept], chi2[kept], 1.0)


def sample_by_refitting(
    model: UncertainModel, minima: Minima, probabilities: Array, progress: Progress
) -> Posterior:
    """Fit many redrawn copies of the data and the setup (randomized maximum likelihood).

    It is exact for a linear model, and follows curved ridges in many dimensions,
    where importance weights would collapse onto a few samples.
    """
    rng = stream(0)
    starts = minima.theta[resample(probabilities, _SAMPLES, rng)]
    value = model.value + model.error * rng.standard_normal((_SAMPLES, len(model.value)))
    theta, _ = polish(
        model, starts, value, model.error, iterations=20, tolerance=1e-2, progress=progress
    )
    theta = theta[:, : model.source.size]
    if (allowed := model.source.allowed(theta)).any():
        theta = theta[allowed]
    return Posterior(theta, np.full(len(theta), 1 / len(theta)))
