"""An experiment's bench in one field: it compiles programs, and says what they will do."""

from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Vector
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import Settings
from magloc_core.model.programs import Program
from magloc_core.model.setup import Readout
from magloc_core.model.wording import point
from magloc_core.physics.readout import reference_repeats
from magloc_core.pulses.catalogue import Catalogue, catalogue_of
from magloc_core.pulses.compiler import Pulser, Recipe, branches_of
from magloc_core.pulses.pair import Pair, pair_in
from magloc_core.pulses.reading import layout_of
from magloc_core.pulses.response import Doubts, response_of
from magloc_core.pulses.stretches import SAME_LINE_MHZ

_SAME_FIELD = 2e-4  # relatively; rounding a file to four digits stays within it
_NEAR_FIELD = 0.3
_STEP_NM = 1e-3
_MOST_COUPLING_ERROR = 0.1


@dataclass(frozen=True)
class Programmer:
    number: int  # of the field, from 1
    asked_mT: Vector
    pair: Pair
    pulser: Pulser
    doubts: Doubts
    rate: float  # the source's signed precession, in rad/s
    most_pulses: int
    readout: Readout

    @classmethod
    def of(cls, experiment: Experiment, field_index: int) -> "Programmer":
        pair, field = pair_in(experiment, field_index), experiment.fields[field_index]
        if experiment.fits_displacement:  # then the stated place is only the simulation's
            pair = replace(pair, offset_nm=None)
        control = experiment.control
        line_MHz = np.hypot(control.detuning_err_MHz, field.odmr_err_MHz if field.odmr_MHz else 0)
        coupling_MHz = 1e-3 * field.pair_coupling_err_kHz
        if field.pair_coupling_kHz is None:
            coupling_MHz = _coupling_error_MHz(experiment, pair)
        strength_T = 1e-3 * float(length(np.array(pair.field_mT)))
        return cls(
            number=field_index + 1,
            asked_mT=field.vector_mT,
            pair=pair,
            pulser=Pulser.of(experiment),
            doubts=Doubts(control.drive_err, float(line_MHz), coupling_MHz),
            rate=-experiment.source.gamma_rad_per_s_T * strength_T,
            most_pulses=experiment.plan.max_pulses,
            readout=experiment.readout,
        )

    @property
    def catalogue(self) -> Catalogue:
        catalogue = catalogue_of(self.pair, self.pulser, self.doubts, self.rate, self.most_pulses)
        fields = np.full(len(catalogue.settings), self.number)
        return replace(catalogue, settings=replace(catalogue.settings, field=fields))

    @property
    def has_doubtful_coupling(self) -> bool:
        """So doubtful that no gate would turn out quiet."""
        return self.doubts.coupling_MHz > _MOST_COUPLING_ERROR * abs(self.pair.coupling_MHz) > 0

    def program(self, recipe: Recipe, shots: int = 0) -> Program:
        """With about so many shots over the branches that are not references."""
        frequency_MHz = self.pair.lines_MHz
        branches = branches_of(recipe, self.pulser, frequency_MHz)
        program = Program(self.asked_mT, frequency_MHz, self.pulser.shape, branches)
        row = layout_of(program).settings(self.number)
        count = len(branches) - 2
        each = -(-(shots or self.readout.shots) // count)
        repeats = int(reference_repeats(self.readout, branches[0].duration_ns, count))
        branches = tuple(replace(b, shots=each * (1 if b.weight else repeats)) for b in branches)
        return replace(program, branches=branches, other_keys=_labels(row))

    def played(self, program: Program) -> Settings:
        """The program's row, with its background and gains from playing it."""
        shots = sum(branch.shots for branch in program.branches if branch.weight)
        row = layout_of(program).settings(self.number, shots)
        return replace(row, played=response_of(self.pair, program, self.rate, self.doubts))


def _labels(row: Settings) -> dict[str, object]:
    """For a person who opens the file. MagLoc reads the pulses themselves."""
    return {"about": row.describe(0), "field": int(row.field[0])}


def _coupling_error_MHz(experiment: Experiment, pair: Pair) -> float:
    """From the errors of the qubits' positions."""
    doubts = (
        experiment.uncertainties.get(key) for key in ("qubit.1.position_nm", QUBIT_2_POSITION)
    )
    errors_nm = [np.broadcast_to(each.error, 3) for each in doubts if each and each.error]
    if not errors_nm or pair.offset_nm is None:
        return 0.0
    moved = (replace(pair, offset_nm=tuple(pair.offset_nm + _STEP_NM * axis)) for axis in np.eye(3))
    slopes = (np.array([each.coupling_MHz for each in moved]) - pair.coupling_MHz) / _STEP_NM
    return float(f"{np.linalg.norm(slopes * np.array(errors_nm)):.3g}")


def programmers_of(experiment: Experiment) -> list[Programmer]:
    return [Programmer.of(experiment, index) for index in range(len(experiment.fields))]


def field_index_of(experiment: Experiment, program: Program) -> int | None:
    """The experiment's field that a program asks for. Of several like ones, the one it names."""
    asked: Array = np.array(program.field_mT)
    gaps = length(np.array([field.vector_mT for field in experiment.fields]) - asked)
    matches = np.flatnonzero(gaps <= _SAME_FIELD * length(asked)).tolist()
    if not matches:  # a field may since have been set to what its lines say
        matches = [
            index
            for index in np.flatnonzero(gaps <= _NEAR_FIELD * length(asked)).tolist()
            if experiment.fields[index].odmr_MHz is not None
            and np.allclose(
                pair_in(experiment, index).lines_MHz, program.frequency_MHz, 0, SAME_LINE_MHZ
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
    message = (
        f"No ODMR lines settle the error of field {', '.join(doubtful)}. A field that is 1° "
        "off moves "
        "a line by several MHz, which ruins the pulses. Set the field, enter its lines, and only "
        "then take the programs."
    )
    return [Notice("lines_unmeasured", message)]
