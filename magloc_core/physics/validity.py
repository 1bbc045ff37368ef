"""Warnings where the model's assumptions fail."""

import numpy as np

from magloc_core.model.basics import Notice
from magloc_core.model.experiment import Experiment
from magloc_core.physics.coherence import train_attenuations, train_baselines
from magloc_core.physics.filters import trains_of
from magloc_core.physics.quantum import quantum_coherences
from magloc_core.physics.spins import resonant_tau_ns

SATURATED_CHI = 3.0
_FEW_SPINS = 20
_CONTRAST_LOSS_MT, _AXIS_TIPS_MT = 10.0, 50.0


def setup_warnings(experiment: Experiment) -> list[Notice]:
    """What is doubtful wherever the source may be."""
    notices = []
    if experiment.source.spins < _FEW_SPINS and not experiment.fits_strength:
        message = (
            f"A source of {experiment.source.spins:g} spins is not a Gaussian classical moment. "
            "Compare with the quantum result, or keep χ well below 1."
        )
        notices.append(Notice("few_spins", message))
    strengths = np.array([field.strength_mT for field in experiment.fields])
    cosines = experiment.qubit_axes @ experiment.field_directions.T
    is_nv = np.array([[qubit.is_nv] for qubit in experiment.qubits])
    across = is_nv * strengths * np.sqrt(np.maximum(1 - cosines**2, 0))
    if across.max() > _CONTRAST_LOSS_MT:
        qubit, field = np.unravel_index(across.argmax(), across.shape)
        effect = "tips its axis" if across.max() > _AXIS_TIPS_MT else "costs it contrast"
        message = (
            f"Field {field + 1} has {across.max():.0f} mT across NV {qubit + 1}, which {effect}."
        )
        notices.append(Notice("transverse_field", message))
    tau_ns = resonant_tau_ns(experiment).min()
    if experiment.readout.pulse_length_ns > tau_ns / 10:
        message = (
            f"Pulses of {experiment.readout.pulse_length_ns:g} ns are not ideal "
            f"beside the resonant τ of {tau_ns:.3g} ns."
        )
        notices.append(Notice("long_pulses", message))
    return notices


def sequence_warnings(experiment: Experiment, field_index: int) -> list[Notice]:
    """What is doubtful about the experiment's own sequences and its simulated source."""
    trains = trains_of(experiment, field_index)
    chi = train_attenuations(experiment, field_index, trains)
    baseline = train_baselines(experiment, trains)
    notices = []
    if chi.max() > SATURATED_CHI:
        message = (
            f"χ reaches {chi.max():.3g}. Beyond 3 it gives only a lower bound: use fewer pulses."
        )
        notices.append(Notice("saturated", message))
    if baseline.min() < np.exp(-2):
        message = f"T₂ alone leaves {baseline.min():.0%} of the coherence: use fewer pulses."
        notices.append(Notice("beyond_t2", message))
    for number, train in enumerate(trains, 1):
        if abs(train.filter(0.0)) > 1e-6 * train.duration_s:
            message = f"Qubit {number}'s sequence is unbalanced, so it feels the static moment too."
            notices.append(Notice("unbalanced", message))
    if all(source.spin_j == 0.5 for source in experiment.sources):
        gap = np.abs(quantum_coherences(experiment, field_index, trains) - baseline * np.exp(-chi))
        if gap.max() > 0.01:
            message = (
                f"The exact quantum result differs from the classical model by {gap.max():.2f}."
            )
            notices.append(Notice("back_action", message))
    return notices
