"""What background × exp(−weights · η) leaves out for one sample, from playing with that sample.

It is a few thousandths, and more where a row's two qubits each collect a large phase that cancels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magloc_core.model.basics import Array, Progress
from magloc_core.model.cache import BoundedCache
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.model.programs import Program
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.light import Light
from magloc_core.pulses.noise import Noise
from magloc_core.pulses.pair import Pair
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import reference_weights

_MOST_PHASES = 30.0  # in χ of both qubits; beyond it nothing is left, and playing takes long
remembered_values = BoundedCache[float](size=4096)


def remainders(
    stated: Experiment,
    sample: Experiment,
    programs: Sequence[Program],
    rows: Settings,
    progress: Progress,
) -> Array:
    """To be added to each row's prediction. `rows` were played on the pair of `stated`, and
    `sample` has the sources and the decay."""
    assert rows.played is not None
    played = rows.played.copy()
    played["strength_ratio"] = 1  # as the player has it, below
    model = ForwardModel(sample, Rows.of_coherences(replace(rows, played=played)))
    terms, factors = model.terms(model.stated)[:, :-1, 0], model.factors(model.stated)[:, :-1, 0]
    parts = (terms * factors[np.searchsorted(model.fields, rows.field - 1)]).reshape(
        len(rows), -1, 4
    )
    of_background, of_chi = np.exp(-rows.played["mean_drifts"].T)
    background = rows.played["background"]
    values = background * of_background * np.exp(-parts.sum(axis=(1, 2)) * of_chi)
    found, is_alive = values.copy(), parts[..., :2].sum(axis=(1, 2)) < _MOST_PHASES
    for number in np.unique(rows.field).tolist():
        pair, noise = (
            Programmer.of(stated, number - 1).pair,
            Noise(sample, number - 1, with_decay=False),
        )
        for row in np.flatnonzero((rows.field == number) & is_alive).tolist():
            progress(row / len(rows))
            found[row] = _coherence(pair, programs[row], noise, Light.of(stated))
    return (found - values) * np.exp(-model.decay) / background


def _coherence(pair: Pair, program: Program, noise: Noise, light: Light) -> float:
    """W = Σ weight × light / step, from playing the program with the sample's phases."""

    def played() -> float:
        photons = light.photons(noise.level_zero(pair, program))
        signal = photons @ [branch.weight for branch in program.branches]
        return float(signal / (photons @ reference_weights(program)))

    key = (pair, program.fingerprint, noise.fingerprint, *light.steps)
    return remembered_values.get(key, played)
