"""The Cramér–Rao precision of the paper's protocol, and the best use of lab time.

`protocol_design` gives each row's sensitivity s_r. After t_r seconds on each row,

    I = Σ_r t_r s_r s_rᵀ + I_prior        error² = the trace of the position's block of I⁻¹

Inverting the whole matrix lets every uncertain value add to the position's error. The split of the
time that makes this trace least is an A-optimal design.
"""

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
from magloc_core.planning.bisection import least_sufficient
from magloc_core.planning.blanks import Blanks, blanks_for
from magloc_core.planning.echo_design import EchoDesign
from magloc_core.planning.protocol_design import POSITION, ProtocolDesign, Sensitivities, design_for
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
_WORTH_AN_ECHO = 0.04  # of the time; an echo that would get less is not worth its own program
_HOUR_S = 3600
_YEAR_S = 3.15e7
_NEAR_FLOOR = 1.1  # a plan aims no lower than so many floors, since the time diverges at the floor
#: Ten times the time leaves 0.32 of an error that is all shot noise. If it leaves more than this
#: share, the error is at its floor.
_STALLED_SHARE = 0.8
_FULL_STEPS = 200  # of the search for the best split; more would refine it, and take longer
_HASTY_STEPS = 60  # where the split only serves a comparison
_RETIMED_STEPS = (10, 50)  # at which the total time is found anew; each costs a bisection
_LEAST_SIGNAL_TO_NOISE = 5  # or a coherence could not be told from a saturated one
_FAINTEST_COHERENCE = 0.05  # about e⁻³; a saturated row gets no more shots than this one needs
_FEWEST_SHOTS = 10
_MOST_SHOTS = 1e17  # which fits into a 64-bit integer

_RIDGE = 1e-14  # of the information's trace: just above rounding, so that every inverse exists
_LEAST_RIDGE = 1e-200  # for an information that is all zeros
_MOST_RIDGE_SHARE = 0.01  # a variance above this share of 1/ridge is bounded by the ridge alone
#: The time is sought between these, and so many halvings of ln t give it to 5 parts in 10⁸.
_TIME_BRACKET_S = (1e-9, 1e14)
_TIME_HALVINGS = 30
_NEVER_S = 1e13  # a time so near the bracket's end means that none suffices
#: Points × rows that are computed at once. More take more memory, and fewer take more calls.
_BLOCK_ENTRIES = 12_000
_HEAVY_COST = 8  # the block is so much smaller for an electron or an extended source


def whole_shots(shots: Array) -> Array:
    return np.clip(shots, _FEWEST_SHOTS, _MOST_SHOTS).astype(np.int64)


class TooFaint(InputError):
    """Not even a year of lab time places the source."""


def _information(sensitivities: Sensitivities, seconds: Array | float) -> Array:
    """The Fisher information I = Σ_r t_r s_r s_rᵀ + I_prior: (points, parameters, parameters).

    `seconds` holds the times t_r, with the shape (rows,) or as one number for every row.
    """
    transposed = np.ascontiguousarray(sensitivities.slopes.swapaxes(1, 2))
    return (sensitivities.slopes * seconds) @ transposed + sensitivities.prior


def _errors_nm(sensitivities: Sensitivities, seconds: Array | float) -> Array:
    """The Cramér–Rao bound √(σx² + σy² + σz²) in nm, after so many seconds on each row: (points,).

        error = scale_nm × √(the trace of the position's block of (I + ridge)⁻¹)

    The ridge is _RIDGE × Tr I. A direction of the position that the information leaves open gets a
    variance near 1/ridge. So the error is infinite if that trace reaches _MOST_RIDGE_SHARE / ridge,
    or if rounding has made it 0 or less.
    """
    information = _information(sensitivities, seconds)
    ridge = _RIDGE * np.einsum("pii->p", information) + _LEAST_RIDGE
    np.einsum("pii->pi", information)[...] += ridge[:, None]  # a view of the diagonals
    variance = np.einsum("pii->p", symmetric_inverses(information)[:, POSITION, POSITION])
    is_found = (variance > 0) & (variance * ridge < _MOST_RIDGE_SHARE)
    return np.sqrt(np.where(is_found, variance, np.inf)) * sensitivities.scale_nm


def _floors_nm(sensitivities: Sensitivities) -> Array:
    """The error in nm that is left when more time no longer helps, shape (points,).

    It compares `_errors_nm` after one year and after ten, each split evenly between the rows. If
    the later error is more than _STALLED_SHARE of the earlier one, the floor is the smaller of the
    two. Otherwise it is 0. A blind spot, where both errors are infinite, has an infinite floor.
    """
    late = _errors_nm(sensitivities, _YEAR_S / sensitivities.row_count)
    later = _errors_nm(sensitivities, 10 * _YEAR_S / sensitivities.row_count)
    return np.where(later >= _STALLED_SHARE * late, np.minimum(late, later), 0.0)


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

    It is the Cramér–Rao bound, with the time split evenly between the protocol's settings. Blind
    spots give infinity. With `floor` it is the error that the uncertain values leave after any
    time.

    Args:
        experiment: The setup.
        positions_nm: Places of the shape (..., 3), in nm.
        floor: Whether to give the error after any time instead.

    Example:
        errors_nm = ml.expected_error_nm(experiment, [[1, 2, 5], [0, 0, 6]])
    """
    positions = np.asarray(positions_nm, dtype=float)
    flat = positions.reshape(-1, 3)
    errors = np.empty(len(flat))
    with np.errstate(all="ignore"):
        design = design_of(experiment)
        seconds_each = _HOUR_S * experiment.plan.hours / len(design.settings)
        is_heavy = experiment.seeks_electron or not experiment.source.is_point
        block = max(1, _BLOCK_ENTRIES // len(design.settings) // (_HEAVY_COST if is_heavy else 1))
        for start in range(0, len(flat), block):
            progress(start / len(flat))
            sensitivities = design.sensitivities(flat[start : start + block])
            found = _floors_nm(sensitivities) if floor else _errors_nm(sensitivities, seconds_each)
            errors[start : start + block] = found
    return errors.reshape(positions.shape[:-1])


def is_rough(experiment: Experiment, positions_nm: Array, errors_nm: Array) -> Array:
    """Whether each error is too large, beside the distance to the nearer qubit, to be linear."""
    offsets = positions_nm[..., None, :] - experiment.qubit_positions_nm
    return np.asarray(errors_nm > ROUGH_FRACTION * np.linalg.norm(offsets, axis=-1).min(axis=-1))


@dataclass(frozen=True, eq=False)
class TimeBudget:
    """A fixed plan: what to measure, and for how long.

    Attributes:
        hours: Of measuring, to `target_nm`.
        floor_nm: The error that no lab time beats, in nm.
        programs(): The plan, as the dictionary that a programs file holds.
        warnings: Each is a `Notice`.
        to_dict(): What the command prints with --json.

    Example:
        print(ml.time_budget(ideal, (1, 2, 5)).hours)
    """

    hours: float
    even_split_hours: float  # with the same time for every setting
    target_nm: float  # what those hours reach: the plan's target, unless that is below the floor
    settings: Settings  # with the pulses and the shots of each
    shares: Array  # of the time
    chi: Array  # the source's attenuation of each setting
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
            f"About {duration(_HOUR_S * self.hours)} of measuring reaches ± "
            f"{short(self.target_nm, 3)} nm{better}. "
            f"An even split of the time would take {duration(_HOUR_S * self.even_split_hours)}."
            f"{floor}"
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
    """The least lab time that finds a source there to the plan's target, and how to spend it.

    The rows share the time by an A-optimal design, and the total is that at which the Cramér–Rao
    bound equals the target. Each row gets at least the shots that lift it clear of its noise. A
    target below 1.1 times the floor is raised to that.

    Args:
        experiment: The setup.
        position_nm: Where the source is expected, as x, y and z in nm.

    Example:
        print(ml.time_budget(experiment, (1.5, -1, 6)).summary)
    """
    choose = _echo_rows if experiment.seeks_electron else _protocol_rows
    with np.errstate(all="ignore"):
        rows = choose(experiment, np.asarray(position_nm, dtype=float), progress)
        sharing = _sharing(rows.sensitivities, experiment.plan.target_nm)
    one_shot_s = shot_time_s(experiment.readout, rows.settings)
    least_s = rows.fewest_shots * one_shot_s
    shared_s = _seconds_needed(rows.sensitivities, sharing.shares, sharing.target_nm, least_s)
    seconds = np.maximum(sharing.shares * shared_s, least_s)
    settings, programs, times_s = _in_whole_shots(experiment, rows, seconds / one_shot_s)
    # An even split must also give every row as long as the neediest one's least time.
    even_s = max(sharing.even_s, len(settings) * float(least_s.max()))
    (chi,) = rows.sensitivities.chi
    return TimeBudget(
        hours=float(times_s.sum() / _HOUR_S),
        even_split_hours=even_s / _HOUR_S,
        target_nm=sharing.target_nm,
        settings=settings,
        shares=times_s / times_s.sum(),
        chi=chi,
        warnings=(*_target_cautions(experiment, rows, sharing.floor_nm), *rows.cautions),
        floor_nm=sharing.floor_nm,
        is_set_by_noise=bool(np.all(seconds <= least_s)),
        compiled=programs,
    )


class _Rows(NamedTuple):
    """What a plan will measure, before its time is shared out."""

    settings: Settings
    sensitivities: Sensitivities
    fewest_shots: Array
    programs: Callable[[list[int]], Iterable[Program]]  # from each row's shots
    cautions: list[Notice]


def _in_whole_shots(
    experiment: Experiment, rows: _Rows, wanted_shots: Array
) -> tuple[Settings, tuple[Program, ...], Array]:
    """The settings with their shots rounded up, their programs, and each one's lab time in s.

    On a real pair the shots are a multiple of a row's branches, so that each branch gets as many,
    and the times are those of the compiled programs. With ideal pulses there are no programs.
    """
    shots = whole_shots(np.ceil(wanted_shots))
    if rows.settings.played is None:
        settings = dataclasses.replace(rows.settings, shots=shots)
        return settings, (), lab_times_s(experiment.readout, settings)
    branches = rows.settings.played["branches"]
    shots = (shots + branches - 1) // branches * branches
    programs = tuple(rows.programs(shots.tolist()))
    times_s = np.array([lab_time_s([each], experiment.readout.overhead_us) for each in programs])
    return dataclasses.replace(rows.settings, shots=shots), programs, times_s


def _protocol_rows(experiment: Experiment, position_nm: Array, progress: Progress) -> _Rows:
    """The protocol at its best pulse counts, and its blanks.

    A row that reads L with the variance v a shot needs v (SNR / L)² shots to reach a given SNR.
    """
    planned = with_free_scale(experiment) if experiment.plays_programs else experiment
    design, sensitivities = design_for(planned, position_nm, progress)
    (chosen,) = sensitivities.chosen
    protocol = design.choices.settings[chosen]
    blanks = _worthwhile(blanks_for(design, protocol), design, position_nm)
    sensitivities = design.sensitivities_at(position_nm, blanks.settings)
    settings = Settings.joined([protocol, blanks.settings]) if blanks.recipes else protocol
    value = np.maximum(sensitivities.value[0], _FAINTEST_COHERENCE)
    fewest = row_variance(experiment, settings, value) * (_LEAST_SIGNAL_TO_NOISE / value) ** 2

    def programs(shots: list[int]) -> Iterable[Program]:
        of_protocol = map(design.choices.program, chosen.tolist(), shots)
        return *of_protocol, *blanks.programs(shots[len(chosen) :])

    return _Rows(settings, sensitivities, fewest, programs, _protocol_cautions(design, settings))


def _echo_rows(experiment: Experiment, position_nm: Array, progress: Progress) -> _Rows:
    """The echoes of a plan for an electron at `position_nm` (3,).

    The time is first shared between all usable echoes in the protocol's fields. The plan then has
    the protocol's own echoes, and each other one that got more than _WORTH_AN_ECHO of that time.

    An echo's fewest shots are v / LARGEST_ECHO_ERROR², where v is the variance of one shot if the
    echo reads 0.
    """
    design = EchoDesign(experiment)
    progress(0.5)
    others = design.other_echoes()
    every = EchoDesign(experiment, design.echoes + others)
    shares = _sharing(every.sensitivities_at(position_nm), experiment.plan.target_nm).shares
    is_wanted = shares[len(design.echoes) :] > _WORTH_AN_ECHO
    design = design.with_echoes([others[k] for k in np.flatnonzero(is_wanted).tolist()])
    settings = design.settings
    fewest = row_variance(experiment, settings, np.zeros(len(settings))) / LARGEST_ECHO_ERROR**2
    cautions = setup_warnings(design.experiment)
    cautions += bench_notices(experiment, settings.field, Settings.none())

    def programs(shots: list[int]) -> Iterable[Program]:
        return itertools.starmap(design.program, enumerate(shots))

    return _Rows(settings, design.sensitivities_at(position_nm), fewest, programs, cautions)


class _Sharing(NamedTuple):
    floor_nm: float
    target_nm: float  # the one that was asked for, unless that is too near the floor
    even_s: float  # what an even split of the time needs
    shares: Array  # of the time, for each row


def _sharing(sensitivities: Sensitivities, asked_nm: float, steps: int = _FULL_STEPS) -> _Sharing:
    """The split of the time between the rows, for `sensitivities` of a source at one position.

    The target is `asked_nm`, or _NEAR_FLOOR times the floor if that is more. The shares are those
    of `_best_shares` after so many `steps`, which keep _LEAST_SHARE of the time evenly spread.

    If an even split needs _NEVER_S or more, no time will do, and it raises an error. That is
    TooFaint if `_is_too_faint` names the cause, and else an InputError for a blind spot.
    """
    floor_nm = float(_floors_nm(sensitivities).item())
    target_nm = max(asked_nm, _NEAR_FLOOR * floor_nm)
    even = np.full(sensitivities.row_count, 1 / sensitivities.row_count)
    even_s = _seconds_needed(sensitivities, even, target_nm) if floor_nm < np.inf else np.inf
    if even_s >= _NEVER_S:
        if _is_too_faint(sensitivities):
            raise TooFaint("the source is so faint here that a year would not place it")
        raise InputError(
            "this is a blind spot: no measuring time fixes a source here. Add or turn a field"
        )
    shares = _best_shares(sensitivities, even_s, target_nm, steps)
    return _Sharing(floor_nm, target_nm, even_s, shares)


def _is_too_faint(sensitivities: Sensitivities) -> bool:
    """Whether a year on any one row leaves every coordinate less sure than ROUGH_FRACTION.

    With all else known, the time t on a row of the slope s gives a coordinate to 1/√(s² t) of the
    source's distance from the nearer qubit.
    """
    (slopes,) = sensitivities.slopes
    return bool(np.max(slopes[POSITION] ** 2) * _YEAR_S < ROUGH_FRACTION**-2)


def _worthwhile(blanks: Blanks, design: ProtocolDesign, position_nm: Array) -> Blanks:
    """A blank for T2 stays if the best split gives it well over the least that any row gets."""
    settings = blanks.settings
    if settings.is_gated.all():
        return blanks
    sensitivities = design.sensitivities_at(position_nm, settings)
    shares = _sharing(sensitivities, design.experiment.plan.target_nm, _HASTY_STEPS).shares
    is_wanted = shares[-len(settings) :] > 2 * _LEAST_SHARE / len(shares)
    return blanks.only(settings.is_gated | is_wanted)


def calibration_programs(experiment: Experiment) -> dict[str, Any]:
    """For a pair under oil: the protocol at quiet settings and two lengths, as the content of a
    programs file. The pulse counts suit the stated guess of the pair and its depth.

    Args:
        experiment: The setup.

    Example:
        bench = ml.load_experiment("tutorial/bench.toml")
        programs = ml.calibration_programs(ml.under_oil(bench))
    """
    if not experiment.plays_programs:
        raise InputError(NEEDS_A_BENCH)
    if experiment.surface is None:
        raise NoSurface
    twice = replaced(for_calibration(experiment), ("simulation", "two_lengths"), True)
    return programs_dict(protocol_programs(twice))


@np.errstate(all="ignore")
def estimated_hours(experiment: Experiment, position_nm: Array) -> float:
    """For comparing setups: near to `time_budget`'s hours, but no program is played.

    If the floor raises the target, the time is scaled back to the plan's target as 1/error², so
    that a setup gains nothing by a high floor.
    """
    try:
        sensitivities = design_of(experiment).sensitivities_at(position_nm)
        sharing = _sharing(sensitivities, experiment.plan.target_nm, _HASTY_STEPS)
    except InputError:
        return np.inf
    seconds = _seconds_needed(sensitivities, sharing.shares, sharing.target_nm)
    return seconds / _HOUR_S * (sharing.target_nm / experiment.plan.target_nm) ** 2


def _seconds_needed(
    sensitivities: Sensitivities, shares: Array, target_nm: float, least_s: Array | float = 0.0
) -> float:
    """The least T at which the times t_r = max(T shares_r, least_s_r) reach the target.

    The sensitivities are those of one position. T is found by bisection of ln T within
    _TIME_BRACKET_S, and is the bracket's upper end if no time is enough.
    """

    def is_enough(log_s: float) -> bool:
        seconds = np.maximum(np.exp(log_s) * shares, least_s)
        return bool(_errors_nm(sensitivities, seconds).item() <= target_nm)

    low, high = np.log(_TIME_BRACKET_S)
    return float(np.exp(least_sufficient(is_enough, low, high, _TIME_HALVINGS)))


def _best_shares(
    sensitivities: Sensitivities, seconds: float, target_nm: float, steps: int
) -> Array:
    """Each row's share of the time, by the multiplicative algorithm for an A-optimal design.

        share_r = (1 − _LEAST_SHARE) w_r + _LEAST_SHARE / rows

    The weights w start equal, and add up to 1. One more second on row r takes d_r = |the position's
    part of I⁻¹ s_r|² from the variance. Each of the `steps` multiplies w_r by √d_r and normalises,
    which tends to the same d_r for all rows in use. The result is the shares that the last step
    began with.

    `seconds` is a first guess of the total time. If there is a prior, the time that reaches
    `target_nm` replaces it at each of _RETIMED_STEPS.
    """
    rows = sensitivities.row_count
    (slopes,) = sensitivities.slopes
    weights = np.full(rows, 1 / rows)
    for step in range(steps):
        shares = (1 - _LEAST_SHARE) * weights + _LEAST_SHARE / rows
        # A better split needs less time, and in less time the prior counts for more.
        if step in _RETIMED_STEPS and sensitivities.prior.any():
            seconds = _seconds_needed(sensitivities, shares, target_nm)
        (information,) = _information(sensitivities, seconds * shares)
        moves = np.linalg.solve(information, slopes)  # (parameters, rows)
        weights = weights * np.sqrt(np.sum(moves[POSITION] ** 2, axis=0))
        weights /= weights.sum()
    return shares


def _target_cautions(experiment: Experiment, rows: _Rows, floor_nm: float) -> list[Notice]:
    plan = experiment.plan
    notices = []
    if plan.target_nm < _NEAR_FLOOR * floor_nm:
        message = (
            f"For a fixed plan in these fields, the target of {short(plan.target_nm, 3)} nm is "
            f"{'below' if plan.target_nm < floor_nm else 'too near'} the floor of "
            f"{short(floor_nm, 2)} nm that the uncertain values leave. This plan comes within a "
            "tenth of the floor. The error budget shows what to pin down."
        )
        notices.append(Notice("below_floor", message))
    if plan.target_nm > ROUGH_FRACTION * rows.sensitivities.scale_nm[0]:
        message = (
            "So loose a target is beyond this linear estimate, and mirror solutions may remain."
        )
        notices.append(Notice("rough", message))
    if len(np.unique(rows.settings.field)) == 1 or experiment.fits_displacement:
        message = "This is the error of each candidate. Several may fit equally well."
        notices.append(Notice("ambiguous", message))
    return notices


def _protocol_cautions(design: ProtocolDesign, settings: Settings) -> list[Notice]:
    """The warnings about a plan for nuclei that measures `settings`.

    They name the rows that the fields do not allow, and why. Then come the bench's warnings on a
    real pair, or the nitrogen's with ideal pulses. The last is given if a row that is no blank has
    the largest pulse count on offer.
    """
    experiment = design.experiment
    notices = []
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
