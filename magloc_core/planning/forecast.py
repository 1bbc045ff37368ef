"""The variance of position to expect after one more measurement.

The posterior is taken as a few Gaussians. A measurement narrows each by its Fisher information,
and thins the variance between two of them by the overlap of what they predict.
"""

import dataclasses
from collections.abc import Callable
from itertools import combinations

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import normal_pair, unit
from magloc_core.model.measurements import Settings
from magloc_core.model.setup import Field
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.readout import coherence_of
from magloc_core.physics.sensor import Sensor, sensor_of
from magloc_core.physics.values import Values
from magloc_core.solve.result import Localization

CoherenceForecast = Callable[[Sensor, Callable[[Array], Array]], tuple[Array, Array, Array]]
_MOST_CANDIDATES = 6
_LEAST_WEIGHT = 0.02  # a listed rival is worth ruling out, however slim its chance
_STEP = 1e-4  # of a difference quotient, in standard deviations


def needs_lines(experiment: Experiment) -> bool:
    """Whether a new field is of use only once its lines are measured. One that is a per cent too
    strong misses the dip."""
    first = experiment.fields[0]
    has_doubts = [
        f"field.1.{name}" in experiment.uncertainties for name in ("strength_mT", "direction")
    ]
    return (
        first.odmr_MHz is not None or has_doubts[0] or (experiment.plays_programs and has_doubts[1])
    )


class VarianceForecast:
    """Its trial values are each candidate, a step along each of that one's principal axes, and
    two that tilt a new field by as much as the first one is in doubt."""

    ASSUMED_ERROR = 0.01  # relative, for data that have no errors

    def __init__(self, result: Localization) -> None:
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
        strengths, axes = np.linalg.eigh(information)
        # Each row spans one standard deviation; no wider than the distance to the sensor.
        steps = (scales[:, :, None] * axes).swapaxes(1, 2)
        steps = np.pad(
            steps / np.sqrt(np.maximum(strengths, 0) + 1)[..., None], [(0, 0), (1, 2), (0, 0)]
        )
        steps *= np.where(np.sum(steps * (theta - problem.start)[:, None], axis=2) > 0, -1, 1)[
            ..., None
        ]
        moved = np.clip(theta[:, None] + _STEP * steps, problem.lower, problem.upper)
        self._shape = moved.shape[:2]
        self._trials = problem.table.trials(moved.reshape(-1, problem.size))
        self._values = problem.forward.stated.trying(self._trials)
        places = problem.table.indices(problem.table.position_keys)
        self._moves = steps[:, 1:, places]
        self._within = np.sum(self._moves**2, axis=(1, 2))
        self._gaps = {
            (i, j): self._weights[i] * self._weights[j] * np.sum((theta[i] - theta[j])[places] ** 2)
            for i, j in combinations(range(len(theta)), 2)
        }
        self.variance = float(self._weights @ self._within + sum(self._gaps.values()))

    def in_fields(self, field_indices: Array) -> Sensor:
        """The sensor in fields that the experiment has."""
        return sensor_of(self._values, field_indices.tolist())

    def in_new_fields(self, directions: Array, strength_mT: float | None = None) -> Sensor:
        """The sensor in other directions, by default at the strength of the first field."""
        first, turned = self.in_fields(np.zeros(1, dtype=int)), directions[..., None]
        experiment = self._problem.experiment
        strengths_mT = np.array([[strength_mT or experiment.fields[0].strength_mT]])
        first = dataclasses.replace(first, strengths_mT=strengths_mT)
        doubt = experiment.uncertainties.get("field.1.direction")
        if doubt and not needs_lines(experiment):
            tilts = np.zeros((len(directions), *self._shape, 3))
            across = np.array([normal_pair(direction) for direction in directions])
            tilts[:, :, -2:] = _STEP * np.radians(np.array(doubt.error)) * across[:, None]
            turned = unit(directions[:, None] + tilts.reshape(len(tilts), -1, 3)).swapaxes(1, 2)
        return dataclasses.replace(first, directions=turned)

    def _model_of(self, rows: Rows, new_field: Field | None = None) -> tuple[ForwardModel, Values]:
        experiment, ranges = self._problem.forward.stated.experiment, self._problem.table.ranges
        if new_field is not None:
            experiment = experiment.with_field(new_field)
        model = ForwardModel(experiment, rows, dict.fromkeys(ranges))
        return model, model.stated.trying(self._trials)

    def _by_candidate(self, array: Array) -> Array:
        every = np.broadcast_to(array, (*array.shape[:-1], np.prod(self._shape)))
        return np.ascontiguousarray(np.moveaxis(every, -1, 0)).reshape(
            *self._shape, *array.shape[:-1]
        )

    def _between(self, separation2: Callable[[int, int], Array]) -> Array | float:
        # The overlap falls like a Gaussian, then slowly, so that a wider margin is always
        # preferred.
        total: Array | float = 0.0
        for (i, j), gap in self._gaps.items():
            distance2 = separation2(i, j)
            overlap = 0.98 * np.exp(-np.minimum(distance2, 800) / 4) + 0.02 / (1 + distance2)
            total = total + gap * overlap
        return total

    def after_factors(self, sensor: Sensor, errors_of: Callable[[Array], Array]) -> Array:
        """For each of the sensor's fields, if all four factors are measured there."""
        model, values = self._model_of(Rows.of_factors(np.zeros(1, dtype=int)))
        terms = self._by_candidate(model.terms(values)).swapaxes(2, 3)
        trials = self._by_candidate(model.factors(values, sensor)) @ terms
        eta, slopes = trials[:, 0], np.moveaxis(trials[:, 1:] - trials[:, :1], 1, -1) / _STEP
        errors = np.array([errors_of(own) for own in eta])
        predicted = slopes @ slopes.swapaxes(-1, -2) + errors[..., None] ** 2 * np.eye(4)
        shared = slopes @ self._moves[:, None]
        explained = np.sum(shared * np.linalg.solve(predicted, shared), axis=(2, 3))

        def separation2(i: int, j: int) -> Array:
            gap = (eta[i] - eta[j])[..., None]
            return np.sum(gap * np.linalg.solve(predicted[i] + predicted[j], gap), axis=(1, 2))

        return self._weights @ (self._within[:, None] - explained) + self._between(separation2)

    def after_coherence(
        self, choices: Settings, new_field: Field | None = None
    ) -> CoherenceForecast:
        """A function of a sensor, and of the variance that values would be measured with.

        For each of the sensor's fields and each choice it gives the position's variance, and the
        best candidate's χ and coherence. The choices may name one new field, after the others.
        """
        model, values = self._model_of(Rows.of_coherences(choices), new_field)
        terms = self._by_candidate(model.terms(values)).swapaxes(2, 3)

        def forecast(
            sensor: Sensor, variance_of: Callable[[Array], Array]
        ) -> tuple[Array, Array, Array]:
            factors = self._by_candidate(model.factors(values, sensor))
            exponent = factors @ terms
            value = coherence_of(exponent[:, 0])
            changes = exponent[:, 1:]
            changes -= exponent[:, :1]
            gain = (value / _STEP) ** 2
            predicted = variance_of(value) + gain * np.einsum("kpdc,kpdc->kdc", changes, changes)
            shared = self._moves.swapaxes(1, 2) @ changes.reshape(*changes.shape[:2], -1)
            explained = gain * np.einsum("kin,kin->kn", shared, shared).reshape(value.shape)
            within = np.tensordot(
                self._weights, self._within[:, None, None] - explained / predicted, 1
            )
            between = self._between(
                lambda i, j: (value[i] - value[j]) ** 2 / (predicted[i] + predicted[j])
            )
            return within + between, factors[0, 0, :, :4] @ terms[0, 0, :4], value[0]

        return forecast
