"""A lab's stage, behind the same requests and results as a campaign's."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from magloc_core.model.basics import InputError, Progress, Vector, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.programs import lab_time_s, programs_dict
from magloc_core.model.requests import (
    Lab,
    LabFault,
    Message,
    check_answers,
    counted_programs,
    numbered,
)
from magloc_core.model.schema import Param
from magloc_core.pulses.counts import count_table
from magloc_core.scanning.null_setup import view_frames
from magloc_core.scanning.reads import read_program

_POSITION = Param("vector", "", "")
_SAME_NM = 1e-3
Reading = tuple[float, float, Vector]  # the value, its error, and where the stage was


class LabStage:
    """`steps` are the requests and results so far. Beyond the first `reads_done` good ones, they
    are handed out again in place of new measurements."""

    def __init__(
        self,
        experiment: Experiment,
        lab: Lab,
        steps: Iterable[tuple[Message, Any]],
        reads_done: int,
        progress: Progress,
    ) -> None:
        self._experiment, self._lab, self.progress = experiment.without_truth(), lab, progress
        read_program(self._experiment, 8)  # which refuses a setup that has no programs
        self._frames, self._view, self._target_nm = view_frames(experiment), 0, np.zeros(3)
        self._number, self.actual_midpoint_nm = 0, as_vector(self._target_nm)
        self._pending: Message | None = None
        known = []
        for request, result in steps:
            self._number, self._pending = request["number"], request if result is None else None
            if request["kind"] != "programs" or "view" not in request["programs"][0]:
                raise InputError("that folder holds a run, not a scan. Choose an empty one")
            with suppress(InputError):
                known.append((_place_of(request), _reading(request, result)))
        self._known = deque(known[reads_done:])

    def select_view(self, index: int) -> None:
        self._view = index

    def move_to(self, midpoint_nm: Sequence[float]) -> None:
        self._target_nm, travel_nm = np.array(midpoint_nm), self._experiment.stage.travel_nm
        if not np.abs(self._target_nm).max() <= travel_nm * (1 + 1e-12):
            raise InputError(f"that place is beyond the stage's travel of {travel_nm:g} nm")

    def read(self, pulses: int) -> tuple[float, float]:
        request = self._request(pulses)
        while self._known:
            place, reading = self._known.popleft()
            if _is_same(place, _place_of(request)):
                break
        else:
            reading = self._measured(request)
        value, error, self.actual_midpoint_nm = reading
        return value, error

    def _request(self, pulses: int) -> Message:
        program, turn = read_program(self._experiment, pulses), self._frames[self._view].turn
        where = {"view": self._view + 1, "midpoint_nm": self._target_nm.round(6).tolist()}
        program = dataclasses.replace(
            program,
            field_mT=as_vector((turn @ program.field_mT).round(6) + 0.0),
            other_keys={"about": program.other_keys["about"], **where},
        )
        seconds = lab_time_s([program], self._experiment.readout.overhead_us)
        head = {"kind": "programs", "about": "A read of a scan.", "duration_s": round(seconds, 3)}
        return head | programs_dict((program,))

    def _measured(self, request: Message) -> Reading:
        if self._pending is None or not _is_same(_place_of(self._pending), _place_of(request)):
            self._number += 1
            self._pending = numbered(request, self._number)
        result = self._lab.answer(request := self._pending, self.progress)
        self._pending = None
        with naming(f"result {self._number}"):
            return _reading(request, result)


def _place_of(request: Message) -> tuple[int, int, Vector]:
    program = request["programs"][0]
    return program["view"], len(program["branches"][0]["pulses"]), program["midpoint_nm"]


def _is_same(first: tuple[int, int, Vector], second: tuple[int, int, Vector]) -> bool:
    return first[:2] == second[:2] and math.dist(first[2], second[2]) < _SAME_NM


def _reading(request: Message, result: Any) -> Reading:
    check_answers(request, result)
    (program,) = counted_programs(request, result)
    if program is None:
        raise LabFault("incomplete", "it lacks the shots or counts of a branch")
    with naming("midpoint_nm"):
        midpoint_nm = _POSITION.clean(program.other_keys["midpoint_nm"])
    table = count_table([program], "")
    assert table.error is not None
    return float(table.value[0]), float(table.error[0]), midpoint_nm
