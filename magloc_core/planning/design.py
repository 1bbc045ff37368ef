"""The Cramér–Rao precision of the paper's protocol, and the best use of lab time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, InputError, Notice, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.model.wording import duration, short
from magloc_core.physics.coherence import baselines, sensitivities
from magloc_core.physics.readout import lab_times_s, shot_time_s, shot_variance
from magloc_core.simulation.protocol import protocol_settings
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.polish import symmetric_inverses
from magloc_core.solve.source_model import SourceModel

#: An error beyond this fraction of the distance to the sensor bends into an arc, and the
#: linear estimate no longer describes it.
ROUGH_FRACTION = 0.1
_LEAST_SHARE = 0.1  # of the time, spread evenly, so that every setting still checks the others


def pulse_ladder(most_pulses: int, rungs: int = 48) -> Array:
    return 2 * np.unique(np.round(np.geomspace(1, most_pulses // 2, rungs))).astype(np.int64)


def linear_rows(field_index: Array, coefficients: Array) -> Observations:
    """Rows that stand for χ itself, before anything is measured."""
    ones = np.ones(len(field_index))
    return Observations(field_index, coefficients, 0 * ones, ones, ones == 0, ones, True)


def information_rate(experiment: Experiment, settings: Settings, chi: Array) -> Array:
    """1 / variance of χ after one second of measuring. `chi` has the shape (..., rows)."""
    value = baselines(experiment, settings) * np.exp(-np.clip(chi, 0, 300))
    variance = shot_variance(experiment.readout, settings.coherence, value)
    return np.asarray(value**2 / (variance * shot_time_s(experiment.readout, settings.duration_ns)))


class ProtocolDesign:
    """The protocol's settings, each with the pulse count that tells most about a given source."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment = experiment.without_truth()
        self.settings = settings = dataclasses.replace(
            protocol_settings(experiment), pulses=np.full(6 * len(experiment.fields), 2)
        )
        coefficients = sensitivities(experiment, settings)
        self.model = SourceModel(experiment, linear_rows(settings.field - 1, coefficients))
        # χ at any pulse count is a multiple of χ at two, so the best count is a function of that.
        ladder = pulse_ladder(experiment.plan.max_pulses)
        self._log_chi = np.linspace(np.log(1e-3 / ladder[-1] ** 2), np.log(300), 500)
        self._log_rates, self._pulses = [], []
        for row in range(len(settings)):
            rungs = dataclasses.replace(settings[[row] * len(ladder)], pulses=ladder)
            growth = (
                sensitivities(experiment, rungs)[:, :2].sum(axis=1) / coefficients[row, :2].sum()
            )
            rates = growth**2 * information_rate(
                experiment, rungs, np.exp(self._log_chi)[:, None] * growth
            )
            self._log_rates.append(np.log(rates.max(axis=1) + 1e-300))
            self._pulses.append(ladder[rates.argmax(axis=1)])

    def parameters(self, positions_nm: Array) -> Array:
        """The model's parameters for sources there, with the stated qubit 2 and spin count."""
        columns = [positions_nm]
        if self.model.fits_displacement:
            columns.append(positions_nm - self.experiment.qubit_positions_nm[1])
        return np.hstack([*columns, np.zeros((len(positions_nm), int(self.model.fits_strength)))])

    def scores(self, theta: Array) -> tuple[Array, Array]:
        """Each row's Jacobian over its error after one second, (points, rows, parameters), in
        units of the step scales; and where each row's χ falls in the tables."""
        chi, jacobian = self.model.linearise(theta)
        step = self._log_chi[1] - self._log_chi[0]
        place = np.nan_to_num((np.log(np.maximum(chi, 1e-300)) - self._log_chi[0]) / step)
        place = np.clip(place, 0, len(self._log_chi) - 1.001)
        below, part = place.astype(np.intp), place % 1
        table, rows = np.array(self._log_rates), np.arange(chi.shape[1])
        root_rate = np.exp((table[rows, below] * (1 - part) + table[rows, below + 1] * part) / 2)
        return jacobian * root_rate[..., None] * self.model.step_scales(theta)[:, None, :], below

    def best_pulses(self, table_places: Array) -> Array:
        return np.array(self._pulses)[np.arange(len(table_places)), table_places]


def _position_variance(information: Array) -> Array:
    """The trace of the position's covariance; infinite where the information is singular."""
    size = np.einsum("spp->s", information)[:, None, None]
    ridge = 1e-14 * size + 1e-200
    covariance = symmetric_inverses(
        np.nan_to_num(information) + ridge * np.eye(information.shape[1])
    )
    variance = np.einsum("spp->s", covariance[:, :3, :3])
    return np.where((variance > 0) & (variance * ridge[:, 0, 0] < 0.01), variance, np.inf)


def expected_error_nm(
    experiment: Experiment, positions_nm: ArrayLike, *, progress: Progress = no_progress
) -> Array:
    """The root-mean-square position error of sources at (..., 3) after the plan's hours.

    The time is split evenly between the protocol's settings. Blind spots give infinity.
    """
    positions = np.asarray(positions_nm, dtype=float)
    flat = positions.reshape(-1, 3)
    design = ProtocolDesign(experiment)
    seconds_each = 3600 * experiment.plan.hours / len(design.settings)
    errors = np.empty(len(flat))
    with np.errstate(all="ignore"):
        for start in range(0, len(flat), 2048):
            progress(start / len(flat))
            theta = design.parameters(flat[start : start + 2048])
            scores = design.scores(theta)[0]
            variance = _position_variance(np.ascontiguousarray(scores.swapaxes(1, 2)) @ scores)
            errors[start : start + 2048] = (
                np.sqrt(variance / seconds_each) * design.model.step_scales(theta)[:, 0]
            )
    return errors.reshape(positions.shape[:-1])


def is_rough(experiment: Experiment, positions_nm: Array, errors_nm: Array) -> Array:
    offsets = positions_nm[..., None, :] - experiment.qubit_positions_nm
    return np.asarray(errors_nm > ROUGH_FRACTION * np.linalg.norm(offsets, axis=-1).min(axis=-1))


@dataclass(frozen=True, eq=False)
class TimeBudget:
    hours: float
    even_split_hours: float  # with the same time for every setting
    target_nm: float
    settings: Settings  # with the pulses and the shots of each
    shares: Array  # of the time
    chi: Array
    warnings: tuple[Notice, ...]

    @property
    def summary(self) -> str:
        return (
            f"About {duration(3600 * self.hours)} of measuring reaches ± "
            f"{short(self.target_nm, 3)} nm. "
            f"An even split of the time would take {duration(3600 * self.even_split_hours)}."
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "hours": self.hours,
            "even_split_hours": self.even_split_hours,
            "target_nm": self.target_nm,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }


def time_budget(experiment: Experiment, position_nm: ArrayLike) -> TimeBudget:
    """The least lab time that finds a source there to the plan's target, and how to spend it."""
    design = ProtocolDesign(experiment)
    theta = design.parameters(np.asarray(position_nm, dtype=float)[None])
    all_scores, places = design.scores(theta)
    scores, scale_nm = all_scores[0], design.model.step_scales(theta)[0, 0]

    def seconds_needed(shares: Array) -> float:
        variance = _position_variance(((scores.T * shares) @ scores)[None])[0]
        return float(variance * (scale_nm / experiment.plan.target_nm) ** 2)

    even = np.full(len(scores), 1 / len(scores))
    if not seconds_needed(even) < 1e13:
        raise InputError(
            "this is a blind spot: no measuring time fixes a source here. Add or turn a field"
        )
    chosen = even
    for _ in range(200):  # the multiplicative algorithm for an A-optimal design
        shares = (1 - _LEAST_SHARE) * chosen + _LEAST_SHARE * even
        gains = np.sum(np.linalg.solve((scores.T * shares) @ scores, scores.T)[:3] ** 2, axis=0)
        chosen = chosen * np.sqrt(gains)
        chosen /= chosen.sum()
    settings = dataclasses.replace(design.settings, pulses=design.best_pulses(places[0]))
    shots = np.ceil(
        seconds_needed(shares) * shares / shot_time_s(experiment.readout, settings.duration_ns)
    )
    settings = dataclasses.replace(settings, shots=np.clip(shots, 10, 1e17).astype(np.int64))
    at_best = SourceModel(
        design.experiment, linear_rows(settings.field - 1, sensitivities(experiment, settings))
    )
    notices = []
    if experiment.plan.target_nm > ROUGH_FRACTION * scale_nm:
        notices.append(
            Notice(
                "rough",
                "So loose a target is beyond this linear estimate, "
                "and mirror solutions may remain.",
            )
        )
    if len(experiment.fields) == 1 or experiment.fits_displacement:
        notices.append(
            Notice(
                "ambiguous", "This is the error of each candidate. Several may fit equally well."
            )
        )
    if settings.pulses.max() >= experiment.plan.max_pulses - 1:
        notices.append(
            Notice(
                "pulse_limit",
                "Some settings are at the limit on pulses. Longer sequences would save time.",
            )
        )
    times_s = lab_times_s(experiment.readout, settings)
    return TimeBudget(
        float(times_s.sum() / 3600),
        seconds_needed(even) / 3600,
        experiment.plan.target_nm,
        settings,
        times_s / times_s.sum(),
        at_best.predict(theta)[0],
        tuple(notices),
    )
