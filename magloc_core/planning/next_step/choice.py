"""Once there is a rough position: the next batch, a new field to try, or the end.

All the time that the target still needs is shared out over the rows of all fields. The next batch
is the part of that plan in one field.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress
from magloc_core.planning.next_step.allocation import Allocation, Design, Options
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.next_step.new_fields import Scout
from magloc_core.planning.next_step.offers import Offer
from magloc_core.planning.next_step.situation import SHORTEST_BATCH_S, TURNS_A_BATCH, Situation

#: A batch's length, as shares of the time so far. A longer one would act on a stale belief, and
#: shorter ones would creep up to the target.
_MOST_BATCH_SHARE = 0.3
_LEAST_BATCH_SHARE = 0.04
_FURTHEST_LOOK = 6.0  # times the time so far; beyond that the belief says little
_LEAST_ROW_SHARE = 0.04  # of a batch; a smaller one is not worth its own program
#: An echo whose share falls this many times short of its least time is dropped, and not lengthened.
_MOST_LENGTHENING = 3
#: If a plan gives a field that is ready less than the first share of its time, that field gets a
#: plan of its own, which is so many times shorter.
_NEGLIGIBLE_SHARE = 1e-3
_OWN_PLAN_SHORTER = 10
_TINY_S = 1e-300  # keeps a field that gets no time from dividing by zero
_REPLANS = 4  # after rows that turn out not to be quiet
#: Of the target's variance. A plan that aims exactly falls short every other time.
_OVERSHOOT = 0.95
#: Of the time that the target needs. Skipping fields could save no more, and is slow to work out.
_NEGLIGIBLE_WAITS = 0.15
_FLOOR_GAIN = 0.8  # a run is at its floor if the furthest look leaves more of the variance
_SLOW_GAIN = 0.1  # likewise, it is then slow enough to try several new fields in a row
_PATIENCE = 0.2  # of the lab time, before rivals that no known field tells apart end a run


@dataclass(frozen=True, eq=False)
class Batch:
    field: int  # its index
    offer: Offer
    times_s: Array  # on each row of the offer
    error_after_nm: float


@dataclass(frozen=True, eq=False)
class Step:
    """What to do next. Exactly one of `batch`, `direction` and `ending` is set."""

    batch: Batch | None = None
    direction: Array | None = None  # of a new field to try
    ending: str = ""
    needed_s: float = np.inf  # to reach the target, with the fields that are known


class Chooser:
    """Chooses one step for one belief. It narrows its offers as it goes, so it serves only once."""

    def __init__(self, situation: Situation, belief: Belief, progress: Progress) -> None:
        self._situation = situation
        self._belief = belief
        self._progress = progress
        self._plan = situation.stated.plan
        self._offers: dict[int, Offer] = {}
        self._skipped: dict[int, Offer] = {}  # not worth a visit, unless the others disappoint
        self._is_short_of_time = False
        for index, field in situation.open_fields.items():
            progress(0.5)
            if situation.left_s - field.wait_s < SHORTEST_BATCH_S:
                self._is_short_of_time = True
            elif (offer := Offer.of(field, situation, belief)) is not None:
                self._offers[index] = offer.without_idle_blanks(belief)

    def step(self, error_nm: float, field: int | None = None, may_end: bool = True) -> Step:
        """The next batch, the direction of a new field to try, or the reason to end.

        `error_nm` is the position's present error. It may exceed the belief's, if the whole fit has
        said so. `field` is the index of a field that is ready for a batch. The batch is then there,
        if any row of it is usable.

        - The goal is the belief's variance × min(target / error_nm, 1)². The step's `needed_s` is
          the time in which the known fields reach it, by `_refined_reach_s`.
        - A plan is made for that time, or for the lab time that is left if that is less. Its length
          is kept between _LEAST_BATCH_SHARE and _FURTHEST_LOOK times the time so far. The
          situation's `batch_s` replaces it, if there is one.
        - Unless the plan's next field is the ready one, the `Scout` may choose a new direction
          instead. If it does not, the run may end at its "floor".
        - Otherwise the step is the plan's `_batch` in that field.

        The run is at its floor if a plan of _FURTHEST_LOOK times the time so far would miss the
        goal, and leave more than _FLOOR_GAIN of the variance. It ends there only with `may_end`,
        with a signal, with no field left out for lack of time, and with no rival or after _PATIENCE
        of its lab time.

        With no usable row, the ending is "no_quiet_setting". It is "time_spent" if there was none
        from the start and a field was left out for lack of time.
        """
        situation = self._situation
        spent_s = situation.spent_s
        if not any(each.forecast.is_usable.any() for each in self._offers.values()):
            return Step(ending="time_spent" if self._is_short_of_time else "no_quiet_setting")
        forecasts = [each.forecast for each in self._offers.values()]
        self._design = design = Design.of(self._belief, forecasts)
        goal_nm2 = design.variance_nm2 * min(situation.target_nm / error_nm, 1) ** 2
        furthest = design.allocate(self._options(), _FURTHEST_LOOK * spent_s)
        reach_s = self._refined_reach_s(design.seconds_to(furthest, goal_nm2), goal_nm2, field)
        needed_s = min(reach_s, situation.left_s)
        ahead_s = np.clip(needed_s, _LEAST_BATCH_SHARE * spent_s, _FURTHEST_LOOK * spent_s)
        ahead_s = situation.batch_s or float(ahead_s)  # a single step makes the most of its time
        if (checked := self._checked_plan(ahead_s, field)) is None:
            return Step(ending="no_quiet_setting")
        plan, index = checked
        if index != field:
            trying_for_s = needed_s if np.isfinite(needed_s) else ahead_s
            is_stuck = furthest.variance_nm2 > max(_FLOOR_GAIN * design.variance_nm2, goal_nm2)
            is_slow = furthest.variance_nm2 > max(_SLOW_GAIN * design.variance_nm2, goal_nm2)
            scout = Scout(situation, self._belief, design, self._progress)
            if (direction := scout.worth_trying(plan, trying_for_s, is_slow)) is not None:
                return Step(direction=direction, needed_s=reach_s)
            # Rivals can outlast many fields with few quiet rows, and yet fall in the next.
            may_end &= self._belief.is_unique or spent_s > _PATIENCE * 3600 * self._plan.hours
            if may_end and is_stuck and self._belief.has_signal and not self._is_short_of_time:
                return Step(ending="floor")
        return Step(self._batch(plan, index), needed_s=reach_s)

    def _refined_reach_s(self, reach_s: float, goal_nm2: float, ready: int | None) -> float:
        """The time to the goal with shares that suit that time, and without the fields that are
        not worth a visit. Those leave the offers."""
        if not np.isfinite(reach_s) or self._situation.batch_s is not None:
            return reach_s
        self._skip_costly_visits(_OVERSHOOT * goal_nm2, reach_s, ready)
        return self._seconds_to(_OVERSHOOT * goal_nm2, reach_s, self._options()) or reach_s

    def _options(self) -> Options:
        return Options.joined(
            [
                self._design.options(offer.forecast, index, offer.spent_s)
                for index, offer in self._offers.items()
            ]
        )

    def _seconds_to(self, goal_nm2: float, about_s: float, options: Options) -> float | None:
        seconds = self._design.seconds_to(self._design.allocate(options, about_s), goal_nm2)
        return seconds if np.isfinite(seconds) else None

    def _skip_costly_visits(self, goal_nm2: float, about_s: float, ready: int | None) -> None:
        """Drops from the offers the fields that cost more to turn to than they save.

        It starts from the fields that a plan of `about_s` uses, and does nothing if their waits add
        up to less than _NEGLIGIBLE_WAITS of that time. For a set of fields,

            rest of the run = the time in which their rows reach `goal_nm2` + the sum of their waits

        The field whose removal shortens that most is removed, until none does or only one is left.
        The field that is `ready` always stays. The offers then keep only it and those that are
        left, unless these cannot reach the goal.
        """
        options = self._design.allocate(self._options(), about_s).options
        waits_s = {k: self._situation.open_fields[k].wait_s for k in options.field.tolist()}
        if sum(waits_s.values()) < _NEGLIGIBLE_WAITS * about_s:
            return
        options = self._options()

        def rest_s(fields: set[int]) -> float:
            own = options[np.isin(options.field, list(fields))]
            measuring_s = self._seconds_to(goal_nm2, about_s, own) or np.inf
            return measuring_s + sum(waits_s[k] for k in fields)

        kept = set(waits_s)
        least_s = rest_s(kept)
        while len(kept) > 1:
            without_s, skipped = min((rest_s(kept - {k}), k) for k in kept - {ready})
            if without_s >= least_s:
                break
            kept = kept - {skipped}
            least_s = without_s
        if np.isfinite(least_s):
            skipped_fields = self._offers.keys() - kept - {ready}
            self._skipped = {k: self._offers.pop(k) for k in sorted(skipped_fields)}

    def _checked_plan(self, seconds: float, field: int | None) -> tuple[Allocation, int] | None:
        """A plan for so many seconds, and the field to go to. Its rows there are played whole, and
        one that then disappoints makes way for another. If all do, the known rows of the skipped
        fields come back."""
        for attempt in range(_REPLANS + 1):
            if not len(self._options()):
                self._offers |= {k: offer.only_known() for k, offer in self._skipped.items()}
            if not len(options := self._options()):
                return None
            plan = self._design.allocate(options, seconds)
            index = (
                field if field is not None and field in options.field else self._next_field(plan)
            )
            if plan.in_field(index).times_s.sum() < _NEGLIGIBLE_SHARE * seconds:
                in_field = options[options.field == index]
                plan = self._design.allocate(in_field, seconds / _OWN_PLAN_SHORTER)
            own = plan.in_field(index)
            rows = own.options.row[own.times_s > _LEAST_ROW_SHARE * own.times_s.sum()]
            self._offers[index] = checked = self._offers[index].checked(rows, self._progress)
            if checked.forecast.is_usable[0, rows].all():
                break
            if attempt == _REPLANS - 1:
                self._offers = {k: offer.only_known() for k, offer in self._offers.items()}
        return plan, index

    def _batch_s(self, own: Allocation, index: int) -> float:
        situation = self._situation
        field = situation.open_fields[index]
        if situation.batch_s is not None:
            return situation.batch_s
        most_s = max(_MOST_BATCH_SHARE * situation.spent_s, TURNS_A_BATCH * self._plan.turn_s)
        wanted_s = max(own.times_s.sum(), _LEAST_BATCH_SHARE * situation.spent_s)
        return float(min(wanted_s, most_s, field.longest_batch_s, situation.left_s - field.wait_s))

    def _next_field(self, plan: Allocation) -> int:
        """The field whose batch the plan would miss most, for the time that it takes.

            rate = (variance without that field − variance with it) / (batch + wait)

        For both variances, the plan is shortened until that field's part is no longer than one
        batch.
        """

        def rate(index: int) -> float:
            own = plan.in_field(index)
            batch_s = self._batch_s(own, index)
            times_s = plan.times_s * min(batch_s / (own.times_s.sum() + _TINY_S), 1)
            without_s = times_s * (plan.options.field != index)
            missed_nm2 = self._design.variance_after(plan.options, without_s)
            missed_nm2 -= self._design.variance_after(plan.options, times_s)
            return missed_nm2 / (batch_s + self._situation.open_fields[index].wait_s)

        return max(np.unique(plan.options.field).tolist(), key=rate)

    def _batch(self, plan: Allocation, index: int) -> Batch:
        """The plan's part in one field, as a batch.

        1. Rows with no more than _LEAST_ROW_SHARE of that part's time are dropped, and the others
           are scaled to add up to `_batch_s`.
        2. A row that then has no more than 1/_MOST_LENGTHENING of its least time is dropped too,
           unless it is the longest. Only an echo that has not been played has a least time.
        3. Each row that is left is lengthened to its least time, so the total may change.

        The error afterwards is that which this batch alone leaves.
        """
        own = plan.in_field(index)
        offer = self._offers[index]
        is_kept = own.times_s > _LEAST_ROW_SHARE * own.times_s.sum()
        kept_s = own.times_s * is_kept * self._batch_s(own, index) / (own.times_s @ is_kept)
        least_s = offer.least_times_s[own.options.row]
        is_kept = (kept_s > least_s / _MOST_LENGTHENING) | (kept_s == kept_s.max())
        kept_s = is_kept * np.maximum(kept_s, least_s)
        times_s = np.zeros(len(offer.rows))
        times_s[own.options.row] = kept_s
        after_nm2 = self._design.variance_after(own.options, kept_s)
        return Batch(index, offer, times_s, float(np.sqrt(after_nm2)))
