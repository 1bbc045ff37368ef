"""Once there is a rough position: the next batch, a new field to try, or the end."""

from dataclasses import dataclass

import numpy as np

from magloc_core.campaign.allocation import Allocation, Modes, Options
from magloc_core.campaign.batches import MOST_ROWS, Offer
from magloc_core.campaign.belief import Belief
from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.forecasts import in_directions
from magloc_core.model.basics import Array, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import cross, even_directions, length, normal_pair, unit
from magloc_core.model.programs import Program
from magloc_core.pulses.catalogue import counts_up_to

SHORTEST_BATCH_S, LONGEST_BATCH_S = 1.0, 3600.0
_BATCH_SHARE, _LEAST_SHARE = 0.3, 0.04  # of the time so far
_TURNS_A_BATCH = 3  # so many times a turn's time is spent measuring, if the plan has it
_FURTHEST_LOOK = 6.0  # times the time so far
_LEAST_ROW_SHARE = 0.04  # of a batch
_CHECKS = 4
_MOST_FIELDS, _DIRECTIONS = 24, 80
_MOST_TRIES = 3  # between two batches, since each batch changes which direction is best
_LUCK = 0.3  # the chance that a new field is as quiet as hoped
_MOST_TRYING_SHARE = 0.2  # of the whole time
_OFF_PLANE = np.sin(np.radians(5))  # nearer to the axes' plane, lines fit a mirror field too
_NEAR_COSINE, _AFTER_A_MISS = np.cos(np.radians(10)), 0.6
_FLOOR_GAIN = 0.8  # of the variance, left after the furthest look


@dataclass(frozen=True, eq=False)
class Step:
    """One of the first three."""

    programs: list[Program] | None = None
    direction: Array | None = None
    ending: str = ""
    needed_s: float = np.inf  # to reach the target, with the fields that are known


class Narrowing:
    def __init__(
        self, stated: Experiment, evidence: Evidence, belief: Belief, progress: Progress
    ) -> None:
        self._stated, self._evidence, self._belief = stated, evidence, belief
        self._plan, self._progress = stated.plan, progress
        self._spent_s = evidence.lab_time_s
        self._left_s = 3600 * stated.plan.hours - self._spent_s
        experiment, self._offers = evidence.experiment, dict[int, Offer]()
        for index in range(len(evidence.fields)):
            progress(0.5)
            if self._left_s - self._turn_s(index) >= SHORTEST_BATCH_S:
                offer = Offer.of(experiment, index, belief, evidence)
                self._offers |= {index: offer} if offer else {}

    def _turn_s(self, index: int) -> float:
        is_there = self._evidence.fields[index].vector_mT == self._evidence.magnet_mT
        return 0.0 if is_there else self._plan.turn_s

    def step(self, error_nm: float) -> Step:
        """`error_nm` may exceed the belief's, if the whole fit has said so."""
        if not self._offers:
            return Step(ending="time_spent")
        self._modes = modes = Modes(self._belief, [each.forecast for each in self._offers.values()])
        goal_nm2 = modes.variance_nm2 * min(self._plan.target_nm / error_nm, 1) ** 2
        if not len(options := self._options()):
            return Step(ending="no_quiet_setting")
        furthest = modes.allocate(options, _FURTHEST_LOOK * self._spent_s)
        needed_s = min(reach_s := modes.seconds_to(furthest, goal_nm2), self._left_s)
        ahead_s = np.clip(needed_s, _LEAST_SHARE * self._spent_s, _FURTHEST_LOOK * self._spent_s)
        if (plan := self._checked_plan(float(ahead_s))) is None:
            return Step(ending="no_quiet_setting")
        if (direction := self._worth_trying(plan, needed_s)) is not None:
            return Step(direction=direction, needed_s=reach_s)
        is_stuck = furthest.variance_nm2 > max(_FLOOR_GAIN * modes.variance_nm2, goal_nm2)
        if is_stuck and self._belief.has_signal and len(self._offers) == len(self._evidence.fields):
            return Step(ending="floor")
        return Step(self._batch(plan), needed_s=reach_s)

    def _options(self) -> Options:
        pairs = self._offers.items()
        return Options.joined([self._modes.options(o.forecast, k, o.spent_s) for k, o in pairs])

    def _checked_plan(self, seconds: float) -> Allocation | None:
        """Its rows are played whole. One that then disappoints makes way for another."""
        for attempt in range(_CHECKS + 1):
            if not len(options := self._options()):
                return None
            plan = self._modes.allocate(options, seconds)
            own = plan.in_field(index := self._next_field(plan))
            rows = own.options.row[own.times_s > _LEAST_ROW_SHARE * own.times_s.sum()]
            checked = self._offers[index].checked(rows, self._progress)
            self._offers[index] = checked
            if checked.forecast.is_usable[0, rows].all() or attempt == _CHECKS:
                break
            if attempt == _CHECKS - 1:
                self._offers = {k: offer.only_known() for k, offer in self._offers.items()}
        return plan

    def _batch_s(self, own: Allocation, index: int) -> float:
        least_s = _TURNS_A_BATCH * self._plan.turn_s
        most_s = max(min(_BATCH_SHARE * self._spent_s, LONGEST_BATCH_S), least_s)
        wanted_s = max(own.times_s.sum(), _LEAST_SHARE * self._spent_s)
        return float(min(wanted_s, most_s, self._left_s - self._turn_s(index)))

    def _next_field(self, plan: Allocation) -> int:
        """That whose batch the plan would miss most, for its time with the magnet's."""

        def rate(index: int) -> float:
            own = plan.in_field(index)
            batch_s = self._batch_s(own, index)
            share = min(batch_s / (own.times_s.sum() + 1e-300), 1)
            without_s = plan.times_s * share * (plan.options.field != index)
            missed = self._modes.variance_after(plan.options, without_s)
            missed -= self._modes.variance_after(plan.options, plan.times_s * share)
            return missed / (batch_s + self._turn_s(index))

        return max(np.unique(plan.options.field).tolist(), key=rate)

    def _batch(self, plan: Allocation) -> list[Program]:
        own = plan.in_field(index := self._next_field(plan))
        offer, times_s = self._offers[index], np.zeros(len(self._offers[index].rows))
        times_s[own.options.row] = own.times_s * (
            own.times_s > _LEAST_ROW_SHARE * own.times_s.sum()
        )
        return offer.programs(times_s * self._batch_s(own, index) / times_s.sum())

    def _worth_trying(self, plan: Allocation, needed_s: float) -> Array | None:
        """How quiet a field is shows only in its lines. So a try is a lottery, and worth it if
        the time that it may save outweighs its own."""
        evidence, cost_s = self._evidence, self._plan.turn_s + self._plan.lines_s
        tried_s = cost_s * (len(evidence.fields) + 1)
        if (
            len(evidence.fields) >= _MOST_FIELDS
            or evidence.tries_in_a_row >= (_MOST_TRIES if self._belief.is_unique else 1)
            or len(evidence.programs) >= MOST_ROWS
            or tried_s > _MOST_TRYING_SHARE * (self._spent_s + plan.times_s.sum())
            or self._left_s < (1 + _TURNS_A_BATCH) * cost_s + SHORTEST_BATCH_S
        ):
            return None
        first, normal = self._stated.field_directions[0], cross(*self._stated.qubit_axes)
        directions = even_directions(_DIRECTIONS, max(self._plan.max_tilt_deg - 1, 0.1))
        directions = directions @ np.vstack([normal_pair(first), first])
        counts = counts_up_to(min(self._plan.max_pulses, 256))[::2]
        forecast = in_directions(self._belief, directions, counts)
        is_in_plane = np.abs(directions @ normal) < _OFF_PLANE * length(normal)
        new = self._modes.options(forecast.barring(is_in_plane[:, None]), len(evidence.fields))
        if not len(new):
            return None
        planned = set(plan.options.field[plan.times_s > 0.02 * plan.times_s.sum()].tolist())
        missed = [f.direction for k, f in enumerate(evidence.fields) if k not in planned]
        misses = np.sum(directions @ unit(missed or -first[None]).T > _NEAR_COSINE, axis=1)
        luck = _LUCK * _AFTER_A_MISS ** misses[new.field - len(evidence.fields)]
        seconds = float(plan.times_s.sum())
        best = int(np.argmax(luck * self._modes.promise(new, plan, seconds / 5)))
        both = Options.joined([plan.options, new[new.field == new.field[best]]])
        gained_nm2 = plan.variance_nm2 - self._modes.allocate(both, seconds).variance_nm2
        saved_s = min(gained_nm2 / plan.rate / seconds, 1) * needed_s
        is_worth = luck[best] * saved_s > max(cost_s, 0.01 * self._spent_s)
        return directions[new.field[best] - len(evidence.fields)] if is_worth else None
