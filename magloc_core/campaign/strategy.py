"""The next step of a campaign, from its experiment and the evidence alone.

A run opens with every kind of row in three fields. From then on `planning.next_step` chooses each
batch. Before a batch comes whatever is due in its field, and after a misfit comes a check of every
calibration.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.feasibility import feasibility
from magloc_core.campaign.fields import MeasuredField, in_fields
from magloc_core.campaign.fits import Fits, error_of
from magloc_core.campaign.rows import Row
from magloc_core.campaign.upkeep import RADIO_PURPOSES, Upkeep
from magloc_core.model.basics import Array, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector
from magloc_core.model.measurements import PAIR_SCALE
from magloc_core.model.requests import Message, field_of
from magloc_core.model.wording import counted, point, short
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.planning.field_map import spare_direction
from magloc_core.planning.field_search import field_to_ask_for
from magloc_core.planning.next_step.belief import Belief, guess_nm
from magloc_core.planning.next_step.choice import Chooser
from magloc_core.planning.next_step.offers import Offer
from magloc_core.planning.next_step.situation import SHORTEST_BATCH_S, Situation
from magloc_core.pulses.echoes import LARGEST_ECHO_ERROR
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import layout_of
from magloc_core.pulses.response import is_blank

_OPENING_FIELDS = 3  # two would leave rivals, as a rule
_OPENING_TRIES = 8  # new fields, after which the run goes on with the quiet ones that it has
_OPENING_ERROR = 0.07  # of each coherence; enough for a rough position
_FEWEST_OPENING_ROWS = 2  # a field with fewer quiet rows is not worth its calibrations
_SCALE_ERROR = 0.04  # of the first two-qubit blank; later ones are played as they are worth it
_TRUE_MAGNET = 0.002  # a relative error of strength this small leaves a quiet setting quiet
#: The lines show a field's direction less well than its strength. So a measured miss of direction,
#: in radians, may be so many times as large before it shows that the magnet is inexact.
_DIRECTION_TOLERANCE = 5
_MOST_ROUNDS_OF_CHECKS = 3  # a misfit that keeps coming back is no calibration's fault
#: Errors over the target. At the first, half of the measuring is done, so a test's rows still count
#: towards the target. Getting to the last nearly doubles the measuring.
_FIRST_TEST_SHARE = 1.4
_LAST_TEST_SHARE = 0.75
_LOOKING_SHARE = 0.2  # of the lab time, within which a run that has no hope ends
_CLEAR_SIGNAL = 0.3  # a DEER row below this shows the electron well enough to save a turn
_CHECK_SIGMAS = 8.0  # a check aims at twice the significance that counts as seeing the electron
_MOST_CHECK_SHARE = 2  # of the row's shots so far, which bounds the cost of checking a faint one
_WHY_DUE = {
    "lines": "to follow their drift",
    "drive": "to correct the pulses' angles",
    "coupling": "to know it in this field",
    "radio_line": "to find it",
    "radio_drive": "to correct the radio's angle",
}


@dataclass(frozen=True, eq=False)
class Decision:
    request: Message | None = None  # without its number
    ending: str = ""  # why there is none
    belief: Belief | None = None  # if the decision needed one
    needed_s: float | None = None  # to reach the target; None if it was not asked
    because: str = ""  # why the target is out of reach


def _check_share(row: Row) -> float:
    """The share of a DEER row's shots so far that a check of it needs.

    The error falls as 1/√shots. It must reach both the signal over `_CHECK_SIGMAS`, and the
    largest error that an echo may have.
    """
    sigmas = max((1 - row.mean_value) * row.root_weight, 1)
    error_ratio = max(_CHECK_SIGMAS / sigmas, 1 / LARGEST_ECHO_ERROR / row.root_weight)
    return min(error_ratio**2, _MOST_CHECK_SHARE)


class Strategy:
    """Makes one decision. It caches what it works out, so each decision needs a new one."""

    def __init__(
        self, stated: Experiment, evidence: Evidence, fits: Fits, progress: Progress
    ) -> None:
        self._stated = stated
        self._evidence = evidence
        self._fits = fits
        self._progress = progress
        self._plan = stated.plan
        self._left_s = 3600 * stated.plan.hours - evidence.lab_time_s

    @cached_property
    def _upkeep(self) -> Upkeep:
        return Upkeep(self._stated, self._evidence)

    def decide(self) -> Decision:
        decision = self._next_step()
        if decision.request is None or self._plan.insist:
            return decision
        return self._giving_up(decision, decision.request) or decision

    def _giving_up(self, decision: Decision, request: Message) -> Decision | None:
        """The ending that replaces `decision` if the run has no hope, or else None.

        A run may look for a signal for _LOOKING_SHARE of its lab time, so it goes on if `request`
        and its turn of the magnet end within that. Beyond it, `feasibility` is asked in two cases:

        - The run is silent: its opening is over, and the belief has no signal.
        - This is the request that crosses that share, and the decision does not forecast the target
          within the time that is left.

        It judges the light as measured, with the source where the belief expects it, or at
        `guess_nm` if there is no signal. The verdict "out_of_reach" ends the run with that name.
        With any other, a silent run ends as "no_signal".
        """
        evidence = self._evidence
        looking_s = _LOOKING_SHARE * 3600 * self._plan.hours
        turn_s = self._plan.turn_s * (field_of(request) != evidence.magnet_mT)
        if evidence.lab_time_s + turn_s + request["duration_s"] <= looking_s:
            return None
        has_opened = (
            self._fields_in_use >= _OPENING_FIELDS or len(evidence.fields) >= _OPENING_TRIES
        )
        has_rows = self._fields_in_use > 0
        belief = (self._fits.belief if has_rows and has_opened else self._fits.rough)(
            self._progress
        )
        is_silent = has_opened and not belief.has_signal
        is_forecast_in_time = decision.needed_s is not None and decision.needed_s < self._left_s
        if not is_silent and (evidence.lab_time_s > looking_s or is_forecast_in_time):
            return None
        place_nm = belief.expected.true_position_nm if belief.has_signal else guess_nm(self._stated)
        judged = feasibility(self._as_measured(), place_nm, with_remedies=False)
        if judged.verdict == "out_of_reach":
            where = f"This is judged for a source at {point(np.round(place_nm, 1))} nm."
            return Decision(
                ending="out_of_reach", belief=belief, because=f"{where} {judged.because}"
            )
        return Decision(ending="no_signal", belief=belief) if is_silent else None

    def _as_measured(self) -> Experiment:
        """With each NV's light as the references have shown it."""
        light = self._upkeep.light
        qubits = tuple(
            replace(qubit, photons_per_shot=bright, contrast=min(max(step / bright, 0.01), 1))
            for qubit, bright, step in zip(
                self._stated.qubits, light.bright.tolist(), light.full_steps.tolist(), strict=True
            )
        )
        return replace(self._stated, qubits=qubits)

    @property
    def _fields_in_use(self) -> int:
        return sum(bool(field.rows_in_use) for field in self._evidence.fields)

    def _next_step(self) -> Decision:
        evidence = self._evidence
        if evidence.is_bleached:
            return Decision(ending="misfit")
        if evidence.checked and (check := self._next_check()) is not None:
            return check
        if evidence.prepared is not None and (due := self._due(evidence.prepared)) is not None:
            return due
        used = self._fields_in_use
        if used < _OPENING_FIELDS and (opening := self._opening(used)) is not None:
            return opening
        if not used:
            return Decision(ending="no_quiet_setting")
        return self._after_opening()

    def _after_opening(self) -> Decision:
        """The planner's posterior may suggest a misfit or success, but the full fit decides."""
        evidence = self._evidence
        belief = self._fits.belief(self._progress)
        error_nm = belief.error_nm
        target_nm = self._plan.target_nm
        if not belief.is_consistent or (belief.is_unique and error_nm <= target_nm):
            result = self._fits.located(self._progress)
            if result.status == "inconsistent":
                may_check = (
                    not evidence.checked and evidence.rounds_of_checks < _MOST_ROUNDS_OF_CHECKS
                )
                check = self._next_check() if may_check else None
                return check or Decision(ending="misfit", belief=belief)
            if result.status == "unique" and error_of(result) <= target_nm:
                may_be_dark = self._stated.seeks_electron and not evidence.sees_electron
                check = self._next_check() if may_be_dark and not evidence.checked else None
                check = check or self._test_of_sources(belief, error_of(result))
                return check or Decision(ending="target_reached", belief=belief)
            error_nm = max(error_nm, error_of(result))
        is_early = belief.is_unique and not evidence.has_tested_sources
        if is_early and (test := self._test_of_sources(belief, error_nm)) is not None:
            return test
        return replace(self._narrowing(belief, error_nm), belief=belief)

    def _is_test_due(self, error_nm: float) -> bool:
        """Whether a run with one position for nuclei should now test for a second source.

        It does so once, when its error is within _FIRST_TEST_SHARE times the target. At the target
        it does so again while the data hint at one, but not below _LAST_TEST_SHARE times that.
        """
        share = error_nm / self._plan.target_nm
        if self._stated.seeks_electron or self._stated.search.sources > 1:
            return False
        if not self._evidence.has_tested_sources:
            return share <= _FIRST_TEST_SHARE
        return _LAST_TEST_SHARE < share <= 1 and self._fits.doubts_one_source(self._progress)

    def _test_of_sources(self, belief: Belief, error_nm: float) -> Decision | None:
        """The next step of a plan for two sources, if a test is due and can be made.

        Rows that were chosen for one source may fit one by chance, at a wrong place. Those that
        would place two sources best are those in which one would fail.
        """
        if not self._is_test_due(error_nm):
            return None
        of_two = self._fits.belief_in_two(self._progress)
        request = self._narrowing(of_two, of_two.error_nm, "to test for a second source").request
        return None if request is None else Decision(request | {"is_test": True}, belief=belief)

    def _due(self, field: MeasuredField) -> Decision | None:
        """The first calibration that a batch in this field must wait for, if there is one."""
        for purpose in self._upkeep.due(field):
            if purpose not in RADIO_PURPOSES:
                request = self._upkeep.request(field, purpose, _WHY_DUE[purpose])
            elif (of_radio := self._radio_request(field, purpose)) is not None:
                request = of_radio
            else:
                continue
            if not self._has_time_for(field, request):
                return Decision(ending="time_spent")
            return Decision(request)
        return None

    def _radio_request(self, field: MeasuredField, purpose: str) -> Message | None:
        has_opened = self._fields_in_use >= _OPENING_FIELDS
        belief = (self._fits.belief if has_opened else self._fits.rough)(self._progress)
        offer = self._offer(field, belief)
        if offer is None:
            return None
        return self._upkeep.radio_request(field, purpose, _WHY_DUE[purpose], offer)

    def _has_time_for(self, field: MeasuredField, request: Message) -> bool:
        return bool(self._upkeep.turn_s(field) + request["duration_s"] <= self._left_s)

    def _situation(self) -> Situation:
        evidence = self._evidence
        upkeep = self._upkeep
        return Situation(
            stated=self._stated,
            open_fields={
                index: upkeep.open_field(field)
                for index, field in enumerate(evidence.fields)
                if not field.is_lost
            },
            light=upkeep.light,
            spent_s=evidence.lab_time_s,
            target_nm=self._plan.target_nm,
            left_s=self._left_s,
            new_field_s=self._plan.turn_s + self._plan.lines_s,
            tries_in_a_row=evidence.tries_in_a_row,
        )

    def _offer(self, field: MeasuredField, belief: Belief) -> Offer | None:
        """The rows that could be played in a field, with what the posterior predicts for them."""
        situation = self._situation()
        return Offer.of(
            situation.open_fields[self._evidence.fields.index(field)], situation, belief
        )

    def _opening(self, used: int) -> Decision | None:
        """The next step of the opening, which plays each kind of row briefly in a few fields.

        `used` is the number of fields that have rows so far. If the field that is set has none and
        is not lost, each kind of row is timed to reach _OPENING_ERROR there. If at least
        _FEWEST_OPENING_ROWS prove quiet, the step is any calibration that is due, or else their
        batch. That takes at most the field's longest batch, and at most an equal share of the lab
        time that is left for the remaining fields of the opening.

        Otherwise it asks for a new field near the next stated one, or along a `spare_direction` if
        the stated ones have run out. The result is None instead once _OPENING_TRIES fields have
        been set. The run ends as "time_spent" if the time left allows no batch, or no new field.
        """
        evidence = self._evidence
        why = "for a first, rough position"
        belief = self._fits.rough(self._progress)
        field = evidence.here
        if (
            field is not None
            and not (field.rows_in_use or field.is_lost)
            and (offer := self._offer(field, belief))
        ):
            open_field = self._upkeep.open_field(field)
            most_s = (self._left_s - open_field.wait_s) / (_OPENING_FIELDS - used)
            if most_s < SHORTEST_BATCH_S:
                return Decision(ending="time_spent")
            for _ in range(2):  # a row that disappoints gets one stand-in
                rows = np.flatnonzero(offer.opening_times_s(_OPENING_ERROR))
                offer = offer.checked(rows, self._progress)
            times_s = offer.only_known().opening_times_s(_OPENING_ERROR)
            if np.count_nonzero(times_s) >= _FEWEST_OPENING_ROWS:
                most_s = min(most_s, open_field.longest_batch_s)
                return self._due(field) or self._batch(field, offer, times_s, most_s, why)
        if len(evidence.fields) >= _OPENING_TRIES:
            return None
        if self._left_s <= self._plan.turn_s + self._plan.lines_s:
            return Decision(ending="time_spent")
        stated = self._stated
        while len(stated.fields) <= used:
            spare = Field(as_vector(spare_direction(stated)), stated.fields[0].strength_mT)
            stated = in_fields(stated, [*stated.fields, spare])
        return self._new_field(stated.fields[used], belief, why)

    def _narrowing(self, belief: Belief, error_nm: float, why: str = "") -> Decision:
        """The batch or the new field that the planner expects to lower the error soonest."""
        fields = self._evidence.fields
        prepared = self._evidence.prepared
        chooser = Chooser(self._situation(), belief, self._progress)
        step = chooser.step(error_nm, fields.index(prepared) if prepared else None)
        if not why:
            why = "to narrow the error" if belief.is_unique else "to tell the candidates apart"
            why = why if belief.has_signal else "to find a signal"
        if (batch := step.batch) is not None:
            field = fields[batch.field]
            most_s = batch.times_s.sum()
            decision = self._due(field) or self._batch(
                field, batch.offer, batch.times_s, most_s, why
            )
        elif step.direction is not None:
            near = Field(as_vector(step.direction), self._stated.fields[0].strength_mT)
            decision = self._new_field(near, belief, why)
        else:
            decision = Decision(ending=step.ending)
        return replace(decision, needed_s=step.needed_s)

    def _batch(
        self, field: MeasuredField, offer: Offer, times_s: Array, most_s: float, why: str
    ) -> Decision:
        """A request for the offer's rows, with their times scaled down to `most_s` in all.

        The first two-qubit rows bring the blank that measures their scale.
        """
        if self._lacks_scale() and (
            times_s[offer.rows.is_gated].any() or self._has_gated_rows(field)
        ):
            times_s = np.maximum(times_s, offer.scale_times_s(_SCALE_ERROR))
        programs = offer.programs(times_s * min(1, most_s / times_s.sum()))
        about = f"{counted(len(programs), 'program')} in {self._upkeep.name_of(field)}, {why}."
        return Decision(self._upkeep.programs_request(field, programs, "rows", about))

    def _lacks_scale(self) -> bool:
        """Whether the pair's scale is uncertain, and no two-qubit blank has measured it yet."""
        fields = enumerate(self._evidence.fields)
        experiment = self._evidence.experiment
        has_one = PAIR_SCALE not in self._stated.exact_keys and not self._stated.seeks_electron
        return has_one and not any(
            layout.gate_ns and is_blank(layout, Programmer.of(experiment, index).rate)
            for index, field in fields
            for layout in (layout_of(row.program) for row in field.rows_in_use)
        )

    @staticmethod
    def _has_gated_rows(field: MeasuredField) -> bool:
        return any(layout_of(row.program).gate_ns for row in field.rows_in_use)

    def _new_field(self, near: Field, belief: Belief, why: str) -> Decision:
        """Asks for the lines of a field close to `near`.

        An exact magnet is asked for the single best field, and any other for a draw from a good
        range of strengths. The magnet is exact if all of these are below `_TRUE_MAGNET`: its stated
        relative error of strength, its stated error of direction in radians, and, in each field so
        far, |B_measured / B_asked − 1| and the measured angle over `_DIRECTION_TOLERANCE`.
        """
        control = self._stated.control
        fields = self._evidence.fields
        misses = [control.magnet_err, np.radians(control.magnet_err_deg)]
        for fit in fields_from_lines(self._evidence.experiment) if fields else ():
            asked_mT = fields[fit.field - 1].field.strength_mT
            misses += [
                abs(fit.strength_mT / asked_mT - 1),
                np.radians(fit.off_by_deg) / _DIRECTION_TOLERANCE,
            ]
        field = field_to_ask_for(
            belief.expected,
            Field(near.direction, near.strength_mT),
            self._stated.field_directions[0],
            is_exact=max(misses) < _TRUE_MAGNET,
            attempt=len(fields),
            progress=self._progress,
        )
        about = f"The ODMR lines of a new field of {short(field.strength_mT, 3)} mT, {why}."
        return Decision(self._upkeep.lines_request(field, "new_field", about))

    def _next_check(self) -> Decision | None:
        """Each field in use gets its lines, drives, coupling and blank again.

        The field that is set comes first. The result is None when all are done, or when the lab
        time does not allow the next.
        """
        evidence = self._evidence
        upkeep = self._upkeep
        why = "since the data do not fit"
        fields = [each for each in evidence.fields if each.rows_in_use and not each.is_lost]
        if self._stated.seeks_electron:
            return self._electron_check(fields)
        for field in sorted(fields, key=lambda each: each is not evidence.here):
            purposes = ["lines", "drive"]
            if self._has_gated_rows(field):
                purposes += ["coupling"] * upkeep.can_measure_coupling(field) + ["rows"]
            for purpose in (each for each in purposes if (field, each) not in evidence.checked):
                request = (
                    self._blank(field, why)
                    if purpose == "rows"
                    else upkeep.request(field, purpose, why)
                )
                if request is not None:
                    is_in_time = self._has_time_for(field, request)
                    return Decision(request | {"is_check": True}) if is_in_time else None
        return None

    def _electron_check(self, fields: list[MeasuredField]) -> Decision | None:
        """Plays the row that showed the electron most clearly again, to see if it has bleached.

        A DEER row cancels the NVs' calibrations, so those need no check. A clear row in the field
        that is set is preferred, since it needs no turn of the magnet.
        """
        evidence = self._evidence
        upkeep = self._upkeep
        why = "to see that the electron is still there"
        if not fields or any(purpose == "rows" for _, purpose in evidence.checked):
            return None

        def clarity(field: MeasuredField, row: Row) -> float:
            # The signal is 1 − W, shrunk by its error. Over 10, it only ranks rows that tie on the
            # first term.
            is_clear_here = field is evidence.here and row.mean_value < _CLEAR_SIGNAL
            return (
                is_clear_here + (1 - row.mean_value) * row.root_weight / (1 + row.root_weight) / 10
            )

        field, row = max(
            ((f, row) for f in fields for row in f.rows_in_use), key=lambda pair: clarity(*pair)
        )
        if "lines" in upkeep.due(field) and (field, "lines") not in evidence.checked:
            request = upkeep.request(field, "lines", why)
        else:
            about = f"An echo in {upkeep.name_of(field)} again, {why}."
            request = upkeep.programs_request(field, [row.again(_check_share(row))], "rows", about)
        return (
            Decision(request | {"is_check": True}) if self._has_time_for(field, request) else None
        )

    def _blank(self, field: MeasuredField, why: str) -> Message | None:
        offer = self._offer(field, self._fits.rough(self._progress))
        if offer is None or not (times_s := offer.scale_times_s(_SCALE_ERROR)).any():
            return None
        programs = offer.programs(np.minimum(times_s, self._plan.lines_valid_s))
        about = f"A two-qubit blank in {self._upkeep.name_of(field)}, {why}."
        return self._upkeep.programs_request(field, programs, "rows", about)
