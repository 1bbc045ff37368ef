"""The variance of position to expect after one more measurement.

The posterior is taken as a few Gaussians, the candidates, with the weights w_i, the positions x_i
and the covariances of position C_i. Its variance has a part within them and a part between them:

    V = Σ_i w_i Tr C_i + Σ_{i<j} w_i w_j |x_i − x_j|²

Each candidate's parameters are written as independent standard normals z, with x = x_i + M z. A
measurement y = y_i + J z with the noise covariance N then has the covariance S = J Jᵀ + N. As in a
Kalman filter, it takes Tr[M Jᵀ S⁻¹ J Mᵀ] from Tr C_i. It also multiplies the term between two
candidates by the overlap of what they predict.
"""

import dataclasses
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import normal_pair, unit
from magloc_core.model.measurements import Settings
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.readout import coherence_of
from magloc_core.physics.sensor import Sensor, sensor_of
from magloc_core.physics.values import Values
from magloc_core.planning.protocol_design import SOURCE_FACTORS
from magloc_core.solve.result import Localization

_MOST_CANDIDATES = 6  # the work grows with the number of their pairs
_LEAST_WEIGHT = 0.02  # a listed rival is worth ruling out, however slim its chance
_STEP = 1e-4  # of a difference quotient, in standard deviations
_BEST = 0  # the index of the likeliest candidate
_UNMOVED = 0  # the index of the step that is the candidate itself
_TILTS = 2  # the last steps, which turn a new field about two axes across it
_SLOW_SHARE = 0.02  # of the overlap, which falls only as 1/d²
_FAR_APART = 800  # a d² beyond which the Gaussian overlap is nil; the cap avoids an underflow


class AfterCoherence(NamedTuple):
    """Each has the shape (fields, choices)."""

    variance_nm2: Array  # of the position, after that measurement
    chi: Array  # the source's attenuation, for the best candidate
    value: Array  # the coherence, for the best candidate


#: It takes a sensor, and a function from coherences to the variances of their measurement.
CoherenceForecast = Callable[[Sensor, Callable[[Array], Array]], AfterCoherence]


def needs_lines(experiment: Experiment) -> bool:
    """Whether a new field is of use only once its lines are measured. One that is a per cent too
    strong misses the dip."""
    return (
        experiment.fields[0].odmr_MHz is not None
        or "field.1.strength_mT" in experiment.uncertainties
        or (experiment.plays_programs and "field.1.direction" in experiment.uncertainties)
    )


class VarianceForecast:
    """`variance` is the present V in nm², and the methods `after_…` give it after a measurement.

    The model is evaluated at trials of the shape (candidates, steps). Step 0 is the candidate
    itself. Then comes a small step along each principal axis of its covariance, and last come two
    that tilt a new field, in proportion to the doubt of the first field's direction.
    """

    ASSUMED_ERROR = 0.01  # relative, for data that have no errors

    def __init__(self, result: Localization) -> None:
        """Sets up the trials, and sums the module's V.

        The candidates are the best solution if it is unique, and else the best _MOST_CANDIDATES.
        Their weights are their probabilities, raised to at least _LEAST_WEIGHT and normalised. Each
        C_i = M Mᵀ comes from `_principal_steps`. If the data have no errors, the information is
        divided by ASSUMED_ERROR². That gets a notice, and so does an inconsistent fit.
        """
        self._problem = problem = result.fit.problem
        solutions = result.fit.solutions[: 1 if result.status == "unique" else _MOST_CANDIDATES]
        theta = np.array([solution.theta for solution in solutions])
        weights = np.maximum([solution.probability for solution in solutions], _LEAST_WEIGHT)
        self._weights = weights / weights.sum()
        self.notices = []
        if result.status == "inconsistent":
            message = "The data so far fit no single source. Find the cause first."
            self.notices.append(Notice("inconsistent", message))
        information, scales = problem.scaled_information(theta)
        if not result.observations.has_errors:
            information = information / self.ASSUMED_ERROR**2
            self.notices.append(Notice("no_errors", "The data have no errors, so 1% is assumed."))
        steps = self._principal_steps(theta, information, scales)
        moved = np.clip(theta[:, None] + _STEP * steps, problem.lower, problem.upper)
        self._shape = moved.shape[:2]  # (candidates, steps)
        self._trials = problem.table.trials(moved.reshape(-1, problem.size))
        self._values = problem.forward.stated.trying(self._trials)
        places = problem.table.indices(problem.table.position_keys)
        self._moves = steps[:, 1:, places]  # Mᵀ, shape (candidates, axes, coordinates)
        self._within = np.sum(self._moves**2, axis=(1, 2))  # Tr C_i
        # w_i w_j |x_i − x_j|² in nm², for each pair of candidates.
        self._gaps = {
            (i, j): self._weights[i] * self._weights[j] * np.sum((theta[i] - theta[j])[places] ** 2)
            for i, j in combinations(range(len(theta)), 2)
        }
        self.variance = float(self._weights @ self._within + sum(self._gaps.values()))

    def _principal_steps(self, theta: Array, information: Array, scales: Array) -> Array:
        """One standard deviation along each principal axis, shape (candidates, steps, parameters).

        The information I is in units of `scales`. An eigenvector v with the eigenvalue λ gives

            step = ± scales × v / √(max(λ, 0) + 1)

        So the covariance is (I + 1)⁻¹, which keeps a step of the position within the distance to
        the sensor. The sign points back towards the fit's start, so that a bound is less likely to
        clip the step. One step of zero comes before these, and _TILTS of zero after them.
        """
        eigenvalues, axes = np.linalg.eigh(information)
        steps = (scales[:, :, None] * axes).swapaxes(1, 2)
        steps = steps / np.sqrt(np.maximum(eigenvalues, 0) + 1)[..., None]
        steps = np.pad(steps, [(0, 0), (1, _TILTS), (0, 0)])
        is_outward = np.sum(steps * (theta - self._problem.start)[:, None], axis=2) > 0
        steps *= np.where(is_outward, -1, 1)[..., None]
        return steps

    def in_fields(self, field_indices: Array) -> Sensor:
        """The sensor in fields that the experiment has."""
        return sensor_of(self._values, field_indices.tolist())

    def in_new_fields(self, directions: Array, strength_mT: float | None = None) -> Sensor:
        """The sensor in unit directions (fields, 3), by default at the strength of the first field.

        A new field is taken to be as uncertain in direction as the first, unless its lines will be
        measured. Each candidate's last _TILTS steps then turn it by _STEP standard errors, about
        two axes across it. Its strength is exact in all trials.
        """
        first = self.in_fields(np.zeros(1, dtype=int))
        turned = directions[..., None]  # (fields, 3, trials)
        experiment = self._problem.experiment
        strengths_mT = np.array([[strength_mT or experiment.fields[0].strength_mT]])
        first = dataclasses.replace(first, strengths_mT=strengths_mT)
        doubt = experiment.uncertainties.get("field.1.direction")
        if doubt and not needs_lines(experiment):
            tilts = np.zeros((len(directions), *self._shape, 3))
            across = np.array([normal_pair(direction) for direction in directions])
            tilts[:, :, -_TILTS:] = _STEP * np.radians(np.array(doubt.error)) * across[:, None]
            turned = unit(directions[:, None] + tilts.reshape(len(tilts), -1, 3)).swapaxes(1, 2)
        return dataclasses.replace(first, directions=turned)

    def _model_of(self, rows: Rows, new_field: Field | None = None) -> tuple[ForwardModel, Values]:
        experiment = self._problem.forward.stated.experiment
        if new_field is not None:
            experiment = experiment.with_field(new_field)
        model = ForwardModel(experiment, rows, dict.fromkeys(self._problem.table.ranges))
        return model, model.stated.trying(self._trials)

    def _by_candidate(self, array: Array) -> Array:
        """From the shape (..., trials) to (candidates, steps, ...)."""
        every = np.broadcast_to(array, (*array.shape[:-1], np.prod(self._shape)))
        return np.ascontiguousarray(np.moveaxis(every, -1, 0)).reshape(
            *self._shape, *array.shape[:-1]
        )

    def _between(self, separation2: Callable[[int, int], Array]) -> Array | float:
        """What a measurement leaves of the variance between the candidates, in nm².

            Σ_{i<j} w_i w_j |x_i − x_j|² × [(1 − _SLOW_SHARE) exp(−d²/4) + _SLOW_SHARE / (1 + d²)]

        `separation2(i, j)` gives d² = (y_i − y_j)ᵀ (S_i + S_j)⁻¹ (y_i − y_j) for each possible
        measurement, and the result has its shape. With one candidate the result is 0. Two Gaussians
        of equal width overlap by exp(−d²/4), their Bhattacharyya coefficient. The slow term is
        added so that a wider margin is always preferred.
        """
        total: Array | float = 0.0
        for (i, j), gap in self._gaps.items():
            distance2 = separation2(i, j)
            gaussian = np.exp(-np.minimum(distance2, _FAR_APART) / 4)
            overlap = (1 - _SLOW_SHARE) * gaussian + _SLOW_SHARE / (1 + distance2)
            total = total + gap * overlap
        return total

    def after_factors(self, sensor: Sensor, errors_of: Callable[[Array], Array]) -> Array:
        """V in nm² for each of the sensor's fields, if all four factors are measured there.

            V = Σ_i w_i (Tr C_i − Tr[M Jᵀ S⁻¹ J Mᵀ]) + `_between`        S = J Jᵀ + diag(errors²)

        J holds the factors' slopes along the principal axes, by forward differences. `errors_of`
        gives the standard errors of factors (fields, 4).
        """
        # The terms of factors are the same in every field, so the first field's serve for all.
        model, values = self._model_of(Rows.of_factors(np.zeros(1, dtype=int)))
        terms = self._by_candidate(model.terms(values)).swapaxes(2, 3)
        stepped = self._by_candidate(model.factors(values, sensor)) @ terms
        eta = stepped[:, _UNMOVED]  # (candidates, fields, 4)
        slopes = np.moveaxis(stepped[:, 1:] - stepped[:, :1], 1, -1) / _STEP  # J: (..., 4, axes)
        errors = np.array([errors_of(own) for own in eta])
        predicted = slopes @ slopes.swapaxes(-1, -2) + errors[..., None] ** 2 * np.eye(4)  # S
        shared = slopes @ self._moves[:, None]  # J Mᵀ: (..., 4, coordinates)
        explained = np.sum(shared * np.linalg.solve(predicted, shared), axis=(2, 3))

        def separation2(i: int, j: int) -> Array:
            gap = (eta[i] - eta[j])[..., None]
            return np.sum(gap * np.linalg.solve(predicted[i] + predicted[j], gap), axis=(1, 2))

        return self._weights @ (self._within[:, None] - explained) + self._between(separation2)

    def after_coherence(
        self, choices: Settings, new_field: Field | None = None
    ) -> CoherenceForecast:
        """A function that gives V after each of the choices, in each field of a sensor.

        The choices may name one new field, after the others. Their terms are computed here, once,
        and the function pairs them with the factors of any sensor. One coherence L = exp(−E), with
        E = Σ_k terms_k factors_k, has J = −L ∂E/∂z, and S is a number. So

            V = Σ_i w_i (Tr C_i − |M Jᵀ|² / S_i) + `_between`        S = |J|² + variance_of(L)

        where two candidates are d² = (L_i − L_j)² / (S_i + S_j) apart.
        """
        model, values = self._model_of(Rows.of_coherences(choices), new_field)
        terms = self._by_candidate(model.terms(values)).swapaxes(2, 3)

        def forecast(sensor: Sensor, variance_of: Callable[[Array], Array]) -> AfterCoherence:
            """V by the formula of `after_coherence`, and the best candidate's χ and L.

            ∂E/∂z is the change of E from step 0 to each later step, over _STEP. `predicted` is S,
            and `explained` is |M Jᵀ|². χ is the part of E from the source's four factors.
            """
            # In the sums, i is a candidate, a an axis, f a field, c a choice and x a coordinate.
            factors = self._by_candidate(model.factors(values, sensor))
            exponent = factors @ terms  # E: (candidates, steps, fields, choices)
            value = coherence_of(exponent[:, _UNMOVED])
            changes = exponent[:, 1:]
            changes -= exponent[:, :1]
            gain = (value / _STEP) ** 2  # turns a squared change of E into a squared slope of L
            predicted = variance_of(value) + gain * np.einsum("iafc,iafc->ifc", changes, changes)
            # Fields and choices share the axis n here, which makes this one matrix product.
            shared = self._moves.swapaxes(1, 2) @ changes.reshape(*changes.shape[:2], -1)
            explained = gain * np.einsum("ixn,ixn->in", shared, shared).reshape(value.shape)
            within = np.tensordot(
                self._weights, self._within[:, None, None] - explained / predicted, 1
            )
            between = self._between(
                lambda i, j: (value[i] - value[j]) ** 2 / (predicted[i] + predicted[j])
            )
            best_factors = factors[_BEST, _UNMOVED, :, SOURCE_FACTORS]
            chi = best_factors @ terms[_BEST, _UNMOVED, SOURCE_FACTORS]
            return AfterCoherence(within + between, chi, value[_BEST])

        return forecast
