"""The forward model for any two pulse trains, where a table's rows allow only shifted CP."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import WEIGHTS
from magloc_core.physics.filters import PulseTrain
from magloc_core.physics.forward import HeardLine, heard_lines, static_shifts
from magloc_core.physics.readout import Decay, coherence_of
from magloc_core.physics.sequence import train_overlaps
from magloc_core.physics.spins import line_density
from magloc_core.physics.values import Values


class TrainModel:
    """The sample in one field, ready for any trains."""

    def __init__(self, experiment: Experiment, field_index: int) -> None:
        experiment.require_position()
        self._values = Values(experiment)
        self._lines = heard_lines(experiment, field_index)
        self._static = static_shifts(experiment, field_index)

    def attenuations(self, trains: Sequence[PulseTrain]) -> Array:
        """χ of q1, q2, GHZ and singlet under the two qubits' trains, shape (4,).

        Each line of the sample adds its `train_overlaps` · `HeardLine.heard`. Each source's static
        moment adds (κ Σ_q c_q F_q(0) b·g_q)²/2, where F_q(0) = ∫ f dt is 0 for a balanced train.
        For that term the source is taken as a point.
        """
        areas = np.array([train.filter(0.0).real for train in trains])
        twice_chi = np.sum(((self._static * areas) @ WEIGHTS.T) ** 2, axis=0)
        return sum((_attenuations(line, trains) for line in self._lines), twice_chi / 2)

    def without_sources(self, trains: Sequence[PulseTrain]) -> Array:
        """The coherences that the decay and the surface leave."""
        chi = sum(_attenuations(line, trains) for line in self._lines if line.is_surface)
        return self.baselines(trains) * np.exp(-chi)

    def baselines(self, trains: Sequence[PulseTrain]) -> Array:
        """The four coherences with no sample: the normalisation, and what T2 leaves."""
        durations_s = [np.full(4, train.duration_s) for train in trains]
        pulses = [np.full(4, train.pulse_count) for train in trains]
        decay = Decay.of(self._values, np.arange(4), durations_s, pulses)
        return coherence_of(decay.exponents(self._values)[:, 0])

    def coherences(self, trains: Sequence[PulseTrain]) -> Array:
        return self.baselines(trains) * np.exp(-self.attenuations(trains))

    def spectra(self, omega: Array, resolution_kHz: float) -> tuple[Array, Array, Array]:
        """S11, S22 and the complex S12 in rad²/s, at each ω in rad/s, without the static part.

        S_pq(ω) = ∫ ⟨ξ_p(t) ξ_q(0)⟩ exp(−iωt) dt, where ξ_q is the shift of qubit q's frequency. A
        line at Ω with the normalised shape ρ adds a peak on each side:

            S_pq = π κ² Σ_± h_pq ρ(ω ∓ Ω)        h_11 = η11, h_22 = η22, h_12 = η_sym ± i η_anti

        A line narrower than the resolution is drawn that wide.
        """
        total = np.zeros((3, len(omega)), dtype=complex)
        for line in self._lines:
            first, second, symmetric, antisymmetric = line.power
            for side in (1, -1):
                width_kHz = max(line.linewidth_kHz, resolution_kHz)
                density = line_density(omega - side * line.rate, width_kHz, line.shape)
                heights = np.array([first, second, symmetric + 1j * side * antisymmetric])
                total += np.pi * heights[:, None] * density
        s11, s22, s12 = total
        return s11.real, s22.real, s12


def _attenuations(line: HeardLine, trains: Sequence[PulseTrain]) -> Array:
    return train_overlaps(trains, line.rate, line.linewidth_kHz, line.shape) @ line.heard
