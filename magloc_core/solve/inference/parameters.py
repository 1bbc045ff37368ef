"""One table from whatever an experiment leaves open to a vector with a prior."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.calibration import SENSOR_NUMBERS, CalibratedSensor
from magloc_core.model.experiment import QUBIT_2_POSITION, RADIUS, SPINS, Experiment
from magloc_core.model.geometry import normal_pair, unit
from magloc_core.model.sample import ELECTRON_VALUES, SHAPE_COMPONENTS
from magloc_core.model.schema import Param, Path, spec_at, value_at
from magloc_core.model.uncertainty import Uncertainty
from magloc_core.physics.forward import Ranges
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.physics.values import Trials

POSITION, SHAPE = "source.position_nm", "source.shape"
#: What each of several sources has of its own. They share a line.
_OF_EACH_SOURCE = (POSITION, SPINS, RADIUS, SHAPE)
_GEOMETRY = ("position_nm", "axis", "splitting_MHz", "direction", "strength_mT", "z_nm", "range_nm")
MOST_UNCERTAIN = 120  # bounds the time of a fit, and the dimension that the sampler must cover
_MOST_SIGMAS = 7.0  # a Gaussian prior is cut off here, which loses 3e-12 of it
_FREE_SPINS_RANGE = 1e8  # either way from the stated count
#: The step scale of a value with an error, in standard errors. It is wider than the prior, so that
#: limits in step scales do not hold such a value back.
_BENDS_WITHIN_SIGMAS = 20.0
_MOST_STRETCH = 3  # of a component of a molecule's shape, which is the logarithm of a stretch
#: A positive value is kept above these shares of its range's top, or of its stated value.
_LEAST_OF_RANGE = 1e-6
_LEAST_OF_STATED = 1e-3
_SHAPE_STEP_SCALE = 1  # at most; it is a stretch by a factor of e
_STEP_SCALES_PER_BOX = 4  # along its longest side; chosen by trial


@dataclass(frozen=True, eq=False)
class Parameter:
    """One value of the experiment, and the coordinates that stand for it in the vector.

    A direction's are two tilts in radians. A vector's are those of its components that vary.
    """

    key: str
    path: Path
    start: Array
    lower: Array
    upper: Array
    scale: Array  # the change over which the model bends appreciably
    error: Array | None = None  # of a Gaussian prior about the start; without one it is uniform
    form: Literal["number", "log", "vector", "direction"] = "number"
    origin: Array | None = None  # a vector is origin + basis @ coordinates
    basis: Array | None = None
    is_uniform_in_log: bool = False

    def values(self, coordinates: Array) -> Array:
        """The values in their own unit, from the coordinates t (coordinates, trials).

            number:     t                                  shape (trials,)
            log:        exp(t)                             shape (trials,)
            vector:     origin + basis @ t                 shape (3, trials)
            direction:  (origin + basis @ t) / √(1 + t²)   shape (3, trials)

        A vector with no basis is t itself. A direction's origin and basis are orthonormal, so it
        has unit length.
        """
        if self.form in ("number", "log"):
            return np.exp(coordinates[0]) if self.form == "log" else coordinates[0]
        if self.basis is None or self.origin is None:
            return coordinates
        vectors = self.origin[:, None] + self.basis @ coordinates
        if self.form == "direction":
            vectors /= np.sqrt(1 + np.sum(coordinates**2, axis=0))
        return vectors

    def coordinates(self, value: object) -> Array:
        """The inverse of `values`. Without a value it is the start."""
        if value is None or value == ():
            return self.start
        array = np.atleast_1d(np.array(value, dtype=float))
        if self.form == "direction":
            array = array / max(array @ self.origin, 1e-9)
        if self.form == "log":
            return np.log(array)
        return array if self.basis is None else array @ self.basis

    @property
    def is_unknown(self) -> bool:
        return self.error is None


class ParameterTable:
    """The parameters' coordinates side by side, as vectors θ of the shape (trials, size)."""

    def __init__(
        self, parameters: Iterable[Parameter], sensor: CalibratedSensor | None = None
    ) -> None:
        """Lays out the columns in the parameters' order, and builds the prior.

        The coordinates with the errors σ have the covariance diag(σ) C diag(σ). The correlations
        C = L Lᵀ are the identity, except among the values that a calibrated sensor gave. So the
        whitening is diag(1/σ) L⁻ᵀ, with a row of zeros for each coordinate that has a range. Its
        shape is (size, coordinates with errors).
        """
        self.sensor = sensor
        self.parameters = {parameter.key: parameter for parameter in parameters}
        self.columns: dict[str, slice] = {}
        self.size = 0
        for key, parameter in self.parameters.items():
            self.columns[key] = slice(self.size, self.size + len(parameter.start))
            self.size += len(parameter.start)
        self.start, self.lower, self.upper, self.scale = (
            np.concatenate([getattr(p, name) for p in self.parameters.values()])
            for name in ("start", "lower", "upper", "scale")
        )
        errors = np.full(self.size, np.inf)
        #: 1 for a coordinate that is the logarithm of a value with a uniform prior, and else 0.
        self._is_log_of_uniform = np.zeros(self.size)
        for key, parameter in self.parameters.items():
            errors[self.columns[key]] = np.inf if parameter.error is None else parameter.error
            self._is_log_of_uniform[self.columns[key]] = (
                parameter.form == "log" and not parameter.is_uniform_in_log
            )
        self.has_error = np.isfinite(errors)
        #: (θ − start) @ whitening is a vector of independent standard normals under the prior.
        self.whitening = np.diag(1 / errors)[:, self.has_error]
        if sensor is not None:
            root = np.linalg.cholesky(self._correlations(sensor)[self.has_error][:, self.has_error])
            self.whitening = self.whitening @ np.linalg.inv(root).T

    def _correlations(self, sensor: CalibratedSensor) -> Array:
        """The prior's correlations (size, size). Only the sensor's values have any."""
        found = [self.column_of(*SENSOR_NUMBERS[name]) for name in sensor.uncertain]
        rows = [row for row, column in enumerate(found) if column is not None]
        columns = [column for column in found if column is not None]
        matrix = np.eye(self.size)
        matrix[np.ix_(columns, columns)] = sensor.correlations[np.ix_(rows, rows)]
        return matrix

    def column_of(self, key: str, component: int) -> int | None:
        """Of one component of a value, if that varies."""
        if (parameter := self.parameters.get(key)) is None:
            return None
        if parameter.form != "vector" or parameter.basis is None:
            return int(self.columns[key].start) + component
        (varying,) = np.nonzero(parameter.basis[component])
        return int(self.columns[key].start + varying[0]) if len(varying) else None

    @cached_property
    def position_keys(self) -> list[str]:
        """One for each source."""
        return [
            key for number in (1, 2, 3) if (key := key_for(POSITION, number)) in self.parameters
        ]

    @property
    def reported_keys(self) -> list[str]:
        """A molecule's shape is only averaged over."""
        return [key for key, each in self.parameters.items() if each.path[-1] != "shape"]

    @cached_property
    def source_columns(self) -> Array:
        """(sources, columns): each source's own coordinates, starting with its position."""
        own = [key for key in _OF_EACH_SOURCE if key in self.parameters]
        numbers = range(1, len(self.position_keys) + 1)
        return np.array([self.indices(key_for(key, n) for key in own) for n in numbers])

    def only(self, keys: Iterable[str]) -> "ParameterTable":
        return ParameterTable((self.parameters[key] for key in keys), self.sensor)

    def indices(self, keys: Iterable[str]) -> Array:
        every = np.arange(self.size)
        return np.concatenate([every[:0], *(every[self.columns[key]] for key in keys)])

    def stated(self, experiment: Experiment) -> Array:
        """The vector of the experiment's own values, which a plan expects and no fit may use."""
        return np.concatenate(
            [p.coordinates(value_at(experiment, p.path)) for p in self.parameters.values()]
        )

    def trials(self, theta: Array) -> Trials:
        """Every parameter in its own unit, as the forward model takes them."""
        coordinates = np.ascontiguousarray(theta.T)
        return {p.path: p.values(coordinates[self.columns[k]]) for k, p in self.parameters.items()}

    def values(self, key: str, theta: Array) -> Array:
        """One parameter in its own unit: (trials,) or (trials, 3)."""
        return self.parameters[key].values(theta[:, self.columns[key]].T).T

    @cached_property
    def ranges(self) -> Ranges:
        """Each number's least and greatest value. A vector or a direction has None."""

        def extremes(parameter: Parameter) -> tuple[float, float] | None:
            if parameter.form in ("vector", "direction"):
                return None
            low, high = parameter.values(np.column_stack([parameter.lower, parameter.upper]))
            return low, high

        return {parameter.path: extremes(parameter) for parameter in self.parameters.values()}

    def log_jacobian(self, theta: Array) -> Array:
        """ln |d value / dθ|, shape (trials,), which makes a range uniform in its value.

        For a coordinate θ = ln(value) it is θ itself. Those that are uniform in θ add nothing.
        """
        return theta @ self._is_log_of_uniform

    @cached_property
    def range_information(self) -> Array:
        """For each coordinate with a uniform prior, one over its variance: 12 / width²."""
        return np.where(self.has_error, 0.0, 12 / (self.upper - self.lower) ** 2)

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform within the ranges, and at the stated value of all that has an error."""
        theta = rng.uniform(self.lower, self.upper, (count, self.size))
        return np.where(self.has_error, self.start, theta)


def key_for(key: str, source_number: int) -> str:
    """The first source's key, or another's, such as "source.2.spins"."""
    return key if source_number == 1 else key.replace(".", f".{source_number}.", 1)


def parameters_of(
    experiment: Experiment, with_errors: bool = True, is_limited: bool = True
) -> ParameterTable:
    """The source's position, what is unknown, what has an error, and then any further sources."""
    if (count := len(experiment.uncertainties)) > MOST_UNCERTAIN and with_errors and is_limited:
        raise InputError(
            f"[uncertain]: has {count:,} values, but the limit of one fit is {MOST_UNCERTAIN}"
        )
    low, high = experiment.box_nm.copy()
    unknown, known = [], []
    if QUBIT_2_POSITION in experiment.free_keys:
        first = experiment.qubit_positions_nm[0]
        _, reach = experiment.search.separation_nm
        low[2] = max(low[2], first[2])
        if low[2] >= high[2]:
            raise InputError(
                "[search]: max_nm: with qubit 2 unknown the source is sought above qubit 1, "
                f"but the search box ends at z = {high[2]:g} nm"
            )
        path = experiment.physical_paths[QUBIT_2_POSITION]
        unknown.append(_in_box(QUBIT_2_POSITION, path, first - reach, first + reach))
    if SPINS in experiment.free_keys:
        spins = experiment.source.spins
        bounds = (spins / _FREE_SPINS_RANGE, spins * _FREE_SPINS_RANGE)
        unknown.append(_logarithmic(SPINS, ("source", "spins"), bounds, spins, True))
    for key, uncertainty in experiment.uncertainties.items():
        path = experiment.physical_paths[key]
        spec = spec_at(experiment, path)
        if not _is_felt(experiment, path):
            continue
        if uncertainty.bounds is not None:
            unknown.append(_within_range(uncertainty, path, spec))
        elif with_errors:
            known.append(_with_error(uncertainty, path, spec, value_at(experiment, path)))
    source = experiment.source
    if experiment.seeks_electron:
        unknown += _open_values_of_electron(experiment)
    elif (
        with_errors and source.shape_spread and (source.radius_nm or experiment.is_unknown(RADIUS))
    ):
        known.append(_shape(source.shape_spread))
    first_source = [_in_box(POSITION, SOURCE_POSITION, low, high), *unknown, *known]
    others = [
        dataclasses.replace(
            each, key=key_for(each.key, number), path=("other_sources", number - 2, each.path[-1])
        )
        for number in range(2, experiment.search.sources + 1)
        for each in first_source
        if each.key in _OF_EACH_SOURCE
    ]
    return ParameterTable([*first_source, *others], experiment.sensor)


def _is_felt(experiment: Experiment, path: Path) -> bool:
    """A DEER row's ratio cancels the decay and all nuclei. No other row feels an electron."""
    if not experiment.seeks_electron:
        return path[-1] not in ELECTRON_VALUES
    return path[-1] in (*ELECTRON_VALUES, *_GEOMETRY)


def _open_values_of_electron(experiment: Experiment) -> Iterator[Parameter]:
    """T1 and the dark spins may lie anywhere in some decades, so they are uniform in their
    logarithms."""
    for name, (_, typical, low, high) in ELECTRON_VALUES.items():
        key, path = f"source.{name}", ("source", name)
        if value_at(experiment, path) is None and key not in experiment.uncertainties:
            yield _logarithmic(key, path, (low, high), typical, name != "flip_chance")


def narrowed(table: ParameterTable, key: str, low: float, high: float) -> ParameterTable:
    """With a number's bounds cut to their overlap with [low, high], which is in the number's unit.

    Its step scale is cut to at most the new width. If there is no overlap, the table is unchanged.
    """
    parameter = table.parameters[key]
    lower = np.maximum(parameter.lower, parameter.coordinates(low))
    upper = np.minimum(parameter.upper, parameter.coordinates(high))
    if not lower < upper:
        return table
    changed = dataclasses.replace(
        parameter, lower=lower, upper=upper, scale=np.minimum(parameter.scale, upper - lower)
    )
    return ParameterTable((table.parameters | {key: changed}).values(), table.sensor)


def _shape(spread: float) -> Parameter:
    """The components of a molecule's shape, each with a Gaussian prior of 0 ± `spread`.

    They have no unit. The prior is cut off at `_MOST_SIGMAS` errors or at `_MOST_STRETCH`,
    whichever is less.
    """
    error = np.full(SHAPE_COMPONENTS, spread)
    reach = np.minimum(_MOST_SIGMAS * error, _MOST_STRETCH)
    return Parameter(
        SHAPE,
        ("source", "shape"),
        start=0 * error,
        lower=-reach,
        upper=reach,
        scale=np.minimum(_BENDS_WITHIN_SIGMAS * error, _SHAPE_STEP_SCALE),
        error=error,
        form="vector",
    )


def _in_box(key: str, path: Path, low: Array, high: Array) -> Parameter:
    """A vector that is uniform between two corners. A component with no range is held fixed.

    It starts at the centre. The origin holds the fixed components, and the basis picks the others.
    All share one step scale, which is a fraction of the longest side.
    """
    varies = high > low
    return Parameter(
        key,
        path,
        start=((low + high) / 2)[varies],
        lower=low[varies],
        upper=high[varies],
        scale=np.full(varies.sum(), np.max(high - low) / _STEP_SCALES_PER_BOX),
        form="vector",
        origin=low * ~varies,
        basis=None if varies.all() else np.eye(3)[:, varies],
    )


def _logarithmic(
    key: str, path: Path, bounds: tuple[float, float], start: float, is_uniform_in_log: bool
) -> Parameter:
    lower, upper, middle = np.log([*bounds, start])[:, None]
    return Parameter(
        key, path, middle, lower, upper, np.ones(1), form="log", is_uniform_in_log=is_uniform_in_log
    )


def _within_range(uncertainty: Uncertainty, path: Path, spec: Param) -> Parameter:
    """A uniform prior between the uncertainty's bounds, which starts at their middle.

    - A vector lies in the box that has the bounds as its corners.
    - A positive number has its logarithm as the coordinate, but its prior stays uniform in the
      number itself. Its lower bound is at least `_LEAST_OF_RANGE` of the upper one.
    - Any other number is its own coordinate, and its step scale is the range's width.
    """
    low, high = np.array(uncertainty.bounds)
    if spec.kind == "vector":
        return _in_box(uncertainty.key, path, low, high)
    if spec.positive:
        bounds = (max(low, _LEAST_OF_RANGE * high), high)
        return _logarithmic(uncertainty.key, path, bounds, (low + high) / 2, False)
    lower, upper = np.array([[low], [high]])
    return Parameter(uncertainty.key, path, (lower + upper) / 2, lower, upper, upper - lower)


def _with_error(uncertainty: Uncertainty, path: Path, spec: Param, stated: object) -> Parameter:
    """A Gaussian prior about the stated value. Its coordinates depend on the kind of value:

    - A direction has two tilts about 0, in radians, along two normals to it. Its error is given in
      degrees, and is the same for each.
    - A vector has the components whose error is above 0. The others stay fixed in the origin.
    - A number is its own coordinate.

    The bounds lie `_MOST_SIGMAS` errors away, within the limits of `spec`. A positive number stays
    above `_LEAST_OF_STATED` of its value. The step scale is `_BENDS_WITHIN_SIGMAS` errors, but at
    most 1 radian for a direction, and at most the value itself for a positive number.
    """
    value = np.atleast_1d(np.array(stated, dtype=float))
    error = np.broadcast_to(np.array(uncertainty.error), value.shape)
    form: Literal["number", "vector", "direction"] = "number"
    origin = basis = None
    least = spec.low
    most_scale = np.inf
    if spec.kind == "direction":
        form = "direction"
        origin = unit(value)
        basis = normal_pair(origin).T
        value = np.zeros(2)
        error = np.radians(error[:2])
        most_scale = 1.0  # radian
    elif spec.kind == "vector":
        varies = error > 0
        form = "vector"
        origin = value * ~varies
        basis = np.eye(3)[:, varies]
        value = value[varies]
        error = error[varies]
    elif spec.positive:
        least = _LEAST_OF_STATED * value[0]
        most_scale = value[0]
    return Parameter(
        uncertainty.key,
        path,
        start=value,
        lower=np.maximum(value - _MOST_SIGMAS * error, least),
        upper=np.minimum(value + _MOST_SIGMAS * error, spec.high),
        scale=np.minimum(_BENDS_WITHIN_SIGMAS * error, most_scale),
        error=error,
        form=form,
        origin=origin,
        basis=basis,
    )
