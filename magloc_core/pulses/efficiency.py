"""How much each setting tells about a given sample, for choosing among quiet ones."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.physics.forward import baselines, expected_coherences
from magloc_core.physics.readout import row_variance, shot_time_s
from magloc_core.pulses.catalogue import robustness

_TINY = 1e-300  # keeps the logarithm of a vanished coherence finite


def efficiencies(experiment: Experiment, settings: Settings) -> Array:
    """Each row's Fisher information about ln χ in a second of lab time, shape (rows,).

    A coherence W = W₀ exp(−χ) has dW/d ln χ = −χW. If one shot has the variance σ² and takes the
    time t, the information is (χW)² / (σ² t). That is multiplied by the row's `robustness`.

    W is the row's expected value with the whole sample, and χ = ln(W₀/W). W₀ is its value without
    the sources. If the source has no position, the surface is the signal, and W₀ is without that
    too.
    """
    for_baseline = experiment if experiment.source.position_nm else experiment.with_surface(None)
    value = np.maximum(expected_coherences(experiment, settings), _TINY)
    chi = np.log(np.maximum(baselines(for_baseline, settings), _TINY) / value)
    cost_s = row_variance(experiment, settings, value) * shot_time_s(experiment.readout, settings)
    return (chi * value) ** 2 / cost_s * robustness(settings)
