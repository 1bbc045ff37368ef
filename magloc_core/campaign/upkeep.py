"""What must be measured in a field before its next batch, and the requests for that."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from magloc_core.campaign import radio
from magloc_core.campaign.coupling import CouplingSetting, coupling_program, coupling_setting
from magloc_core.campaign.drives import rabi_program, rabi_shots
from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.fields import DRIVE_ERROR, MeasuredField, in_fields
from magloc_core.model.corrections import as_asked
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.field import Field
from magloc_core.model.programs import Program, lab_time_s, programs_dict
from magloc_core.model.requests import Message
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.light import Light
from magloc_core.planning.next_step.offers import Offer
from magloc_core.planning.next_step.situation import OpenField
from magloc_core.pulses.echoes import NO_FADING, Fading
from magloc_core.pulses.programmer import Programmer
from magloc_core.simulation.lines import with_simulated_lines

_DRIVES_VALID_S = 4 * 3600.0  # an amplifier drifts far more slowly than a line
_COUPLING_ERROR = 0.025  # relatively; it costs a gate 0.2%, and places qubit 2 to 1% of the gap
COUPLING_AIM = 0.015  # with fewer shots, noise can pass for an oscillation at another J
_COUPLING_CHECK = 0.028  # of a J that is known; one that disagrees is measured again
#: A first attempt takes no longer than this. Each further one takes three times the last.
LONGEST_DRIVES_S = 180.0
LONGEST_COUPLING_S = 600.0
_GROWTH = 3
_SHORTEST_S = 1.0  # a shorter calibration would save no time worth having
#: An electron needs no gates, and its own signal places qubit 2 fairly well. So only a run that is
#: long anyway spends its time on the pair's coupling.
_ELECTRON_COUPLING_AFTER_S = 3 * 3600.0
RADIO_PURPOSES = ("radio_line", "radio_drive")
_USUAL_RADIO_S = 120.0  # for comparing fields, before a probe is chosen
_HOPELESS_COUPLING_ERROR = 0.08  # after the longest first attempt


class Upkeep:
    """The calibrations that are due, for one decision. It caches what it works out."""

    def __init__(self, stated: Experiment, evidence: Evidence) -> None:
        self._stated = stated
        self._evidence = evidence
        self._plan = stated.plan
        self._fields = evidence.fields
        self._experiment = evidence.experiment if evidence.fields else stated

    @cached_property
    def light(self) -> Light:
        return self._evidence.light()

    def _light_in(self, field: MeasuredField) -> Light:
        kept = field_conditions(self._experiment).contrast[self._fields.index(field)]
        return replace(self.light, kept=kept)

    def _programmer(self, field: MeasuredField) -> Programmer:
        programmer = Programmer.of(self._experiment, self._fields.index(field))
        doubts = replace(programmer.doubts, drive=field.corrections.drive_err)
        return replace(
            programmer, doubts=doubts, corrections=field.corrections, fading=self._fading
        )

    @cached_property
    def _fading(self) -> Fading:
        return self._evidence.fading() if self._stated.seeks_electron else NO_FADING

    def _lines_age_s(self, field: MeasuredField) -> float:
        """Infinite if the magnet has been elsewhere since the lines were measured."""
        if field is not self._evidence.here or field.has_left:
            return np.inf
        return self._evidence.lab_time_s - field.visits[-1].lab_time_s

    def due(self, field: MeasuredField) -> list[str]:
        """The purposes of what a batch in this field must wait for, in order."""
        is_prepared = self._evidence.prepared is field
        # Only once for each batch, however long the other calibrations take.
        needs_lines = self._lines_age_s(field) > self._plan.lines_valid_s / 2 and not is_prepared
        are_old = self._evidence.lab_time_s - field.drives_at_s > _DRIVES_VALID_S
        needs_drives = not field.drives or (are_old and field.rows) or "drive" in field.unfinished
        has_radio = self._stated.seeks_electron and not field.has_no_probe
        needs = {
            "lines": needs_lines,
            "drive": needs_drives,
            "coupling": self._needs_coupling(field),
            "radio_line": has_radio and self._evidence.g_factor is None,
            "radio_drive": has_radio and field.radio_drive is None,
        }
        return [purpose for purpose, is_needed in needs.items() if is_needed]

    def _needs_coupling(self, field: MeasuredField) -> bool:
        """In each field if the pair's geometry is in doubt, and else once, to check that."""
        if "coupling" in field.unfinished:
            return True
        if field.coupling is not None or field.field.pair_coupling_kHz is not None:
            return False
        if self._stated.seeks_electron and self._evidence.lab_time_s < _ELECTRON_COUPLING_AFTER_S:
            return False
        is_checked = any(f.coupling or f.field.pair_coupling_kHz for f in self._fields)
        is_checked |= self._stated.seeks_electron  # a wrong gate only dims a DEER row
        is_settled = is_checked and self._is_coupling_known(field)
        return not is_settled and self.can_measure_coupling(field)

    def _is_coupling_known(self, field: MeasuredField) -> bool:
        programmer = self._programmer(field)
        return programmer.doubts.coupling_MHz <= _COUPLING_ERROR * abs(programmer.pair.coupling_MHz)

    def can_measure_coupling(self, field: MeasuredField) -> bool:
        """Whether the longest first attempt would do. After a time t, ln J has variance_s / t."""
        setting = self._coupling_setting(field)
        return bool(
            setting and setting.variance_s < LONGEST_COUPLING_S * _HOPELESS_COUPLING_ERROR**2
        )

    def _coupling_setting(self, field: MeasuredField) -> CouplingSetting | None:
        return coupling_setting(self._programmer(field), self._light_in(field))

    def open_field(self, field: MeasuredField) -> OpenField:
        """As it will be once all that is due has been measured."""
        due = self.due(field)
        programmer = self._programmer(field)
        if "coupling" in due:
            error_MHz = _COUPLING_ERROR * abs(programmer.pair.coupling_MHz)
            doubts = replace(programmer.doubts, coupling_MHz=error_MHz)
            programmer = replace(programmer, doubts=doubts)
        wait_s = sum(self._duration_s(field, purpose) for purpose in due)
        valid_s = self._plan.lines_valid_s
        age_s = 0 if "lines" in due else min(self._lines_age_s(field), valid_s / 2)
        played = tuple(row.for_fit(programmer.number, 0) for row in field.rows_in_use)
        return OpenField(programmer, played, self.turn_s(field) + wait_s, valid_s - age_s)

    def turn_s(self, field: MeasuredField) -> float:
        return 0.0 if field is self._evidence.here else self._plan.turn_s

    def _duration_s(self, field: MeasuredField, purpose: str) -> float:
        """The lab time in s of the next attempt at the calibration `purpose` in this field.

        - The drives take the time in which both Rabi programs reach DRIVE_ERROR.
        - The coupling takes variance_s / aim², where the relative error that it aims at is
          _COUPLING_CHECK if J is known already, and else COUPLING_AIM.
        - The radio's line and drive count as _USUAL_RADIO_S, since their probe is not chosen yet.
        - The lines take the plan's `lines_s`, as does a coupling that no train can measure.

        The first two are clipped between _SHORTEST_S and their own longest time, and are then
        multiplied by _GROWTH for each attempt that has not been good enough.
        """
        growth = _GROWTH ** field.attempts.get(purpose, 0)
        if purpose == "drive":
            return growth * float(
                np.clip(sum(self._rabi_times_s(field)), _SHORTEST_S, LONGEST_DRIVES_S)
            )
        if purpose in RADIO_PURPOSES:
            return _USUAL_RADIO_S
        if purpose == "coupling" and (setting := self._coupling_setting(field)):
            aim = _COUPLING_CHECK if self._is_coupling_known(field) else COUPLING_AIM
            wanted_s = setting.variance_s / aim**2
            return growth * float(np.clip(wanted_s, _SHORTEST_S, LONGEST_COUPLING_S))
        return self._plan.lines_s

    def _rabi_times_s(self, field: MeasuredField) -> list[float]:
        return [
            rabi_shots(self._light_in(field), q, DRIVE_ERROR) * self._rabi_shot_s for q in (0, 1)
        ]

    @property
    def _rabi_shot_s(self) -> float:
        readout = self._stated.readout  # a Rabi branch has six pulses, on average
        return 1e-6 * readout.overhead_us + 6e-9 * readout.pulse_length_ns

    def request(self, field: MeasuredField, purpose: str, why: str) -> Message:
        """For its "lines", "drive" or "coupling"."""
        name = self.name_of(field)
        seconds = self._duration_s(field, purpose)
        if purpose == "lines":
            about = f"The ODMR lines of {name} again, {why}."
            return self.lines_request(field.field, purpose, about)
        programmer = self._programmer(field)
        if purpose == "drive":
            times_s = np.array(self._rabi_times_s(field))
            shots = (seconds * times_s / times_s.sum() / self._rabi_shot_s).astype(int).tolist()
            programs = [rabi_program(programmer, qubit, shots[qubit]) for qubit in (0, 1)]
            about = f"A Rabi program for each NV in {name}, {why}."
        else:
            setting = self._coupling_setting(field)
            assert setting is not None
            programs = [coupling_program(programmer, setting, seconds)]
            about = f"The pair's coupling in {name}, {why}."
        return self.programs_request(field, programs, purpose, about)

    def radio_request(
        self, field: MeasuredField, purpose: str, why: str, offer: Offer
    ) -> Message | None:
        """With the probe that has shown the electron here, or else with the next one to try."""
        if not (probes := radio.probes_of(offer)):
            return None
        probe, seconds = probes[min(field.attempts.get(purpose, 0), len(probes) - 1)]
        if field.probe is not None:
            probe = field.probe
            seconds = dict(probes).get(probe, seconds)
        if purpose == "radio_line":
            what = "The electron's line"
            programs = radio.line_programs(self._programmer(field), probe, seconds)
        else:
            what = "The electron's Rabi oscillation"
            programs = radio.rabi_programs(self._programmer(field), probe, seconds)
        return self.programs_request(
            field, programs, purpose, f"{what} in {self.name_of(field)}, {why}."
        )

    def number_of(self, field: MeasuredField) -> int:
        """The one that it has, or that it gets with its first programs."""
        return field.number or len(self._evidence.numbered_fields) + 1

    def name_of(self, field: MeasuredField) -> str:
        is_set = field.number or self._lines_age_s(field) < np.inf
        return f"field {self.number_of(field)}" if is_set else field.name

    def lines_request(self, field: Field, purpose: str, about: str) -> Message:
        request: Message = {"kind": "lines", "purpose": purpose, "about": about}
        request["field_mT"] = list(field.vector_mT)
        # They tell the lab where to look, and which lines are which NV's.
        lined = field
        if field.odmr_MHz is None:
            (lined,) = with_simulated_lines(
                in_fields(self._stated, [field]), [0], None, False
            ).fields
            if QUBIT_2_POSITION in self._stated.uncertainties:
                request["wants_pair_coupling"] = True
        request["expected_odmr_MHz"] = np.round(lined.odmr_MHz or (), 1).tolist()
        return request | {
            "wanted_err_MHz": self._plan.lines_err_MHz,
            "duration_s": self._plan.lines_s,
        }

    def programs_request(
        self, field: MeasuredField, programs: list[Program], purpose: str, about: str
    ) -> Message:
        """With the field's corrections, but for the angles that a calibration itself measures."""
        corrections = field.corrections
        if purpose == "drive":  # which measures the lab's own angles
            corrections = replace(corrections, angle_factors=(1.0, 1.0))
        elif purpose in RADIO_PURPOSES:
            corrections = replace(corrections, angle_factors=corrections.angle_factors[:2])
        asked = tuple(
            as_asked(
                replace(p, other_keys={**p.other_keys, "field": self.number_of(field)}), corrections
            )
            for p in programs
        )
        seconds = round(lab_time_s(asked, self._stated.readout.overhead_us), 3)
        head = {"kind": "programs", "purpose": purpose, "about": about, "duration_s": seconds}
        return head | programs_dict(asked)
