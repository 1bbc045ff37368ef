"""The blanks of a fixed plan: rows that do not hear the source, and measure the pair instead."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import PAIR_SCALE, Q1, Q2, Settings
from magloc_core.model.programs import Program
from magloc_core.physics.forward import baselines
from magloc_core.physics.readout import is_short_enough, row_variance, shot_time_s
from magloc_core.planning.protocol_design import ProtocolDesign
from magloc_core.pulses.blanks import scale_recipes
from magloc_core.pulses.catalogue import is_quiet
from magloc_core.pulses.compiler import Recipe
from magloc_core.pulses.programmer import Programmer

_MOST_TRIES = 3  # of blanks that are played whole, since an estimate may disappoint


@dataclass(frozen=True, eq=False)
class Blanks:
    recipes: tuple[tuple[Programmer, Recipe], ...] = ()

    @property
    def settings(self) -> Settings:
        rows = [each.played(each.program(recipe)) for each, recipe in self.recipes]
        return Settings.joined(rows) if rows else Settings.none()

    def only(self, is_kept: Array) -> "Blanks":
        return Blanks(tuple(self.recipes[k] for k in np.flatnonzero(is_kept).tolist()))

    def programs(self, shots: Iterable[int]) -> Iterator[Program]:
        for (programmer, recipe), own_shots in zip(self.recipes, shots, strict=True):
            yield programmer.program(recipe, own_shots)


def blanks_for(design: ProtocolDesign, rows: Settings) -> Blanks:
    """One for the pair's scale in each field with gates, and one for each T2 that is in doubt."""
    programmers = list({each.number: each for each, _ in design.choices.recipes}.values())
    recipes = []
    if PAIR_SCALE in design.experiment.uncertainties:
        recipes += scale_recipes(programmers, rows)
    for qubit in (Q1, Q2):
        if programmers and f"qubit.{qubit + 1}.t2_us" in design.experiment.uncertainties:
            recipes += _t2_recipes(design.experiment, programmers, qubit)
    return Blanks(tuple(recipes))


def _t2_recipes(
    experiment: Experiment, programmers: list[Programmer], qubit: int
) -> list[tuple[Programmer, Recipe]]:
    """This qubit's quiet blank that tells most about T2 in a second, in a list of one or none.

    A blank with the background b reads L = b exp(−(t/T2)^p), and has the slope dL/d ln T2 = p L
    ln(b/L). L is taken from `baselines`, so any other loss counts as T2's here. The information in
    a second is that slope squared, over one shot's variance times its duration. The factor p is the
    same for all of a qubit's blanks, so it is left out.

    Only blanks count that are short enough and estimated to be quiet. The best _MOST_TRIES of them
    are played whole in turn, and the first that proves quiet is taken.
    """
    offers = [(each, recipe) for each in programmers for recipe in each.blanks.recipes]
    rows = Settings.joined(each.blanks.settings for each in programmers)
    assert rows.played is not None
    value = baselines(experiment, rows)
    slope = value * np.log(rows.played["background"] / value)
    variance_s = row_variance(experiment, rows, value) * shot_time_s(experiment.readout, rows)
    merit = np.nan_to_num(slope**2 / variance_s) * (rows.coherence == qubit) * is_quiet(rows)
    merit *= is_short_enough(experiment, rows)
    for best in np.argsort(-merit)[: min(np.count_nonzero(merit), _MOST_TRIES)].tolist():
        programmer, recipe = offers[best]
        if recipe and is_quiet(programmer.played(programmer.program(recipe)))[0]:
            return [(programmer, recipe)]
    return []
