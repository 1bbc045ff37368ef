"""The Cramér–Rao precision of the paper's protocol, and the best use of lab time."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, InputError, Notice, Progress, no_progress
from magloc_core.model.calibrated import NoSurface, for_calibration
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.model.programs import Program, lab_time_s, programs_dict
from magloc_core.model.schema import replaced
from magloc_core.model.wording import counted, duration, short
from magloc_core.physics.readout import lab_times_s, row_variance, shot_time_s
from magloc_core.physics.validity import addressing_warnings, setup_warnings
from magloc_core.planning.bench_cautions import bench_notices
from magloc_core.planning.blanks import Blanks, blanks_for
from magloc_core.planning.echo_design import EchoDesign
from magloc_core.planning.protocol_design import ProtocolDesign, Scores, design_for
from magloc_core.pulses.echoes import LARGEST_ECHO_ERROR
from magloc_core.pulses.unknown import nitrogen_notices
from magloc_core.simulation.counting import protocol_programs
from magloc_core.solve.inference.polish import symmetric_inverses
from magloc_core.solve.pair_scale import with_free_scale

#: An error beyond this fraction of the distance to the sensor bends into an arc, and the
#: linear estimate no longer describes it.
ROUGH_FRACTION = 0.1
NEEDS_A_BENCH = (
    "this needs pulse programs, but the experiment has ideal pulses. Give it two real NVs with "
    "their nitrogen and photons, and choose Programs in the Pulses panel, or write "
    'pulses = "programs" under [control]'
)
_LEAST_SHARE = 0.1  # of the time, spread evenly, so that every setting still checks the others
_WORTH_AN_ECHO = 0.04  # of the time
_YEAR_S = 3.15e7
_NEAR_FLOOR = 1.1
_HASTY_STEPS = 60  # of the best split, where it only serves a comparison
_LEAST_SIGNAL_TO_NOISE = 5  # or a coherence could not be told from a saturated one


class TooFaint(InputError):
    """Not even a year of lab time places the source."""


def _information(scores: Scores, seconds: Array | float) -> Array:
    """After so many seconds on each row."""
    transposed = np.ascontiguousarray(scores.per_second.swapaxes(1, 2))
    return (scores.per_second * seconds) @ transposed + scores.prior


def _errors_nm(scores: Scores, seconds: Array | float) -> Array:
    """The root-mean-square error of each position; infinite where the information is singular."""
    information = _information(scores, seconds)
    ridge = 1e-14 * np.einsum("spp->s", information) + 1e-200
    np.einsum("spp->sp", information)[...] += ridge[:, None]
    variance = np.einsum("spp->s", symmetric_inverses(information)[:, :3, :3])
    is_found = (variance > 0) & (variance * ridge < 0.01)
    return np.sqrt(np.where(is_found, variance, np.inf)) * scores.scale_nm


def _floors_nm(scores: Scores) -> Array:
    """What is left when more time no longer helps; 0 where it still does after a year."""
    rows = scores.per_second.shape[2]
    late, later = (_errors_nm(scores, years * _YEAR_S / rows) for years in (1, 10))
    return np.where(later > 0.8 * late, np.minimum(late, later), 0.0)


def design_of(experiment: Experiment) -> ProtocolDesign | EchoDesign:
    return EchoDesign(experiment) if experiment.seeks_electron else ProtocolDesign(experiment)


def expected_error_nm(
    experiment: Experiment,
    positions_nm: ArrayLike,
    *,
    floor: bool = False,
    progress: Progress = no_progress,
) -> Array:
    """The root-mean-square position error of sources at (..., 3) after the plan's hours.

    The time is split evenly between the protocol's settings. Blind spots give infinity. With
    `floor` it is the error that the uncertain values leave after any time.
    """
    positions = np.asarray(positions_nm, dtype=float)
    flat = positions.reshape(-1, 3)
    errors = np.empty(len(flat))
    with np.errstate(all="ignore"):
        design = design_of(experiment)
        seconds_each = 3600 * experiment.plan.hours / len(design.settings)
        is_heavy = experiment.seeks_electron or not experiment.source.is_point
        block = max(1, 12_000 // len(design.settings) // (8 if is_heavy else 1))
        for start in range(0, len(flat), block):
            progress(start / len(flat))
            scores = design.scores(flat[start : start + block])
            found = _floors_nm(scores) if floor else _errors_nm(scores, seconds_each)
            errors[start : start + block] = found
    return errors.reshape(positions.shape[:-1])


def is_rough(experiment: Experiment, positions_nm: Array, errors_nm: Array) -> Array:
    offsets = positions_nm[..., None, :] - experiment.qubit_positions_nm
    return np.asarray(errors_nm > ROUGH_FRACTION * np.linalg.norm(offsets, axis=-1).min(axis=-1))


@dataclass(frozen=True, eq=False)
class TimeBudget:
    hours: float
    even_split_hours: float  # with the same time for every setting
    target_nm: float  # what those hours reach: the plan's target, unless that is below the floor
    settings: Settings  # with the pulses and the shots of each
    shares: Array  # of the time
    chi: Array
    warnings: tuple[Notice, ...]
    floor_nm: float = 0.0  # the error that no lab time beats
    is_set_by_noise: bool = False  # the least that lifts each row clear of its noise is enough
    compiled: tuple[Program, ...] = ()  # one for each setting; not a stable interface

    def programs(self) -> dict[str, Any]:
        """The whole plan for a lab to play, as the content of a programs file."""
        if not self.compiled:
            raise InputError(NEEDS_A_BENCH)
        return programs_dict(self.compiled)

    @property
    def is_long(self) -> bool:
        return self.hours > 24

    @property
    def summary(self) -> str:
        floor = (
            f" With these settings, no lab time beats ±\u00a0{short(self.floor_nm, 2)} nm."
            if self.floor_nm
            else ""
        )
        better = (
            " or better; in less time some rows would drown in noise"
            if self.is_set_by_noise
            else ""
        )
        return (
            f"About {duration(3600 * self.hours)} of measuring reaches ± "
            f"{short(self.target_nm, 3)} nm{better}. "
            f"An even split of the time would take {duration(3600 * self.even_split_hours)}.{floor}"
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "hours": self.hours,
            "even_split_hours": self.even_split_hours,
            "target_nm": self.target_nm,
            "floor_nm": self.floor_nm,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }


def time_budget(
    experiment: Experiment, position_nm: ArrayLike, *, progress: Progress = no_progress
) -> TimeBudget:
    """The least lab time that finds a source there to the plan's target, and how to spend it."""
    choose = _echo_rows if experiment.seeks_electron else _protocol_rows
    with np.errstate(all="ignore"):
        rows = choose(experiment, np.asarray(position_nm, dtype=float), progress)
        settings, scores = rows.settings, rows.scores
        floor_nm, target_nm, even_s, shares = _sharing(scores, experiment.plan.target_nm)
    one_shot_s = shot_time_s(experiment.readout, settings)
    least_s = rows.fewest_shots * one_shot_s
    seconds = np.maximum(shares * _seconds_needed(scores, shares, target_nm, least_s), least_s)
    shots = np.clip(np.ceil(seconds / one_shot_s), 10, 1e17).astype(np.int64)
    programs: tuple[Program, ...] = ()
    if settings.played is not None:
        shots = -(-shots // settings.played["branches"]) * settings.played["branches"]
        programs = tuple(rows.programs(shots.tolist()))
    settings = dataclasses.replace(settings, shots=shots)
    times_s = lab_times_s(experiment.readout, settings)
    if programs:
        times_s = np.array(
            [lab_time_s([each], experiment.readout.overhead_us) for each in programs]
        )
    return TimeBudget(
        hours=float(times_s.sum() / 3600),
        even_split_hours=max(even_s, len(settings) * float(least_s.max())) / 3600,
        target_nm=target_nm,
        settings=settings,
        shares=times_s / times_s.sum(),
        chi=scores.chi[0],
        warnings=(*_target_cautions(experiment, rows, floor_nm), *rows.cautions),
        floor_nm=floor_nm,
        is_set_by_noise=bool(np.all(seconds <= least_s)),
        compiled=programs,
    )


class _Rows(NamedTuple):
    """What a plan will measure, before its time is shared out."""

    settings: Settings
    scores: Scores
    fewest_shots: Array
    programs: Callable[[list[int]], Iterable[Program]]  # from each row's shots
    cautions: list[Notice]


def _protocol_rows(experiment: Experiment, position_nm: Array, progress: Progress) -> _Rows:
    planned = with_free_scale(experiment) if experiment.plays_programs else experiment
    design, scores = design_for(planned, position_nm, progress)
    (rungs,) = scores.rungs
    protocol = design.choices.settings[rungs]
    blanks = _worthwhile(blanks_for(design, protocol), design, position_nm)
    scores = design.scores_at(position_nm, blanks.settings)
    settings = Settings.joined([protocol, blanks.settings]) if blanks.recipes else protocol
    value = np.maximum(scores.value[0], 0.05)
    fewest = row_variance(experiment, settings, value) * (_LEAST_SIGNAL_TO_NOISE / value) ** 2

    def programs(shots: list[int]) -> Iterable[Program]:
        of_protocol = map(design.choices.program, rungs.tolist(), shots)
        return *of_protocol, *blanks.programs(shots[len(rungs) :])

    return _Rows(settings, scores, fewest, programs, _protocol_cautions(design, settings))


def _echo_rows(experiment: Experiment, position_nm: Array, progress: Progress) -> _Rows:
    """The protocol's echoes, and those others that the best split gives a fair share."""
    design = EchoDesign(experiment)
    progress(0.5)
    every = EchoDesign(experiment, design.echoes + (others := design.other_echoes()))
    shares = _sharing(every.scores_at(position_nm), experiment.plan.target_nm).shares
    is_wanted = shares[len(design.echoes) :] > _WORTH_AN_ECHO
    design = design.with_echoes([others[k] for k in np.flatnonzero(is_wanted).tolist()])
    settings = design.settings
    fewest = row_variance(experiment, settings, np.zeros(len(settings))) / LARGEST_ECHO_ERROR**2
    cautions = setup_warnings(design.experiment)
    cautions += bench_notices(experiment, settings.field, Settings.none())

    def programs(shots: list[int]) -> Iterable[Program]:
        return itertools.starmap(design.program, enumerate(shots))

    return _Rows(settings, design.scores_at(position_nm), fewest, programs, cautions)


class _Sharing(NamedTuple):
    floor_nm: float
    target_nm: float  # the one that was asked for, unless that is too near the floor
    even_s: float  # what an even split of the time needs
    shares: Array  # the best split


def _sharing(scores: Scores, asked_nm: float, steps: int = 200) -> _Sharing:
    floor_nm, rows = float(_floors_nm(scores)[0]), scores.per_second.shape[2]
    target_nm, even = max(asked_nm, _NEAR_FLOOR * floor_nm), np.full(rows, 1 / rows)
    if not (floor_nm < np.inf and (even_s := _seconds_needed(scores, even, target_nm)) < 1e13):
        if np.max(scores.per_second[0, :3] ** 2) * _YEAR_S < ROUGH_FRACTION**-2:
            raise TooFaint("the source is so faint here that a year would not place it")
        raise InputError(
            "this is a blind spot: no measuring time fixes a source here. Add or turn a field"
        )
    return _Sharing(floor_nm, target_nm, even_s, _best_shares(scores, even_s, target_nm, steps))


def _worthwhile(blanks: Blanks, design: ProtocolDesign, position_nm: Array) -> Blanks:
    """A blank for T2 stays if the best split gives it well over the least that any row gets."""
    settings = blanks.settings
    if settings.is_gated.all():
        return blanks
    scores = design.scores_at(position_nm, settings)
    shares = _sharing(scores, design.experiment.plan.target_nm, _HASTY_STEPS).shares
    is_wanted = shares[-len(settings) :] > 2 * _LEAST_SHARE / len(shares)
    return blanks.only(settings.is_gated | is_wanted)


def calibration_programs(experiment: Experiment) -> dict[str, Any]:
    """For a pair under oil: the protocol at quiet settings and two lengths, as the content of a
    programs file. The pulse counts suit the stated guess of the pair and its depth."""
    if not experiment.plays_programs:
        raise InputError(NEEDS_A_BENCH)
    if experiment.surface is None:
        raise NoSurface
    twice = replaced(for_calibration(experiment), ("simulation", "two_lengths"), True)
    return programs_dict(protocol_programs(twice))


@np.errstate(all="ignore")
def estimated_hours(experiment: Experiment, position_nm: Array) -> float:
    """For comparing setups: near to `time_budget`'s, but no program is played."""
    try:
        scores = design_of(experiment).scores_at(position_nm)
        _, target_nm, _, shares = _sharing(scores, experiment.plan.target_nm, _HASTY_STEPS)
    except InputError:
        return np.inf
    seconds = _seconds_needed(scores, shares, target_nm)
    return seconds / 3600 * (target_nm / experiment.plan.target_nm) ** 2


def _seconds_needed(
    scores: Scores, shares: Array, target_nm: float, least_s: Array | float = 0.0
) -> float:
    """The time to be shared out, if no row may get less than its `least_s`."""
    low, high = np.log([1e-9, 1e14])
    for _ in range(30):
        middle = (low + high) / 2
        is_enough = _errors_nm(scores, np.maximum(np.exp(middle) * shares, least_s))[0] <= target_nm
        low, high = (low, middle) if is_enough else (middle, high)
    return float(np.exp(high))


def _best_shares(scores: Scores, seconds: float, target_nm: float, steps: int) -> Array:
    """The multiplicative algorithm for an A-optimal design."""
    rows = scores.per_second.shape[2]
    chosen = np.full(rows, 1 / rows)
    for step in range(steps):
        shares = (1 - _LEAST_SHARE) * chosen + _LEAST_SHARE / rows
        if step in (10, 50) and scores.prior.any():  # what is known counts for more in less time
            seconds = _seconds_needed(scores, shares, target_nm)
        moves = np.linalg.solve(_information(scores, seconds * shares)[0], scores.per_second[0])
        chosen = chosen * np.sqrt(np.sum(moves[:3] ** 2, axis=0))
        chosen /= chosen.sum()
    return shares


def _target_cautions(experiment: Experiment, rows: _Rows, floor_nm: float) -> list[Notice]:
    plan, notices = experiment.plan, []
    if plan.target_nm < _NEAR_FLOOR * floor_nm:
        message = (
            f"The target of {short(plan.target_nm, 3)} nm is "
            f"{'below' if plan.target_nm < floor_nm else 'too near'} the floor of "
            f"{short(floor_nm, 2)} nm that the uncertain values leave. This plan comes within a "
            "tenth of the floor. The error budget shows what to pin down."
        )
        notices.append(Notice("below_floor", message))
    if plan.target_nm > ROUGH_FRACTION * rows.scores.scale_nm[0]:
        message = (
            "So loose a target is beyond this linear estimate, and mirror solutions may remain."
        )
        notices.append(Notice("rough", message))
    if len(np.unique(rows.settings.field)) == 1 or experiment.fits_displacement:
        message = "This is the error of each candidate. Several may fit equally well."
        notices.append(Notice("ambiguous", message))
    return notices


def _protocol_cautions(design: ProtocolDesign, settings: Settings) -> list[Notice]:
    experiment, notices = design.experiment, []
    if len(left_out := design.choices.left_out):
        causes = setup_warnings(experiment, np.unique(left_out.field - 1))
        causes = [each for each in causes if each.code in ("nv_mixed", "transverse_field")]
        causes += addressing_warnings(experiment, left_out)
        message = f"The plan leaves out {counted(len(left_out), 'setting')} that cannot work."
        notices += [Notice("settings_left_out", message), *causes]
    if experiment.plays_programs:
        notices += bench_notices(experiment, settings.field, design.choices.not_quiet)
    else:
        notices += nitrogen_notices(experiment, settings)
    if settings.pulses[~settings.is_blank].max() >= design.choices.counts[-1]:
        message = "Some settings are at the limit on pulses. Longer sequences would save time."
        notices.append(Notice("pulse_limit", message))
    return notices
