"""The next step of a campaign, from its experiment and the evidence alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magloc_core.campaign.batches import Offer
from magloc_core.campaign.belief import Belief, fitted_belief, rough_belief
from magloc_core.campaign.evidence import Evidence, in_fields
from magloc_core.campaign.forecasts import opening_times_s
from magloc_core.campaign.narrowing import LONGEST_BATCH_S, SHORTEST_BATCH_S, Narrowing
from magloc_core.model.basics import Progress
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.programs import Program, lab_time_s, programs_dict
from magloc_core.model.requests import Message
from magloc_core.model.setup import Field
from magloc_core.model.wording import counted, short
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.planning.field_map import spare_direction
from magloc_core.planning.field_search import field_to_ask_for
from magloc_core.simulation.lines import with_simulated_lines
from magloc_core.solve.locating import locate_as_stated
from magloc_core.solve.result import Localization

_OPENING_FIELDS, _OPENING_TRIES = 3, 8
_OPENING_ERROR = 0.07  # of each coherence
_FEWEST_OPENING_ROWS = 2
_TRUE_MAGNET = 0.002  # a relative error that leaves a tuned setting tuned


@dataclass(frozen=True, eq=False)
class Decision:
    request: Message | None = None  # without its number
    ending: str = ""  # why there is none
    belief: Belief | None = None
    checked: Localization | None = None  # the whole fit, if it was needed
    needed_s: float = np.inf  # to reach the target


class Strategy:
    """For one decision."""

    def __init__(self, stated: Experiment, evidence: Evidence, progress: Progress) -> None:
        self._stated, self._evidence, self._progress = stated, evidence, progress
        self._plan = stated.plan
        self._left_s = 3600 * stated.plan.hours - evidence.lab_time_s
        self._experiment = evidence.experiment if evidence.fields else stated
        self._data = evidence.measurements(evidence.fields)

    def decide(self) -> Decision:
        used, tried = len(self._evidence.used_fields), len(self._evidence.fields)
        if used < _OPENING_FIELDS and (opening := self._opening(used, tried)) is not None:
            return opening
        if not used:
            return Decision(ending="no_quiet_setting")
        belief = fitted_belief(self._experiment, self._data, self._progress)
        error_nm = belief.error_nm
        if not belief.is_consistent or (belief.is_unique and error_nm <= self._plan.target_nm):
            if self._checked.status == "inconsistent":
                return self._end("misfit", belief)
            error_nm = max(error_nm, error_of(self._checked))
            if self._checked.status == "unique" and error_of(self._checked) <= self._plan.target_nm:
                return self._end("target_reached", belief)
        return self._narrowing(belief, error_nm)

    @cached_property
    def _checked(self) -> Localization:
        return located(self._stated, self._evidence, self._progress)

    def _end(self, ending: str, belief: Belief | None) -> Decision:
        return Decision(None, ending, belief, vars(self).get("_checked"))

    def _opening(self, used: int, tried: int) -> Decision | None:
        """Every kind of row, briefly, in three fields."""
        belief = rough_belief(self._experiment, self._data, self._progress)
        is_fresh = tried and self._evidence.fields[-1] not in self._evidence.used_fields
        if is_fresh and (offer := Offer.of(self._experiment, tried - 1, belief, self._evidence)):
            most_s = self._left_s / (_OPENING_FIELDS - used)

            if most_s < SHORTEST_BATCH_S:
                return self._end("time_spent", None)
            for _ in range(2):  # a row that disappoints gets one stand-in
                rows = np.flatnonzero(opening_times_s(offer.forecast, _OPENING_ERROR))
                offer = offer.checked(rows, self._progress)
            times_s = opening_times_s(offer.only_known().forecast, _OPENING_ERROR)
            share = min(1, min(most_s, LONGEST_BATCH_S) / (times_s.sum() + 1e-9))
            programs = offer.programs(share * times_s)
            if len(programs) >= _FEWEST_OPENING_ROWS:
                return self._programs(programs, belief, "for a first, rough position")
        if tried >= _OPENING_TRIES:
            return None
        if self._left_s <= self._plan.turn_s + self._plan.lines_s:
            return self._end("time_spent", None)
        stated = self._stated
        while len(stated.fields) <= used:
            spare = Field(as_vector(spare_direction(stated)), stated.fields[0].strength_mT)
            stated = in_fields(stated, [*stated.fields, spare])
        return self._lines(stated.fields[used], belief, "for a first, rough position")

    def _narrowing(self, belief: Belief, error_nm: float) -> Decision:
        step = Narrowing(self._stated, self._evidence, belief, self._progress).step(error_nm)
        why = "to narrow the error" if belief.is_unique else "to tell the candidates apart"
        why = why if belief.has_signal else "to find a signal"
        if step.programs is not None:
            return replace(self._programs(step.programs, belief, why), needed_s=step.needed_s)
        if step.direction is not None:
            near = Field(as_vector(step.direction), self._stated.fields[0].strength_mT)
            return replace(self._lines(near, belief, why), needed_s=step.needed_s)
        return self._end(step.ending, belief)

    def _lines(self, near: Field, belief: Belief, why: str) -> Decision:
        control, fields = self._stated.control, self._evidence.fields
        misses = [control.magnet_err, np.radians(control.magnet_err_deg)]
        for fit, field in zip(fields_from_lines(self._experiment), fields, strict=False):
            misses += [abs(fit.strength_mT / field.strength_mT - 1), np.radians(fit.off_by_deg) / 5]
        field = field_to_ask_for(
            belief.expected,
            Field(near.direction, near.strength_mT),
            self._stated.field_directions[0],
            is_exact=max(misses) < _TRUE_MAGNET,
            attempt=len(fields),
            progress=self._progress,
        )
        about = (
            f"The ODMR lines of field {len(fields) + 1}, {short(field.strength_mT, 3)} mT, {why}."
        )
        request: Message = {"kind": "lines", "about": about, "field_mT": list(field.vector_mT)}
        request["expected_odmr_MHz"] = expected_lines_MHz(self._stated, field)
        if QUBIT_2_POSITION in self._stated.uncertainties:
            request["wants_pair_coupling"] = True
        return Decision(request | {"duration_s": self._plan.lines_s}, belief=belief)

    def _programs(self, programs: list[Program], belief: Belief, why: str) -> Decision:
        number = programs[0].other_keys["field"]
        about = f"{counted(len(programs), 'program')} in field {number}, {why}."
        seconds = round(lab_time_s(programs, self._stated.readout.overhead_us), 3)
        head = {"kind": "programs", "about": about, "duration_s": seconds}
        return Decision(head | programs_dict(tuple(programs)), belief=belief)


def expected_lines_MHz(experiment: Experiment, field: Field) -> list[list[float]]:
    """They tell the lab where to look, and which lines are which NV's."""
    lined = with_simulated_lines(in_fields(experiment, [field]), [0], None, False)
    return np.round(lined.fields[0].odmr_MHz or (), 1).tolist()


def located(stated: Experiment, evidence: Evidence, progress: Progress) -> Localization:
    fields = evidence.used_fields
    return locate_as_stated(in_fields(stated, fields), evidence.measurements(fields), progress)


def error_of(result: Localization) -> float:
    """The root-mean-square error of the best candidate, over all its sources."""
    if not result.candidates or result.candidates[0].error_nm is None:
        return np.inf
    best = result.candidates[0]
    return float(np.linalg.norm([each.error_nm for each in best.sources] or best.error_nm))  # type: ignore[arg-type]
