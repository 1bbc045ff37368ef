"""One setting of the magnet, and all that a run has measured there."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.campaign.coupling import Coupling
from magloc_core.campaign.drives import Drive
from magloc_core.campaign.radio import Probe, RadioFit
from magloc_core.campaign.rows import Row
from magloc_core.model.basics import Array
from magloc_core.model.calibrated import with_doubtful_field
from magloc_core.model.corrections import Corrections, in_visit
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import length
from magloc_core.model.programs import Program
from magloc_core.pulses.pair import pair_in

LINES_KEYS = ("odmr_MHz", "odmr_err_MHz", "pair_coupling_kHz", "pair_coupling_err_kHz")
#: What a run's Rabi programs aim at, and what is allowed for the drive's wander afterwards.
DRIVE_ERROR = 0.004
_DRIVE_WANDER = 0.003
#: Errors of the radio's flip chance. A π pulse whose angle is off by ε loses about (πε/2)².
_LEAST_FLIP_ERROR = 0.005  # that of ε = 4.5%
_UNCALIBRATED_FLIP = 0.15  # that of ε = 25%
_DRIVE_ERROR_STEP = 0.0025  # errors are rounded to this, so that like programs are played once
_UPWARD_BIAS = 0.2  # in steps, since an error that is too large does less harm
_MOST_DRIVE_ERROR = 0.2  # the most that `Corrections` accepts


class RowKey(NamedTuple):
    """Repeats add up if they have all this in common."""

    field_number: int | None
    fingerprint: object  # of the program as it was meant
    angle_factors: tuple[float, ...]


def in_fields(experiment: Experiment, fields: list[Field]) -> Experiment:
    """With these fields, each free to be where its lines say."""
    experiment = experiment.with_fields(fields)
    for index in (index for index, field in enumerate(fields) if field.odmr_MHz):
        experiment = with_doubtful_field(experiment, index)
    return experiment


def rounded_drive_error(error: float) -> float:
    steps = round(error / _DRIVE_ERROR_STEP + _UPWARD_BIAS)
    return min(round(_DRIVE_ERROR_STEP * steps, 6), _MOST_DRIVE_ERROR)


@dataclass(frozen=True, eq=False)
class Visit:
    """The time in a field from one measurement of its lines to the next."""

    lab_time_s: float
    shifts_MHz: Array  # of each NV's line, since the first visit
    strength_ratio: float  # likewise
    error_MHz: float

    @classmethod
    def of(cls, stated: Experiment, first: Field, now: Field, lab_time_s: float) -> "Visit":
        before, after = (pair_in(in_fields(stated, [each]), 0) for each in (first, now))
        shifts_MHz = np.subtract(after.lines_MHz, before.lines_MHz).round(4)
        ratio = length(np.array(after.field_mT)) / length(np.array(before.field_mT))
        return cls(lab_time_s, shifts_MHz, round(float(ratio), 7), now.odmr_err_MHz)


@dataclass(eq=False)
class MeasuredField:
    field: Field  # as it was asked for, with its first lines and with the pair's coupling
    visits: list[Visit]
    number: int | None = None  # a field gets it with its first programs, and keeps it
    has_left: bool = False  # whether the magnet has been elsewhere since the last lines
    is_lost: bool = False  # the magnet came back too far from it
    drives: tuple[Drive, ...] = ()  # one for each NV, once they are good enough
    drives_at_s: float = 0.0  # when they were last measured
    coupling: Coupling | None = None
    radio_drive: RadioFit | None = None
    probe: Probe | None = None  # the echo that has shown the electron here, or a hint of it
    has_no_probe: bool = False  # none has, and the run no longer tries
    #: By their purpose: calibration programs whose counts are not yet enough, and how often each
    #: calibration has been played since it was last good enough.
    unfinished: dict[str, list[Program]] = dataclasses.field(default_factory=dict)
    attempts: dict[str, int] = dataclasses.field(default_factory=dict)
    rows: dict[RowKey, Row] = dataclasses.field(default_factory=dict)
    brightest: float = 0.0  # the bright reference's best level here, in photons a shot

    @property
    def name(self) -> str:
        tried = f"the field of {self.field.strength_mT:.3g} mT"
        return f"field {self.number}" if self.number else tried

    @property
    def rows_in_use(self) -> list[Row]:
        return [row for row in self.rows.values() if row.is_used]

    @property
    def corrections(self) -> Corrections:
        """The corrections for a program that is played in this field now.

        Its angles are divided by the measured gains, or by 1 before there are any. Its tones and
        the field's strength follow the latest visit's lines. Before they are rounded, the errors
        that remain are

            drive_err = √(max(the worse NV's error of gain, DRIVE_ERROR)² + _DRIVE_WANDER²)
            flip_err = _LEAST_FLIP_ERROR + (π ε / 2)²

        Here ε is the relative error of the radio's gain. Until that is measured, `flip_err` is
        _UNCALIBRATED_FLIP.
        """
        visit = self.visits[-1]
        error = max((drive.error for drive in self.drives), default=DRIVE_ERROR)
        gains = [drive.gain for drive in self.drives] or [1.0, 1.0]
        flip_err = _UNCALIBRATED_FLIP
        if (radio := self.radio_drive) is not None:
            gains.append(radio.value)
            flip_err = round(_LEAST_FLIP_ERROR + (np.pi / 2 * radio.error / radio.value) ** 2, 3)
        return Corrections(
            angle_factors=tuple(round(1 / gain, 4) for gain in gains),
            flip_err=flip_err,
            shifts_MHz=tuple(visit.shifts_MHz.tolist()),
            drive_err=rounded_drive_error(float(np.hypot(max(error, DRIVE_ERROR), _DRIVE_WANDER))),
            strength_ratio=visit.strength_ratio,
            visit_shares=in_visit(len(self.visits) - 1),
        )
