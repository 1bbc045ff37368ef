"""All that the choice of the next step depends on, beside the belief."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from magloc_core.model.experiment import Experiment
from magloc_core.model.programs import Program
from magloc_core.physics.light import Light
from magloc_core.pulses.programmer import Programmer

SHORTEST_BATCH_S = 1.0
TURNS_A_BATCH = 3  # so many times a turn's time is spent measuring, if the plan has it


@dataclass(frozen=True, eq=False)
class OpenField:
    """A field in which the next batch may be played."""

    programmer: Programmer
    played: tuple[Program, ...] = ()  # there, so far
    wait_s: float = 0.0  # before its first shot: the turn, the lines and any calibration
    longest_batch_s: float = math.inf


@dataclass(frozen=True, eq=False)
class Situation:
    """The state of a run: its fields, its light, and the time that it has spent and has left."""

    stated: Experiment  # whose plan has the lab's limits, counted from its first field
    open_fields: Mapping[int, OpenField]  # by their index in the belief's experiment
    light: Light  # in zero field
    spent_s: float
    target_nm: float
    left_s: float = math.inf
    new_field_s: float = 0.0  # what it costs to try one; infinite if none may be tried
    tries_in_a_row: int = 0  # new fields since the last batch
    tunes_new_fields: bool = False  # whether the caller searches widely for a quiet one itself
    batch_s: float | None = None  # if the caller has chosen its length
