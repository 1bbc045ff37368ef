"""What radio pulses do to an electron, and what electrons do to the NVs under any pulses."""

import itertools
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.programs import LENGTH_NS, QUBIT, RADIO, RADIO_TONE, START_NS
from magloc_core.model.sample import ELECTRON_VALUES
from magloc_core.physics import electron
from magloc_core.physics.values import Values
from magloc_core.pulses.player import PhaseCycle
from magloc_core.pulses.propagators import RAD_PER_MHZ_NS, in_order, pulse_propagator
from magloc_core.pulses.stretches import Stretch

_COHERENT_GAP_NS = 250.0  # an electron at room temperature keeps its phase for about so long
_HALF_PAULI_X = np.array([[0, 0.5], [0.5, 0]])
#: The phases 0 and ±120°, which are indexed by 0, 1 and −1.
_THIRDS = 2 * np.pi / 3 * np.array([0, 1, -1])
_MOST_RELAXATIONS = 300.0  # in one wait; with more, a hyperbolic cosine would overflow
_NOTICEABLE = 1e-3  # the electrons are left out of a stretch that loses less to them
_MOST_STRETCHES = 3  # that the electrons reach, since each triples the trials


class Burst(NamedTuple):
    """Radio pulses that follow each other so closely that they act as one."""

    centre_ns: float
    pulses: Array

    def flip_chance(self, shape: str, detuning_MHz: float) -> float:
        """|⟨↑|U|↓⟩|² of an electron whose line lies δ = `detuning_MHz` above the tone.

        U is the product of D P D† over the pulses, in order of time and in the basis (↓, ↑). P is
        the `pulse_propagator` for the energies (0, δ) and the drive angle × σx/2. For a pulse whose
        centre is at the time t, D = diag(1, exp(iθ)) with θ = 2πδt − the pulse's phase.
        """
        energies_MHz = np.array([0, detuning_MHz])
        matrices = []
        for _, start_ns, length_ns, angle_deg, phase_deg in self.pulses.tolist():
            turning = np.radians(angle_deg) * _HALF_PAULI_X
            matrix = pulse_propagator(energies_MHz, turning, length_ns, shape)
            centre_ns = start_ns + length_ns / 2
            phase = RAD_PER_MHZ_NS * detuning_MHz * centre_ns - np.radians(phase_deg)
            frame = np.array([1, np.exp(1j * phase)])
            matrices.append(frame[:, None] * matrix * frame.conj())
        return float(abs(in_order(np.array(matrices))[1, 0]) ** 2)


def bursts_of(pulses: Array) -> list[Burst]:
    """A branch's radio pulses, grouped into bursts in order of time.

    `pulses` is (pulses, 5), with the columns of a Branch. A new burst starts after each gap longer
    than _COHERENT_GAP_NS. Its centre is midway from its first pulse's start to its last pulse's
    end.
    """
    own = pulses[pulses[:, QUBIT] == RADIO]
    ends_ns = own[:, START_NS] + own[:, LENGTH_NS]
    firsts = 1 + np.flatnonzero(own[1:, START_NS] - ends_ns[:-1] > _COHERENT_GAP_NS)
    return [
        Burst(float(each[0, START_NS] + each[-1, START_NS] + each[-1, LENGTH_NS]) / 2, each)
        for each in np.split(own, firsts)
        if len(each)
    ]


class Electrons:
    """A simulated sample's electrons in one field, as trials for the player.

    The light depends on each stretch's phase φ only through 1 and exp(±iφ). So three phases for
    each stretch, 120° apart, give its exact mean. Their weights are the Fourier transform of the
    mean of exp(i Σ c φ), which `physics.electron` gives. A weight may be negative.
    """

    def __init__(self, experiment: Experiment, field_index: int) -> None:
        values = Values(experiment)
        places_nm = [each.position_nm for each in experiment.sources if each.is_one_electron]
        placed_nm = np.reshape([each for each in places_nm if each is not None], (-1, 3))
        self._couplings_kHz = electron.electron_couplings_kHz(experiment, placed_nm, field_index).T
        self._t1_us, self._flip_chance, self._dark_kHz = (
            electron.electron_value(values, name) for name in ELECTRON_VALUES
        )
        strength_mT = experiment.fields[field_index].strength_mT
        self._line_MHz = electron.radio_MHz_per_mT(experiment.source) * strength_mT

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """Their exact values, as a cache's key."""
        arrays = (self._couplings_kHz, self._t1_us, self._flip_chance, self._dark_kHz)
        return (self._line_MHz, *(each.tobytes() for each in arrays))

    def trials(
        self, cycle: PhaseCycle, stretches: list[Stretch], decays: Array
    ) -> tuple[Array, Array]:
        """The phase in radians in each wait (trials, 2, slices), and each trial's weight.

        The true, random phase φ' of a stretch takes 1 − ⟨exp(iφ')⟩ from its coherence. The
        electrons count as reaching the stretches that lose most, up to _MOST_STRETCHES, if they
        lose more than _NOTICEABLE. For k such stretches, the trials have all phases φ in {0,
        ±120°}ᵏ, and the weights

            3⁻ᵏ Σ_c cos(c·φ) ⟨exp(i c·φ')⟩ Π decay^|c|

        The sum is over the orders c in {0, 1, −1}ᵏ. `decays` (stretches,) is what T2 leaves of each
        stretch. Every other stretch with a decay below 1 doubles the trials: it gets the phase 0
        with the chance (1 + decay)/2, and otherwise π. A stretch's whole phase is put into its last
        wait, times the sign f there.
        """
        flips = self._flip_chances(cycle)
        losses = 1 - self._mean_phase_factors(cycle, stretches, flips, np.eye(len(stretches)))
        reached = [
            k for k in np.argsort(-losses)[:_MOST_STRETCHES].tolist() if losses[k] > _NOTICEABLE
        ]
        orders = np.zeros((3 ** len(reached), len(stretches)), int)
        orders[:, reached] = list(itertools.product((0, 1, -1), repeat=len(reached)))
        of_t2 = np.prod(decays ** np.abs(orders), axis=1)
        kept = self._mean_phase_factors(cycle, stretches, flips, orders) * of_t2
        phases = _THIRDS[orders]
        weights = np.cos(phases @ orders.T) @ kept / len(orders)
        for k in set(np.flatnonzero(decays < 1).tolist()) - set(reached):
            phases = np.vstack([phases, phases + np.pi * np.eye(len(stretches))[k]])
            weights = np.outer([1 + decays[k], 1 - decays[k]], weights).ravel() / 2
        steps = np.zeros((len(phases), 2, len(flips)))
        for stretch, own in zip(stretches, phases.T, strict=True):
            last = np.flatnonzero(stretch.signs)[-1]  # so that no pulse can undo any of it
            steps[:, stretch.qubit, last] = own * stretch.signs[last]
        return steps, weights

    def _flip_chances(self, cycle: PhaseCycle) -> Array:
        """At each slice, the chance that the electron is flipped."""
        flips = np.zeros(len(cycle.times_ns))
        for burst in bursts_of(cycle.pulses):
            detuning_MHz = self._line_MHz - cycle.frequency_MHz[RADIO_TONE]
            chance = self._flip_chance.item() * burst.flip_chance(cycle.shape, detuning_MHz)
            flips[np.abs(cycle.times_ns - burst.centre_ns).argmin()] = chance
        return flips

    def _mean_phase_factors(
        self, cycle: PhaseCycle, stretches: list[Stretch], flips: Array, orders: Array
    ) -> Array:
        """The mean of exp(i Σ c φ) for each row of the orders c (rows, stretches). Shape (rows,).

        Each electron has a coherence x, and its correlation y with the electron's spin. They start
        from x = 1 and y = 0, and in the wait before each slice they obey

            x' = −ω y,    y' = ω x − 2Γ y,    with ω = π Σ c f a and Γ = 1/(2 T₁)

        A stretch has the sign f, and a is its qubit's coupling. A wait counts as at most
        _MOST_RELAXATIONS/Γ. `flips` (slices,) is the flip chance r at each slice, which then
        multiplies y by 1 − 2r.

        The result is the product of all electrons' x, and of exp(−(π s t)²/2) for each qubit. The
        dark spins have the coupling s, and t = Σ_waits c f m × the wait's length. Their mean sign m
        is the product of 1 − 2r over all earlier slices, or 0 in a branch with no radio pulses.
        """
        signs = np.zeros((len(stretches), 2, len(flips)))
        for own, stretch in zip(signs, stretches, strict=True):
            own[stretch.qubit] = stretch.signs
        filters = np.tensordot(orders, signs, 1)  # (rows, 2, slices)
        waits_us = 1e-3 * np.diff(cycle.times_ns, prepend=cycle.times_ns[0])
        shifts_kHz = np.einsum("rqs,qe->sre", filters, self._couplings_kHz)  # Σ c f a
        omega = 1e-3 * np.pi * shifts_kHz  # in rad/µs, with the axes (slices, rows, electrons)
        gamma = 0.5 / self._t1_us
        waits_us = np.minimum(waits_us, _MOST_RELAXATIONS / gamma)
        waits = electron.Wait.of(omega, gamma, waits_us[:, None, None])
        x = np.ones(omega.shape[1:])
        y = np.zeros(omega.shape[1:])
        for *wait, flip, damping in zip(*waits, flips, np.exp(-gamma * waits_us), strict=True):
            x, y = electron.Wait(*wait).on(damping * x, damping * y)
            y *= 1 - 2 * flip
        dark_signs = np.cumprod(np.append(1, 1 - 2 * flips[:-1])) * flips.any()
        dark = electron.dark_exponent(self._dark_kHz, filters @ (dark_signs * waits_us))
        return x.prod(axis=1) * np.exp(-dark.sum(axis=1))
