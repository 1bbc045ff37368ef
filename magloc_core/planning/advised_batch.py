"""Advice for a pair that plays programs: the step that a run would take after the same counts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array, Progress, within
from magloc_core.model.corrections import as_meant
from magloc_core.model.experiment import MAX_FIELDS, Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector
from magloc_core.model.measurements import CountTable, Settings
from magloc_core.model.programs import Program, lab_time_s
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.planning.field_search import quiet_fields_near
from magloc_core.planning.next_step.belief import Belief, belief_of
from magloc_core.planning.next_step.choice import Batch, Chooser
from magloc_core.planning.next_step.new_fields import MOST_TRIES
from magloc_core.planning.next_step.situation import OpenField, Situation
from magloc_core.pulses.catalogue import NoQuietSetting
from magloc_core.pulses.counts import measured_light
from magloc_core.pulses.programmer import Programmer, field_index_of
from magloc_core.solve.result import Localization

#: Whoever asks for advice wants a smaller error, even if the plan's target has been reached.
#: So the step aims at this share of the present error or less, which is half the variance.
_LEAST_AMBITION = 0.7


@dataclass(frozen=True, eq=False)
class AdvisedBatch:
    field: Field
    number: int | None  # None for a new field
    programs: list[Program]  # the longest first
    rows: Settings  # one for each program
    error_now_nm: float
    error_after_nm: float  # by the design's own estimate


def advised_batch(
    result: Localization, in_reach: Array, seconds: float, progress: Progress
) -> AdvisedBatch:
    """So many seconds in one of the fields with the indices `in_reach`, or in a new one."""
    experiment = result.experiment
    belief = belief_of(result.fit)
    situation = _situation(result, belief, in_reach, seconds)
    batches = [each for each in _batches(experiment, situation, belief, progress) if each]
    if not batches:
        raise NoQuietSetting
    batch = min(batches, key=lambda each: each.error_after_nm)
    programmer = batch.offer.programmer
    programs = batch.offer.programs(batch.times_s)
    return AdvisedBatch(
        field=programmer.experiment.fields[batch.field],
        number=batch.field + 1 if batch.field < len(experiment.fields) else None,
        programs=programs,
        rows=Settings.joined(map(programmer.played, programs)),
        error_now_nm=belief.error_nm,
        error_after_nm=batch.error_after_nm,
    )


def _situation(result: Localization, belief: Belief, in_reach: Array, seconds: float) -> Situation:
    """As if a run had played the result's programs, and now stood in the last one's field."""
    experiment = result.experiment
    plan = experiment.plan
    tables = [part for part in result.measurements.parts if isinstance(part, CountTable)]
    played = [
        as_meant(program)
        for table in tables
        for program, is_used in zip(table.programs, table.used, strict=True)
        if is_used
    ]
    indices = [field_index_of(experiment, program) for program in played]
    open_fields = {
        index: OpenField(
            Programmer.of(experiment, index),
            tuple(each for each, own in zip(played, indices, strict=True) if own == index),
            wait_s=0.0 if indices[-1:] == [index] else plan.turn_s,
        )
        for index in in_reach.tolist()
    }
    # Without qubit 2's position, a new field's coupling would not be known.
    may_add = not experiment.fits_displacement and len(experiment.fields) < MAX_FIELDS
    return Situation(
        stated=experiment,
        open_fields=open_fields,
        light=measured_light(experiment, played),
        spent_s=max(lab_time_s(played, experiment.readout.overhead_us), seconds),
        target_nm=min(plan.target_nm, _LEAST_AMBITION * belief.error_nm),
        new_field_s=plan.turn_s + plan.lines_s if may_add else np.inf,
        tunes_new_fields=True,
        batch_s=seconds,
    )


def _batches(
    experiment: Experiment, situation: Situation, belief: Belief, progress: Progress
) -> Iterator[Batch | None]:
    """A batch for each new field that a run would try, and last the best one in a known field.

    The `Chooser` is asked for its step up to MOST_TRIES + 1 times. If it names a new direction,
    that gives the batch of `_in_new_field`, sought near the first field's strength. The direction
    then counts as tried, and the `Chooser` is asked again. Its first step with no new direction
    ends the series. An entry is None where there is no batch, as when no field near the direction
    is quiet.

    Each try takes an equal share of the progress, of which choosing takes the first 30%.
    """
    tried = belief
    for tries in range(MOST_TRIES + 1):
        share = within(progress, tries / (MOST_TRIES + 1), (tries + 1) / (MOST_TRIES + 1))
        chooser = Chooser(replace(situation, tries_in_a_row=tries), tried, within(share, 0, 0.3))
        step = chooser.step(belief.error_nm, may_end=False)
        if step.direction is None:
            yield step.batch
            return
        near = Field(as_vector(np.round(step.direction, 4)), experiment.fields[0].strength_mT)
        yield _in_new_field(experiment, situation, belief, near, within(share, 0.3, 1))
        tried = replace(tried, experiment=tried.experiment.with_field(near))


def _in_new_field(
    experiment: Experiment,
    situation: Situation,
    belief: Belief,
    near: Field,
    progress: Progress,
) -> Batch | None:
    """In a quiet field near that one. None if there is none."""
    first = experiment.field_directions[0]
    searching = within(progress, 0, 0.7)
    found = quiet_fields_near(belief.expected, near, first, searching, hasty=True)[0]
    if not found.quiet_rows:
        return None
    index = len(experiment.fields)
    new = OpenField(Programmer.of(experiment.with_field(found.field), index))
    more = replace(situation, open_fields={**situation.open_fields, index: new}, new_field_s=np.inf)
    seen = replace(
        belief, experiment=with_measured_fields(belief.experiment.with_field(found.field))
    )
    chooser = Chooser(more, seen, within(progress, 0.7, 1))
    return chooser.step(belief.error_nm, field=index, may_end=False).batch
