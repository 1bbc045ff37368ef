"""The scale of the two-qubit rows is fitted whenever the counts hold a blank that measures it.

Imperfect charge and spin preparation shrink a two-qubit coherence by a common factor, the pair's
scale. A blank is a row with τ off the resonance, so the source leaves it alone.
"""

import dataclasses

import numpy as np

from magloc_core.model.basics import Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import PAIR_SCALE, CountTable, Measurements
from magloc_core.model.schema import replaced
from magloc_core.physics.forward import baselines
from magloc_core.physics.readout import pair_scale
from magloc_core.physics.values import Values
from magloc_core.pulses.counts import played_rows

#: Of the prior. It is so wide that the blanks alone decide.
_PRIOR_ERROR = 0.2
#: Noisy blanks could put the prior's centre anywhere, so it is kept within these limits.
_LEAST_SCALE = 0.05
_MOST_SCALE = 1.5


def is_scale_stated(experiment: Experiment) -> bool:
    """Whether the user has given it an error, a range, or the word that it is exact."""
    return PAIR_SCALE in experiment.uncertainties or PAIR_SCALE in experiment.exact_keys


def with_free_scale(experiment: Experiment, near: float | None = None) -> Experiment:
    """With a wide Gaussian prior on the scale, about `near` or else the expected value."""
    if is_scale_stated(experiment):
        return experiment
    value = float(pair_scale(Values(experiment))[0]) if near is None else near
    placed = replaced(experiment, ("readout", "pair_scale"), round(value, 2))
    return placed.with_uncertainty(PAIR_SCALE, _PRIOR_ERROR)


def with_scale_of_blanks(
    experiment: Experiment, measurements: Measurements, progress: Progress
) -> Experiment:
    """With the scale free, about what the two-qubit blanks read. Without any it is unchanged.

    If the blanks read y ± σ, and would read m at a scale of 1, weighted least squares gives

        scale = Σ (y m / σ²) / Σ (m / σ)²

    The sums run over the blanks in all tables of counts that are read out through the gate. The
    result is kept between `_LEAST_SCALE` and `_MOST_SCALE`. The experiment is also unchanged if it
    states the scale's uncertainty itself, or seeks an electron.
    """
    if is_scale_stated(experiment) or experiment.seeks_electron:
        return experiment
    overlap = square = 0.0
    for table in measurements.parts:
        if not isinstance(table, CountTable) or not table.used.any():
            continue
        assert table.error is not None
        rows = played_rows(experiment, table, progress)
        if (is_chosen := rows.is_blank & rows.is_gated).any():
            readout = dataclasses.replace(experiment.readout, pair_scale=1.0)
            expected = baselines(dataclasses.replace(experiment, readout=readout), rows[is_chosen])
            value, error = (each[table.used][is_chosen] for each in (table.value, table.error))
            overlap += float(np.sum(value * expected / error**2))
            square += float(np.sum((expected / error) ** 2))
    if not square:
        return experiment
    return with_free_scale(experiment, float(np.clip(overlap / square, _LEAST_SCALE, _MOST_SCALE)))
