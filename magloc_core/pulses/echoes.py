"""The DEER echoes that one field offers, and what their own pulses make of their rows."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.cache import BoundedCache
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import COHERENCES, GHZ, WEIGHTS, Settings, as_if_perfect
from magloc_core.model.programs import RADIO_TONE, Program
from magloc_core.model.sample import GAMMA_RAD_PER_S_T
from magloc_core.physics.forward import expected_coherences
from magloc_core.physics.light import Light
from magloc_core.physics.readout import Decay
from magloc_core.physics.values import Values
from magloc_core.pulses.catalogue import Catalogue
from magloc_core.pulses.compiler import Pulser, Recipe, Train
from magloc_core.pulses.gates import best_gate
from magloc_core.pulses.pair import Pair, Spectrum, require_drive
from magloc_core.pulses.player import phase_cycles_of, play
from magloc_core.pulses.propagators import RAD_PER_MHZ_NS
from magloc_core.pulses.reading import layout_of, reference_weights
from magloc_core.pulses.response import Doubts
from magloc_core.pulses.stretches import shares_line
from magloc_core.pulses.train_estimates import estimators_of

#: Each is about a quarter longer than the last, so that one of them always lies on a flank.
ECHO_LENGTHS_US = np.array([2.7, 4, 5.5, 7.5, 10, 12.5, 15.5, 19, 23, 28, 34, 42, 52, 65, 80])
#: A row is played until a value of 0 has this error. The echo that it is divided by then stands
#: seven errors clear of 0.
LARGEST_ECHO_ERROR = 0.12
ECHO_PULSES = 2  # more would outlast T2, but each radio pulse that fails costs signal
#: An echo may be this much longer or shorter. That is a whole period of the slowest revival, ¹⁴N's.
_LENGTH_SLACK_NS = 920.0
_TRIED_LENGTHS = 61  # within that slack, and so about 30 ns apart
_USUAL_ECHO = 0.93  # what real pulses leave of an echo that the nitrogen spares
_ECHO_BRANCHES = 8  # the weighted ones of the phase cycle that the compiler gives a DEER row
_LEAST_ECHO = 1e-3  # keeps a division by the echo finite
remembered_echoes = BoundedCache[Array](size=4096)


def nitrogen_echoes(spectrum: Spectrum, spacings_ns: Array) -> Array:
    """What the nitrogen leaves of a two-pulse echo with perfect pulses: Re Tr[A† B] / states.

    This is the echo's envelope modulation (ESEEM). With the nitrogen's propagators U₀ and U₋ for a
    time τ/2 in the levels 0 and −1, the two paths give A = U₀ U₋ U₋ U₀ and B = U₋ U₀ U₀ U₋. The
    result has the shape of `spacings_ns`, which holds τ, and is for the spectrum's first field.
    """
    n = spectrum.nuclear_states
    overlap = spectrum.join[0]
    energies_MHz = spectrum.energies_MHz[0].reshape(3, n)[:2]  # of the levels 0 and −1
    # Both paths spend the same time in each level, so a level's mean energy cancels.
    energies_MHz = energies_MHz - energies_MHz.mean(axis=1, keepdims=True)
    # exp(−2πi E τ/2), shape (..., 2 levels, nuclear states).
    phases = np.exp(-1j * RAD_PER_MHZ_NS * (spacings_ns[..., None, None] / 2) * energies_MHz)
    # U₀ and U₋, both in the basis of the nitrogen's eigenstates in level 0.
    in_zero = phases[..., 0, :, None] * np.eye(n)
    in_minus = overlap.conj().T @ (phases[..., 1, :, None] * overlap)
    first = in_zero @ in_minus @ in_minus @ in_zero
    second = in_minus @ in_zero @ in_zero @ in_minus
    return np.sum(first.conj() * second, axis=(-1, -2)).real / n


@lru_cache(maxsize=256)
def echoes_of(pair: Pair, pulser: Pulser, doubts: Doubts) -> Catalogue:
    """A row for each coherence and each of ECHO_LENGTHS_US, in that order.

    Of the `_tried_spacings` near each length, a row takes the τ with the largest

        echo = Π_q (_USUAL_ECHO × `nitrogen_echoes`, or 0 if that is negative) × b_gate

    The product is over the row's qubits. b_gate is the background of the `best_gate` for a
    two-qubit row, 0 if there is no gate, and 1 for a local row. The echo is also 0 if τ has no room
    for the pulses, or the NVs share a line. A row whose best echo is 0 has the recipe None. The
    stored `echo` is at least _LEAST_ECHO, and does not hold T2 or the pair's scale.
    """
    require_drive(pair)
    spacings = _tried_spacings(pulser)
    kept = [nitrogen_echoes(each, pulser.step_ns * spacings).clip(0) for each in pair.spectra]
    # The gate should not sense the protons that every surface has.
    strength_T = 1e-3 * float(np.linalg.norm(pair.field_mT))
    proton_rate = -GAMMA_RAD_PER_S_T["1H"] * strength_T
    estimators = estimators_of(pair, pulser, doubts)
    gate = best_gate(estimators, pulser, pair.coupling_MHz, proton_rate, is_shared=False)
    # The last τ/2 must hold both NVs' π pulses and the radio's, with a slot to spare.
    has_room = spacings // 2 >= 3 * pulser.slot_steps + pulser.radio_steps
    has_room &= not shares_line(pair.lines_MHz)
    recipes: list[Recipe | None] = []
    chosen = []
    echoes = []
    for coherence in range(len(COHERENCES)):
        takes_part = np.flatnonzero(WEIGHTS[coherence])
        is_gated = coherence >= GHZ
        echo = has_room * np.prod([_USUAL_ECHO * kept[qubit] for qubit in takes_part], axis=0)
        if is_gated:
            echo = echo * (gate.background if gate else 0)
        best = np.arange(len(echo)), echo.argmax(axis=1)
        for spacing, own in zip(spacings[best].tolist(), echo[best].tolist(), strict=True):
            train = gate.train if gate and is_gated else None
            recipes.append(Recipe(coherence, Train(ECHO_PULSES, spacing), train) if own else None)
        chosen.append(spacings[best])
        echoes.append(echo[best])
    tau_ns = np.round(pulser.step_ns * np.array(chosen), 6)  # without the float product's noise
    rows = ideal_echoes(pulser, tau_ns)
    assert rows.played is not None
    rows.played["echo"] = np.maximum(np.ravel(echoes), _LEAST_ECHO)
    if gate is not None:
        rows.played["gate_ns"] = (rows.coherence >= GHZ) * gate.train.duration * pulser.step_ns
        rows.played["gate_pulses"] = (rows.coherence >= GHZ) * gate.train.pulses
    return Catalogue(np.array([ECHO_PULSES]), rows, tuple(recipes), gate)


def _tried_spacings(pulser: Pulser) -> Array:
    """The τ to try for each of ECHO_LENGTHS_US, in steps of the clock. Shape (lengths, tried).

    The echo's length is varied evenly over ±_LENGTH_SLACK_NS, and τ is that over ECHO_PULSES. It is
    rounded to an even number of at least 2, so that τ/2 is whole.
    """
    slack_ns = _LENGTH_SLACK_NS * np.linspace(-1, 1, _TRIED_LENGTHS)
    tried_ns = 1e3 * ECHO_LENGTHS_US[:, None] + slack_ns
    spacings = 2 * np.rint(tried_ns / ECHO_PULSES / pulser.step_ns / 2).astype(int)
    return np.maximum(spacings, 2)


def ideal_echoes(pulser: Pulser, tau_ns: Array) -> Settings:
    """DEER rows with perfect radio pulses in field 1, for τ of the shape (coherences, lengths).

    Each row has the echo _USUAL_ECHO. Its radio pulse starts one slot after the NV's π pulse, so
    the delay between their centres is that slot plus half the difference of their lengths.
    """
    rows = Settings.of(1, np.arange(len(tau_ns))[:, None], ECHO_PULSES, tau_ns)
    played = as_if_perfect(len(rows))
    played["branches"] = _ECHO_BRANCHES
    played["radio_flip"] = 1
    played["echo"] = _USUAL_ECHO
    played["radio_delay_ns"] = pulser.step_ns * (
        pulser.slot_steps + (pulser.radio_steps - pulser.pi_steps) / 2
    )
    return replace(rows, played=played)


def expected_echoes(experiment: Experiment, field_index: int, lengths_us: Array) -> Array:
    """The DEER curves of the experiment's electrons, shape (coherences, lengths)."""
    experiment.require_position()
    tau_ns = np.tile(1e3 * lengths_us / ECHO_PULSES, (len(COHERENCES), 1))
    rows = ideal_echoes(Pulser.of(experiment), tau_ns)
    rows = replace(rows, field=rows.field + field_index)
    return expected_coherences(experiment, rows).reshape(tau_ns.shape)


class Fading(NamedTuple):
    """What a run has seen its echoes lose, beyond what the experiment states."""

    losses_per_us: tuple[float, ...] = (0.0, 0.0)  # of each NV
    gated_share: float = 1.0  # what is left of a two-qubit row

    def exponents(self, echoes: Settings) -> Array:
        """−ln of what each row keeps: (T + t_gate) Σ_q |c_q| loss_q, less ln(gated_share) for a row
        with gates."""
        assert echoes.played is not None
        times_us = 1e-3 * (echoes.duration_ns + echoes.played["gate_ns"])
        rates_per_us = np.abs(WEIGHTS[echoes.coherence]) @ self.losses_per_us
        return times_us * rates_per_us - echoes.is_gated * np.log(self.gated_share)


NO_FADING = Fading()


def with_decay(experiment: Experiment, echoes: Settings, fading: Fading = NO_FADING) -> Settings:
    """With T2, the pair's scale and any further fading taken into the rows' `echo`."""
    assert echoes.played is not None
    values = Values(experiment)
    played = echoes.played.copy()
    exponents = Decay.of_rows(values, echoes).exponents(values)[:, 0] + fading.exponents(echoes)
    played["echo"] = np.clip(played["echo"] * np.exp(-exponents), _LEAST_ECHO, 1)
    return replace(echoes, played=played)


def deer_response(pair: Pair, program: Program, line_MHz: float, light: Light) -> Array:
    """One entry of the type PLAYED, from playing the program with no electron. `line_MHz` is the
    electron's."""
    key = (pair, program.fingerprint, line_MHz, *light.steps)
    return remembered_echoes.get(key, lambda: _played(pair, program, line_MHz, light))


def _played(pair: Pair, program: Program, line_MHz: float, light: Light) -> Array:
    """A DEER row's entry of the type PLAYED, from playing it with no electron and no errors.

    A branch has the light L, the weight w, and the weight r of `reference_weights`, which picks the
    branches without radio pulses. S is the mean step in light of the row's qubits.

        echo = Σ r L / S
        background = Σ w L / (S × echo)
        gain of qubit q = (τ − 2δ_q) / the mean of that over the row's qubits

    The echo and the background are at least _LEAST_ECHO. The background differs from 1 where the
    radio drives the NVs themselves. δ_q is the mean delay from a qubit's π pulses to the radio's
    bursts, and `radio_delay_ns` is its mean over the qubits. `radio_flip` is the chance that the
    first burst flips an electron whose line is at `line_MHz`.
    """
    layout = layout_of(program)
    photons = np.empty(len(program.branches))
    for cycle in phase_cycles_of(program):
        (level_zero,) = play(pair, cycle)
        photons[list(cycle.branch_indices)] = light.photons(level_zero)
    weights = np.array([branch.weight for branch in program.branches])
    qubits = [stretch.qubit for stretch in layout.sensing]
    step = light.steps[qubits].mean()
    echo = max(float(reference_weights(program) @ photons / step), _LEAST_ECHO)
    (row,) = entry = as_if_perfect(1)
    row["branches"] = np.count_nonzero(weights)
    row["echo"] = echo
    row["background"] = max(weights @ photons / step / echo, _LEAST_ECHO)
    row["gate_ns"] = layout.gate_ns
    row["gate_pulses"] = layout.gate_pulses
    delays_ns = layout.radio_delays_ns.mean(axis=1)
    row["radio_delay_ns"] = delays_ns.mean()
    # Until the radio has followed, a qubit's phase runs backwards. So the coupling acts for τ − 2δ.
    acting_ns = layout.tau_ns - 2 * delays_ns
    row["gains"][qubits] = acting_ns / acting_ns.mean()
    detuning_MHz = line_MHz - program.frequency_MHz[RADIO_TONE]
    row["radio_flip"] = layout.bursts[0].flip_chance(program.shape, detuning_MHz)
    return entry
