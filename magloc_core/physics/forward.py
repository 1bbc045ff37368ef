"""The forward model. Simulation, fit, planning and the stage all predict through this one chain.

    sensor     qubits and fields      → a moment for each field and qubit
    factors    the sample's spins     → four factors for each field and line
    sequence   pulses and line shape  → four weights for each row, with any gains of real pulses
    readout    T2 and background      → a coherence

For one electron, `electron` takes the place of the last three links.

Nothing else puts these links together: a planner pairs `terms` with `factors`, and other pulses
take `heard_lines`.

It takes many trial values of any parameters at once, and keeps what those do not change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import UNITS_HINT, Experiment
from magloc_core.model.measurements import Settings
from magloc_core.model.schema import Path, link_at
from magloc_core.physics import electron
from magloc_core.physics.factors import couplings
from magloc_core.physics.readout import Decay, coherence_of
from magloc_core.physics.sample import SOURCE_POSITION, Line, SurfaceLine, lines_of
from magloc_core.physics.sensor import Sensor, qubit_positions_nm, sensor_of, stated_sensor
from magloc_core.physics.sequence import as_played, factor_responses, overlaps
from magloc_core.physics.spins import coupling_strength
from magloc_core.physics.tabulation import OverlapTable
from magloc_core.physics.values import Trials, Values

#: The paths whose values will be tried, each with its least and greatest value if it is a number
#: of which there will be many.
Ranges = Mapping[Path, tuple[float, float] | None]
#: Fixed weights are spread into one matrix over all fields, so that χ is a single product. Most of
#: its entries are zeros, so a large one is not worth it.
_MOST_DENSE_ENTRIES = 100_000
_LEAST_SEPARATION_NM = 1e-6  # less suggests positions in metres
# Until it has freed one large block, glibc hands each temporary array back to the system, and the
# page faults then cost more than the arithmetic. This block is never touched.
np.empty(30_000_000, np.uint8)


@dataclass(frozen=True, eq=False)
class Rows:
    """What is measured: first any coherences, then any sums of attenuation factors.

    A sum counts the factors for each of the source's stated spins.
    """

    settings: Settings
    sum_fields: Array  # indices from 0
    sum_coefficients: Array  # (sums, 4)

    @classmethod
    def of_coherences(cls, settings: Settings) -> "Rows":
        return cls(settings, np.zeros(0, dtype=int), np.zeros((0, 4)))

    @classmethod
    def of_factors(cls, field_index: Array) -> "Rows":
        """All four factors in each of these fields."""
        coefficients = np.tile(np.eye(4), (len(field_index), 1))
        return cls(Settings.none(), np.repeat(field_index, 4), coefficients)

    def __len__(self) -> int:
        return len(self.settings) + len(self.sum_fields)

    @cached_property
    def field_index(self) -> Array:
        return np.concatenate([self.settings.field - 1, self.sum_fields])


class ForwardModel:
    """Predicts some rows for many trial values of the parameters in `ranges`.

    A line is a group of spins with one precession rate and one width. In each row,

        χ = Σ_lines Σ_k weight_k η_k        coherence = exp(−χ − decay)

    where k counts the four factors in the row's field. The weights are in nm⁶ and η in nm⁻⁶.
    """

    def __init__(self, experiment: Experiment, rows: Rows, ranges: Ranges | None = None) -> None:
        self.rows = rows
        self.stated = Values(experiment)
        self._ranges = ranges or {}
        is_placed = SOURCE_POSITION in self._ranges or experiment.source.position_nm is not None
        self.is_deer = bool(rows.settings.is_deer.any())
        self._electrons = electron.electron_paths(experiment) if is_placed else []
        needs_lines = len(rows) and not self.is_deer  # they cancel in a DEER row's ratio
        self.lines = lines_of(experiment, with_sources=is_placed) if needs_lines else []
        self.fields, self._row_fields = np.unique(rows.field_index, return_inverse=True)
        self._coherence_count = len(rows.settings)
        if self._coherence_count:
            _check_separation(experiment)
        links = {path: link_at(experiment, path) for path in self._ranges}
        self._varies_sensor = "sensor" in links.values()
        self._varies_pulses = "pulses" in links.values()
        self._decay_names = {path[-1] for path, link in links.items() if link == "decay"}
        moves_qubits = any(path[::2] == ("qubits", "position_nm") for path in self._ranges)
        self._qubits_nm = None if moves_qubits else qubit_positions_nm(self.stated)
        self._tables = {line: self._table_for(line) for line in self.lines}
        self._scales: dict[Line, tuple[Array, Array]] = {}
        self._weights: dict[Line, Array] = {}
        self._matrices: dict[Line, Array] = {}
        for line in self.lines:
            if not self._moving_paths(line) and not self._varies_pulses:
                self._keep_weights(line)

    def predict(self, trials: Trials) -> Array:
        """Each row's value, shape (trials, rows)."""
        values = self.stated.trying(trials)
        if self.is_deer:
            return self._deer(values, self.sensor(values), self._row_fields).T
        result = self._sums(values, self.lines)
        if self._coherence_count:
            coherences = coherence_of(
                result[:, : self._coherence_count] + self._decay_exponents(values).T
            )
            if self._coherence_count == len(self.rows):
                return coherences
            sums = np.broadcast_to(
                result[:, self._coherence_count :], (len(coherences), len(self.rows.sum_fields))
            )
            return np.hstack([coherences, sums])
        return result

    def echoes_in_each_field(self, values: Values, sensor: Sensor) -> Array:
        """Each DEER row as if played in each of a sensor's fields: (fields, rows, trials)."""
        return self._deer(values, sensor, np.arange(len(sensor.directions))[:, None])

    def _deer(self, values: Values, sensor: Sensor, fields: Array) -> Array:
        """background × exp(−dark spins' exponent) × the product of the electrons' `deer_ratio`.

        `fields` holds the index of each row's field in the sensor. The result ends in the axes
        (rows, trials).
        """
        rows = self.rows.settings
        qubits_nm = qubit_positions_nm(values)
        assert rows.played is not None
        t1_us = electron.electron_value(values, "t1_us")
        flip_chance = electron.electron_value(values, "flip_chance")
        dark_kHz = electron.electron_value(values, "dark_spread_kHz")
        ratio = rows.played["background"][:, None] * np.exp(
            -electron.dark_exponents(rows, dark_kHz)
        )
        for path in self._electrons:
            own_kHz = electron.couplings_kHz(
                values, sensor, values(*path, "position_nm") - qubits_nm
            )
            of_rows_kHz = electron.row_couplings_kHz(rows, own_kHz[fields, 0], own_kHz[fields, 1])
            ratio = ratio * electron.deer_ratio(rows, of_rows_kHz, t1_us, flip_chance)
        return ratio

    def attenuations(self, trials: Trials) -> Array:
        """Each coherence's χ, or each sum's value. Shape (trials, rows)."""
        return self._sums(self.stated.trying(trials), self.lines)

    def sensitivities(self) -> Array:
        """Coefficients a, shape (rows, 4), with the source's χ = a·η in each row's field."""
        if self.is_deer:  # which has no χ
            return np.zeros((len(self.rows), 4))
        weights = self._weights_of(self.lines[0], self.stated)
        return weights[..., 0] * self.stated.experiment.source.spins

    def baselines(self) -> Array:
        """Each row with no source: what the decay and the surface leave."""
        if self.is_deer:
            assert self.rows.settings.played is not None
            return self.rows.settings.played["background"].copy()
        surface = [line for line in self.lines if isinstance(line, SurfaceLine)]
        result = self._sums(self.stated, surface)[0]
        if self._coherence_count:
            result[: self._coherence_count] = coherence_of(
                result[: self._coherence_count] + self._decay[:, 0]
            )
        return result

    def terms(self, values: Values) -> Array:
        """What the pulses and the readout make of each row, shape (rows, terms, trials).

        Its product with `factors` is −ln of a coherence, or a sum's value. So a planner can pair
        many settings with many sources or fields, and needs to know none of the links.
        """
        parts = [self._weights_of(line, values) for line in self.lines]
        decay = self._decay_exponents(values)
        return _joined([*parts, np.pad(decay, [(0, len(self.rows.sum_fields)), (0, 0)])[:, None]])

    def factors(self, values: Values, sensor: Sensor | None = None) -> Array:
        """Four for each line, the source's first, and a 1 for the decay: (fields, terms, trials).

        They are those of the rows' fields, or of another sensor's.
        """
        sensor = sensor or self.sensor(values)
        qubits_nm = qubit_positions_nm(values)
        parts = [line.factors(values, sensor, qubits_nm) for line in self.lines]
        return _joined([*parts, np.ones((len(sensor.directions), 1, 1))])

    def sensor(self, values: Values) -> Sensor:
        return sensor_of(values, self.fields.tolist()) if self._varies_sensor else self._sensor

    @cached_property
    def _sensor(self) -> Sensor:
        return stated_sensor(self.stated.experiment, self.fields.tolist())

    def _decay_exponents(self, values: Values) -> Array:
        """−ln of what each coherence would be with no sample. Shape (coherences, trials)."""
        # A `Decay` holds for any T2 and any pair's scale. Other trial values need a new one.
        if self._decay_names - {"t2_us", "pair_scale"}:
            return Decay.of_rows(values, self.rows.settings).exponents(values)
        return self._stated_decay.exponents(values) if self._decay_names else self._decay

    @property
    def decay(self) -> Array:
        """−ln of what each coherence would be with no sample, at the stated values."""
        return self._decay[:, 0]

    @cached_property
    def _decay(self) -> Array:
        return self._stated_decay.exponents(self.stated)

    @cached_property
    def _stated_decay(self) -> Decay:
        return Decay.of_rows(self.stated, self.rows.settings)

    def _weights_of(self, line: Line, values: Values) -> Array:
        """What multiplies each of a line's summed factors, shape (rows, 4, trials)."""
        if line in self._weights:
            return self._weights[line]
        if not self._coherence_count:
            return self._weights_of_sums(line)
        rates, scales = self._rates_and_scales(line, values)
        width = line.linewidth_kHz(values)
        table = self._tables[line]
        settings = self.rows.settings
        weights = table(rates, width) if table else overlaps(settings, rates, width, line.shape)
        weights = as_played(settings, weights * scales)
        if self._coherence_count == len(self.rows):
            return weights
        of_sums = np.repeat(self._weights_of_sums(line), weights.shape[2], axis=2)
        return np.concatenate([weights, of_sums])

    def _weights_of_sums(self, line: Line) -> Array:
        """A sum counts only lines of the source's species, and is divided by the stated spins."""
        experiment = self.stated.experiment
        share = line.is_like_source(experiment) / experiment.source.spins
        return share * self.rows.sum_coefficients[..., None]

    def _rates_and_scales(self, line: Line, values: Values) -> tuple[Array, Array]:
        """Each coherence's Ω in rad/s, (rows, trials), and its `weight_scales`, (rows, 4, trials).

        They are kept if the trials only widen the line.
        """
        if line in self._scales:
            return self._scales[line]
        own_fields = self._row_fields[: self._coherence_count]
        rates = line.rates(values, self.fields)
        found = (
            rates[own_fields] * self._strength_ratios,
            weight_scales(line, values, rates)[own_fields],
        )
        only_widens = all(path[-1] == "linewidth_kHz" for path in self._moving_paths(line))
        if only_widens and not self._varies_pulses:
            self._scales[line] = found
        return found

    @cached_property
    def _strength_ratios(self) -> Array | float:
        """A magnet does not return exactly. That moves a row's resonance, and little else."""
        played = self.rows.settings.played
        return 1.0 if played is None else played["strength_ratio"][:, None]

    def _sums(self, values: Values, lines: Sequence[Line]) -> Array:
        """Σ weights·η over these lines, shape (trials, rows)."""
        if not lines:
            return np.zeros((1, len(self.rows)))
        qubits_nm = qubit_positions_nm(values) if self._qubits_nm is None else self._qubits_nm
        sensor = self.sensor(values)
        total: Any = None
        for line in lines:
            eta = line.factors(values, sensor, qubits_nm)
            if line in self._matrices:
                # (trials, fields × 4) @ (fields × 4, rows)
                part = eta.reshape(-1, eta.shape[2]).T @ self._matrices[line]
            else:
                weights = self._weights_of(line, values)
                # m counts the rows, and k the four factors.
                part = np.einsum("mk...,mk...->m...", weights, eta[self._row_fields]).T
            total = part if total is None else total + part
        return total

    def _moving_paths(self, line: Line) -> list[Path]:
        """The tried values that move or widen a line."""
        strengths = [("fields", index, "strength_mT") for index in self.fields.tolist()]
        return [path for path in (*strengths, *line.own_paths) if path in self._ranges]

    def _table_for(self, line: Line) -> OverlapTable | None:
        """An interpolation table for a line that trials move or widen, if all have bounds."""
        paths = self._moving_paths(line)
        if not (paths and self._coherence_count and all(self._ranges[path] for path in paths)):
            return None
        # Four trials pair each bound of the fields' strengths with each bound of the line's own
        # values. Ω = −γB has its extremes among them.
        corners = {
            path: np.array(self._ranges[path])[
                [0, 1, 0, 1] if path[0] == "fields" else [0, 0, 1, 1]
            ]
            for path in paths
        }
        extremes = self.stated.trying(corners)
        rates = np.sort(line.rates(extremes, self.fields))[
            self._row_fields[: self._coherence_count]
        ]
        rates = rates * self._strength_ratios
        widths = line.linewidth_kHz(extremes)
        return OverlapTable(self.rows.settings, rates[:, [0, -1]], widths[[0, -1]], line.shape)

    def _keep_weights(self, line: Line) -> None:
        """For a line whose weights are the same in all trials."""
        self._weights[line] = weights = self._weights_of(line, self.stated)
        if 4 * len(self.fields) * len(weights) <= _MOST_DENSE_ENTRIES:
            matrix = np.zeros((len(self.fields), 4, len(weights)))
            matrix[self._row_fields, :, np.arange(len(weights))] = weights[..., 0]
            self._matrices[line] = matrix.reshape(-1, len(weights))


def _check_separation(experiment: Experiment) -> None:
    if 0 < experiment.separation_nm < _LEAST_SEPARATION_NM and not experiment.fits_displacement:
        raise InputError(
            f"the qubits are only {experiment.separation_nm:.3g} nm apart. {UNITS_HINT}"
        )


def weight_scales(line: Line, values: Values, rates: Array) -> Array:
    """κ²/2 of one spin, times what pulses of finite length leave of each factor's filters.

    It turns the filters' overlaps, in s², into a line's weights. `rates` is Ω in rad/s, shape
    (fields, trials), and the result has the shape (fields, 4, trials).
    """
    return factor_responses(values, rates) * (line.power(values) / 2)


def _joined(parts: Sequence[Array]) -> Array:
    """Along the second axis, whether or not each one varies between the trials."""
    trials = max(part.shape[2] for part in parts)
    return np.concatenate([np.broadcast_to(p, (*p.shape[:2], trials)) for p in parts], axis=1)


@dataclass(frozen=True, eq=False)
class HeardLine:
    """One spectral line of the stated sample as the qubits sense it in one field."""

    rate: float  # rad/s
    linewidth_kHz: float
    shape: str
    power: Array  # κ² η for each factor, in rad²/s²
    heard: Array  # power/2 with the finite pulses' response, so that χ = overlaps · heard
    is_surface: bool


def heard_lines(experiment: Experiment, field_index: int) -> list[HeardLine]:
    values = Values(experiment)
    fields = np.array([field_index])
    sensor = stated_sensor(experiment, [field_index])
    qubits_nm = qubit_positions_nm(values)
    found = []
    for line in lines_of(experiment, with_sources=experiment.source.position_nm is not None):
        rates = line.rates(values, fields)
        eta = line.factors(values, sensor, qubits_nm)
        found.append(
            HeardLine(
                rate=rates.item(),
                linewidth_kHz=line.linewidth_kHz(values).item(),
                shape=line.shape,
                power=(eta * line.power(values)).ravel(),
                heard=(eta * weight_scales(line, values, rates)).ravel(),
                is_surface=isinstance(line, SurfaceLine),
            )
        )
    return found


def static_shifts(experiment: Experiment, field_index: int) -> Array:
    """κ b·g in rad/s, shape (sources, 2 qubits).

    It is the signed rms shift of each qubit's line by a source's moment along the field.
    """
    direction = experiment.field_directions[field_index]
    shifts = [
        coupling_strength(each) * couplings(experiment, each.position_nm, field_index) @ direction
        for each in experiment.sources
        if each.position_nm is not None
    ]
    return np.reshape(shifts, (-1, 2))


def expected_coherences(experiment: Experiment, settings: Settings) -> Array:
    """The noiseless coherence of each row, from the experiment's whole sample."""
    if experiment.surface is None:
        experiment.require_position()
    return ForwardModel(experiment, Rows.of_coherences(settings)).predict({})[0]


def expected_factors(experiment: Experiment) -> Array:
    """The factors (fields, 4) of all spins like the source's, for each of its stated spins."""
    experiment.require_position()
    rows = Rows.of_factors(np.arange(len(experiment.fields)))
    return ForwardModel(experiment, rows).predict({}).reshape(-1, 4)


def sample_factors(experiment: Experiment, positions_nm: Array) -> Array:
    """As `expected_factors`, for one source at each of (points, 3). Shape (points, fields, 4)."""
    rows = Rows.of_factors(np.arange(len(experiment.fields)))
    model = ForwardModel(experiment.without_sources(), rows, {SOURCE_POSITION: None})
    return model.predict({SOURCE_POSITION: positions_nm.T}).reshape(len(positions_nm), -1, 4)


def sensitivities(experiment: Experiment, settings: Settings) -> Array:
    """Coefficients a in nm⁶, shape (rows, 4), with the source's χ = a·η in each row's field."""
    rows = Rows.of_coherences(settings)
    return ForwardModel(experiment.without_sources(), rows, {SOURCE_POSITION: None}).sensitivities()


def baselines(experiment: Experiment, settings: Settings) -> Array:
    """Each row's coherence with no source: what the decay and the surface leave."""
    return ForwardModel(experiment.without_sources(), Rows.of_coherences(settings)).baselines()
