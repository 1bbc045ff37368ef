"""What a scan may ask of a stage, and what it keeps of each answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from magloc_core.model.basics import Vector


class Instrument(Protocol):
    """A stage with a two-qubit sensor. It is all that a scan learns of the source.

    One that knows where it really went says so in `actual_midpoint_nm`, after each read.

    Attributes:
        select_view(index): Turns sensor and field to that view, counted from 0.
        move_to(midpoint_nm): Moves the point between the qubits there, in nm.
        read(pulses): The normalised coherence after so many π pulses, and its standard error.

    Example:
        class Stage:
            def select_view(self, index): ...
            def move_to(self, midpoint_nm): ...
            def read(self, pulses):
                return 0.9, 0.02
    """

    def select_view(self, index: int) -> None:
        """Turn sensor and field to the experiment's view, counted from 0."""

    def move_to(self, midpoint_nm: Sequence[float]) -> None:
        """Bring the point midway between the qubits there, in the sample's frame."""

    def read(self, pulses: int) -> tuple[float, float]:
        """The nulled coherence, divided by its initial value, and its standard error."""


class InstrumentFault(RuntimeError):
    """The instrument raised, or returned no usable number. The scan can go on afterwards."""


@dataclass(frozen=True)
class Request:
    """One read, in the coordinates of a view's plane."""

    view: int
    u_nm: float
    v_nm: float
    pulses: int
    back_nm: float = 0.0  # how far behind the plane, against the field
    manual: bool = False  # asked for by the user, not by the strategy


class Read(NamedTuple):
    request: Request
    midpoint_nm: Vector
    value: float
    error: float
    lab_time_s: float  # since the session began
