"""All that the lab has said so far: fields with their lines, and programs with their counts.

Repeats of a program are added up, so a result costs the same however many came before.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from magloc_core.model.basics import InputError, Notice
from magloc_core.model.calibrated import with_doubtful_field
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import Measurements
from magloc_core.model.programs import Program, lab_time_s
from magloc_core.model.requests import (
    LabFault,
    Message,
    check_answers,
    counted_programs,
    field_of,
)
from magloc_core.model.setup import Field
from magloc_core.model.wording import counted
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.pulses.counts import count_table

ORIGIN = "The run's counts"
LINES_KEYS = ("odmr_MHz", "odmr_err_MHz", "pair_coupling_kHz", "pair_coupling_err_kHz")
_DIM, _LOST = 0.8, 0.5  # of the bright reference's earlier level
_SHORT_SHARE = 0.5  # of the shots
_DRIFT_SIGMAS = 5.0
Key = tuple[tuple[float, ...], bytes]


def key_of(program: Program) -> Key:
    return program.field_mT, program.fingerprint


def in_fields(experiment: Experiment, fields: list[Field]) -> Experiment:
    """With these fields, each free to be where its lines say."""
    experiment = experiment.with_fields(fields)
    for index in (index for index, field in enumerate(fields) if field.odmr_MHz):
        experiment = with_doubtful_field(experiment, index)
    return experiment


class Evidence:
    def __init__(self, experiment: Experiment) -> None:
        self._stated = experiment
        self.fields: list[Field] = []
        self.programs: dict[Key, Program] = {}
        self.magnet_mT: tuple[float, ...] | None = None  # the setting that was asked for last
        self.lab_time_s, self.is_simulated = 0.0, False
        self.tries_in_a_row = 0  # fields that were set since the last counts
        #: The lab time, and the bright reference's photons a shot.
        self.references: list[tuple[float, float]] = []
        self._levels: dict[tuple[float, ...], float] = {}  # the brightest in each field
        self._unclear: dict[Key, Program] = {}  # too few shots yet to show a contrast
        self._heard: set[tuple[object, ...]] = set()

    @property
    def experiment(self) -> Experiment:
        """With every field whose lines are known."""
        return in_fields(self._stated, self.fields)

    @property
    def used_fields(self) -> list[Field]:
        used = {field_mT for field_mT, _ in self.programs}
        return [field for field in self.fields if field.vector_mT in used]

    def measurements(self, fields: list[Field]) -> Measurements:
        """Numbered for an experiment with these fields."""
        numbers = {field.vector_mT: number for number, field in enumerate(fields, 1)}
        for key, program in self.programs.items():
            if program.other_keys.get("field") != (number := numbers[program.field_mT]):
                labels = {**program.other_keys, "field": number}
                self.programs[key] = dataclasses.replace(program, other_keys=labels)
        programs = list(self.programs.values())
        return Measurements((count_table(programs, ORIGIN, self.is_simulated),) if programs else ())

    def add(self, request: Message, result: object) -> list[Notice]:
        """It raises LabFault where the run must pause. What could be used is kept even so."""
        check_answers(request, result)
        assert isinstance(result, dict)
        if field_of(request) != self.magnet_mT:
            self.magnet_mT = field_of(request)
            self.lab_time_s += self._stated.plan.turn_s
        self.is_simulated |= result.get("simulated") is True
        try:
            if request["kind"] == "lines":
                return self._add_lines(request, result)
            return self._add_counts(request, result)
        except LabFault:
            raise
        except InputError as error:
            raise LabFault("bad_result", str(error)) from None

    def _add_lines(self, request: Message, result: Message) -> list[Notice]:
        self.lab_time_s += self._stated.plan.lines_s
        if result.get("odmr_MHz") is None:
            raise InputError("'odmr_MHz' is missing")
        given = {key: result[key] for key in LINES_KEYS if result.get(key) is not None}
        field = Field(request["field_mT"], float(length(np.array(request["field_mT"]))), **given)
        (fit,) = fields_from_lines(in_fields(self._stated, [field]))
        faults = [each for each in fit.warnings if each.code in ("no_field", "field_far")]
        if faults:
            raise LabFault(faults[0].code, faults[0].message.rstrip(".?"))
        self.fields = [each for each in self.fields if each.vector_mT != field.vector_mT] + [field]
        self.tries_in_a_row += 1
        return []

    def _add_counts(self, request: Message, result: Message) -> list[Notice]:
        if all(field.vector_mT != field_of(request) for field in self.fields):
            raise LabFault("bad_result", "its field's lines are not known")
        returned = counted_programs(request, result)
        whole = [program for program in returned if program is not None]
        if not whole:
            raise LabFault("incomplete", "no program has the shots and counts of all its branches")
        marks = {(key_of(each), *(b.identity[:2] for b in each.branches)) for each in whole}
        if marks <= self._heard and min(b.counts or 0 for b in whole[0].branches) > 100:
            raise LabFault("wrong_result", "it has the very counts of an earlier result")
        self._heard |= marks
        self.tries_in_a_row = 0
        self.lab_time_s += lab_time_s(whole, self._stated.readout.overhead_us)
        asked = sum(branch["shots"] for each in request["programs"] for branch in each["branches"])
        share = sum(branch.shots for each in whole for branch in each.branches) / asked
        notices = []
        if lacking := len(returned) - len(whole):
            cause = f"{counted(lacking, 'program')} came back without all branches"
            notices.append(Notice("incomplete", f"{cause}. The rest is counted."))
        elif share < _SHORT_SHARE:
            cause = f"Only {share:.0%} of the shots were played"
            notices.append(Notice("incomplete", f"{cause}. They count for what they are."))
        faults = []
        for number, program in enumerate(whole, 1):
            try:
                notices += self._merge(program, share < _SHORT_SHARE)
            except InputError as error:
                faults.append(error.at_instead(f"program {number}"))
        notices += self._judge_light(whole)
        if faults:
            raise LabFault("bad_result", str(faults[0]))
        return notices

    def _merge(self, program: Program, is_short: bool) -> Iterator[Notice]:
        key = key_of(program)
        earlier = self.programs.get(key)
        try:
            alone = count_table([program], ORIGIN)
        except InputError:
            if not is_short:
                raise
            alone = None
        total = _summed(program, earlier or self._unclear.pop(key, None))
        try:
            count_table([total], ORIGIN)
        except InputError:
            if earlier is not None or not is_short:
                raise
            self._unclear[key] = total
            return
        self.programs[key] = total
        if earlier is not None and alone is not None:
            before = count_table([earlier], ORIGIN)
            error = np.hypot(alone.error, before.error)  # type: ignore[arg-type]
            if (sigmas := abs((alone.value - before.value) / error)[0]) > _DRIFT_SIGMAS:
                cause = f"A repeated program differs from its earlier self by {sigmas:.0f} errors"
                yield Notice("drift", f"{cause}. Check the lines and the drives.")

    def _judge_light(self, programs: list[Program]) -> list[Notice]:
        brights = [b for each in programs for b in each.branches if not len(b.pulses)]
        counts, shots = sum(b.counts or 0 for b in brights), sum(b.shots for b in brights)
        level, field_mT = counts / shots, programs[0].field_mT
        self.references.append((self.lab_time_s, level))
        usual = self._levels.get(field_mT) or min(self._levels.values(), default=0.0)
        error = np.sqrt(max(counts, 1)) / shots
        if level + 3 * error >= _DIM * usual:
            self._levels[field_mT] = max(self._levels.get(field_mT, 0), level - 3 * error)
            return []
        cause = (
            f"the bright reference has fallen to {level / usual:.0%}. The NVs may be out of focus"
        )
        if level + 3 * error >= _LOST * usual:
            return [Notice("references_low", f"T{cause[1:]}. That costs time, and no accuracy.")]
        self._levels.clear()  # whoever goes on without refocusing has accepted this level
        raise LabFault("references_low", cause)


def _summed(program: Program, earlier: Program | None) -> Program:
    if earlier is None:
        return program
    branches = (
        dataclasses.replace(a, shots=a.shots + b.shots, counts=(a.counts or 0) + (b.counts or 0))
        for a, b in zip(program.branches, earlier.branches, strict=True)
    )

    return dataclasses.replace(earlier, branches=tuple(branches))
