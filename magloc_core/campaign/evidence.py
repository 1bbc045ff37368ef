"""All that the lab has said so far: fields with their lines and calibrations, and rows."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from magloc_core.campaign import calibrating
from magloc_core.campaign.curves import Measured
from magloc_core.campaign.fading import fading_of
from magloc_core.campaign.fields import LINES_KEYS, MeasuredField, RowKey, Visit, in_fields
from magloc_core.campaign.log import PURPOSES, Entry, Reading
from magloc_core.campaign.radio import RadioFit
from magloc_core.campaign.rows import Row, excess_scatter
from magloc_core.model.basics import InputError, Notice
from magloc_core.model.corrections import Corrections, as_meant, corrections_of
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import length
from magloc_core.model.measurements import Measurements
from magloc_core.model.programs import Program, lab_time_s
from magloc_core.model.requests import (
    LabFault,
    Message,
    check_answers,
    counted_programs,
    field_of,
    own_duration_s,
)
from magloc_core.model.schema import replaced
from magloc_core.model.wording import counted, short
from magloc_core.physics.light import Light
from magloc_core.physics.nv import MHZ_PER_MT
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.pulses.counts import count_table, light_of, measured_light
from magloc_core.pulses.echoes import Fading
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import layout_of, reference_weights
from magloc_core.solve.electron.judging import BLEACHED
from magloc_core.solve.traces.fitting import Curve

ORIGIN = "The run's counts"
_CALIBRATIONS = ("drive", "coupling", "radio_line", "radio_drive")
_OTHER_G_SIGMAS = 2.5  # the stated g factor is far better known than a line found here, if right
#: A DEER row shows the electron if it differs from 1 by the first, and does not if by less than the
#: second. The gap between them keeps noise from passing for bleaching.
_SEEN_SIGMAS = 4.0
_BLIND_SIGMAS = 2.5
#: Shares of the bright reference's earlier level, below which the run warns and pauses.
_DIM = 0.8
_LOST = 0.5
_LIGHT_SIGMAS = 3  # the level gets so much benefit of the doubt, so that noise does neither
_SHORT_SHARE = 0.5  # of the shots asked for; with fewer, a lack of contrast is no fault
_DRIFT_SIGMAS = 5.0  # between repeats; a run compares so many that chance would reach less
_SCATTER_WARNING_LEVEL = 1e-3  # errors grow at the 5% level, but a warning should be surer
_LEAST_TELLING_COUNTS = 100  # smaller counts may come twice by chance
_SURE_CONTRAST_SIGMAS = 8.0  # a contrast is clear from 3 errors on, and chance may take 5
#: A room that is 1 K off moves every line by this much, so no line counts as better known.
_LEAST_LINE_ERROR_MHZ = 0.07
#: A field that returns further off than this is another field. Its quiet settings would differ.
_MOST_SHIFT_MHZ = 1.5
_MOST_STRENGTH_CHANGE = 0.006
_COARSE_LINE_ERROR_MHZ = 0.2  # coarser lines scatter by themselves, so the limit grows with them
#: Lines fix the strength to about three times their own error over γB. Two such values differ by
#: this many of those less than once in a thousand times.
_STRENGTH_NOISES = 15.0
_MOST_FIELDS = 50  # each has two uncertain values, and one fit takes 120


class Evidence:
    """It checks each result, and keeps the fields, calibrations and rows that follow from it."""

    def __init__(self, experiment: Experiment) -> None:
        self.stated = experiment  # but with an electron's g factor as it was found
        self._fields: list[MeasuredField] = []  # in the order in which they were first set
        self.magnet_mT: tuple[float, ...] | None = None  # the setting that was asked for last
        self.lab_time_s = 0.0
        self.turns = 0
        self.is_simulated = False
        self._have_drives_just_failed = False
        self.tries_in_a_row = 0  # new fields since the last rows
        #: The field whose lines or calibration came last, so that a batch there is next.
        self.prepared: MeasuredField | None = None
        #: What has been measured again after a misfit, since the last ordinary request.
        self.checked: list[tuple[MeasuredField, str]] = []
        self.rounds_of_checks = 0
        self.has_tested_sources = False  # by a batch that was planned for one source more
        #: The lab time, and the bright reference's photons a shot.
        self.references: list[tuple[float, float]] = []
        self.g_factor: tuple[Measured, Curve] | None = None
        self.sees_electron = False  # in the last rows
        self.is_bleached = False
        self._rabi_programs: list[Program] = []  # whose references show the light before any row
        self._entries: list[tuple[MeasuredField | None, Entry]] = []
        self._unclear: dict[RowKey, Row] = {}  # too few shots yet to show a contrast
        self._seen_results: set[tuple[object, ...]] = set()

    @property
    def numbered_fields(self) -> list[MeasuredField]:
        return sorted((each for each in self._fields if each.number), key=lambda f: f.number or 0)

    @property
    def fields(self) -> list[MeasuredField]:
        """Those that have a number, in its order, and then those that were only tried."""
        return self.numbered_fields + [each for each in self._fields if not each.number]

    @property
    def here(self) -> MeasuredField | None:
        """The field that the magnet is set to, if its lines are known."""
        return next((f for f in self._fields[::-1] if f.field.vector_mT == self.magnet_mT), None)

    @property
    def experiment(self) -> Experiment:
        """With every field whose lines are known."""
        return in_fields(self.stated, [each.field for each in self.fields])

    @property
    def rows(self) -> list[Row]:
        return [row for field in self.fields for row in field.rows_in_use]

    @property
    def log(self) -> tuple[Entry, ...]:
        return tuple(
            dataclasses.replace(entry, field=field.number if field else None)
            for field, entry in self._entries
        )

    def measurements(self) -> Measurements:
        """All rows as one table of counts, with errors that allow for the scatter of repeats."""
        excess = excess_scatter(self.rows)
        programs = [
            row.for_fit(number, excess)
            for number, field in enumerate(self.numbered_fields, 1)
            for row in field.rows.values()
        ]
        return Measurements((count_table(programs, ORIGIN, self.is_simulated),) if programs else ())

    def light(self) -> Light:
        """In zero field, as the references so far show it."""
        programs = [*self._rabi_programs, *(row.program for row in self.rows)]
        return measured_light(self.experiment, programs)

    def fading(self) -> Fading:
        """Rows that are too faint for a fit count too, so that the run shortens its echoes."""
        experiment = self.experiment
        played = []
        for index, field in enumerate(self.numbered_fields):
            programmer = Programmer.of(experiment, index)
            steps = tuple(drive.step for drive in field.drives)
            faint = (row for key, row in self._unclear.items() if key.field_number == field.number)
            played += [
                (programmer, row.program, steps) for row in (*field.rows.values(), *faint) if steps
            ]
        return fading_of(played)

    def add(self, request: Message, result: object) -> list[Notice]:
        """Takes in one result, and gives its warnings.

        It raises LabFault where the run must pause. What could be used is kept even so.
        """
        # A saved request may name no purpose.
        purpose = request.get("purpose", "new_field" if request["kind"] == "lines" else "rows")
        is_known = isinstance(purpose, str) and purpose in PURPOSES
        self._entry = Entry(
            request["number"], purpose if is_known else "rows", "is_check" in request
        )
        try:
            check_answers(request, result)
            assert isinstance(result, dict)
            self._turn_to(field_of(request))
            self.is_simulated |= result.get("simulated") is True
            add = self._add_lines if request["kind"] == "lines" else self._add_counts
            notices = add(request, result)
        except InputError as error:
            self._note(outcome=f"Not used: {error}")
            raise (
                error if isinstance(error, LabFault) else LabFault("bad_result", str(error))
            ) from None
        finally:
            self._note(lab_time_s=self.lab_time_s)
            is_here = field_of(request) == self.magnet_mT
            self._entries.append((self.here if is_here else None, self._entry))
        self._follow_purpose()
        self.has_tested_sources |= purpose == "rows" and "is_test" in request
        return notices

    def _note(self, **facts: Any) -> None:
        self._entry = dataclasses.replace(self._entry, **facts)

    def _follow_purpose(self) -> None:
        """Notes which field is being prepared for a batch, and which checks are done."""
        entry = self._entry
        field = self.here
        assert field is not None
        is_preparing = entry.purpose not in ("new_field", "rows") and not entry.is_check
        self.prepared = field if is_preparing and not field.is_lost else None
        if not entry.is_check:
            self.checked = []
        elif entry.purpose not in field.unfinished:
            self.rounds_of_checks += not self.checked
            self.checked.append((field, entry.purpose))

    def _turn_to(self, field_mT: tuple[float, ...]) -> None:
        if field_mT != self.magnet_mT:
            if self.here is not None:
                self.here.has_left = True
            self.magnet_mT = field_mT
            self.turns += 1
            self.lab_time_s += self.stated.plan.turn_s

    def _add_lines(self, request: Message, result: Message) -> list[Notice]:
        """Takes in measured ODMR lines, adds their lab time, and gives any warning.

        At a setting of the magnet that has no lines yet, they start a new field. At a known one
        they start a new visit, if they have moved little since its first lines. With the lines'
        error σ in MHz, that needs both of

            each NV's shift of line < _MOST_SHIFT_MHZ × max(σ / _COARSE_LINE_ERROR_MHZ, 1)
            |B / first B − 1| < max(_MOST_STRENGTH_CHANGE, _STRENGTH_NOISES × σ / (γe B))

        Otherwise the known field counts as lost, and the lines start a new one, with a warning. If
        the run has _MOST_FIELDS already, it raises LabFault instead.
        """
        self.lab_time_s += own_duration_s(request, result) or self.stated.plan.lines_s
        field = self._lined_field(request, result)
        if (known := self.here) is None:
            self._add_field(field)
            self.tries_in_a_row += 1
            return []
        visit = Visit.of(self.stated, known.field, field, self.lab_time_s)
        first, second = (f"{each:+.2f}".replace("-", "−") for each in visit.shifts_MHz)
        self._note(outcome=f"The lines lie {first} and {second} MHz from the first ones")
        shift_MHz = np.abs(visit.shifts_MHz).max()
        change = abs(visit.strength_ratio - 1)
        slack = max(field.odmr_err_MHz / _COARSE_LINE_ERROR_MHZ, 1)
        noise = field.odmr_err_MHz / (MHZ_PER_MT * field.strength_mT)
        most_change = max(_MOST_STRENGTH_CHANGE, _STRENGTH_NOISES * noise)
        if shift_MHz < slack * _MOST_SHIFT_MHZ and change < most_change:
            known.visits.append(visit)
            known.has_left = False
            return []
        cause = (
            f"magnet came back to {known.name} with a line {short(shift_MHz, 2)} MHz, and its "
            f"strength {change:.1%}, from where it was"
        )
        if len(self._fields) >= _MOST_FIELDS:
            raise LabFault("field_far", f"the {cause}, and a run takes no more fields")
        known.is_lost = True
        self._add_field(field)
        return [Notice("drift", f"The {cause}. The run takes that for a new field.")]

    def _lined_field(self, request: Message, result: Message) -> Field:
        if result.get("odmr_MHz") is None:
            raise InputError("'odmr_MHz' is missing")
        given = {key: result[key] for key in LINES_KEYS if result.get(key) is not None}
        field = Field(request["field_mT"], float(length(np.array(request["field_mT"]))), **given)
        error_MHz = max(field.odmr_err_MHz, _LEAST_LINE_ERROR_MHZ)
        field = dataclasses.replace(field, odmr_err_MHz=error_MHz)
        (fit,) = fields_from_lines(in_fields(self.stated, [field]))
        if faults := [each for each in fit.warnings if each.code in ("no_field", "field_far")]:
            cause = faults[0].message.replace("Field 1's lines", "its lines", 1)
            raise LabFault(faults[0].code, cause.rstrip(".?"))
        self._note(outcome=f"{fit.strength_mT:.3f} mT, {fit.off_by_deg:.1f}° from that asked for")
        return field

    def _add_field(self, field: Field) -> None:
        first = Visit(self.lab_time_s, np.zeros(2), 1.0, field.odmr_err_MHz)
        self._fields.append(MeasuredField(field, [first]))

    def _add_counts(self, request: Message, result: Message) -> list[Notice]:
        if (field := self.here) is None:
            raise LabFault("bad_result", "its field's lines are not known")
        whole, notices, is_short = self._whole_programs(request, result)
        field.number = field.number or len(self.numbered_fields) + 1
        branches = [branch for program in whole for branch in program.branches]
        of_shots_s = lab_time_s(whole, self.stated.readout.overhead_us)
        self.lab_time_s += own_duration_s(request, result) or of_shots_s
        self._note(
            shots=sum(b.shots for b in branches), counts=sum(b.counts or 0 for b in branches)
        )
        if self._entry.purpose in _CALIBRATIONS:
            notices += self._judge_light(field, whole)
            if len(whole) < len(request["programs"]):
                raise LabFault("incomplete", "a calibration came back without all its branches")
            return notices + self._add_calibration(field, list(map(as_meant, whole)))
        self.tries_in_a_row = 0
        self.sees_electron = False
        faults = []
        scattered_before = excess_scatter(self.rows, _SCATTER_WARNING_LEVEL)
        for number, program in enumerate(whole, 1):
            try:
                notices += self._add_repeat(field, program, is_short)
            except InputError as error:
                faults.append(error.at_instead(f"program {number}"))
        if not scattered_before and excess_scatter(self.rows, _SCATTER_WARNING_LEVEL):
            cause = "Repeats scatter more than their counts allow"
            notices.append(Notice("drift", f"{cause}, so their errors have grown to match."))
        notices += self._judge_light(field, whole)
        if faults:
            raise LabFault("bad_result", str(faults[0]))
        return notices

    def _whole_programs(
        self, request: Message, result: Message
    ) -> tuple[list[Program], list[Notice], bool]:
        """Those that have all their branches; any warning; and whether most shots are lacking."""
        returned = counted_programs(request, result)
        whole = [program for program in returned if program is not None]
        if not whole:
            raise LabFault("incomplete", "no program has the shots and counts of all its branches")
        signatures = {
            (each.fingerprint, *((b.counts, b.shots) for b in each.branches)) for each in whole
        }
        if (
            signatures <= self._seen_results
            and min(b.counts or 0 for b in whole[0].branches) > _LEAST_TELLING_COUNTS
        ):
            raise LabFault("wrong_result", "it has the very counts of an earlier result")
        self._seen_results |= signatures
        asked = sum(branch["shots"] for each in request["programs"] for branch in each["branches"])
        share = sum(branch.shots for each in whole for branch in each.branches) / asked
        notices = []
        if lacking := len(returned) - len(whole):
            cause = f"{counted(lacking, 'program')} came back without all branches"
            notices.append(Notice("incomplete", f"{cause}. The rest is counted."))
        elif share < _SHORT_SHARE:
            cause = f"Only {share:.0%} of the shots were played"
            notices.append(Notice("incomplete", f"{cause}. They count for what they are."))
        return whole, notices, share < _SHORT_SHARE

    def _add_calibration(self, field: MeasuredField, programs: list[Program]) -> list[Notice]:
        programmer = Programmer.of(in_fields(self.stated, [field.field]), 0)
        if self._entry.purpose == "drive":
            self._rabi_programs += programs
            found = calibrating.take_drives(field, programmer, programs, self.lab_time_s)
        elif self._entry.purpose == "coupling":
            found = calibrating.take_coupling(field, programmer, programs[0])
        else:
            found, radio = calibrating.take_radio(field, programmer, self._entry.purpose, programs)
            if radio is not None and self._entry.purpose == "radio_line":
                self._take_line(radio, programmer.radio_MHz)
            elif radio is not None:
                field.radio_drive = radio
        self._note(outcome=found.summary, curves=found.curves)
        is_the_fields_fault = bool(found.fault) and self._may_be_the_fields_fault(field)
        if self._entry.purpose == "drive" and "drive" not in field.unfinished:
            self._have_drives_just_failed = bool(found.fault)
        if is_the_fields_fault:
            field.is_lost = True
            return [Notice("no_oscillation", f"{found.fault}. The run leaves {field.name}.")]
        if found.fault:
            raise LabFault("no_oscillation", found.fault)
        return found.notices

    def _may_be_the_fields_fault(self, field: MeasuredField) -> bool:
        """If drives have been measured elsewhere, and did not fail in the field before this one.

        Crosstalk or a poor contrast spoils one field. A fault of the lab spoils the next one too.
        """
        others = [each for each in self._fields if each.number and each is not field]
        is_of_drives = self._entry.purpose == "drive" and not self._have_drives_just_failed
        return is_of_drives and any(each.drives for each in others)

    def _take_line(self, line: RadioFit, expected_MHz: float) -> None:
        """g = stated g × measured line / expected line. It is adopted if it clearly differs."""
        per_MHz = self.stated.source.g_factor / expected_MHz
        self.g_factor = Measured("g_factor", line.value * per_MHz, line.error * per_MHz), line.curve
        if abs(line.value - expected_MHz) > _OTHER_G_SIGMAS * line.error:
            self.stated = replaced(
                self.stated, ("source", "g_factor"), round(line.value * per_MHz, 4)
            )

    def _add_repeat(self, field: MeasuredField, asked: Program, is_short: bool) -> Iterator[Notice]:
        """Adds a program's counts to its row. A row that shows no contrast yet waits for more."""
        # A saved program may have no corrections. Its drives are then known as well as was stated.
        corrections = corrections_of(asked) or Corrections(drive_err=self.stated.control.drive_err)
        program = as_meant(asked)
        key = RowKey(field.number, program.fingerprint, corrections.angle_factors)
        earlier = field.rows.get(key)
        is_short = is_short or self._is_too_brief(field, program)
        try:
            reading = _reading(program)
            self._note(readings=(*self._entry.readings, reading))
        except InputError:
            if not is_short:
                raise
            reading = Reading("", 0.0, np.inf)
        self.sees_electron |= abs(1 - reading.value) > _SEEN_SIGMAS * reading.error
        row = Row.of(program, corrections, reading.value, reading.error)
        row = row.after(earlier or self._unclear.pop(key, None))
        try:
            _reading(row.program)
        except InputError:
            if not is_short or (earlier is not None and not program.has_radio):
                raise
            field.rows.pop(key, None)
            self._unclear[key] = row
            return
        field.rows[key] = row
        if earlier is not None:
            yield from self._compare_repeat(reading, _reading(earlier.program), program.has_radio)

    def _compare_repeat(self, now: Reading, before: Reading, has_radio: bool) -> Iterator[Notice]:
        """Warns if a repeat's coherence `now` differs from that of all earlier repeats, `before`.

        The difference is counted in units of both errors, added in quadrature. The electron is
        marked as bleached if a row with radio pulses differs by more than _SEEN_SIGMAS, and now
        lies within _BLIND_SIGMAS of its own errors from 1, which it reads with no electron. Any
        other difference of more than _DRIFT_SIGMAS is reported as drift.
        """
        sigmas = abs(now.value - before.value) / np.hypot(now.error, before.error)
        is_blind = abs(1 - now.value) < _BLIND_SIGMAS * now.error
        if has_radio and is_blind and sigmas > _SEEN_SIGMAS:
            self.is_bleached = True
            yield Notice("bleached", f"{BLEACHED}: an echo that showed it no longer does.")
        elif sigmas > _DRIFT_SIGMAS:
            cause = f"A repeated program differs from its earlier self by {sigmas:.0f} errors"
            yield Notice("drift", f"{cause}. Check the lines and the drives.")

    def _is_too_brief(self, field: MeasuredField, program: Program) -> bool:
        """Whether chance alone could hide the contrast between its references."""
        if program.has_radio or not field.drives:  # an echo may fade sooner than was thought
            return program.has_radio
        step = sum(field.drives[stretch.qubit].step for stretch in layout_of(program).sensing)
        step_error = np.linalg.norm(reference_weights(program) * light_of(program)[1])
        return bool(step / len(layout_of(program).sensing) < _SURE_CONTRAST_SIGMAS * step_error)

    def _judge_light(self, field: MeasuredField, programs: list[Program]) -> list[Notice]:
        """Records the light of the branches without pulses, and warns or pauses if it has fallen.

        Their level is in photons a shot, and its margin is _LIGHT_SIGMAS Poisson errors. The usual
        level is this field's `brightest`. A new field takes the least `brightest` of the others,
        since fields differ in light. With level + margin

        - at _DIM of the usual level or more, all is well. `brightest` rises to level − margin if
          that is higher.
        - below that but at _LOST of it or more, the result is a warning.
        - below that too, every field's `brightest` is forgotten, and it raises LabFault.

        Programs that have no such branch are not judged.
        """
        brights = [b for each in programs for b in each.branches if not len(b.pulses)]
        if not brights:
            return []
        counts = sum(b.counts or 0 for b in brights)
        shots = sum(b.shots for b in brights)
        level = counts / shots
        margin = _LIGHT_SIGMAS * (np.sqrt(max(counts, 1)) / shots)
        self.references.append((self.lab_time_s, level))
        levels = [each.brightest for each in self._fields if each.brightest]
        usual = field.brightest or min(levels, default=0.0)
        if level + margin >= _DIM * usual:
            field.brightest = max(field.brightest, level - margin, 0)
            return []
        cause = (
            f"the bright reference has fallen to {level / usual:.0%}. The NVs may be out of focus"
        )
        if level + margin >= _LOST * usual:
            return [Notice("references_low", f"T{cause[1:]}. That costs time, and no accuracy.")]
        for each in self._fields:  # whoever goes on without refocusing has accepted this level
            each.brightest = 0.0
        raise LabFault("references_low", cause)


def _reading(program: Program) -> Reading:
    table = count_table([program], ORIGIN)
    if table.rows_off:
        raise InputError(table.notices[0].message)
    assert table.error is not None
    about = str(program.other_keys.get("about") or table.settings.describe(0))
    return Reading(about, float(table.value[0]), float(table.error[0]))
