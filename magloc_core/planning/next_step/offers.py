"""The rows that one measured field offers, and a batch of them."""

from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress
from magloc_core.model.measurements import PAIR_SCALE, Q1, Q2, Settings
from magloc_core.model.programs import Program, lab_time_s
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.light import Light
from magloc_core.physics.readout import is_short_enough, shot_time_s, shot_variance
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.next_step.forecasts import Forecast, in_field
from magloc_core.planning.next_step.situation import OpenField, Situation
from magloc_core.pulses.blanks import LEAST_BLANK_BACKGROUND
from magloc_core.pulses.catalogue import KINDS, is_quiet
from magloc_core.pulses.compiler import Recipe
from magloc_core.pulses.echoes import LARGEST_ECHO_ERROR
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import layout_of

_MOST_PROGRAMS = 96  # beyond so many distinct ones they are only repeated, which keeps a fit quick
_UNUSABLE_WORTH = -1  # below that of any usable row
_OPENING_ECHOES = np.array([-1, 2])  # places among the lengths, from the best one
#: A faint echo is of no use until it has had its least time. That may be this share of the time so
#: far, or so many times the brightest echo's.
_MOST_LEAST_TIME_SHARE = 0.12
_MOST_SLOWER = 20.0


def is_full(situation: Situation) -> bool:
    return sum(len(each.played) for each in situation.open_fields.values()) >= _MOST_PROGRAMS


@dataclass(frozen=True, eq=False)
class Offer:
    """The rows that can be played in one field, with their forecasts and the time spent on each.

    They are those of the field's catalogue, and then its blanks.
    """

    programmer: Programmer
    rows: Settings
    recipes: tuple[Recipe | None, ...]
    forecast: Forecast
    spent_s: Array
    is_known: Array  # whether a row has been played whole, and is no longer an estimate
    light: Light  # in this field

    @classmethod
    def of(cls, field: OpenField, situation: Situation, belief: Belief) -> "Offer | None":
        """The field's offer, or None where its pulses cannot be played at all.

        A row that has been played takes its program's own response in place of the estimate, and
        its lab time counts as spent. Beside what the forecast bars, a row is barred if:

        - It has no recipe, is not quiet, or exceeds the plan's longest branch or most pulses.
        - It has gates, and the pair's coupling is doubtful.
        - It has not been played, and the run has its _MOST_PROGRAMS already.
        - It is an echo whose least time exceeds both _MOST_LEAST_TIME_SHARE of the time so far, and
          _MOST_SLOWER times the shortest least time of any echo that has not been played.
        """
        programmer = field.programmer
        plan = situation.stated.plan
        readout = situation.stated.readout
        try:
            catalogues = programmer.catalogue, programmer.blanks
        except InputError:  # such as an antenna that hardly drives an NV in this field
            return None
        rows = Settings.joined(each.settings for each in catalogues)
        recipes = tuple(recipe for each in catalogues for recipe in each.recipes)
        spent_s = np.zeros(len(rows))
        assert rows.played is not None
        for program in field.played:
            if (row := _row_of(program, rows, recipes, programmer)) is not None:
                rows.played[[row]] = programmer.played(program).played
                spent_s[row] += lab_time_s([program], readout.overhead_us)
        is_open = np.array([recipe is not None for recipe in recipes]) & is_quiet(rows)
        is_open &= is_short_enough(situation.stated, rows)
        is_open &= rows.pulses <= plan.max_pulses
        is_open &= ~rows.is_gated | (not programmer.has_doubtful_coupling)
        if is_full(situation):
            is_open &= spent_s > 0
        forecast = in_field(belief, rows, situation.light).barring(~is_open)
        kept = field_conditions(belief.experiment).contrast[programmer.number - 1]
        light = replace(situation.light, kept=kept)
        offer = cls(programmer, rows, recipes, forecast, spent_s, is_known=spent_s > 0, light=light)
        if not rows.is_deer.any():
            return offer
        least_s = offer.least_times_s
        brightest_s = least_s[least_s > 0].min(initial=np.inf)
        most_s = max(_MOST_LEAST_TIME_SHARE * situation.spent_s, _MOST_SLOWER * brightest_s)
        return replace(offer, forecast=forecast.barring(least_s > most_s))

    def without_idle_blanks(self, belief: Belief) -> "Offer":
        """A blank is of use only if what it measures is in doubt."""
        open_keys = belief.table.parameters
        is_wanted = self.rows.is_gated & (PAIR_SCALE in open_keys)
        for qubit in (0, 1):
            is_wanted |= (self.rows.coherence == qubit) & (f"qubit.{qubit + 1}.t2_us" in open_keys)
        return replace(self, forecast=self.forecast.barring(self.rows.is_blank & ~is_wanted))

    def checked(self, rows: Array, progress: Progress) -> "Offer":
        """With these rows played whole, and barred if they are not quiet after all."""
        is_known = self.is_known.copy()
        is_barred = np.zeros(len(self.rows), bool)
        for row in rows[~is_known[rows]].tolist():
            progress(0.8)
            is_known[row] = True
            is_barred[row] = not is_quiet(self.programmer.played(self._program(row, 0)))[0]
        return replace(self, forecast=self.forecast.barring(is_barred), is_known=is_known)

    def only_known(self) -> "Offer":
        return replace(self, forecast=self.forecast.barring(~self.is_known))

    def opening_times_s(self, error: float) -> Array:
        """Times (rows,) that give one row of each kind the `error`: t = variance_s / error².

        Each kind takes the usable pulse count with the largest worth, which is the belief's
        variance of its value over variance_s. That needs no fitted position. All other rows get 0,
        as does a kind with no usable count. Echoes are timed by `_opening_echoes_s` instead.
        """
        (variance_s,) = self.forecast.variance_s
        (is_usable,) = self.forecast.is_usable
        (value,) = self.forecast.value  # (rows, samples)
        worth = np.where(is_usable, value.var(axis=1) / variance_s, _UNUSABLE_WORTH)
        if self.rows.is_deer.any():
            return self._opening_echoes_s(worth)
        by_kind = worth[~self.rows.is_blank].reshape(len(KINDS), -1)  # (kinds, counts)
        best = by_kind.argmax(axis=1) + by_kind.shape[1] * np.arange(len(KINDS))
        times_s = np.zeros(len(worth))
        times_s[best] = variance_s[best] / error**2
        return times_s * is_usable

    def _opening_echoes_s(self, worth: Array) -> Array:
        """Times (rows,) in s: the `least_times_s` of two echoes on each NV, and 0 for the rest.

        Among an NV's usable echoes, in order of length, they lie _OPENING_ECHOES places from the
        one of the largest `worth`, or at the end of the list. So one is a little shorter than the
        best, and the other about twice as long. An unusable row has a negative worth.
        """
        is_chosen = np.zeros(len(worth), bool)
        for qubit in (Q1, Q2):
            if len(own := np.flatnonzero((self.rows.coherence == qubit) & (worth >= 0))):
                places = np.clip(worth[own].argmax() + _OPENING_ECHOES, 0, len(own) - 1)
                is_chosen[own[places]] = True
        return is_chosen * self.least_times_s

    @property
    def least_times_s(self) -> Array:
        """The time in which a DEER row that reads 0 reaches LARGEST_ECHO_ERROR.

        Such a row is a ratio, and of no use until what it is divided by is clear. The time is 0 for
        other rows, and for those that have been played.
        """
        readout = self.programmer.experiment.readout
        variance = shot_variance(readout, self.rows, np.zeros(len(self.rows)), self.light)
        least_s = variance * shot_time_s(readout, self.rows) / LARGEST_ECHO_ERROR**2
        return least_s * self.rows.is_deer * (self.spent_s == 0)

    def scale_times_s(self, error: float) -> Array:
        """The two-qubit blank alone, until it has `error`."""
        assert self.rows.played is not None
        is_chosen = self.rows.is_blank & self.rows.is_gated
        is_chosen &= self.rows.played["background"] > LEAST_BLANK_BACKGROUND
        return is_chosen * self.forecast.variance_s[0] / error**2

    def programs(self, times_s: Array) -> list[Program]:
        """The longest first."""
        readout = self.programmer.experiment.readout
        shots = np.maximum(times_s / shot_time_s(readout, self.rows), 1)
        rows = np.argsort(-times_s, kind="stable")[: np.count_nonzero(times_s)]
        return [self._program(row, int(shots[row])) for row in rows.tolist()]

    def _program(self, row: int, shots: int) -> Program:
        recipe = self.recipes[row]
        assert recipe is not None
        return self.programmer.program(recipe, shots)


def _row_of(
    program: Program, rows: Settings, recipes: tuple[Recipe | None, ...], programmer: Programmer
) -> int | None:
    """The row that compiles to this very program, if there is one."""
    layout = layout_of(program)
    is_alike = (rows.coherence == layout.coherence) & (rows.pulses == layout.pulses)
    for row in np.flatnonzero(is_alike & np.isclose(rows.tau_ns, layout.tau_ns)).tolist():
        recipe = recipes[row]
        if recipe and programmer.program(recipe).fingerprint == program.fingerprint:
            return row
    return None
