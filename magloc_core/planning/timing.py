"""Pulse timings for a pulse generator, on its clock."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import WEIGHTS, Settings
from magloc_core.model.wording import short
from magloc_core.physics.filters import PulseTrain, qubit_timing, shifted_cp
from magloc_core.planning.precision import TimeBudget

_XY8_PHASES_DEG = [0, 90, 0, 90, 90, 0, 90, 0]
_KHZ_NS = 1e6  # 1/ns in kHz
_NS_DECIMALS = 9  # enough for any clock, and few enough to hide a product's rounding error
LAB_MUST_ADD = (
    "The timings hold only the π pulses. Add initialisation, the π/2 pulses before and after, the "
    "entangling gates for GHZ and singlet, and readout."
)


def phases_deg(count: int, has_end_pulses: bool) -> Array:
    """The phases in degrees of a train of `count` π pulses, shape (count,). X is 0 and Y is 90.

    The train has as many whole XY8 blocks as fit, then XYXY if four or more pulses are left, and
    then X for the rest. With an even number left, those multiply to the identity up to a phase,
    whereas an XY8 block that is cut short could turn the coherence's sign.

    With `has_end_pulses`, the first and the last pulse are X and stand outside that pattern. They
    are the extra ones of a shifted train, and `count` includes them.
    """
    blocks, left_over = divmod(count - 2 * has_end_pulses, 8)
    xy4 = _XY8_PHASES_DEG[:4] if left_over >= 4 else []
    end = [0] if has_end_pulses else []
    return np.array(end + _XY8_PHASES_DEG * blocks + xy4 + [0] * (left_over % 4) + end, dtype=int)


@dataclass(frozen=True, eq=False)
class ClockedTrain:
    """One qubit's pulses in whole clock steps. Free evolution starts after the lead-in."""

    starts: Array
    phases_deg: Array
    width: int
    total: int
    lead_in: int
    step_ns: float
    detuning_kHz: float  # of the frequency 1/(2τ) that the rounded pulses follow on average
    worst_error_ns: float  # of any pulse's centre

    def run_lengths(self, phase_deg: int | None = None) -> list[tuple[float, int]]:
        """The whole train as (duration in ns, level), without any run of no length.

        The level is 1 during every pulse, or only during those of `phase_deg`, and 0 otherwise. The
        edges are 0, each such pulse's start and end, and the total, so the levels alternate from 0.
        """
        starts = self.starts if phase_deg is None else self.starts[self.phases_deg == phase_deg]
        edges = np.concatenate(
            [[0], np.column_stack([starts, starts + self.width]).ravel(), [self.total]]
        )
        return [
            (self._ns(steps), index % 2)
            for index, steps in enumerate(np.diff(edges).tolist())
            if steps
        ]

    def columns(self) -> dict[str, Any]:
        return {
            "pulse": np.arange(1, len(self.starts) + 1),
            "start_ns": [self._ns(start) for start in self.starts.tolist()],
            "length_ns": [self._ns(self.width)] * len(self.starts),
            "xy8_phase_deg": self.phases_deg,
        }

    def _ns(self, steps: int) -> float:
        ns = round(steps * self.step_ns, _NS_DECIMALS)
        return int(ns) if ns == int(ns) else ns  # generators want whole numbers


def clocked(train: PulseTrain, pulse_length_ns: float, step_ns: float) -> ClockedTrain:
    """The train on a clock. Each pulse is rounded from its own time, so errors cannot accumulate.

    In whole steps, a pulse's width is its rounded length, and at least 1. The lead-in is half of
    that, rounded up, and leaves room for a pulse centred on 0. A pulse centred on t starts at

        t/step + lead-in − width/2, rounded half up

    The train lasts until a lead-in after T, or until the last pulse ends if rounding makes that
    later. One more step ends it low, since generators hold their last level. Pulses that would
    overlap raise an InputError. The phases are those of `phases_deg`.
    """
    width = max(1, round(pulse_length_ns / step_ns))
    lead_in = (width + 1) // 2
    centres_ns = 1e9 * train.times_s
    starts = np.floor(centres_ns / step_ns + lead_in - width / 2 + 0.5).astype(np.int64)
    if np.any(np.diff(starts) < width):
        raise InputError(
            f"[readout]: pulses of {width * step_ns:g} ns would overlap, "
            f"since two are only {np.diff(centres_ns).min():.4g} ns apart"
        )
    duration_ns = 1e9 * train.duration_s
    nominal_end = round(duration_ns / step_ns) + 2 * lead_in
    last_pulse_end = int(starts.max(initial=0)) + width
    errors_ns = (starts + width / 2 - lead_in) * step_ns - centres_ns
    return ClockedTrain(
        starts=starts,
        phases_deg=phases_deg(len(starts), _has_ends_outside_xy8(train)),
        width=width,
        total=max(nominal_end, last_pulse_end) + 1,
        lead_in=lead_in,
        step_ns=step_ns,
        detuning_kHz=_detuning_kHz(centres_ns, errors_ns),
        worst_error_ns=float(np.abs(errors_ns).max(initial=0)),
    )


def _has_ends_outside_xy8(train: PulseTrain) -> bool:
    """Whether it has extra pulses at 0 and T, and whole XY8 blocks between them.

    Setting the two apart then keeps those blocks whole. In any other train they are phased like
    the rest.
    """
    has_end_pulses = train.pulse_count < len(train.times_s)
    return bool(has_end_pulses and train.pulse_count % len(_XY8_PHASES_DEG) == 0)


def _detuning_kHz(centres_ns: Array, errors_ns: Array) -> float:
    """How far the errors of the pulses' centres move the frequency 1/(2τ).

    If a line through the errors has the slope ε, then τ is longer by the share ε, and 1/(2τ) moves
    by −ε/(2τ). τ is the longest spacing, since a shift only cuts one short. Fewer than two pulses
    have no detuning.
    """
    if len(centres_ns) < 2:
        return 0.0
    slope, _ = np.polyfit(centres_ns, errors_ns, deg=1)
    tau_ns = np.diff(centres_ns).max()
    return float(-slope * _KHZ_NS / (2 * tau_ns))


def clocked_trains(experiment: Experiment, settings: Settings) -> list[list[ClockedTrain]]:
    """For each row of settings, both qubits' pulses.

    A qubit that takes no part gets none: flipped along, it would bring the pair's coupling back.
    """
    readout = experiment.readout

    def train(row: int, qubit: int) -> ClockedTrain:
        pulses, tau_s, shift_deg = (
            column.item() for column in qubit_timing(settings[[row]], qubit)
        )
        played = shifted_cp(pulses, tau_s, shift_deg)
        if not WEIGHTS[settings.coherence[row], qubit - 1]:
            played = PulseTrain(np.zeros(0), played.duration_s)
        return clocked(played, readout.pulse_length_ns, readout.clock_step_ns)

    return [[train(row, 1), train(row, 2)] for row in range(len(settings))]


def timing_summary(experiment: Experiment, budget: TimeBudget) -> str:
    """What a lab should know of the exported pulses."""
    if not budget.compiled:
        return f"{rounding_summary(clocked_trains(experiment, budget.settings))} {LAB_MUST_ADD}"
    branches = sum(len(program.branches) for program in budget.compiled)
    return (
        f"Its {len(budget.compiled)} programs have {branches} branches, with gates, phase cycles "
        f"and references, all on the {experiment.readout.clock_step_ns:g} ns clock."
    )


def rounding_summary(rows: list[list[ClockedTrain]]) -> str:
    trains = [train for row in rows for train in row]
    return (
        f"On the {trains[0].step_ns:g} ns clock no pulse is off by more than "
        f"{short(max(t.worst_error_ns for t in trains), 2)} ns, which leaves a detuning of at most "
        f"{short(max(abs(t.detuning_kHz) for t in trains), 2)} kHz."
    )
