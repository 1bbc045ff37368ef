"""The best next program on a real pair: a quiet setting, in a field in use or a tuned new one."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, within
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.measurements import GHZ, Settings
from magloc_core.model.programs import Program
from magloc_core.model.setup import Field
from magloc_core.physics.conditions import field_conditions
from magloc_core.planning.field_search import quiet_fields_near
from magloc_core.planning.prospects import Prospects, with_shots_for
from magloc_core.pulses.catalogue import NoQuietSetting, is_quiet
from magloc_core.pulses.programmer import Programmer

WORTH_A_TURN = 0.03  # a new direction must beat a field already in use by this much of its gain
_MOST_PLAYS = 6


@dataclass(frozen=True, eq=False)
class QuietChoice:
    field: Field
    number: int | None  # None for a new field
    row: Settings
    program: Program
    variance: float


def best_quiet_choice(
    prospects: Prospects, fitted: Experiment, usable: Array, direction: Array, progress: Progress
) -> QuietChoice:
    """Among the fields with the indices `usable`, and near a new direction that promises much."""
    experiment = prospects.experiment
    rivals = [_best_in(prospects, experiment, int(index)) for index in usable]
    best = min(filter(None, rivals), key=lambda each: each.variance, default=None)
    if not experiment.fits_displacement:  # or the new field's coupling would not be known
        near = Field(as_vector(np.round(direction, 4)), experiment.fields[0].strength_mT)
        first = experiment.field_directions[0]
        found = quiet_fields_near(fitted, near, first, within(progress, 0.3, 1), hasty=True)[0]
        more = experiment.with_field(found.field)
        if found.quiet_rows and (new := _best_in(prospects, more, len(experiment.fields))):
            gained = np.clip(prospects.forecast.variance - new.variance, 0, new.variance)
            if best is None or best.variance > new.variance + WORTH_A_TURN * gained:
                best = new
    if best is None:
        raise NoQuietSetting
    return best


def _best_in(prospects: Prospects, experiment: Experiment, index: int) -> QuietChoice | None:
    """The catalogue's best that is still quiet when its program is played whole."""
    programmer, is_new = Programmer.of(experiment, index), index >= len(prospects.experiment.fields)
    catalogue, conditions = programmer.catalogue, field_conditions(experiment)
    is_open = (catalogue.settings.coherence < GHZ) | (not programmer.has_doubtful_coupling)
    rows = np.flatnonzero(
        is_open
        & catalogue.is_quiet
        & conditions.allow(catalogue.settings.field - 1, catalogue.settings)
    )
    if not len(rows):
        return None
    choices = with_shots_for(experiment.readout, catalogue.settings[rows], prospects.lab_time_s)
    variances = prospects.of_rows(experiment, choices)
    for best in np.argsort(variances)[: min(_MOST_PLAYS, np.isfinite(variances).sum())].tolist():
        prospects.progress(0.3)
        recipe = catalogue.recipes[rows[best]]
        assert recipe is not None
        program = programmer.program(recipe, int(choices.shots[best]))
        if is_quiet(row := programmer.played(program))[0]:
            variance = float(prospects.of_rows(experiment, row, only_clear=False)[0])
            number = None if is_new else index + 1
            return QuietChoice(experiment.fields[index], number, row, program, variance)
    return None
