"""What to measure next: the measurement that leaves the least expected variance of position."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, Vector, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector, even_directions, normal_pair, to_angles, unit
from magloc_core.model.measurements import (
    COHERENCE_LABELS,
    COHERENCES,
    FactorTable,
    Measurements,
    Part,
    Settings,
)
from magloc_core.model.programs import RADIO_TONE, programs_dict
from magloc_core.model.schema import replaced
from magloc_core.model.wording import counted, duration, prints_anywhere, short
from magloc_core.physics.readout import lab_times_s
from magloc_core.planning.advised_batch import advised_batch
from magloc_core.planning.directions import COSINE_ROUNDING
from magloc_core.planning.forecast import needs_lines
from magloc_core.planning.precision import expected_error_nm
from magloc_core.planning.promise import promised_error_nm
from magloc_core.planning.prospects import Prospects, excess_noise, typical_time_s
from magloc_core.pulses.programmer import unmeasured_field_notices
from magloc_core.simulation.lines import with_simulated_lines
from magloc_core.solve.locating import locate
from magloc_core.solve.result import Localization

#: Gains, which are factors by which the error shrinks.
_NO_GAIN = 1.0005  # below it, the advice repeats the warnings that no measurement mends
_WORTH_NAMING = 1.01  # below it, the summary says that one measurement changes little
_TELLS_APART = 1.026  # a twentieth of the variance; above it, rivals count as being told apart
#: A new direction must beat a field already in use by this share of the variance that it removes,
#: or of the variance that it leaves if that is less.
_WORTH_A_TURN = 0.03
_SAME_COSINE = np.cos(np.radians(2))  # a direction this near to a field in use is that field

#: The search for the best direction. More points would miss fewer optima, and take longer.
_GRID_DIRECTIONS = 240
_RIM_DIRECTIONS = 48  # on the edge of the magnet's reach, which the grid does not touch
_LEADERS = 4  # so many of the best are refined
_RING_DIRECTIONS = 8
_RING_RADII = 0.5 ** np.arange(5)
_FIRST_RING = 0.08  # of the reach, which is a little less than the grid's spacing
_MOST_TILT_DEG = 179.0  # at 180° every heading would be the same direction
_TINY_RAD = 1e-300  # keeps a tilt of 0 from dividing by zero


class _FieldChoice(NamedTuple):
    number: int | None  # None for a new field
    direction: Array
    choices: Settings | None  # None for a table of factors
    after_nm2: Array  # the position's variance after each choice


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
    floor_nm: float = 0.0  # the error that no lab time in the present fields beats
    #: On a real pair, the content of a programs file that plays it. A run plays several rows at
    #: once: the keys above then name the first and longest, and `lab_time_s` is that of all.
    programs: dict[str, Any] | None = None

    @property
    def gain(self) -> float:
        """The factor by which the error is expected to shrink."""
        return self.error_now_nm / self.error_after_nm

    @property
    def new_field(self) -> Field:
        """For the experiment, if it does not have that field yet."""
        direction = np.round(self.field_direction, 7 if self.programs else 4)
        return Field(as_vector(direction), self.strength_mT)

    @property
    def summary(self) -> str:
        polar, azimuth = to_angles(self.field_direction)
        where = (
            f"field {self.field}"
            if self.field
            else f"a field at θ = {polar:.0f}°, azimuth {azimuth:.0f}°".replace("-", "−")
        )
        if self.programs and not self.field:
            where += f", of {self.strength_mT:.3g} mT"
        what = "all four factors"
        if self.coherence is not None:
            shift = f", φ = {self.shift_deg:.0f}°" if self.coherence in ("ghz", "singlet") else ""
            what = f"the {COHERENCE_LABELS[self.coherence]} coherence ({self.pulses} pulses{shift})"
            if self.programs and len(self.programs["programs"][0]["frequency_MHz"]) > RADIO_TONE:
                what = f"“{self.programs['programs'][0]['about']}”"
            if others := len(self.programs["programs"]) - 1 if self.programs else 0:
                what += f" and {counted(others, 'shorter program')}"
            what += f" for {duration(self.lab_time_s or 0)}"
        if any(notice.code == "measure_lines" for notice in self.warnings):
            where += ", after its ODMR lines"
        if self.goal == "tell_apart":
            return f"Measure {what} in {where}: it best tells the candidates apart."
        if any(notice.code == "twin" for notice in self.warnings):
            return f"Measure {what} in {where}. No field tells twins apart."
        if self.gain < _WORTH_NAMING:
            return f"Measure {what} in {where}. One such measurement will change little."
        if any(notice.code == "no_errors" for notice in self.warnings):
            return f"Measure {what} in {where}: the error should shrink by {1 - 1 / self.gain:.0%}."
        now, after = (
            short(error, 3 if self.gain < 1.1 else 2)
            for error in (self.error_now_nm, self.error_after_nm)
        )
        return f"Measure {what} in {where}: ±\u00a0{now} should become ±\u00a0{after}\u00a0nm."

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "field_direction": list(self.field_direction),
            "gain": self.gain,
            "summary": self.summary,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    @prints_anywhere
    def __str__(self) -> str:
        direction = ", ".join(f"{x:.4f}" for x in self.field_direction)
        lines = [self.summary, f"  field direction [{direction}], {self.strength_mT:g} mT"]
        if self.tau_ns is not None:
            lines.append(f"  τ = {self.tau_ns:.6g} ns, {self.shots:,} shots")
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])


def advise(
    experiment: Experiment, measurements: Measurements | Part, max_tilt_deg: float | None = None
) -> Advice:
    """The best next measurement, with the field within `max_tilt_deg` of the first.

    Args:
        experiment: The setup.
        measurements: The data, as `read_measurements` or `simulate` gives them.
        max_tilt_deg: In degrees. Left out, it is the plan's.

    Example:
        print(ml.advise(ideal, data).summary)
    """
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
    only_factors = all(isinstance(part, FactorTable) for part in result.measurements.parts)
    if result.experiment.plays_programs and not only_factors:
        advice = _advice_on_programs(result, lab_time_s, progress)
    else:
        advice = _advice_on_tables(result, lab_time_s, progress)
    experiment = result.experiment
    notices = list(advice.warnings)
    if advice.gain < _NO_GAIN or (experiment.fits_displacement and len(result.candidates) > 1):
        beyond_help = ("twin", "isotropic_coupling", "no_length_scale")
        notices += [notice for notice in result.warnings if notice.code in beyond_help]
    floor_nm = _floor_nm(result)
    target_nm = experiment.plan.target_nm
    if target_nm < floor_nm:
        message = (
            f"In the present fields no lab time beats ± {short(floor_nm, 2)} nm, which is above "
            f"the target of {short(target_nm, 3)} nm. Add fields, or pin down what leads the "
            "error budget."
        )
        notices.append(Notice("below_floor", message))
    if advice.field is None and advice.coherence is not None and needs_lines(experiment):
        message = (
            "Set the new field, enter its ODMR lines, and ask again before you measure. This τ is "
            "for the field as asked for, and the promise counts on the one that the lines give."
        )
        notices.append(Notice("measure_lines", message))
    return dataclasses.replace(advice, warnings=tuple(notices), floor_nm=floor_nm)


def _advice_on_programs(
    result: Localization, lab_time_s: float | None, progress: Progress
) -> Advice:
    """A run's next step."""
    experiment = result.experiment
    seconds = lab_time_s or typical_time_s(result)
    batch = advised_batch(result, np.flatnonzero(_is_in_reach(experiment)), seconds, progress)
    notices = unmeasured_field_notices(experiment, batch.rows.field) if batch.number else []
    advice = _advice(
        result, batch.field, batch.number, batch.error_now_nm, batch.error_after_nm, notices
    )
    advice = dataclasses.replace(advice, programs=programs_dict(tuple(batch.programs)))
    return _with_rows(result, advice, batch.rows, progress)


def _advice_on_tables(result: Localization, lab_time_s: float | None, progress: Progress) -> Advice:
    """For coherences under ideal pulses, and for factors. There any field and row can be had."""
    prospects = Prospects(result, lab_time_s, progress)
    best = _best_field(prospects)
    strength_mT = result.experiment.fields[best.number - 1 if best.number else 0].strength_mT
    field = Field(as_vector(best.direction), strength_mT)
    now_nm = float(np.sqrt(prospects.forecast.variance))
    after_nm = float(np.sqrt(best.after_nm2.min()))
    advice = _advice(result, field, best.number, now_nm, after_nm, prospects.forecast.notices)
    if best.choices is None:
        return advice
    return _with_rows(result, advice, best.choices[[int(best.after_nm2.argmin())]], progress)


def _advice(
    result: Localization,
    field: Field,
    number: int | None,
    now_nm: float,
    after_nm: float,
    notices: Iterable[Notice],
) -> Advice:
    """An `Advice` that names the field, the goal and the errors. `_with_rows` adds any row.

    `number` is that field's number in the experiment, counted from 1, or None for a new field.
    `now_nm` and `after_nm` are the forecast's root-mean-square errors of position, before and after
    the measurement.

    The goal is "tell_apart" if the status is "ambiguous" and the error shrinks by a factor of more
    than _TELLS_APART. Otherwise it is "precision".

    If the status is "unique" and the posterior was sampled, the forecast is made to start from the
    error that the result reports. Both errors are then multiplied by

        scale = √(Σ σ² over the coordinates of the best candidate's sources) / now_nm

    which keeps their ratio. In every other case they stay as they are.
    """
    scale = 1.0
    separates = result.status == "ambiguous" and now_nm > _TELLS_APART * after_nm
    if result.status == "unique" and result.posterior is not None:
        best_fit = result.candidates[0]
        errors_nm = [each.error_nm for each in best_fit.sources] or [best_fit.error_nm]
        scale = float(np.linalg.norm(np.array(errors_nm))) / now_nm
    return Advice(
        field_direction=as_vector(unit(field.direction)),
        field=number,
        strength_mT=field.strength_mT,
        goal="tell_apart" if separates else "precision",
        error_now_nm=scale * now_nm,
        error_after_nm=scale * after_nm,
        warnings=tuple(notices),
    )


def _with_rows(result: Localization, advice: Advice, rows: Settings, progress: Progress) -> Advice:
    """The advice names the first row, and promises what all of them leave."""
    experiment = result.experiment
    after_nm = advice.error_after_nm
    if result.status == "unique" and result.posterior is not None:
        used = experiment
        if advice.field is None:
            used = with_advised_field(experiment, advice)
            rows = dataclasses.replace(rows, field=np.full(len(rows), len(used.fields)))
        promised_nm = promised_error_nm(result, used, rows, excess_noise(result), progress)
        after_nm = min(promised_nm, advice.error_now_nm) if promised_nm else after_nm
    return dataclasses.replace(
        advice,
        error_after_nm=after_nm,
        coherence=COHERENCES[rows.coherence[0]],
        shift_deg=float(rows.shift_deg[0]),
        pulses=int(rows.pulses[0]),
        tau_ns=float(rows.tau_ns[0]),
        shots=int(rows.shots[0]),
        lab_time_s=float(lab_times_s(experiment.readout, rows).sum()),
    )


def with_advised_field(experiment: Experiment, advice: Advice) -> Experiment:
    """For a forecast or a rehearsal: with the new field, and any lines that the advice asks for."""
    more = experiment.with_field(advice.new_field)
    if not needs_lines(experiment):
        return more
    has_couplings = experiment.fields[0].pair_coupling_kHz is not None
    return with_simulated_lines(more, [len(experiment.fields)], None, has_couplings)


def _floor_nm(result: Localization) -> float:
    """The error that the uncertain values leave at the best fit. It is 0 if the position's three
    coordinates are all that is fitted, or if the floor cannot be told."""
    if result.status != "unique" or result.fit.problem.size == 3:
        return 0.0
    try:
        fitted = result.fitted_experiment()
        if fitted.plays_programs:  # whose pulses were compiled for the stated pair
            fitted = replaced(result.experiment, ("source",), fitted.source)
        floor_nm = float(expected_error_nm(fitted, fitted.true_position_nm, floor=True))
    except InputError:  # such as fields that leave the NVs unusable
        return 0.0
    return floor_nm if np.isfinite(floor_nm) else 0.0


def _is_in_reach(experiment: Experiment) -> Array:
    cosines = experiment.field_directions @ experiment.field_directions[0]
    return cosines >= np.cos(np.radians(experiment.plan.max_tilt_deg)) - COSINE_ROUNDING


def _best_field(prospects: Prospects) -> _FieldChoice:
    """The best field in use within the magnet's reach, unless a new direction is clearly better.

    Each counts by the least variance that any of its choices leaves. With the present variance V,
    the new direction wins if it is not the best known field's own, by _SAME_COSINE, and if

        V_known > V_new + _WORTH_A_TURN × clip(V − V_new, 0, V_new)

    An unusable field has an infinite variance. It raises an InputError if both are unusable.
    """
    experiment = prospects.experiment
    direction = _best_direction(experiment, prospects.in_directions)
    new = _FieldChoice(
        None, direction, prospects.choices, prospects.in_directions(direction[None])[0]
    )
    in_use = [
        _FieldChoice(index + 1, experiment.field_directions[index], *prospects.in_field(index))
        for index in np.flatnonzero(_is_in_reach(experiment)).tolist()
    ]
    known = min(in_use, key=lambda each: each.after_nm2.min())
    new_nm2 = new.after_nm2.min()
    known_nm2 = known.after_nm2.min()
    if min(new_nm2, known_nm2) == np.inf:
        raise InputError(
            "no field within the magnet's reach leaves both NVs usable. Allow a wider reach, or "
            "change the first field's strength"
        )
    slack_nm2 = _WORTH_A_TURN * np.clip(prospects.forecast.variance - new_nm2, 0, new_nm2)
    is_as_in_use = known_nm2 < np.inf and direction @ known.direction > _SAME_COSINE
    return new if known_nm2 > new_nm2 + slack_nm2 and not is_as_in_use else known


def _best_direction(experiment: Experiment, variances: Callable[[Array], Array]) -> Array:
    """The unit direction within the magnet's reach whose best choice leaves the least variance.

    `variances` takes directions (fields, 3) and gives (fields, choices). A direction at the angle θ
    from the first field and the heading ψ is written as the tilt θ (cos ψ, sin ψ) in radians, so
    that the reach is a disc. Note that np.sinc(θ/π) is sin θ / θ.

    1. The _LEADERS best are taken from an even grid over the disc, and from its rim.
    2. Each leader moves to the best of itself and a ring around it. A trial outside the disc is
       drawn back to the rim. This is repeated with ever smaller rings.
    3. The best leader is the result.
    """
    first = experiment.field_directions[0]
    frame = np.vstack([normal_pair(first), first])
    reach = np.radians(min(experiment.plan.max_tilt_deg, _MOST_TILT_DEG))
    grid = even_directions(_GRID_DIRECTIONS, float(np.degrees(reach)))
    headings = np.linspace(0, 2 * np.pi, _RIM_DIRECTIONS, endpoint=False)
    rim = np.column_stack([np.cos(headings), np.sin(headings)])
    across, along = grid[:, :2], grid[:, 2:]  # sin θ (cos ψ, sin ψ) and cos θ
    polar = np.arccos(along)
    tilts = np.vstack([across / np.sinc(polar / np.pi), reach * rim])

    def directions(tilts: Array) -> Array:
        polar = np.linalg.norm(tilts, axis=1, keepdims=True)
        return unit(np.hstack([tilts * np.sinc(polar / np.pi), np.cos(polar)]) @ frame)

    leaders = tilts[np.argsort(variances(directions(tilts)).min(axis=1))[:_LEADERS]]
    steps = np.vstack([np.zeros(2), rim[:: _RIM_DIRECTIONS // _RING_DIRECTIONS]])
    for radius in reach * _FIRST_RING * _RING_RADII:
        trials = leaders[:, None] + radius * steps  # (leaders, steps, 2)
        trials *= np.minimum(1, reach / (np.linalg.norm(trials, axis=2, keepdims=True) + _TINY_RAD))
        least = variances(directions(trials.reshape(-1, 2))).min(axis=1).reshape(len(leaders), -1)
        leaders = trials[np.arange(len(leaders)), least.argmin(axis=1)]
    return np.asarray(directions(leaders)[least.min(axis=1).argmin()])
