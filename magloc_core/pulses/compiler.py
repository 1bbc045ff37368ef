"""A setting becomes whole branches: preparation, gates, trains, phase cycle and references.

All times are whole steps of the pulser's clock, τ too. Rounding each pulse on its own would leave
the two halves of an echo unequal, and the hyperfine coupling would then not refocus.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import SINGLET, WEIGHTS
from magloc_core.model.programs import PHASE_DEG, QUBIT, START_NS, Branch
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.pulses.stretches import shares_line

_XY8_DEG = np.array([0, 90, 0, 90, 90, 0, 90, 0])
XY16_DEG = np.concatenate([_XY8_DEG, _XY8_DEG + 180])
#: The steps (a, b) of the two qubits' phases in the gate that reads out.
_CYCLE_DEG = np.array([(a, b) for a in (0, 90, 180, 270) for b in (a % 180, a % 180 + 180)])
_SHARED_CYCLE_DEG = np.array([(a, a) for a in (0, 90, 180, 270)])


@dataclass(frozen=True)
class Pulser:
    step_ns: float
    pi_steps: int
    shape: str

    @classmethod
    def of(cls, experiment: Experiment) -> "Pulser":
        readout, shape = experiment.readout, experiment.control.shape
        # A square π/2 pulse is half as long, so that a plain switch can play it.
        unit = 2 if PULSE_SHAPES[shape].is_flat else 1
        steps = unit * max(1, round(readout.pulse_length_ns / readout.clock_step_ns / unit))
        return cls(readout.clock_step_ns, steps, shape)

    @property
    def pi_ns(self) -> float:
        return self.pi_steps * self.step_ns

    @property
    def half_pi_steps(self) -> int:
        return self.pi_steps // 2 if PULSE_SHAPES[self.shape].is_flat else self.pi_steps

    def most_lag(self, spacing: Array | int) -> Array | int:
        """The furthest that a train may move from the middle without touching a π/2 pulse."""
        return spacing // 2 - 2 * self.pi_steps - 1


@dataclass(frozen=True)
class Train:
    """π pulses between two π/2 pulses. Times are in steps of the clock."""

    pulses: int
    spacing: int
    lags: tuple[int, int] = (0, 0)  # of each qubit's π pulses, behind the middle of the train

    @property
    def duration(self) -> int:
        return self.pulses * self.spacing


@dataclass(frozen=True)
class Recipe:
    coherence: int
    sensing: Train
    gate: Train | None = None


def shift_deg(train: Train, pulser: Pulser) -> float:
    """Qubit 1 plays one pulse later than qubit 2, which is itself a small shift."""
    return 180 * (pulser.pi_steps + train.lags[0] - train.lags[1]) / train.spacing


def branches_of(
    recipe: Recipe, pulser: Pulser, frequency_MHz: tuple[float, ...]
) -> tuple[Branch, ...]:
    """Each with one shot: first those whose weighted light is the coherence, then a bright and a
    dark reference."""
    if recipe.gate is None:
        qubits, signal = [recipe.coherence], _local(recipe, pulser)
    else:
        qubits = [0] if shares_line(frequency_MHz) else [1, 0]
        signal = _entangled(recipe, recipe.gate, pulser, qubits)
    dark = [[q + 1, k * pulser.pi_steps, pulser.pi_steps, 180, 0] for k, q in enumerate(qubits)]
    branches = [*signal, (np.zeros((0, 5)), 0.0), (np.array(dark, dtype=float), 0.0)]
    return tuple(Branch(1, _in_ns(pulses, pulser), weight) for pulses, weight in branches)


def turning_pulses(qubit: int, quarter_turns: int, pulser: Pulser) -> Array:
    """π pulses about one axis, back to back, and a π/2 pulse if the count is odd."""
    whole, odd = divmod(int(quarter_turns), 2)
    pulses = [[qubit + 1, k * pulser.pi_steps, pulser.pi_steps, 180, 0] for k in range(whole)]
    pulses += [[qubit + 1, whole * pulser.pi_steps, pulser.half_pi_steps, 90, 0]] * odd
    return _in_ns(np.array(pulses, dtype=float).reshape(-1, 5), pulser)


def coupling_pulses(
    qubit: int, train: Train, delay: int, phase_deg: float, pulser: Pulser
) -> Array:
    """A train on one qubit between π/2 pulses, and the same train `delay` steps later on the
    other. The last pulse has `phase_deg`, and the first 90°."""
    pulses = [
        _half_pi(qubit, 0, 90, pulser),
        _flips(qubit, 0, train, pulser),
        _flips(1 - qubit, delay, train, pulser),
        _half_pi(qubit, train.duration, phase_deg, pulser),
    ]
    return _in_ns(np.vstack(pulses), pulser)


def _local(recipe: Recipe, pulser: Pulser) -> list[tuple[Array, float]]:
    qubit, train = recipe.coherence, recipe.sensing
    start = np.vstack([_half_pi(qubit, 0, 90, pulser), _flips(qubit, 0, train, pulser)])
    return [
        (np.vstack([start, _half_pi(qubit, train.duration, phase_deg, pulser)]), weight)
        for phase_deg, weight in ((270, 1.0), (90, -1.0))
    ]


def _entangled(
    recipe: Recipe, gate: Train, pulser: Pulser, qubits: list[int]
) -> list[tuple[Array, float]]:
    """π/2, a train during which the coupling acts, and π/2: that makes the state and reads it."""
    is_shared, opens = len(qubits) == 1, gate.duration + recipe.sensing.duration
    making, reading = [], []
    for place, qubit in enumerate(qubits):
        zero = place * pulser.pi_steps
        inner_deg = 270 if recipe.coherence == SINGLET and qubit == 1 else 90
        making += [
            _half_pi(qubit, zero, 90, pulser),
            _flips(qubit, zero, gate, pulser),
            _half_pi(qubit, zero + gate.duration, inner_deg, pulser),
            _flips(qubit, zero + gate.duration, recipe.sensing, pulser),
        ]
        reading += [
            _half_pi(qubit, zero + opens, inner_deg, pulser),
            _flips(qubit, zero + opens, gate, pulser),
            _half_pi(qubit, zero + opens + gate.duration, 90, pulser),
        ]
    first, last = np.vstack(making), np.vstack(reading)
    cycle, found = _SHARED_CYCLE_DEG if is_shared else _CYCLE_DEG, []
    for steps_deg in cycle:
        stepped = last.copy()
        stepped[:, PHASE_DEG] += steps_deg[last[:, QUBIT].astype(int) - 1]
        weight = -round(np.cos(np.radians(WEIGHTS[recipe.coherence] @ steps_deg))) / len(cycle)
        found.append((np.vstack([first, stepped]), weight))
    return found


def _half_pi(qubit: int, time: int, phase_deg: float, pulser: Pulser) -> Array:
    """Centred where a π pulse would be that started at this time."""
    start = time + (pulser.pi_steps - pulser.half_pi_steps) // 2
    return np.array([[qubit + 1, start, pulser.half_pi_steps, 90, phase_deg]], dtype=float)


def _flips(qubit: int, time: int, train: Train, pulser: Pulser) -> Array:
    pulses = np.empty((train.pulses, 5))
    pulses[:] = qubit + 1, 0, pulser.pi_steps, 180, 0
    first = time + train.spacing // 2 + train.lags[qubit]
    pulses[:, START_NS] = first + train.spacing * np.arange(train.pulses)
    pulses[:, PHASE_DEG] = np.resize(XY16_DEG, train.pulses)
    return pulses


def _in_ns(pulses: Array, pulser: Pulser) -> Array:
    pulses = pulses[np.argsort(pulses[:, START_NS], kind="stable")]
    _, starts, lengths, _, _ = pulses.T
    if np.any(np.diff(starts) < lengths[:-1]):
        raise InputError(f"[readout]: pulses of {pulser.pi_ns:g} ns would overlap at this τ")
    pulses[:, PHASE_DEG] %= 360
    return np.round(pulses * (1, pulser.step_ns, pulser.step_ns, 1, 1), 9)
