"""One line for each request that a lab has answered."""

from dataclasses import dataclass
from typing import NamedTuple

from magloc_core.solve.traces.fitting import Curve

#: What a request is for. It stands under the request's "purpose".
PURPOSES = {
    "new_field": "Try a field",
    "lines": "Lines again",
    "drive": "Drives",
    "coupling": "Pair's coupling",
    "radio_line": "Electron's line",
    "radio_drive": "Radio drive",
    "rows": "Measure",
}


class Reading(NamedTuple):
    """One program's coherence in one result."""

    about: str
    value: float
    error: float


@dataclass(frozen=True, eq=False)
class Entry:
    number: int  # of the request
    purpose: str  # a key of PURPOSES
    is_check: bool = False  # whether a misfit made the run measure this again
    field: int | None = None  # None for a field that was only tried
    lab_time_s: float = 0.0  # at its end
    shots: int = 0
    counts: float = 0.0
    outcome: str = ""  # what a calibration gave, or why the result could not be used
    readings: tuple[Reading, ...] = ()
    curves: tuple[Curve, ...] = ()
