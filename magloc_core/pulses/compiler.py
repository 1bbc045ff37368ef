"""A setting becomes whole branches: preparation, gates, trains, phase cycle and references.

All times are whole steps of the pulser's clock, τ too. Rounding each pulse on its own would leave
the two halves of an echo unequal, and the hyperfine coupling would then not refocus.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import SINGLET, WEIGHTS
from magloc_core.model.programs import (
    ANGLE_DEG,
    LENGTH_NS,
    PHASE_DEG,
    QUBIT,
    RADIO,
    START_NS,
    Branch,
)
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.pulses.stretches import shares_line

#: The phases of XY8 and XY16.
_XY8_DEG = np.array([0, 90, 0, 90, 90, 0, 90, 0])
XY16_DEG = np.concatenate([_XY8_DEG, _XY8_DEG + 180])
#: The steps (a, b) of the two qubits' phases in the gate that reads out.
_CYCLE_DEG = np.array([(a, b) for a in (0, 90, 180, 270) for b in (a % 180, a % 180 + 180)])
#: The phases of a DEER echo's two π pulses. Imperfect pulses give false echoes, which the electron
#: turns by other angles. Stepping both by 90°, and the first by 180°, cancels those.
_ECHO_CYCLE_DEG = np.array([(0, 0), (180, 0), (90, 90), (270, 90)])
#: NVs that share a line get the same pulses, and so the same step.
_SHARED_CYCLE_DEG = np.array([(a, a) for a in (0, 90, 180, 270)])


class _WeightedPulses(NamedTuple):
    """A branch whose times are still in steps of the clock."""

    pulses: Array  # (pulses, 5), with the columns of a Branch
    weight: float


@dataclass(frozen=True)
class Pulser:
    """The lab's clock and pulses. Every length is a whole number of steps of `step_ns`."""

    step_ns: float
    pi_steps: int
    shape: str
    radio_steps: int = 0  # of an electron's π pulse; 0 if there is no radio
    gap_steps: int = 0  # the least from the end of any pulse to the start of the next

    @classmethod
    def of(cls, experiment: Experiment) -> "Pulser":
        readout = experiment.readout
        shape = experiment.control.shape
        # A square π/2 pulse is half as long, so that a plain switch can play it.
        unit = 2 if PULSE_SHAPES[shape].is_flat else 1
        steps, radio_steps = (
            unit * max(1, round(length_ns / readout.clock_step_ns / unit))
            for length_ns in (readout.pulse_length_ns, experiment.control.radio_pulse_length_ns)
        )
        gap_steps = math.ceil(experiment.control.least_gap_ns / readout.clock_step_ns - 1e-9)
        radio_steps *= experiment.seeks_electron
        return cls(readout.clock_step_ns, steps, shape, radio_steps, gap_steps)

    @property
    def slot_steps(self) -> int:
        """From the start of a π pulse to the earliest start of the next pulse."""
        return self.pi_steps + self.gap_steps

    @property
    def pi_ns(self) -> float:
        return self.pi_steps * self.step_ns

    @property
    def half_pi_steps(self) -> int:
        return self.pi_steps // 2 if PULSE_SHAPES[self.shape].is_flat else self.pi_steps

    def most_lag(self, spacing: Array | int) -> Array | int:
        """The furthest that a train may move from the middle without touching a π/2 pulse."""
        return spacing // 2 - 2 * self.slot_steps - 1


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
    """What to compile: a coherence, the train that senses, and for two qubits the gate's train."""

    coherence: int
    sensing: Train
    gate: Train | None = None


def shift_deg(train: Train, pulser: Pulser) -> float:
    """By how much qubit 1's train follows qubit 2's, where τ is 180° of a resonant source.

    It is 180° × (slot + lag₁ − lag₂) / τ. Pulses cannot overlap, so qubit 1 plays one slot later
    than qubit 2 even with no lags.
    """
    return 180 * (pulser.slot_steps + train.lags[0] - train.lags[1]) / train.spacing


def branches_of(
    recipe: Recipe, pulser: Pulser, frequency_MHz: tuple[float, ...]
) -> tuple[Branch, ...]:
    """Each with one shot: first those whose weighted light is the coherence, then a bright and a
    dark reference."""
    if pulser.radio_steps:
        return _deer_branches(recipe, pulser)
    if recipe.gate is None:
        qubits = [recipe.coherence]
        signal = _local(recipe, pulser)
    else:
        qubits = [0] if shares_line(frequency_MHz) else [1, 0]
        signal = _entangled(recipe, recipe.gate, pulser, qubits)
    dark = [[q + 1, k * pulser.slot_steps, pulser.pi_steps, 180, 0] for k, q in enumerate(qubits)]
    branches = [*signal, (np.zeros((0, 5)), 0.0), (np.array(dark, dtype=float), 0.0)]
    return tuple(Branch(1, _in_ns(pulses, pulser), weight) for pulses, weight in branches)


def _deer_branches(recipe: Recipe, pulser: Pulser) -> tuple[Branch, ...]:
    """The weighted echoes with radio pulses, the same without them, and a bright reference.

    The echoes are the branches of `_local` or `_entangled`, whose sensing π pulses take their
    phases from a step of _ECHO_CYCLE_DEG in place of XY16. A local row plays both of its branches
    at each of the four steps, with a quarter of the weight. A two-qubit row gives each step two of
    its eight branches. So there are always eight echoes.

    A radio π pulse follows each sensing π pulse, or each pair of them on two qubits. The twins
    without the radio have no weight. Every branch has one shot, and its times in ns.
    """
    if recipe.gate is None:
        echoes = [
            (pulses, weight / len(_ECHO_CYCLE_DEG), steps_deg)
            for steps_deg in _ECHO_CYCLE_DEG
            for pulses, weight in _local(recipe, pulser)
        ]
    else:
        gated = _entangled(recipe, recipe.gate, pulser, [1, 0])
        # The echo's four steps share the gate's eight branches, two to a step.
        echoes = [
            (pulses, weight, _ECHO_CYCLE_DEG[k // 2]) for k, (pulses, weight) in enumerate(gated)
        ]
    start = recipe.gate.duration if recipe.gate else 0
    with_radio = []
    without = []
    for pulses, weight, steps_deg in echoes:
        since_gate = pulses[:, START_NS] - start
        is_sensing = (
            (pulses[:, ANGLE_DEG] == 180)
            & (since_gate > 0)
            & (since_gate < recipe.sensing.duration)
        )
        pulse_numbers = (since_gate[is_sensing] // recipe.sensing.spacing).astype(int)
        pulses[is_sensing, PHASE_DEG] = steps_deg[pulse_numbers % 2]
        radio = _radio_pulses(
            start, recipe.sensing, qubits=1 + bool(recipe.gate), quarter_turns=2, pulser=pulser
        )
        with_radio.append(Branch(1, _in_ns(np.vstack([pulses, radio]), pulser), weight))
        without.append(Branch(1, _in_ns(pulses, pulser)))
    return (*with_radio, *without, Branch(1, np.zeros((0, 5))))


def radio_test_pulses(qubit: int, train: Train, quarter_turns: int, pulser: Pulser) -> list[Array]:
    """An echo in which each radio pulse turns by so many times 90°. It has two branches, which
    read out with opposite phases."""
    radio = _radio_pulses(0, train, 1, quarter_turns, pulser)
    echoes = _local(Recipe(qubit, train), pulser)
    for pulses, _ in echoes:
        pulses[1:-1, PHASE_DEG] = 0
    return [_in_ns(np.vstack([pulses, radio]), pulser) for pulses, _ in echoes]


def _radio_pulses(
    time: int, train: Train, qubits: int, quarter_turns: int, pulser: Pulser
) -> Array:
    """A burst of radio pulses after each π pulse of a train that starts at `time`.

    Burst k begins at time + (k + ½) spacing + `qubits` slots, when each qubit has had its π pulse,
    and turns the electron by `quarter_turns` × 90°. The result is (radio pulses, 5), with times
    and lengths in clock steps.
    """
    burst = _turning(RADIO, quarter_turns, pulser.radio_steps, pulser)
    first = time + train.spacing // 2 + qubits * pulser.slot_steps
    pulses = np.tile(burst, (train.pulses, 1))
    pulses[:, START_NS] += np.repeat(first + train.spacing * np.arange(train.pulses), len(burst))
    return pulses


def turning_pulses(qubit: int, quarter_turns: int, pulser: Pulser) -> Array:
    """Pulses that turn one qubit by so many times 90° about one axis, to calibrate the drive."""
    return _in_ns(_turning(qubit + 1, quarter_turns, pulser.pi_steps, pulser), pulser)


def _turning(tone: int, quarter_turns: int, pi_steps: int, pulser: Pulser) -> Array:
    """Pulses that turn a spin by `quarter_turns` × 90° about one axis, starting at the time 0.

    They are π pulses of the length `pi_steps`, as close as the pulser allows, and then a π/2 pulse
    if the count is odd. That is shortened in the same ratio as an NV's. `tone` is 1 or 2 for a
    qubit, or RADIO. The result is (pulses, 5), with the columns of a Branch and times in clock
    steps.
    """
    whole, odd = divmod(int(quarter_turns), 2)
    half_pi_steps = pi_steps * pulser.half_pi_steps // pulser.pi_steps
    slot_steps = pi_steps + pulser.gap_steps
    pulses = [[tone, k * slot_steps, pi_steps, 180, 0] for k in range(whole)]
    pulses += [[tone, whole * slot_steps, half_pi_steps, 90, 0]] * odd
    return np.array(pulses, dtype=float).reshape(-1, 5)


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


def _local(recipe: Recipe, pulser: Pulser) -> list[_WeightedPulses]:
    """π/2, a train and ∓π/2 on one qubit.

    The two branches end in level 0 with the chances (1 ± W)/2, so the weights ±1 give the coherence
    W.
    """
    qubit = recipe.coherence
    train = recipe.sensing
    start = np.vstack([_half_pi(qubit, 0, 90, pulser), _flips(qubit, 0, train, pulser)])
    return [
        _WeightedPulses(
            np.vstack([start, _half_pi(qubit, train.duration, phase_deg, pulser)]), weight
        )
        for phase_deg, weight in ((270, 1.0), (90, -1.0))
    ]


def _entangled(
    recipe: Recipe, gate: Train, pulser: Pulser, qubits: list[int]
) -> list[_WeightedPulses]:
    """A gate that makes the state, the sensing train, and the same gate to read it out.

    The gate's train lasts G, and the coupling acts during it. The sensing train lasts T. Each qubit
    gets these π/2 pulses, with a train between each two:

        time     0     G    G + T   2G + T
        phase    90°   θ    θ       90°

    θ is 90°, but 270° on qubit 2 for the singlet. `qubits` holds indices from 0 in the order of
    playing, and the second plays one slot after the first. It has one entry if the NVs share a
    line.

    All phases of the second gate are stepped by a on qubit 1 and by b on qubit 2. Each of the N
    branches has the weight −cos(c₁a + c₂b)/N, which picks the coherence with the signs (c₁, c₂)
    from the total light. That cosine is ±1 at every step, and is rounded to be so exactly.
    """
    is_shared = len(qubits) == 1
    sensing_ends = gate.duration + recipe.sensing.duration
    making = []
    reading = []
    for place, qubit in enumerate(qubits):
        zero = place * pulser.slot_steps
        inner_deg = 270 if recipe.coherence == SINGLET and qubit == 1 else 90
        making += [
            _half_pi(qubit, zero, 90, pulser),
            _flips(qubit, zero, gate, pulser),
            _half_pi(qubit, zero + gate.duration, inner_deg, pulser),
            _flips(qubit, zero + gate.duration, recipe.sensing, pulser),
        ]
        reading += [
            _half_pi(qubit, zero + sensing_ends, inner_deg, pulser),
            _flips(qubit, zero + sensing_ends, gate, pulser),
            _half_pi(qubit, zero + sensing_ends + gate.duration, 90, pulser),
        ]
    first = np.vstack(making)
    last = np.vstack(reading)
    cycle = _SHARED_CYCLE_DEG if is_shared else _CYCLE_DEG
    found = []
    for steps_deg in cycle:
        stepped = last.copy()
        stepped[:, PHASE_DEG] += steps_deg[last[:, QUBIT].astype(int) - 1]
        weight = -round(np.cos(np.radians(WEIGHTS[recipe.coherence] @ steps_deg))) / len(cycle)
        found.append(_WeightedPulses(np.vstack([first, stepped]), weight))
    return found


def _half_pi(qubit: int, time: int, phase_deg: float, pulser: Pulser) -> Array:
    """One π/2 pulse on a qubit (from 0), centred where a π pulse that started at `time` would be.

    The result is (1, 5), with the columns of a Branch and times in clock steps.
    """
    start = time + (pulser.pi_steps - pulser.half_pi_steps) // 2
    return np.array([[qubit + 1, start, pulser.half_pi_steps, 90, phase_deg]], dtype=float)


def _flips(qubit: int, time: int, train: Train, pulser: Pulser) -> Array:
    """A train's π pulses, which start at time + (k + ½) τ + lag and have the phases of XY16.

    `qubit` counts from 0. The result is (pulses, 5), with the columns of a Branch and times in
    clock steps, so τ/2 is rounded down.
    """
    pulses = np.empty((train.pulses, 5))
    pulses[:] = qubit + 1, 0, pulser.pi_steps, 180, 0
    first = time + train.spacing // 2 + train.lags[qubit]
    pulses[:, START_NS] = first + train.spacing * np.arange(train.pulses)
    pulses[:, PHASE_DEG] = np.resize(XY16_DEG, train.pulses)
    return pulses


def _in_ns(pulses: Array, pulser: Pulser) -> Array:
    """The pulses in order of time, and in ns. It refuses pulses that come too close."""
    pulses = pulses[np.argsort(pulses[:, START_NS], kind="stable")]
    starts = pulses[:, START_NS]
    lengths = pulses[:, LENGTH_NS]
    if np.any(np.diff(starts) < lengths[:-1] + pulser.gap_steps):
        raise InputError(f"[readout]: pulses of {pulser.pi_ns:g} ns would overlap at this τ")
    pulses[:, PHASE_DEG] %= 360
    return np.round(pulses * (1, pulser.step_ns, pulser.step_ns, 1, 1), 9)
