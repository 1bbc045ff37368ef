"""Moving an experiment's fields to quiet ones nearby."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import InputError, Notice, Progress, no_progress, within
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import angle_between_deg, as_vector, unit
from magloc_core.model.schema import Path, all_replaced, replaced
from magloc_core.model.wording import duration, short
from magloc_core.planning.field_search import Found, quiet_fields_near, strength_range_mT
from magloc_core.planning.precision import NEEDS_A_BENCH, TimeBudget, estimated_hours, time_budget
from magloc_core.pulses.catalogue import KINDS


@dataclass(frozen=True)
class Move:
    field: int  # numbered from 1
    before: Field
    after: Field

    @property
    def turned_deg(self) -> float:
        return angle_between_deg(unit(self.before.direction), unit(self.after.direction))

    @property
    def summary(self) -> str:
        if self.before == self.after:
            why = ", since its lines are measured" if self.before.odmr_MHz else ""
            return f"Field {self.field} stays{why}."
        return (
            f"Field {self.field}: {self.before.strength_mT:.4g} → {self.after.strength_mT:.4g} mT, "
            f"turned by {self.turned_deg:.1f}°."
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "field": self.field,
            "direction": list(self.after.direction),
            "strength_mT": self.after.strength_mT,
            "strength_before_mT": self.before.strength_mT,
            "turned_deg": self.turned_deg,
        }


@dataclass(frozen=True, eq=False)
class Tuning:
    experiment: Experiment  # with the tuned fields
    moves: tuple[Move, ...]
    hours_before: float | None  # None if the fields had no plan
    budget: TimeBudget
    warnings: tuple[Notice, ...]

    @property
    def summary(self) -> str:
        after = duration(3600 * self.budget.hours)
        if all(move.before == move.after for move in self.moves):
            return f"No field moved. The plan takes {after}."
        if self.hours_before is None:
            return f"The fields had no plan before. Now it takes {after}."
        change = f"The plan took {duration(3600 * self.hours_before)}, and now takes {after}."
        if self.budget.hours <= self.hours_before:
            return change
        return f"{change} The old fields were out of range, or their plan reached less."

    def to_dict(self) -> dict[str, Any]:
        moves = [move.to_dict() for move in self.moves]
        return {"hours_before": self.hours_before, "fields": moves}


def tune_fields(
    experiment: Experiment,
    position_nm: ArrayLike | None = None,
    *,
    progress: Progress = no_progress,
) -> Tuning:
    """Fields nearby in which the pulses are quiet, for a source at this place or at the stated one.

    Each field first moves to the best one that `quiet_fields_near` finds. Then, one field at a
    time, its runners-up are tried too, and the one with the shortest whole plan is kept. A field
    whose lines have been measured stays, and all stay if the plan is no better for the moves.

    Args:
        experiment: The setup.
        position_nm: Where the source is expected, as x, y and z in nm.

    Example:
        tuned = ml.tune_fields(experiment).experiment
    """
    if not experiment.plays_programs:
        raise InputError(NEEDS_A_BENCH)
    position = experiment.true_position_nm if position_nm is None else np.asarray(position_nm)
    expected = replaced(experiment, ("source", "position_nm"), as_vector(position))
    # The progress goes to the old plan up to 0.15, the search up to 0.8, the runners-up up to 0.9,
    # and then to the new plan.
    before = _budget_or_none(experiment, position, within(progress, 0, 0.15))
    tuned = experiment
    rivals = {}  # by a field's index, the fields that were found near it, best first
    notices = []
    for index, field in enumerate(experiment.fields):
        done = 0.15 + 0.65 * np.array([index, index + 1]) / len(experiment.fields)
        if field.odmr_MHz is None:
            first = experiment.field_directions[0] if index else None
            found = quiet_fields_near(expected, field, first, within(progress, *done))
            rivals[index] = [each.field for each in found]
            tuned = replaced(tuned, ("fields", index), found[0].field)
            if found[0].quiet_rows < len(KINDS):
                waiting = within(progress, done[1], done[1])
                notices.append(_no_quiet_notice(expected, index, found[0], waiting))
    for index, fields in rivals.items():
        progress(0.8 + 0.1 * index / len(experiment.fields))
        trials = (replaced(tuned, ("fields", index), field) for field in fields)
        in_reach = (each for each in trials if _is_in_reach(each, experiment))
        tuned = min(in_reach, key=lambda each: estimated_hours(each, position), default=tuned)
    try:
        budget = time_budget(tuned, position, progress=within(progress, 0.9, 1))
    except InputError:
        if notices:
            raise InputError(notices[0].message.rstrip(".")) from None
        raise
    if before is not None and _is_as_good(experiment, before, budget):
        tuned = experiment
        budget = before
    moves = (
        Move(k, *pair)
        for k, pair in enumerate(zip(experiment.fields, tuned.fields, strict=True), 1)
    )
    return Tuning(
        tuned, tuple(moves), None if before is None else before.hours, budget, tuple(notices)
    )


def _is_in_reach(tuned: Experiment, stated: Experiment) -> bool:
    """Whether the first field's move leaves every other within the magnet's reach, if it was."""
    least = np.cos(np.radians(stated.plan.max_tilt_deg))
    before, after = (each.field_directions @ each.field_directions[0] for each in (stated, tuned))
    return bool(np.all((after >= least - 1e-9) | (before < least)))


def _budget_or_none(experiment: Experiment, position: Any, progress: Progress) -> TimeBudget | None:
    try:
        return time_budget(experiment, position, progress=progress)
    except InputError:
        return None


def _is_as_good(experiment: Experiment, before: TimeBudget, after: TimeBudget) -> bool:
    ranges = ((f, *strength_range_mT(experiment, f)) for f in experiment.fields if not f.odmr_MHz)
    return (
        all(low <= field.strength_mT <= high for field, low, high in ranges)
        and len(before.settings) >= len(after.settings)
        and before.target_nm <= after.target_nm
        and before.hours <= after.hours
    )


def _no_quiet_notice(
    experiment: Experiment, index: int, found: Found, progress: Progress
) -> Notice:
    """It names the first limit whose relaxing is seen to help."""
    field = experiment.fields[index]
    advice = ""
    first = experiment.field_directions[0] if index else None
    for words, changes in _relaxations(experiment, field):
        relaxed = all_replaced(experiment, changes)
        best = quiet_fields_near(relaxed, field, first, progress, hasty=True)[0]
        if best.quiet_rows == len(KINDS):
            advice = f"All are quiet if you {words}."
            break
    count = f"only {found.quiet_rows}" if found.quiet_rows else "none"
    message = (
        f"Near field {index + 1}, {count} of the protocol's {len(KINDS)} settings can be quiet "
        "within the lab's limits. "
    )
    other = "No single limit mends that: choose another direction on the map of field directions."
    return Notice("no_quiet_setting", message + (advice or other))


def _relaxations(experiment: Experiment, field: Field) -> Iterator[tuple[str, dict[Path, Any]]]:
    """Changes of one limit each, in words and as values. The numbers describe a good bench. Each is
    only a suggestion, which is tried before it is named."""
    readout = experiment.readout
    control = experiment.control
    low, high = strength_range_mT(experiment, field)
    wider = [float(short(min(low / 1.5, 5.0), 2)), float(short(max(1.5 * high, 12.0), 2))]
    yield (
        f"widen field_range_mT to {wider[0]:g} to {wider[1]:g} mT",
        {("plan", "field_range_mT"): wider},
    )
    if control.shape != "hann":
        yield 'use shape = "hann"', {("control", "shape"): "hann"}
    if readout.pulse_length_ns != 40:
        yield "make pulse_length_ns 40", {("readout", "pulse_length_ns"): 40}
    if readout.clock_step_ns > 1:
        yield "make clock_step_ns 1", {("readout", "clock_step_ns"): 1}
    if control.drive_err > 0.01:
        yield "bring drive_err down to 0.01", {("control", "drive_err"): 0.01}
    if control.detuning_err_MHz > 0.05:
        yield "bring detuning_err_MHz down to 0.05", {("control", "detuning_err_MHz"): 0.05}
    if experiment.plan.max_pulses < 128:
        yield "raise max_pulses to 128", {("plan", "max_pulses"): 128}
    if (tilt_deg := experiment.plan.max_tilt_deg + 15) < 180 and field != experiment.fields[0]:
        yield f"widen max_tilt_deg to {tilt_deg:g}°", {("plan", "max_tilt_deg"): tilt_deg}
