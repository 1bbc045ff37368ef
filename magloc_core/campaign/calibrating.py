"""Takes the counts of a calibration into its field."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.campaign.coupling import fit_coupling
from magloc_core.campaign.drives import Drive, fit_drive
from magloc_core.campaign.fields import MeasuredField, rounded_drive_error
from magloc_core.campaign.radio import HINT_SIGMAS, RadioFit, fit_line, fit_rabi, probe_in
from magloc_core.campaign.rows import summed
from magloc_core.model.basics import Notice
from magloc_core.model.programs import Program
from magloc_core.model.wording import counted, with_error
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import layout_of
from magloc_core.solve.traces.fitting import Curve

#: A calibration is played again, for longer, until it is good or has had so many attempts.
_MOST_ATTEMPTS = {"drive": 4, "coupling": 2, "radio_line": 3, "radio_drive": 3}
#: Relative errors that are good, and that will do after the last attempt. Tighter ones would cost
#: more attempts, and looser ones would widen the errors of every later row.
_GOOD_DRIVE = 0.008
_USABLE_DRIVE = 0.02
_GOOD_COUPLING = 0.05
USABLE_COUPLING = 0.2
_GOOD_RADIO = 0.06
_USABLE_RADIO = 0.15
_CHANGED_SIGMAS = 3.0  # two measurements of one value differ by more in 0.3% of cases
#: Rows whose drive proves to be off by more are set aside. Up to it, their errors grow.
_MOST_DRIVE_MISS = 0.03
_COVERED_SIGMAS = 2  # a row's own error of drive already allows for a miss within so many of it


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one attempt at a calibration gave, for the run's log."""

    summary: str
    curves: tuple[Curve, ...]
    notices: list[Notice] = dataclasses.field(default_factory=list)
    fault: str = ""  # why the run cannot go on


def _pooled(field: MeasuredField, purpose: str, programs: list[Program]) -> list[Program]:
    """Counts one more attempt, and adds the counts of the earlier ones to its programs."""
    field.attempts[purpose] = field.attempts.get(purpose, 0) + 1
    earlier = {each.fingerprint: each for each in field.unfinished.pop(purpose, [])}
    return [summed(each, earlier.get(each.fingerprint)) for each in programs]


def _keep_for_retry(
    field: MeasuredField, purpose: str, programs: list[Program], is_good: bool
) -> bool:
    """Whether the calibration is to be played again. If so, its counts are kept for that."""
    if not is_good and field.attempts[purpose] < _MOST_ATTEMPTS[purpose]:
        field.unfinished[purpose] = programs
        return True
    field.attempts[purpose] = 0
    return False


def take_drives(
    field: MeasuredField, programmer: Programmer, programs: list[Program], lab_time_s: float
) -> Outcome:
    """Fits a Rabi program for each NV, and gives the field those drives if they are new."""
    programs = _pooled(field, "drive", programs)
    drives = tuple(fit_drive(programmer, qubit, each) for qubit, each in enumerate(programs))
    curves = tuple(each.curve for each in drives)
    errors = [each.error for each in drives]
    summary = " and ".join(with_error(each.gain, each.error) for each in drives)
    summary = f"{summary} of the angle asked for"
    if _keep_for_retry(field, "drive", programs, max(errors) <= _GOOD_DRIVE):
        return Outcome(f"{summary}. They are measured again", curves)
    if max(errors) > _USABLE_DRIVE:
        fault = (
            f"NV {np.argmax(errors) + 1} shows no clear Rabi oscillation. Check its tone, that its "
            "π pulse is right to within 40%, and that it is in focus"
        )
        return Outcome(summary, curves, fault=fault)
    field.drives_at_s = lab_time_s
    if field.drives and not any(map(_differ, field.drives, drives)):
        return Outcome(f"{summary}, as before", curves)  # so that later shots join the same rows
    field.drives = drives
    return Outcome(summary, curves, _review_earlier_rows(field))


def _differ(first: Drive, second: Drive) -> bool:
    return bool(
        abs(first.gain - second.gain) > _CHANGED_SIGMAS * np.hypot(first.error, second.error)
    )


def _review_earlier_rows(field: MeasuredField) -> list[Notice]:
    """Widens the drive's error of rows that the new drives show to be off, or sets them aside.

    A row's relative miss of angle is the largest, over the NVs that sense in it, of

        miss = |the new gain × the angle factor that the row was played with − 1|

    A row in use is set aside if that exceeds both _MOST_DRIVE_MISS and _CHANGED_SIGMAS times its
    drive's error. Otherwise, if it exceeds _COVERED_SIGMAS times that error, the rounded miss
    becomes the error. Rows with radio pulses stay as they are. `field.rows` is changed in place,
    and the result is a warning if any row was set aside.
    """
    gains = np.array([drive.gain for drive in field.drives])
    set_aside = 0
    for key, row in field.rows.items():
        qubits = [stretch.qubit for stretch in layout_of(row.program).sensing]
        miss = float(np.abs(gains * row.angle_factors[:2] - 1)[qubits].max())
        if row.program.has_radio:  # whose ratio cancels the drives
            continue
        if row.is_used and miss > max(_MOST_DRIVE_MISS, _CHANGED_SIGMAS * row.drive_err):
            field.rows[key] = dataclasses.replace(row, is_used=False)
            set_aside += 1
        elif miss > _COVERED_SIGMAS * row.drive_err:
            field.rows[key] = dataclasses.replace(row, drive_err=rounded_drive_error(miss))
    if not set_aside:
        return []
    message = (
        f"A drive in field {field.number} is not what it was taken for, so the fit leaves out "
        f"{counted(set_aside, 'earlier program')}."
    )
    return [Notice("drive_changed", message)]


def take_coupling(field: MeasuredField, programmer: Programmer, program: Program) -> Outcome:
    """Fits the pair's coupling, and gives it to the field unless it only confirms what is known.

    The fit J ± σ, in kHz, includes the counts of unfinished attempts, and is always kept as
    `field.coupling`. It agrees with the programmer's |J₀| ± σ₀ if the two differ by less than
    _CHANGED_SIGMAS × √(σ² + σ₀²). The first case that applies decides:

    - It disagrees or σ > _GOOD_COUPLING × J, and an attempt is left: it is measured again.
    - σ > USABLE_COUPLING × J: it is not used.
    - It agrees, and the field has a measured coupling already or σ₀ < σ: the known value stays.
    - Otherwise J and σ become the coupling of `field.field`, which later programs and fits use.
    """
    programs = _pooled(field, "coupling", [program])
    steps = [drive.step for drive in field.drives]
    field.coupling = found = fit_coupling(programmer.pair, programs[0], steps)
    summary = f"{with_error(found.kHz, found.error_kHz)} kHz"
    curves = (found.curve,)
    value_kHz = found.kHz
    error_kHz = found.error_kHz
    own = field.field
    known_kHz = 1e3 * abs(programmer.pair.coupling_MHz)
    known_error_kHz = 1e3 * programmer.doubts.coupling_MHz
    agrees = abs(value_kHz - known_kHz) < _CHANGED_SIGMAS * np.hypot(error_kHz, known_error_kHz)
    if _keep_for_retry(
        field, "coupling", programs, agrees and error_kHz <= _GOOD_COUPLING * value_kHz
    ):
        return Outcome(f"{summary}. It is measured again", curves)
    if error_kHz > USABLE_COUPLING * value_kHz:
        return Outcome("It shows no clear oscillation", curves)
    if agrees:
        if own.pair_coupling_kHz is not None:
            return Outcome(f"{summary}, as before", curves)
        if known_error_kHz < error_kHz:
            return Outcome(f"{summary}, as the pair's geometry says", curves)
    field.field = dataclasses.replace(
        own, pair_coupling_kHz=round(value_kHz, 3), pair_coupling_err_kHz=round(error_kHz, 3)
    )
    return Outcome(summary, curves)


def take_radio(
    field: MeasuredField, programmer: Programmer, purpose: str, programs: list[Program]
) -> tuple[Outcome, RadioFit | None]:
    """For the electron's "radio_line" or "radio_drive". The fit comes too if it is good."""
    programs = _pooled(field, purpose, programs)
    is_line = purpose == "radio_line"
    found = fit_line(programs) if is_line else fit_rabi(programs)
    unit = "MHz" if is_line else "of the angle asked for"
    summary = f"{with_error(found.value, found.error)} {unit}"
    if not found.is_clear:
        summary = "It shows no clear signal"
    curves = (found.curve,)
    has_hint = found.sigmas > HINT_SIGMAS
    field.probe = probe_in(programs[0], programmer.pulser.step_ns) if has_hint else None
    error = 0 if is_line else found.error / found.value
    if _keep_for_retry(field, purpose, programs, found.is_clear and error <= _GOOD_RADIO):
        return Outcome(f"{summary}. It is measured again", curves), None
    if not found.is_clear or error > _USABLE_RADIO:
        field.has_no_probe = True
        return Outcome(f"{summary}. The run goes on without it", curves), None
    return Outcome(summary, curves), found
