"""What to measure next: the measurement that leaves the least expected variance of position."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, Vector, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector, even_directions, normal_pair, to_angles, unit
from magloc_core.model.measurements import (
    COHERENCE_LABELS,
    COHERENCES,
    GHZ,
    Q1,
    Q2,
    SINGLET,
    CoherenceTable,
    FactorTable,
    Measurements,
    Part,
    Settings,
)
from magloc_core.model.wording import duration, short
from magloc_core.physics.coherence import baselines, sensitivities
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.readout import lab_times_s, shot_time_s, shot_variance, standard_errors
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.design import pulse_ladder
from magloc_core.planning.forecast import VarianceForecast
from magloc_core.simulation.protocol import relative_errors
from magloc_core.solve.locating import locate
from magloc_core.solve.result import Localization

_SHIFTS_DEG = np.arange(0.0, 180.0, 15.0)
_WORTH_A_TURN = 0.03  # a new direction must beat a field already in use by this much of its gain


@dataclass(frozen=True)
class Advice:
    field_direction: Vector
    field: int | None  # the number of that field, if the experiment has it already
    strength_mT: float
    goal: Literal["precision", "tell_apart"]
    error_now_nm: float  # the root-mean-square spread of the position, all candidates together
    error_after_nm: float
    # None for a table of factors, which gains all four in the new field.
    coherence: str | None = None
    shift_deg: float | None = None
    pulses: int | None = None
    tau_ns: float | None = None
    shots: int | None = None
    lab_time_s: float | None = None
    warnings: tuple[Notice, ...] = ()

    @property
    def gain(self) -> float:
        """The factor by which the error is expected to shrink."""
        return self.error_now_nm / self.error_after_nm

    @property
    def summary(self) -> str:
        polar, azimuth = to_angles(self.field_direction)
        where = (
            f"field {self.field}"
            if self.field
            else f"a field at θ = {polar:.0f}°, azimuth {azimuth:.0f}°".replace("-", "−")
        )
        what = "all four factors"
        if self.coherence is not None:
            shift = f", φ = {self.shift_deg:g}°" if self.coherence in ("ghz", "singlet") else ""
            what = (
                f"the {COHERENCE_LABELS[self.coherence]} coherence ({self.pulses} pulses{shift}) "
                "for "
                f"{duration(self.lab_time_s or 0)}"
            )
        if self.goal == "tell_apart":
            return f"Measure {what} in {where}: it best tells the candidates apart."
        if any(notice.code == "twin" for notice in self.warnings):
            return f"Measure {what} in {where}. No field tells twins apart."
        if any(notice.code == "no_errors" for notice in self.warnings):
            return f"Measure {what} in {where}: the error should shrink {short(self.gain, 2)}-fold."
        return (
            f"Measure {what} in {where}: ± {short(self.error_now_nm, 2)} should become ± "
            f"{short(self.error_after_nm, 2)} nm."
        )

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "field_direction": list(self.field_direction),
            "gain": self.gain,
            "summary": self.summary,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    def __str__(self) -> str:
        direction = ", ".join(f"{x:.4f}" for x in self.field_direction)
        lines = [self.summary, f"  field direction [{direction}], {self.strength_mT:g} mT"]
        if self.tau_ns is not None:
            lines.append(f"  τ = {self.tau_ns:.6g} ns, {self.shots:,} shots")
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])


def advise(
    experiment: Experiment, measurements: Measurements | Part, max_tilt_deg: float | None = None
) -> Advice:
    """The best next measurement, with the field within `max_tilt_deg` of the first."""
    if max_tilt_deg is not None:
        plan = dataclasses.replace(experiment.plan, max_tilt_deg=max_tilt_deg)
        experiment = dataclasses.replace(experiment, plan=plan)
    return advise_on(locate(experiment, measurements))


def advise_on(
    result: Localization, lab_time_s: float | None = None, progress: Progress = no_progress
) -> Advice:
    """Advice for a finished localization. A coherence gets `lab_time_s`, or the typical time so
    far."""
    if not result.candidates:
        raise InputError(
            f"there is nothing to refine: {result.summary} {result.warnings[0].message}"
        )
    experiment, forecast = result.experiment, VarianceForecast(result)
    notices = list(forecast.notices)
    if all(isinstance(part, FactorTable) for part in result.measurements.parts):
        errors_of = _error_bars_like(result)

        def variances(directions: Array) -> Array:
            return forecast.variance_after_factors(directions, errors_of)[:, None]

        choices = None
    else:
        choices, variance_per_shot = _coherence_choices(result, lab_time_s)
        coefficients, kept = sensitivities(experiment, choices), baselines(experiment, choices)

        def variances(directions: Array) -> Array:
            progress(0.5)
            return forecast.variance_after_coherence(
                directions,
                coefficients,
                kept,
                lambda value: variance_per_shot(value) / choices.shots,
            )

    direction = _best_direction(experiment, variances)
    after, field = variances(direction[None])[0], None
    cosines = experiment.field_directions @ experiment.field_directions[0]
    usable = np.flatnonzero(
        (cosines >= np.cos(np.radians(experiment.plan.max_tilt_deg)) - 1e-9)
        & np.array([f.strength_mT == experiment.fields[0].strength_mT for f in experiment.fields])
    )
    in_use = variances(experiment.field_directions[usable])
    if in_use.min() <= after.min() + _WORTH_A_TURN * min(
        forecast.variance - after.min(), after.min()
    ):
        row = int(in_use.min(axis=1).argmin())
        field, direction, after = (
            int(usable[row]) + 1,
            experiment.field_directions[usable[row]],
            in_use[row],
        )
    if after.min() > 0.999 * forecast.variance or (
        experiment.fits_displacement and len(result.candidates) > 1
    ):
        notices += [
            n
            for n in result.warnings
            if n.code in ("twin", "isotropic_coupling", "no_length_scale")
        ]
    separates = result.status == "ambiguous" and after.min() < 0.95 * forecast.variance
    advice = Advice(
        as_vector(direction),
        field,
        experiment.fields[0].strength_mT,
        "tell_apart" if separates else "precision",
        float(np.sqrt(forecast.variance)),
        float(np.sqrt(after.min())),
        warnings=tuple(notices),
    )
    if choices is None:
        return advice
    best = choices[[int(after.argmin())]]
    return dataclasses.replace(
        advice,
        coherence=COHERENCES[best.coherence[0]],
        shift_deg=float(best.shift_deg[0]),
        pulses=int(best.pulses[0]),
        tau_ns=float(best.tau_ns[0]),
        shots=int(best.shots[0]),
        lab_time_s=float(lab_times_s(experiment.readout, best)[0]),
    )


def _best_direction(experiment: Experiment, variances: Callable[[Array], Array]) -> Array:
    """The lowest of a grid over the magnet's cone, refined by ever smaller rings around the best
    few."""
    first = experiment.field_directions[0]
    frame = np.vstack([normal_pair(first), first])
    most = np.radians(min(experiment.plan.max_tilt_deg, 179.0))
    spiral = even_directions(240, float(np.degrees(most)))
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    polar = np.arccos(spiral[:, 2:])
    tilts = np.vstack([spiral[:, :2] / np.sinc(polar / np.pi), most * rim])  # polar angle × heading

    def directions(tilts: Array) -> Array:
        polar = np.linalg.norm(tilts, axis=1, keepdims=True)
        return unit(np.hstack([tilts * np.sinc(polar / np.pi), np.cos(polar)]) @ frame)

    leaders = tilts[np.argsort(variances(directions(tilts)).min(axis=1))[:4]]
    steps = np.vstack([np.zeros(2), rim[::6]])
    for size in most * 0.08 * 0.5 ** np.arange(5):
        trials = leaders[:, None] + size * steps
        trials *= np.minimum(1, most / (np.linalg.norm(trials, axis=2, keepdims=True) + 1e-300))
        scores = variances(directions(trials.reshape(-1, 2))).min(axis=1).reshape(len(leaders), -1)
        leaders = trials[np.arange(len(leaders)), scores.argmin(axis=1)]
    return np.asarray(directions(leaders)[scores.min(axis=1).argmin()])


def _error_bars_like(result: Localization) -> Callable[[Array], Array]:
    """Errors for new factors (directions, 4), by whichever rule the errors so far follow best."""
    tables = [
        part
        for part in result.measurements.parts
        if isinstance(part, FactorTable) and part.error is not None
    ]

    def one_by_one(eta: Array) -> Array:
        return np.asarray(factor_scales(eta[:, None])[:, 0])

    if not tables:
        return lambda eta: VarianceForecast.ASSUMED_ERROR * one_by_one(eta)
    eta = np.vstack([table.value[table.used] for table in tables])
    error = np.vstack([table.error[table.used] for table in tables if table.error is not None])
    rules: list[Callable[[Array], Array]] = [
        np.ones_like,
        one_by_one,
        lambda eta: np.repeat(one_by_one(eta)[:, 2:3], 4, axis=1),
        lambda eta: np.repeat(one_by_one(eta)[:, :2].max(axis=1, keepdims=True), 4, axis=1),
        lambda eta: relative_errors(eta[:, None], 1.0)[:, 0],
    ]
    ratios = [np.log(error / rule(eta)) for rule in rules]
    best = int(np.argmin([ratio.std() for ratio in ratios]))
    if (
        len(eta) > 1 and np.log(error).std(axis=0).max() < 1e-9
    ):  # each column has its own fixed error
        return lambda eta: np.broadcast_to(error[0], eta.shape)
    return lambda eta: np.exp(ratios[best].mean()) * rules[best](eta)


def _coherence_choices(
    result: Localization, lab_time_s: float | None
) -> tuple[Settings, Callable[[Array], Array]]:
    """Every coherence, shift and pulse count, with the shots that fit into the same lab time."""
    experiment = result.experiment
    readout = experiment.readout
    tables = [part for part in result.measurements.parts if isinstance(part, CoherenceTable)]
    times = [lab_times_s(readout, table.settings[table.used]) for table in tables]
    # The lab's own error bars say how noisy its readout really is.
    excess = [
        (t.error / standard_errors(readout, t.settings, t.value))[t.used] ** 2
        for t in tables
        if t.error is not None
    ]
    noise = float(np.median(np.concatenate(excess))) if excess else 1.0
    codes = np.array([Q1, Q2, *[GHZ] * len(_SHIFTS_DEG), *[SINGLET] * len(_SHIFTS_DEG)])
    shifts = np.concatenate([[0, 0], _SHIFTS_DEG, _SHIFTS_DEG])
    ladder = pulse_ladder(experiment.plan.max_pulses, 24)
    choices = Settings.of(
        1, codes[:, None], ladder, resonant_tau_ns(experiment)[0], shifts[:, None]
    )
    if lab_time_s is None:
        lab_time_s = float(
            np.median(np.concatenate(times) if times else lab_times_s(readout, choices))
        )
    shots = np.clip(lab_time_s / shot_time_s(readout, choices.duration_ns), 10, 1e17).astype(
        np.int64
    )
    choices = dataclasses.replace(choices, shots=shots)
    return choices, lambda value: noise * shot_variance(readout, choices.coherence, value)
