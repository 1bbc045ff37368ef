"""What a run's calibrations mean for one program. It travels under the program's "corrections".

A program is compiled once, for the lines that its field had at first. The lab is then asked for
angles that make up for its drives, and for the tones that the lines have now.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, naming
from magloc_core.model.programs import ANGLE_DEG, QUBIT, Program
from magloc_core.model.schema import Section, param

KEY = "corrections"
#: A visit is the time from one measurement of a field's lines to the next. Its errors of line are
#: its own. After so many, later visits count as if they had earlier ones' errors, which is safe.
VISITS = 16


@dataclass(frozen=True)
class Corrections(Section):
    #: On each qubit's angles, and then on those of any radio pulses.
    angle_factors: tuple[float, ...] = param("numbers", "", "", (1.0, 1.0), low=0.1, high=10)
    #: Of each qubit's tone.
    shifts_MHz: tuple[float, ...] = param("numbers", "", "", (0.0, 0.0), low=-100, high=100)
    #: The relative error of the drives that is left.
    drive_err: float = param("number", "", "", 0.01, low=0, high=0.2)
    #: The field's strength during the shots, over that of its first lines.
    strength_ratio: float = param("number", "", "", 1.0, low=0.5, high=2)
    #: The share of the shots that was played in each visit.
    visit_shares: tuple[float, ...] = param("numbers", "", "", (1.0,), low=0, high=1)
    #: Of the coherence, from repeats that scatter more than their counts allow.
    excess_err: float = param("number", "", "", 0.0, low=0, high=1)
    #: Of the chance that a radio pulse flips the electron. As a default, its angle is 9% off.
    flip_err: float = param("number", "", "", 0.02, low=0, high=1)

    def check(self) -> None:
        for name, counts in (("angle_factors", (2, 3)), ("shifts_MHz", (2,))):
            if len(getattr(self, name)) not in counts:
                raise InputError("needs one number for each qubit").at(name)
        if not 1 <= len(self.visit_shares) <= VISITS:
            raise InputError(f"needs 1 to {VISITS} numbers").at("visit_shares")

    @property
    def all_visit_shares(self) -> Array:
        return np.pad(self.visit_shares, (0, VISITS - len(self.visit_shares)))


def in_visit(visit: int) -> tuple[float, ...]:
    """The shares of a program that is played wholly in one visit, counted from 0."""
    return (0.0,) * (visit % VISITS) + (1.0,)


def corrections_of(program: Program) -> Corrections | None:
    if (content := program.other_keys.get(KEY)) is None:
        return None
    with naming(KEY):
        return Corrections.from_dict(content)


def labelled(program: Program, corrections: Corrections) -> Program:
    keys: Mapping[str, Any] = {**program.other_keys, KEY: corrections.to_dict()}
    return replace(program, other_keys=keys)


def as_asked(program: Program, corrections: Corrections) -> Program:
    """What a lab must be asked for, so that its NVs get this program."""
    changed = _changed(program, np.array(corrections.angle_factors), corrections.shifts_MHz)
    return labelled(changed, corrections)


def as_meant(program: Program) -> Program:
    """The inverse of `as_asked`. A program without corrections is returned as it is."""
    if (own := corrections_of(program)) is None:
        return program
    undone = replace(own, angle_factors=(1.0, 1.0), shifts_MHz=(0.0, 0.0))
    if undone == own:
        return program
    back_MHz = tuple(-each for each in own.shifts_MHz)
    return labelled(_changed(program, 1 / np.array(own.angle_factors), back_MHz), undone)


def _changed(program: Program, factors: Array, shifts_MHz: tuple[float, ...]) -> Program:
    branches = []
    for branch in program.branches:
        pulses = branch.pulses.copy()
        own = np.append(factors, 1)[pulses[:, QUBIT].astype(int) - 1]
        pulses[:, ANGLE_DEG] = np.round(pulses[:, ANGLE_DEG] * own, 6)
        branches.append(replace(branch, pulses=pulses))
    lines_MHz = np.add(program.frequency_MHz[:2], shifts_MHz).round(6).tolist()
    frequency_MHz = (*lines_MHz, *program.frequency_MHz[2:])
    return replace(program, frequency_MHz=frequency_MHz, branches=tuple(branches))
