"""Whether a field that has not been tried is worth its time, and in which direction."""

import numpy as np

from magloc_core.model.basics import Array, Progress
from magloc_core.model.geometry import unit
from magloc_core.physics.conditions import is_in_axes_plane
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.directions import directions_around
from magloc_core.planning.next_step.allocation import Allocation, Design, Options
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.next_step.forecasts import in_directions
from magloc_core.planning.next_step.offers import is_full
from magloc_core.planning.next_step.quiet_lengths import quiet_lengths_ns
from magloc_core.planning.next_step.situation import SHORTEST_BATCH_S, TURNS_A_BATCH, Situation
from magloc_core.pulses.catalogue import counts_up_to

_MOST_FIELDS = 24  # that are tried, since each adds three values to the fit
_DIRECTIONS = 80  # over the magnet's reach, which puts them some 10° apart
_TILT_MARGIN_DEG = 1  # by which the directions stay inside the magnet's reach
_LEAST_TILT_DEG = 0.1  # keeps the directions distinct
MOST_TRIES = 3  # between two batches, since each batch changes which direction is best
_QUIET_CHANCE = 0.3  # that a new field is as quiet as hoped, as seen with ¹⁵N
_ELECTRON_CHANCE = 0.7  # any field serves an electron, but each needs its own calibrations
_MOST_TRYING_SHARE = 0.2  # of the whole time, so that tries cannot crowd out the measuring
#: A known field that the plan does not use is a miss, and its neighbours may be no better. Each
#: miss this near to a direction multiplies that direction's chance by `_AFTER_A_MISS`.
_NEAR_COSINE = np.cos(np.radians(10))
_AFTER_A_MISS = 0.6
_UNUSED_BELOW = 50  # a field is unused if none of its rows gets more than 1/50 of the plan
_TRIAL_ROWS = 5  # a new row is rated as if it were one of so many that share the plan's time
_LEAST_SAVING = 0.01  # of the time so far; it stops the tries where they cost next to nothing
_MOST_TRIAL_PULSES = 256  # new directions are rated at every other count up to this, for speed
_LENGTH_SLACK = 1.2  # those counts lie far apart, so a row stands for somewhat shorter ones too


class Scout:
    """Weighs the rows that new fields may offer against a plan in the known ones."""

    def __init__(
        self, situation: Situation, belief: Belief, design: Design, progress: Progress
    ) -> None:
        self._situation = situation
        self._belief = belief
        self._design = design
        self._progress = progress
        self._plan = situation.stated.plan

    def _may_try(self, planned_s: float, is_slow: bool) -> bool:
        situation = self._situation
        cost_s = situation.new_field_s
        fields = len(self._belief.experiment.fields)
        is_cheap = cost_s * (fields + 1) <= _MOST_TRYING_SHARE * (situation.spent_s + planned_s)
        is_settled = self._belief.is_unique and not situation.stated.seeks_electron
        return (
            fields < _MOST_FIELDS
            and situation.tries_in_a_row < (MOST_TRIES if is_settled or is_slow else 1)
            and not is_full(situation)
            and (is_cheap or situation.stated.seeks_electron)  # whose tries seldom fail
            and situation.left_s >= (1 + TURNS_A_BATCH) * cost_s + SHORTEST_BATCH_S
        )

    def worth_trying(self, plan: Allocation, needed_s: float, is_slow: bool) -> Array | None:
        """The direction (3,) of a new field if its expected saving exceeds its cost, or else None.

        If `_may_try` allows it, typical rows are rated in _DIRECTIONS directions within the
        magnet's reach. A row's promise is its direction's chance, from `_chances`, times the
        variance that it would remove after the `plan`. For nuclei in fields that will not be tuned,
        only the rows that are `_likely_quiet` count. The direction with the most promising row is
        the one that is judged.

        How quiet a field is shows only in its lines, so the saving is weighted by the chance. If
        the new rows lower the variance that the plan leaves after its time T by ΔV, the known
        fields would need ΔV / rate more seconds to do the same. With the time `needed_s` that the
        run still needs,

            expected saving = chance × min(ΔV / (rate T), 1) × needed_s
            cost = max(the time to set a new field, _LEAST_SAVING × the time so far)

        `is_slow` says that the known fields help little, so that one failed try is no reason to go
        back to them.
        """
        situation = self._situation
        seconds = float(plan.times_s.sum())
        if not self._may_try(seconds, is_slow):
            return None
        first = situation.stated.field_directions[0]
        reach_deg = max(self._plan.max_tilt_deg - _TILT_MARGIN_DEG, _LEAST_TILT_DEG)
        directions = directions_around(first, _DIRECTIONS, reach_deg)
        new = self._new_options(directions)
        if not len(new):
            return None
        known = len(self._belief.experiment.fields)
        chances = self._chances(directions, plan)
        gains = self._design.gains_after(new, plan, seconds / _TRIAL_ROWS)
        promises = chances[new.field - known] * gains
        if not (situation.stated.seeks_electron or situation.tunes_new_fields):
            is_likely = self._likely_quiet(new, directions, promises)
            new, promises = new[is_likely], promises[is_likely]
        if not len(new):
            return None
        best = int(np.argmax(promises))
        chosen = new.field[best] - known
        both = Options.joined([plan.options, new[new.field == new.field[best]]])
        gained_nm2 = plan.variance_nm2 - self._design.allocate(both, seconds).variance_nm2
        saved_s = min(gained_nm2 / plan.rate / seconds, 1) * needed_s
        cost_s = max(situation.new_field_s, _LEAST_SAVING * situation.spent_s)
        return directions[chosen] if chances[chosen] * saved_s > cost_s else None

    def _likely_quiet(self, new: Options, directions: Array, promises: Array) -> Array:
        """Whether each new row is likely to be quiet, shape (rows,).

        It is if its length nτ, at the first field's resonant τ, is at most _LENGTH_SLACK times the
        `quiet_lengths_ns` of its kind and direction.

        That is slow to work out. So the directions are looked at in the order of their most
        promising row, by `promises` (rows,), until none that is left can beat the best quiet row.
        The rest get False.
        """
        experiment = self._belief.experiment
        counts = self._trial_counts
        kinds, count_indices = np.divmod(new.row, len(counts))
        lengths_ns = counts[count_indices] * resonant_tau_ns(experiment)[0]
        is_likely = np.zeros(len(new), bool)
        is_left = np.ones(len(new), bool)
        while promises[is_left].max(initial=0) > promises[is_likely].max(initial=0):
            self._progress(0.9)
            field = new.field[np.argmax(promises * is_left)]
            direction = directions[field - len(experiment.fields)]
            longest_ns = quiet_lengths_ns(self._situation.stated, direction)
            is_likely |= (new.field == field) & (lengths_ns <= _LENGTH_SLACK * longest_ns[kinds])
            is_left &= new.field != field
        return is_likely

    @property
    def _trial_counts(self) -> Array:
        return counts_up_to(min(self._plan.max_pulses, _MOST_TRIAL_PULSES))[::2]

    def _new_options(self, directions: Array) -> Options:
        """Typical rows in these directions, whose indices follow those of the known fields."""
        stated = self._situation.stated
        known = self._belief.experiment.field_directions
        forecast = in_directions(
            self._belief, directions, self._trial_counts, self._situation.light
        )
        is_barred = is_in_axes_plane(stated, directions)
        if stated.seeks_electron:  # to which a field nearby offers nothing new
            is_barred |= np.max(directions @ known.T, axis=1) > _NEAR_COSINE
        return self._design.options(forecast.barring(is_barred[:, None]), len(known))

    def _chances(self, directions: Array, plan: Allocation) -> Array:
        """For each of (directions, 3), the chance that a field there is as good as its forecast.

            chance = (_ELECTRON_CHANCE for an electron, else _QUIET_CHANCE) × _AFTER_A_MISS^misses

        A miss is a known field near that direction, by _NEAR_COSINE, in which no row gets more than
        1/_UNUSED_BELOW of the plan's time.
        """
        known = self._belief.experiment.field_directions
        is_used_row = plan.times_s > float(plan.times_s.sum()) / _UNUSED_BELOW
        is_used = np.isin(np.arange(len(known)), plan.options.field[is_used_row])
        misses = np.sum(directions @ unit(known)[~is_used].T > _NEAR_COSINE, axis=1)
        chance = _ELECTRON_CHANCE if self._situation.stated.seeks_electron else _QUIET_CHANCE
        return np.asarray(chance * _AFTER_A_MISS**misses)
