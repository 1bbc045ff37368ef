"""A least-squares problem: the forward model, the data, and the parameters with their prior."""

from functools import cached_property
from itertools import permutations

import numpy as np

from magloc_core.model.basics import Array, stream
from magloc_core.model.experiment import QUBIT_2_POSITION, SPINS, SURFACE_HEIGHT, Experiment
from magloc_core.model.geometry import as_vector, length
from magloc_core.model.schema import all_replaced
from magloc_core.physics.forward import ForwardModel
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.physics.sensor import qubit_positions_nm
from magloc_core.physics.spectra import Spectra
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.parameters import (
    POSITION,
    ParameterTable,
    key_for,
    narrowed,
    parameters_of,
)

_BLOCK = 60_000  # predicted values at a time, which keeps the work in the cache
_LEAST_BLOCK_TRIALS = 16  # with very many rows, the cost of each call would otherwise dominate
_ONES = np.ones(3)  # a product with it is quicker than a sum over so short an axis
#: Of a forward difference, as a fraction of the step scales. It is near the square root of the
#: machine's precision, where the errors of rounding and of curvature balance.
_STEP = 3e-8
_PRECISE_STEP_FACTOR = 100  # a second-order difference balances them at a longer step
#: Starts are scattered in a field's strength by its range over this. A Gaussian prior's range is 14
#: standard errors, so that is one standard error.
_RANGE_OVER_SCATTER = 14
_SCATTER_SEED = 2  # any number would do; it is fixed so that the same data give the same fit
#: This share of the information's diagonal is added to it. It is some tens of rounding errors, and
#: keeps the matrix invertible where its entries are so huge that adding 1 changes nothing.
_RELATIVE_RIDGE = 1e-14
#: Of the greatest separation. A source level with qubit 2 stays allowed in spite of rounding.
_HEIGHT_TOLERANCE = 1e-9
_LEAST_DISTANCE_NM = 1e-30  # keeps a step scale above zero for a point that lies on a qubit


class Problem:
    """χ²(θ) = Σ ((predict(θ) − value) / error)², for θ between `lower` and `upper`.

    Parameter vectors θ have the shape (trials, size), so that many are evaluated at once. The
    predictions are the data's rows, any lines and couplings, and then a row of 0 ± 1 for each
    Gaussian prior. So χ² includes those priors.

    Coordinates have different units. Steps and distances are therefore measured in `step_scales`.
    """

    def __init__(
        self,
        experiment: Experiment,
        observations: Observations,
        table: ParameterTable | None = None,
    ) -> None:
        """Sets up the bounds, the start, the forward model, and the values with their errors.

        The table defaults to all that the experiment leaves open. Where dips or lines bound a
        field's strength, its range is narrowed. Where they show a value, the fit starts there,
        within the bounds; the prior's centre stays at `table.start`.

        If only one source's position varies, the data's own model is reused. Otherwise a model is
        built with the values that were seen. It needs some position for each further source, so
        they are put in the box's upper corner, which every trial overrides.
        """
        self.experiment = experiment
        self.observations = observations
        table = table or parameters_of(experiment, observations.has_errors)
        for index, (low_mT, high_mT) in observations.strength_bounds_mT.items():
            if (key := f"field.{index + 1}.strength_mT") in table.parameters:
                table = narrowed(table, key, low_mT, high_mT)
        self.table = table
        self.size = table.size
        self.lower = table.lower
        self.upper = table.upper
        self.start = table.start.copy()
        seen_fields = observations.seen_fields
        for key, parameter in table.parameters.items():
            if parameter.path in seen_fields:
                start = parameter.coordinates(seen_fields[parameter.path])
                self.start[table.columns[key]] = np.clip(start, parameter.lower, parameter.upper)
        self.sources = len(table.position_keys)
        if experiment is observations.experiment and list(table.ranges) == [SOURCE_POSITION]:
            self.forward = observations.stated_model
        else:
            seen = all_replaced(experiment, seen_fields)
            if self.sources > 1:
                seen = seen.with_copies([as_vector(experiment.box_nm[1])] * (self.sources - 1))
            self.forward = ForwardModel(seen, observations.rows, table.ranges)
        prior_count = table.whitening.shape[1]
        data: list[Observations | Spectra] = [observations]
        data += [observations.spectra] if observations.spectra else []
        self.value = np.concatenate([*(each.value for each in data), np.zeros(prior_count)])
        self.error = np.concatenate([*(each.error for each in data), np.ones(prior_count)])
        self._block = max(_LEAST_BLOCK_TRIALS, _BLOCK // len(self.value))
        self.fits_qubit_2, self.fits_spins = (
            key in table.parameters and table.parameters[key].is_unknown
            for key in (QUBIT_2_POSITION, SPINS)
        )

    @cached_property
    def sought_keys(self) -> list[str]:
        """What has no value to start from, and so needs a search. The rest only needs a fit."""
        wanted = {QUBIT_2_POSITION: self.fits_qubit_2}
        wanted[SURFACE_HEIGHT] = not self.sources and self.experiment.is_unknown(SURFACE_HEIGHT)
        for number in range(1, self.sources + 1):
            wanted |= {key_for(POSITION, number): True, key_for(SPINS, number): self.fits_spins}
        return [key for key in self.table.parameters if wanted.get(key)]

    @cached_property
    def sought(self) -> "Problem":
        """The problem with all else held at its start."""
        if len(self.sought_keys) == len(self.table.parameters):
            return self
        return Problem(self.experiment, self.observations, self.table.only(self.sought_keys))

    def extended(self, sought_theta: Array) -> Array:
        """Starts (starts, size) for the whole problem, from those of `sought` (starts, its size).

        What is not sought is put at `start`, except for each fitted field strength that no dip or
        ODMR line has shown. A field too strong looks much like one too weak, so the starts must lie
        on both sides. Such a strength's coordinate therefore gets Gaussian scatter, whose standard
        deviation is its range over `_RANGE_OVER_SCATTER`. The result is not clipped to the bounds.

        The first start is not scattered, so that the stated strengths are always tried too.
        """
        theta = np.tile(self.start, (len(sought_theta), 1))
        theta[:, self.table.indices(self.sought_keys)] = sought_theta
        for index in set(self.forward.fields.tolist()) - set(self.observations.seen_strengths_mT):
            if (columns := self.table.columns.get(f"field.{index + 1}.strength_mT")) is not None:
                scatter = (self.upper - self.lower)[columns] / _RANGE_OVER_SCATTER
                rng = stream(_SCATTER_SEED, index)
                theta[1:, columns] += scatter * rng.standard_normal((len(theta[1:]), 1))
        return theta

    def carried_over(self, other: "Problem", theta: Array) -> Array:
        """One of another problem's vectors as a start for this one, shape (1, size)."""
        start = self.start[None].copy()
        old = other.table
        for key, parameter in self.table.parameters.items():
            if key in old.parameters and old.parameters[key].form == parameter.form:
                start[0, self.table.columns[key]] = theta[old.columns[key]]
        return start

    @property
    def degrees_of_freedom(self) -> int:
        """Of the rows as they are fitted, without those that were merged away."""
        return len(self.value) - self.size - self.observations.profiled_count

    def predict(self, theta: Array) -> Array:
        """What the model gives for each entry of `value`, shape (trials, rows).

        First come the data's rows, levelled and decorrelated by `Observations.as_compared`. Then
        come any lines and couplings, and then the whitened distances (θ − table.start) @ whitening
        from the Gaussian priors' centres. Many trials are computed in blocks.
        """
        if len(theta) > self._block:
            blocks = np.array_split(theta, 1 + len(theta) // self._block)
            return np.concatenate([self.predict(block) for block in blocks])
        trials = self.table.trials(theta)
        predicted = self.observations.as_compared(self.forward.predict(trials))
        if predicted.shape == (len(theta), len(self.value)):  # there are no spectra or priors
            return predicted
        # Rows that depend on no parameter come as a single trial.
        parts = [np.broadcast_to(predicted, (len(theta), predicted.shape[1]))]
        if (spectra := self.observations.spectra) is not None:
            parts.append(spectra.predict(self.forward.stated.trying(trials), len(theta)))
        return np.hstack([*parts, (theta - self.table.start) @ self.table.whitening])

    def linearise(self, theta: Array, precise: bool = False) -> tuple[Array, Array, Array]:
        """Predictions (trials, rows), their change per step scale (trials, size, rows), and the
        step scales (trials, size).

        With Δ(h) = f(θ + h) − f(θ), a slope is Δ(h) / h, which is good to 1e-7. A `precise` one is
        [2 Δ(h) − Δ(2h) / 2] / h, which is good to 1e-9 and costs twice as much.
        """
        scales = self.step_scales(theta)
        steps = self._precise_steps if precise else self._steps
        moved = theta[:, None] + steps * scales[:, None]
        predicted = self.predict(moved.reshape(-1, self.size)).reshape(len(theta), len(steps), -1)
        changes = predicted[:, 1:] - predicted[:, :1]
        if precise:
            changes = 2 * changes[:, : self.size] - changes[:, self.size :] / 2
        h = steps[1, 0]
        changes *= 1 / h
        return predicted[:, 0], changes, scales

    @cached_property
    def _steps(self) -> Array:
        """No step, and then one along each coordinate. Shape (1 + size, size)."""
        return _STEP * np.eye(self.size + 1, self.size, -1)

    @cached_property
    def _precise_steps(self) -> Array:
        return _PRECISE_STEP_FACTOR * np.vstack([self._steps, 2 * self._steps[1:]])

    def residuals(self, theta: Array) -> Array:
        return (self.predict(theta) - self.value) / self.error

    def chi2(self, theta: Array) -> Array:
        residuals = self.residuals(theta)
        return np.einsum("sm,sm->s", residuals, residuals)

    def scaled_information(self, theta: Array) -> tuple[Array, Array]:
        """The Fisher information JᵀJ of data and prior, shape (trials, size, size), and the step
        scales. J holds the slopes of the residuals per step scale.

        A range counts as a Gaussian of the same variance, so it adds 12 (step scale / width)² to
        the diagonal. A slope that is not finite counts as 0.
        """
        _, slopes, scales = self.linearise(theta)
        slopes /= self.error
        slopes[~np.isfinite(slopes)] = 0
        information = slopes @ slopes.swapaxes(1, 2)
        diagonal = np.einsum("spp->sp", information)  # a view
        diagonal += self.table.range_information * scales**2
        return information, scales

    def covariances(self, theta: Array) -> Array:
        """The inverse information at each point, in the coordinates' units: (trials, size, size).

        With the `scaled_information` I and the step scales s, it is diag(s) (I + 1)⁻¹ diag(s). The
        1 is a further Gaussian prior of one step scale, so that no error exceeds that scale.
        """
        information, scales = self.scaled_information(theta)
        diagonal = np.einsum("spp->sp", information)  # a view
        diagonal += 1 + _RELATIVE_RIDGE * diagonal
        return np.linalg.inv(information) * scales[:, :, None] * scales[:, None]

    def qubits_nm(self, theta: Array) -> Array:
        """Near enough for judging distances. Shape (trials or 1, 2, 3)."""
        stated = self.experiment.qubit_positions_nm[None]
        if not self.fits_qubit_2:
            return stated
        qubits = np.repeat(stated, len(theta), axis=0)
        qubits[:, 1] = self.table.values(QUBIT_2_POSITION, theta)
        return qubits

    def step_scales(self, theta: Array) -> Array:
        """For each coordinate, the change over which the model bends appreciably: (trials, size).

        The couplings are powers of distance. So a source's scale is its distance to the nearer
        qubit, and that of an unknown qubit 2 is its distance to the source.

        With several sources, qubit 2 takes its distance to the last, and with none, to qubit 1.
        Every other coordinate has the table's fixed scale.
        """
        scales = np.empty_like(theta)
        scales[:] = self.table.scale
        if self.fits_qubit_2 and not self.sources:
            gaps_nm = np.diff(self.qubits_nm(theta), axis=1)
            scales[:, self.table.columns[QUBIT_2_POSITION]] = length(gaps_nm) + _LEAST_DISTANCE_NM
        for key in self.table.position_keys:
            columns = self.table.columns[key]
            offsets = theta[:, None, columns] - self.qubits_nm(theta)
            distances = np.sqrt(offsets * offsets @ _ONES) + _LEAST_DISTANCE_NM  # (trials, qubits)
            to_qubit_1, to_qubit_2 = distances[:, :1], distances[:, 1:]
            scales[:, columns] = np.minimum(to_qubit_1, to_qubit_2)
            if self.fits_qubit_2:
                scales[:, self.table.columns[QUBIT_2_POSITION]] = to_qubit_2
        return scales

    def allowed(self, theta: Array) -> Array:
        """Whether the prior is above zero at each point, shape (trials,). All of these must hold:

        - Every coordinate lies within its bounds.
        - If qubit 2's position is free, with no range of its own, the qubits' distance lies within
          `search.separation_nm`, and the source's z, if there is one, is at least that of qubit 2.
        - If there is a surface, both qubits lie below it, and no source does.
        """
        inside = ((theta >= self.lower) & (theta <= self.upper)).all(axis=1)
        if QUBIT_2_POSITION in self.experiment.free_keys and self.fits_qubit_2:
            least_nm, most_nm = self.experiment.search.separation_nm
            first, second = self.qubits_nm(theta).swapaxes(0, 1)
            separation = length(first - second)
            inside &= (separation >= least_nm) & (separation <= most_nm)
            if self.sources:  # its position comes first in θ, so column 2 is its z
                inside &= second[:, 2] <= theta[:, 2] + _HEIGHT_TOLERANCE * most_nm
        if self.experiment.surface is not None:
            inside &= self._respects_surface(theta)
        return np.asarray(inside)

    def _respects_surface(self, theta: Array) -> Array:
        """Whether the qubits lie below it, and the sources above."""
        values = self.forward.stated.trying(self.table.trials(theta))
        z_nm = values("surface", "z_nm")
        holds = qubit_positions_nm(values)[:, 2].max(axis=0) < z_nm
        for key in self.table.position_keys:
            holds = holds & (self.table.values(key, theta)[:, 2] >= z_nm)
        return holds

    def relabelled(self, theta: Array, like: Array) -> Array:
        """With the sources swapped so that they lie nearest to those of the vector `like`."""
        if self.sources < 2:
            return theta
        columns = self.table.source_columns
        # Its axes are (permutations, sources, coordinates), and a position comes first in the last.
        orders = columns[list(map(list, permutations(range(self.sources))))]
        gaps = np.sum((theta[:, orders[..., :3]] - like[columns[:, :3]]) ** 2, axis=(2, 3))
        chosen = orders[gaps.argmin(axis=1)].reshape(len(theta), columns.size)
        result = theta.copy()
        result[:, columns.ravel()] = np.take_along_axis(theta, chosen, axis=1)
        return result

    def in_order(self, theta: Array) -> Array:
        """One vector, with its sources in order of x."""
        if self.sources < 2:
            return theta
        columns = self.table.source_columns
        result = theta.copy()
        result[columns] = theta[columns[np.argsort(theta[columns[:, 0]])]]
        return result

    def experiment_at(self, theta: Array) -> Experiment:
        """With one vector's values in place of the stated ones. The first source has no
        position."""
        trials = self.table.trials(theta[None])
        changes = {path: value[..., 0].tolist() for path, value in trials.items()}
        return all_replaced(self.forward.stated.experiment, changes | {SOURCE_POSITION: None})
