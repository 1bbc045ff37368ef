"""The observations that a set of parameters predicts, and their derivatives."""

import copy
from typing import Protocol

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.physics.coupling import law_of
from magloc_core.physics.factors import factor_forms
from magloc_core.solve.inference.observations import Observations

_LOG_STRENGTH_RANGE = np.log(1e8)
_LEFT, _RIGHT = np.triu_indices(6)


class Model(Protocol):
    """What least squares needs. Parameters have the shape (points, parameters)."""

    lower: Array
    upper: Array

    def predict(self, theta: Array) -> Array: ...
    def linearise(self, theta: Array) -> tuple[Array, Array]: ...
    def step_scales(self, theta: Array) -> Array: ...


class SourceModel:
    """One source. The parameters are its position; then, if the displacement is unknown, the
    vector from qubit 2 to it; then, if the strength is unknown, ln(spins / stated spins)."""

    def __init__(self, experiment: Experiment, observations: Observations) -> None:
        self.experiment = experiment
        self.observations = observations
        self.law = law_of(experiment.coupling)
        self.fits_displacement = experiment.fits_displacement
        self.fits_strength = experiment.fits_strength
        forms = factor_forms(experiment.field_directions)[observations.field_index]
        forms = np.einsum("mk,mkij->mij", observations.coefficients, forms)
        self._forms = 2 * forms.reshape(-1, 6).T
        self._pair_forms = (forms[:, _LEFT, _RIGHT] * np.where(_LEFT == _RIGHT, 1, 2)).T
        lower, upper = experiment.box_nm.copy()
        if self.fits_displacement:
            first = experiment.qubit_positions_nm[0]
            reach = experiment.search.separation_nm[1]
            lower[2] = min(max(lower[2], first[2]), upper[2])  # the source is above both qubits
            lower = np.concatenate([lower, lower[:2] - first[:2] - reach, [0.0]])
            upper = np.concatenate([upper, upper - first + reach])
        if self.fits_strength:
            lower, upper = (
                np.append(lower, -_LOG_STRENGTH_RANGE),
                np.append(upper, _LOG_STRENGTH_RANGE),
            )
        self.lower: Array = lower
        self.upper: Array = upper
        self.size = len(lower)

    def with_bounds(self, lower: Array, upper: Array) -> "SourceModel":
        other = copy.copy(self)
        other.lower, other.upper = lower, upper
        return other

    def offsets_nm(self, theta: Array) -> Array:
        """The vectors from each qubit to the source. Shape (points, 2, 3)."""
        offsets = theta[:, None, :3] - self.experiment.qubit_positions_nm
        if self.fits_displacement:
            offsets[:, 1] = theta[:, 3:6]
        return np.asarray(offsets)

    def _strength(self, theta: Array) -> Array:
        return np.asarray(np.exp(theta[:, -1:]))

    def linear_part(self, theta: Array) -> Array:
        """Each row's y: a factor, or χ."""
        g = self.law.g(self.offsets_nm(theta), self.experiment.qubit_axes).reshape(-1, 6).T
        g = np.ascontiguousarray(g)
        y = (g[_LEFT] * g[_RIGHT]).T @ self._pair_forms
        return np.asarray(y * self._strength(theta) if self.fits_strength else y)

    def predict(self, theta: Array) -> Array:
        return self.observations.respond(self.linear_part(theta))[0]

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Predictions (points, rows) and their Jacobian (points, rows, parameters)."""
        count, axes = len(theta), self.experiment.qubit_axes
        offsets = self.offsets_nm(theta)
        g = self.law.g(offsets, axes).reshape(count, 6)
        gradient = self.law.gradient(offsets, axes)
        by_g = (g @ self._forms).reshape(count, -1, 6)
        y = np.einsum("smi,si->sm", by_g, g) / 2
        if self.fits_displacement:
            parts = [by_g[..., :3] @ gradient[:, 0], by_g[..., 3:] @ gradient[:, 1]]
            jacobian = np.concatenate(parts, axis=-1)
        else:
            jacobian = by_g @ gradient.reshape(count, 6, 3)
        if self.fits_strength:
            strength = self._strength(theta)
            jacobian = np.concatenate([jacobian, y[..., None]], axis=-1) * strength[..., None]
            y = y * strength
        predicted, slope = self.observations.respond(y)
        return predicted, jacobian if slope is None else jacobian * slope[..., None]

    def chi2(self, theta: Array) -> Array:
        residuals = (self.predict(theta) - self.observations.value) / self.observations.error
        return np.asarray(np.einsum("sm,sm->s", residuals, residuals))

    def information(self, theta: Array) -> Array:
        """The Fisher information at each point, shape (points, parameters, parameters)."""
        jacobian = self.linearise(theta)[1] / self.observations.error[:, None]
        return np.asarray(jacobian.swapaxes(1, 2) @ jacobian)

    def step_scales(self, theta: Array) -> Array:
        """For each parameter, the change over which the model bends appreciably."""
        distances = length(self.offsets_nm(theta)) + 1e-30
        scales = np.ones_like(theta)
        if self.fits_displacement:
            scales[:, :3], scales[:, 3:6] = distances[:, :1], distances[:, 1:]
        else:
            scales[:, :3] = np.minimum(distances[:, :1], distances[:, 1:])
        return scales

    def allowed(self, theta: Array) -> Array:
        """Whether the prior is above zero at each point."""
        inside = ((theta >= self.lower) & (theta <= self.upper)).all(axis=1)
        if self.fits_displacement:
            least, most = self.experiment.search.separation_nm
            offsets = self.offsets_nm(theta)
            separation = length(offsets[:, 0] - offsets[:, 1])
            inside &= (separation >= least) & (separation <= most)
        return np.asarray(inside)

    def parameters(self, position_nm: Array, offset2_nm: Array | None = None) -> Array:
        """Parameters for sources at (points, 3), each with the strength that suits it best."""
        columns = [position_nm]
        if self.fits_displacement and offset2_nm is not None:
            columns.append(offset2_nm)
        if self.fits_strength:
            columns.append(np.zeros((len(position_nm), 1)))
        theta = np.concatenate(columns, axis=1)
        if self.fits_strength:
            rows, estimate = self.observations, self.observations.factors
            eta = estimate.solution[np.searchsorted(estimate.field_index, rows.field_index)]
            measured = np.sum(rows.coefficients * eta, axis=1)
            weight = 1 / (np.abs(measured) + 0.1 * np.abs(measured).max() + 1e-300)
            sizes = length(self.linear_part(theta) * weight) + 1e-150
            theta[:, -1] = np.log((length(measured * weight) + 1e-150) / sizes)
        return theta
