"""What a program measures, read from its pulses and weights alone, so no label can be wrong."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import GHZ, SINGLET, WEIGHTS, Settings
from magloc_core.model.programs import ANGLE_DEG, PHASE_DEG, QUBIT, Branch, Program
from magloc_core.pulses.player import PhaseCycle, phase_cycles_of
from magloc_core.pulses.radio import Burst, bursts_of
from magloc_core.pulses.stretches import Stretch, is_pi, shares_line, stretches_of

_EVEN_WITHIN = 0.02  # of τ; it allows for a lab that rounds each pulse to its clock
_WEIGHTS_CANCEL_WITHIN = 1e-6  # relatively; it allows for rounding in a file
_MOST_OTHER_COHERENCE = 0.5  # that a phase cycle may pass, over the one that it picks


@dataclass(frozen=True, eq=False)
class Layout:
    """The coherence that a program measures, and the timing of its trains and gates."""

    coherence: int
    cycle: PhaseCycle  # of the first weighted branch
    sensing: tuple[Stretch, ...]  # one for each qubit that takes part
    tau_ns: float
    shift_deg: float
    gate_ns: float  # of one gate; 0 for a local row
    gate_pulses: int

    @cached_property
    def bursts(self) -> list[Burst]:
        return bursts_of(self.cycle.pulses)

    @property
    def radio_delays_ns(self) -> Array:
        """From each sensing qubit's π pulses to the radio's bursts, shape (qubits, pulses)."""
        centres_ns = [burst.centre_ns for burst in self.bursts]
        return np.array([centres_ns - stretch.flips_ns for stretch in self.sensing])

    @property
    def pulses(self) -> int:
        return len(self.sensing[0].flips_ns)

    def settings(self, field: int, shots: int = 0) -> Settings:
        return Settings.of(
            field, self.coherence, self.pulses, self.tau_ns, self.shift_deg, 0, shots
        )


@lru_cache(maxsize=256)
def layout_of(program: Program) -> Layout:
    layout = _layout_of(program)
    if layout.bursts and not (
        len(layout.bursts) == layout.pulses
        and np.all((layout.radio_delays_ns > 0) & (layout.radio_delays_ns < layout.tau_ns / 2))
    ):
        raise InputError(
            f"branch {layout.cycle.branch_indices[0] + 1}: a fit needs one radio pulse soon after "
            "each π pulse of the echo"
        )
    return layout


def _layout_of(program: Program) -> Layout:
    """The layout, read from the first phase cycle that has a weighted branch.

    A train is a stretch with π pulses. One train on one qubit is a local row. Three on each qubit
    are a gate, the sensing train and a gate, and `_cycled_coherence` then tells GHZ from the
    singlet. Any other pattern is refused, as are weights that do not add up to 0.

    τ comes from `_spacing_ns`. The shift is 180° × (t₁ − t₂)/τ, where t_q is the time of qubit q's
    first sensing π pulse. The gate's length is the mean of qubit 1's first and last train.
    """
    weights = np.array([branch.weight for branch in program.branches])
    if abs(weights.sum()) > _WEIGHTS_CANCEL_WITHIN * np.abs(weights).sum():
        raise InputError(f"its branches' weights must add up to 0, not {weights.sum():g}")
    cycle = next(
        each for each in phase_cycles_of(program) if weights[list(each.branch_indices)].any()
    )
    trains = [[s for s in stretches_of(cycle, qubit) if len(s.flips_ns)] for qubit in (0, 1)]
    counts = [len(each) for each in trains]
    if counts not in ([1, 0], [0, 1], [3, 3]):
        raise InputError(
            f"branch {cycle.branch_indices[0] + 1}: MagLoc cannot tell what it measures. It reads "
            "one train of π pulses between π/2 pulses on one NV, or a gate, a train and a gate on "
            "both"
        )
    sensing = tuple(each[len(each) // 2] for each in trains if each)
    tau_ns = _spacing_ns(sensing, cycle.branch_indices[0])
    if len(sensing) == 1:
        return Layout(
            sensing[0].qubit, cycle, sensing, tau_ns, shift_deg=0.0, gate_ns=0.0, gate_pulses=0
        )
    shift_deg = round(180 * float(sensing[0].flips_ns[0] - sensing[1].flips_ns[0]) / tau_ns, 6)
    gates = trains[0][::2]  # qubit 1's first train and its last
    gate_ns = sum(gate.duration_ns for gate in gates) / 2
    coherence = _cycled_coherence(program)
    return Layout(coherence, cycle, sensing, tau_ns, shift_deg, gate_ns, len(gates[0].flips_ns))


def _spacing_ns(sensing: tuple[Stretch, ...], branch_index: int) -> float:
    """τ, as the first train's length over its pulse count, rounded to 10⁻⁶ ns.

    It refuses the branch unless every train has that many π pulses, and every gap between two of
    them is within _EVEN_WITHIN × τ of τ.
    """
    first = sensing[0]
    tau_ns = round(first.duration_ns / len(first.flips_ns), 6)
    for each in sensing:
        is_even = np.all(np.abs(np.diff(each.flips_ns) - tau_ns) < _EVEN_WITHIN * tau_ns)
        if not is_even or len(each.flips_ns) != len(first.flips_ns):
            raise InputError(
                f"branch {branch_index + 1}: a fit needs n evenly spaced π pulses that last nτ, "
                "alike for both qubits"
            )
    return tau_ns


def _cycled_coherence(program: Program) -> int:
    """GHZ or the singlet, whichever the phase cycle passes more of.

    Let a and b be the phases of the two qubits' last pulses in a branch, or 0 for a qubit with no
    pulse. The branches' weights w then pass

        |Σ w exp(i (a + b))| of GHZ        |Σ w exp(i (a − b))| of the singlet

    The program is refused if the smaller exceeds _MOST_OTHER_COHERENCE times the larger. NVs that
    share a line always give GHZ.
    """
    if shares_line(program.frequency_MHz):
        return GHZ
    weighted = [branch for branch in program.branches if branch.weight]
    last_deg = np.array(
        [
            [b.pulses[b.pulses[:, QUBIT] == qubit][-1:, PHASE_DEG].sum() for qubit in (1, 2)]
            for b in weighted
        ]
    )
    turns = np.exp(1j * np.radians(last_deg @ WEIGHTS[[GHZ, SINGLET]].T))
    ghz, singlet = np.abs(np.array([branch.weight for branch in weighted]) @ turns)
    if min(ghz, singlet) > _MOST_OTHER_COHERENCE * max(ghz, singlet):
        raise InputError("its phase cycle does not tell GHZ from the singlet")
    return GHZ if ghz > singlet else SINGLET


def flipped_by(branch: Branch, frequency_MHz: tuple[float, ...]) -> frozenset[int] | None:
    """The qubits that a reference darkens: none for a bright one. None if it is no reference."""
    if branch.weight:
        return None
    qubits = [int(qubit) - 1 for qubit in branch.pulses[:, QUBIT].tolist()]
    if len(set(qubits)) < len(qubits) or not is_pi(branch.pulses[:, ANGLE_DEG]).all():
        return None
    if qubits and shares_line(frequency_MHz):
        return frozenset((0, 1)) if len(qubits) == 1 else None
    return frozenset(qubits)


def reference_weights(program: Program) -> Array:
    """The weights r that give one NV's step from the branches' light L, as Σ r L: (branches,).

    Each kind of reference is the mean of its branches, weighted by their shots. For a row of q
    qubits, the first of these whose references are all there gives the step:

        (bright − dark) / q, with one dark reference that flips all q qubits
        Σ (bright − dark) / q, summed over a dark reference for each qubit

    If neither is, all r are 0. A program with radio pulses gets `_radio_off_weights` instead, so
    that Σ r L is its echo without the radio.
    """
    if layout_of(program).bursts:
        return _radio_off_weights(program)
    kinds = [flipped_by(branch, program.frequency_MHz) for branch in program.branches]
    shots = np.array([branch.shots for branch in program.branches], dtype=float)

    def mean_of(*qubits: int) -> Array:
        own = shots * [kind == frozenset(qubits) for kind in kinds]
        return own / (own.sum() or 1)

    qubits = [each.qubit for each in layout_of(program).sensing]
    bright = mean_of()  # which flips no qubit
    for darks in ([mean_of(*qubits)], [mean_of(qubit) for qubit in qubits]):
        if bright.any() and all(dark.any() for dark in darks):
            return (len(darks) * bright - np.sum(darks, axis=0)) / len(qubits)
    return np.zeros(len(shots))


def _radio_off_weights(program: Program) -> Array:
    """Each weighted branch lends its weight to its twin, which lacks only the radio pulses."""
    twins = {b.pulses.tobytes(): k for k, b in enumerate(program.branches) if not b.weight}
    weights = np.zeros(len(program.branches))
    for branch in (each for each in program.branches if each.weight):
        if (twin := twins.get(branch.pulses[~branch.is_radio].tobytes())) is None:
            return np.zeros(len(weights))
        weights[twin] += branch.weight
    return weights
