"""Compiles programs for an experiment's pair in one field, and says what they will do."""

import math
from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Vector
from magloc_core.model.corrections import Corrections, corrections_of, labelled
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import (
    PAIR_SCALE,
    SCALE_DRIFT,
    STRENGTH_DRIFTS,
    Settings,
    as_if_perfect,
)
from magloc_core.model.programs import RADIO_TONE, Program
from magloc_core.model.wording import listed, point
from magloc_core.physics.electron import radio_MHz_per_mT
from magloc_core.physics.light import Light
from magloc_core.physics.nv import MHZ_PER_MT
from magloc_core.physics.readout import RADIO_OFF_SHARE, reference_repeats
from magloc_core.physics.sequence import overlaps
from magloc_core.pulses.catalogue import Catalogue, blanks_of, catalogue_of
from magloc_core.pulses.compiler import Pulser, Recipe, branches_of
from magloc_core.pulses.echoes import NO_FADING, Fading, deer_response, echoes_of, with_decay
from magloc_core.pulses.pair import Pair, pair_in
from magloc_core.pulses.reading import layout_of
from magloc_core.pulses.response import SIGMAS, Doubts, is_blank, response_of
from magloc_core.pulses.stretches import SAME_LINE_MHZ

_SAME_FIELD = 2e-4  # relatively; rounding a file to four digits stays within it
_NEAR_FIELD = 0.3  # relatively; no magnet misses by more
_STEP_NM = 1e-3  # of a difference quotient
_MOST_COUPLING_ERROR = 0.1  # relatively; the gates then move a row by several per cent
#: The pair's scale differs by this much between fields, which dim the two NVs unequally.
_SCALE_SPREAD = 0.01


@dataclass(frozen=True)
class Programmer:
    """One field of an experiment: its pair, its pulser, and the settings that it offers."""

    experiment: Experiment
    number: int  # of the field, from 1
    pair: Pair
    pulser: Pulser
    doubts: Doubts
    rate: float  # the source's signed precession, in rad/s
    corrections: Corrections | None = None  # which a run's programs are labelled with
    fading: Fading = NO_FADING

    @classmethod
    def of(cls, experiment: Experiment, field_index: int) -> "Programmer":
        """For the experiment's field with this index from 0, with the bench's standard errors.

        A line's error is the control's detuning error, in quadrature with the ODMR error if the
        field has measured lines. The coupling's is that of its measurement, or else
        `_coupling_error_MHz`. The source precesses at Ω = −γB, in the field where any lines put it.
        If the qubits' displacement is to be fitted, the pair gets no offset.
        """
        pair = pair_in(experiment, field_index)
        field = experiment.fields[field_index]
        if experiment.fits_displacement:  # then the stated place is only the simulation's
            pair = replace(pair, offset_nm=None)
        control = experiment.control
        line_MHz = np.hypot(control.detuning_err_MHz, field.odmr_err_MHz if field.odmr_MHz else 0)
        coupling_MHz = 1e-3 * field.pair_coupling_err_kHz
        if field.pair_coupling_kHz is None:
            coupling_MHz = _coupling_error_MHz(experiment, pair)
        strength_T = 1e-3 * float(length(np.array(pair.field_mT)))
        return cls(
            experiment=experiment,
            number=field_index + 1,
            pair=pair,
            pulser=Pulser.of(experiment),
            doubts=Doubts(control.drive_err, float(line_MHz), coupling_MHz),
            rate=-experiment.source.gamma_rad_per_s_T * strength_T,
        )

    @property
    def asked_mT(self) -> Vector:
        return self.experiment.fields[self.number - 1].vector_mT

    @property
    def radio_MHz(self) -> float:
        """The sought electron's line in this field."""
        strength_mT = float(length(np.array(self.pair.field_mT)))
        return round(radio_MHz_per_mT(self.experiment.source) * strength_mT, 4)

    @property
    def tones_MHz(self) -> tuple[float, ...]:
        return self.pair.lines_MHz + (self.radio_MHz,) * self.experiment.seeks_electron

    @property
    def catalogue(self) -> Catalogue:
        if self.experiment.seeks_electron:
            echoes = self._in_this_field(echoes_of(self.pair, self.pulser, self.doubts))
            return replace(
                echoes,
                settings=with_decay(self.experiment, echoes.settings, self.fading),
            )
        most_pulses = self.experiment.plan.max_pulses
        return self._in_this_field(
            catalogue_of(self.pair, self.pulser, self.doubts, self.rate, most_pulses)
        )

    @property
    def blanks(self) -> Catalogue:
        if self.experiment.seeks_electron:  # each of whose rows has its own
            return Catalogue(np.zeros(0), self.catalogue.settings[:0], (), None)
        most_pulses = self.experiment.plan.max_pulses
        return self._in_this_field(
            blanks_of(self.pair, self.pulser, self.doubts, self.rate, most_pulses)
        )

    def _in_this_field(self, catalogue: Catalogue) -> Catalogue:
        fields = np.full(len(catalogue.settings), self.number)
        return replace(catalogue, settings=replace(catalogue.settings, field=fields))

    @property
    def has_doubtful_coupling(self) -> bool:
        """Whether the coupling's error is so large that no gate would turn out quiet."""
        return self.doubts.coupling_MHz > _MOST_COUPLING_ERROR * abs(self.pair.coupling_MHz) > 0

    def program(self, recipe: Recipe, shots: int = 0) -> Program:
        """With about so many shots over the branches that are not references."""
        frequency_MHz = self.tones_MHz
        readout = self.experiment.readout
        branches = branches_of(recipe, self.pulser, frequency_MHz)
        program = Program(self.asked_mT, frequency_MHz, self.pulser.shape, branches)
        about = self._row(program).describe(0)
        count = sum(bool(branch.weight) for branch in branches)
        each = -(-(shots or readout.shots) // count)  # rounded up
        of_reference = each * int(reference_repeats(readout, branches[0].duration_ns, count))
        if program.has_radio:
            of_reference = math.ceil(each * RADIO_OFF_SHARE)
        branches = tuple(replace(b, shots=each if b.weight else of_reference) for b in branches)
        # What a program measures is read from its pulses, so "about" is only for a person. "field"
        # numbers the rows of a table, and tells like fields apart in `field_index_of`.
        labels = {"about": about, "field": self.number}
        program = replace(program, branches=branches, other_keys=labels)
        return labelled(program, self.corrections) if self.corrections else program

    def _row(self, program: Program) -> Settings:
        """As if its pulses were perfect."""
        layout = layout_of(program)
        played = as_if_perfect(1)
        if layout.bursts:
            played["radio_delay_ns"] = layout.radio_delays_ns.mean()
        else:
            played["is_blank"] = is_blank(layout, self.rate)
        shots = sum(branch.shots for branch in program.branches if branch.weight)
        return replace(layout.settings(self.number, shots), played=played)

    def played(self, program: Program) -> Settings:
        """The program's row, with its background and gains from playing it."""
        row = self._row(program)
        corrections = corrections_of(program)
        doubts = replace(self.doubts, drive=corrections.drive_err) if corrections else self.doubts
        light = Light.of(self.experiment)
        if row.is_deer[0]:
            played = deer_response(self.pair, program, self.radio_MHz, light)
            played = played.copy()
            played["radio_flip_err"] = (corrections or Corrections()).flip_err
            return with_decay(self.experiment, replace(row, played=played), self.fading)
        (own,) = played = response_of(self.pair, program, self.rate, doubts, light).copy()
        own["is_blank"] = row.is_blank[0]
        if own["gate_ns"] and PAIR_SCALE in self.experiment.uncertainties:
            own["drifts"][0, SCALE_DRIFT] = _SCALE_SPREAD
        if corrections is not None:
            own["strength_ratio"] = corrections.strength_ratio
            own["visit_shares"] = corrections.all_visit_shares
            if not own["is_blank"]:
                own["drifts"][1, STRENGTH_DRIFTS] = self._strength_drifts(row)
        return replace(row, played=played)

    def _strength_drifts(self, row: Settings) -> Array:
        """How one standard error of the field's strength changes χ, relatively: (b, √2 c).

        The two NVs' lines give the strength to σ_B = σ_line / (√2 γe). An error of x σ_B moves the
        source's line across the train's filter, and multiplies χ by 1 + b x + c x². That has the
        variance b² + 2c². Here χ is taken as the sum of the weights of η11 and η22.

        With χ₀ at x = 0 and χ± at x = ±h, where h is SIGMAS,

            b = (χ₊ − χ₋) / (2h χ₀)        c = (χ₊ + χ₋ − 2χ₀) / (2h² χ₀)
        """
        source = self.experiment.source
        strength_mT = length(np.array(self.pair.field_mT))
        relative_error = self.doubts.line_MHz / (MHZ_PER_MT * strength_mT) / np.sqrt(2)
        rates = self.rate * (1 + SIGMAS * relative_error * np.array([[0, 1, -1]]))
        ((w11, w22, _, _),) = overlaps(row, rates, np.array([source.linewidth_kHz]), source.line)
        middle, up, down = w11 + w22
        parabola = (up + down - 2 * middle) / (2 * SIGMAS**2)
        return np.array([(up - down) / (2 * SIGMAS), np.sqrt(2) * parabola]) / middle


def _coupling_error_MHz(experiment: Experiment, pair: Pair) -> float:
    """The coupling's standard error from those of the qubits' coordinates x: √Σ (σ ∂J/∂x)².

    The sum is over the three coordinates of each qubit that has a stated error σ. J depends only on
    the offset between the qubits, so both have the same slopes but for the sign. Those are forward
    differences over _STEP_NM. The result is rounded to three digits, and is 0 if no such error is
    stated or the offset is not known.
    """
    uncertainties = (
        experiment.uncertainties.get(key) for key in ("qubit.1.position_nm", QUBIT_2_POSITION)
    )
    errors_nm = [np.broadcast_to(each.error, 3) for each in uncertainties if each and each.error]
    if not errors_nm or pair.offset_nm is None:
        return 0.0
    moved = (replace(pair, offset_nm=tuple(pair.offset_nm + _STEP_NM * axis)) for axis in np.eye(3))
    slopes = (np.array([each.coupling_MHz for each in moved]) - pair.coupling_MHz) / _STEP_NM
    return float(f"{np.linalg.norm(slopes * np.array(errors_nm)):.3g}")


def programmers_of(experiment: Experiment) -> list[Programmer]:
    return [Programmer.of(experiment, index) for index in range(len(experiment.fields))]


def field_index_of(experiment: Experiment, program: Program) -> int | None:
    """The index of the experiment's field that a program asks for, or None if none matches.

    A field matches if its vector is within _SAME_FIELD of the program's, relative to the length of
    the program's. If none does, a field's vector may have been replaced, since the program was
    made, by the one that was fitted to its ODMR lines. Then a field matches if it is within
    _NEAR_FIELD, has measured lines, and puts each NV's line within SAME_LINE_MHZ of the program's
    tone for that NV.

    Of several matches, the one whose number is the program's label "field" wins, and otherwise the
    first.
    """
    asked: Array = np.array(program.field_mT)
    gaps = length(np.array([field.vector_mT for field in experiment.fields]) - asked)
    matches = np.flatnonzero(gaps <= _SAME_FIELD * length(asked)).tolist()
    if not matches:
        nv_tones_MHz = program.frequency_MHz[:RADIO_TONE]
        matches = [
            index
            for index in np.flatnonzero(gaps <= _NEAR_FIELD * length(asked)).tolist()
            if experiment.fields[index].odmr_MHz is not None
            and np.allclose(
                pair_in(experiment, index).lines_MHz, nv_tones_MHz, rtol=0, atol=SAME_LINE_MHZ
            )
        ]
    named = [index for index in matches if index + 1 == program.other_keys.get("field")]
    return next(iter(named or matches), None)


def require_field_index(experiment: Experiment, program: Program) -> int:
    if (index := field_index_of(experiment, program)) is None:
        raise InputError(
            f"field_mT: {point(program.field_mT)} mT is none of the experiment's fields. "
            "If the fields were tuned, use the tuned experiment"
        )
    return index


def unmeasured_field_notices(experiment: Experiment, field_numbers: Array) -> list[Notice]:
    """Pulses that are compiled for a field in doubt miss their lines."""
    doubtful = [
        str(number)
        for number in np.unique(field_numbers).tolist()
        if experiment.fields[number - 1].odmr_MHz is None
        and any(
            f"field.{number}.{name}" in experiment.uncertainties
            for name in ("direction", "strength_mT")
        )
    ]
    if not doubtful:
        return []
    named = f"field{'s' * (len(doubtful) > 1)} {listed(doubtful, conjunction='and')}"
    message = (
        f"No ODMR lines have been entered for {named}. A field that is 1° "
        "off moves a line by several MHz, which ruins the pulses. Set the field, enter its lines, "
        "and only then take the programs."
    )
    return [Notice("lines_unmeasured", message)]
