"""How much each setting tells about a given sample, for choosing among quiet ones."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.physics.forward import baselines, expected_coherences
from magloc_core.physics.readout import row_variance, shot_time_s
from magloc_core.pulses.catalogue import robustness


def efficiencies(experiment: Experiment, settings: Settings) -> Array:
    """The information about ln χ in a second, less for a row that the bench's errors move."""
    # With no source, the surface is the signal.
    quiet = experiment if experiment.source.position_nm else experiment.with_surface(None)
    value = np.maximum(expected_coherences(experiment, settings), 1e-300)
    chi = np.log(np.maximum(baselines(quiet, settings), 1e-300) / value)
    cost_s = row_variance(experiment, settings, value) * shot_time_s(experiment.readout, settings)
    return (chi * value) ** 2 / cost_s * robustness(settings)
