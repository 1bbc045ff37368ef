"""One view's reads, as a strategy sees them: a budget, a window, and a map at any pulse count."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.scanning.instrument import Read, Request
from magloc_core.scanning.null_setup import ViewFrame
from magloc_core.scanning.symmetry import Centre, Samples

T = TypeVar("T")

#: A strategy is a generator: it yields requests and is sent reads. So it can be paused, stepped,
#: and resumed after a crash by being sent the recorded reads again.
Steps = Generator[Request, Read, T]


@dataclass(frozen=True, eq=False)
class Finding:
    """What one view found: a Null axis through `centre`, a Null plane, or nothing."""

    view: int
    centre: Centre | None = None
    across: Array | None = None  # a Null plane's normal, in the view's plane
    rim_nm: float = 0.0
    notices: tuple[Notice, ...] = ()


class OutOfReads(Exception):
    pass


class Probe:
    def __init__(
        self,
        view: int,
        frame: ViewFrame,
        budget: int,
        baselines: Array,
        pulse_step: int,
        quiet_counts: Array | None = None,
    ) -> None:
        """`baselines[n]` is what T2 leaves after n pulses, up to the most that may be used.

        With `quiet_counts`, no others are played.
        """
        self.view, self.frame, self.left = view, frame, budget
        self.half_width_nm = frame.half_width_nm
        self.pulse_step, self.most_pulses = pulse_step, len(baselines) - 1
        self._baselines, self._quiet_counts = baselines, quiet_counts
        self.fewest_pulses = self.playable_pulses(0)
        self._rows, self._count = np.empty((budget, 5)), 0

    def __len__(self) -> int:
        return self._count

    def playable_pulses(self, wanted: float) -> int:
        step = self.pulse_step
        pulses = int(np.clip(step * round(min(wanted, 1e9) / step), step, self.most_pulses))
        if (quiet := self._quiet_counts) is None:
            return pulses
        return int(quiet[quiet <= pulses].max(initial=quiet[0]))

    def room_nm(self, point_nm: Array) -> float:
        """The distance to the window's nearest edge."""
        return float(self.half_width_nm - np.abs(point_nm).max())

    def read(
        self, point_nm: Array, pulses: int, back_nm: float = 0.0
    ) -> Steps[tuple[float, float]]:
        """The coherence there and its error, with the decay by T2 divided out."""
        if self.left <= 0:
            raise OutOfReads
        self.left -= 1
        u, v = np.clip(point_nm, -self.half_width_nm, self.half_width_nm).tolist()
        read = yield Request(self.view, u, v, pulses, back_nm)
        u, v, pulses = read.request.u_nm, read.request.v_nm, read.request.pulses
        baseline = float(self._baselines[min(pulses, self.most_pulses)])
        # A floor on the error keeps a noiseless instrument from making the fits singular.
        value, error = read.value / baseline, max(read.error, 1e-4) / baseline
        self._rows[self._count] = u, v, pulses, value, error
        self._count += 1
        return value, error

    def read_all(self, points_nm: Array, pulses: int, back_nm: float = 0.0) -> Steps[Samples]:
        first = len(self)
        for point in points_nm:
            yield from self.read(point, pulses, back_nm)
        return self.samples(first)

    def samples(self, first: int = 0) -> Samples:
        rows = self._rows[first : self._count]
        return Samples(rows[:, :2], rows[:, 3], rows[:, 4])

    def depths(self, pulses: int, first: int = 0) -> Samples:
        """1 − coherence as it would be with so many pulses, since χ grows as n²."""
        rows = self._rows[first : self._count]
        power = (pulses / rows[:, 2]) ** 2
        # A saturated read says nothing of a shorter sequence. The strategy has read it again.
        rows, power = (
            x[(power >= 1) | (rows[:, 3] > saturation_level(rows[:, 4]))] for x in (rows, power)
        )
        value = np.clip(rows[:, 3], 1e-3, 1.5)
        scaled = np.where(power == 1, rows[:, 3], value**power)
        return Samples(rows[:, :2], 1 - scaled, rows[:, 4] * power * value ** (power - 1))


def saturation_level(error: Array | float) -> Array:
    return np.asarray(np.clip(2 * error, 0.15, 0.4))


def grid_points(low_nm: Array, high_nm: Array, side: int) -> Array:
    """A square grid, row by row in alternating directions to keep the moves short."""
    u, v = np.meshgrid(*np.linspace(low_nm, high_nm, side).T)
    u[1::2] = u[1::2, ::-1]
    return np.column_stack([u.ravel(), v.ravel()])
