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

#: The part of χ from η11 and η22. Beyond it the phases need so fine a grid that playing takes long.
_MOST_LOCAL_CHI = 30.0
remembered_values = BoundedCache[float](size=4096)


def remainders(
    stated: Experiment,
    sample: Experiment,
    programs: Sequence[Program],
    rows: Settings,
    progress: Progress,
) -> Array:
    """What must be added to each row's prediction, shape (rows,).

        remainder = (W_played − b₀ exp(−χ₀)) exp(−decay) / b

    W_played comes from playing the row's program with the sample, but with no decay and no errors
    of the bench. The row's background b and its χ hold the mean effect of those errors, which is
    `mean_drifts` = (m_b, m_χ). So b₀ = b exp(−m_b) and χ₀ = χ exp(−m_χ). χ is Σ weight × η over the
    four factors of every line of the sample.

    A row is not played, and gets 0, if the part of its χ from η11 and η22 reaches _MOST_LOCAL_CHI.
    `rows` were played on the pair of `stated`, and `sample` has the sources and the decay.
    """
    assert rows.played is not None
    played = rows.played.copy()
    played["strength_ratio"] = 1  # since the player knows no drift of the field's strength
    model = ForwardModel(sample, Rows.of_coherences(replace(rows, played=played)))
    # The axes are (rows or fields, terms, trials). The last term is the decay, which is left out,
    # and there is only one trial.
    terms = model.terms(model.stated)[:, :-1, 0]
    factors = model.factors(model.stated)[:, :-1, 0]
    own_factors = factors[np.searchsorted(model.fields, rows.field - 1)]
    parts = (terms * own_factors).reshape(len(rows), -1, 4)  # of χ: (rows, lines, factors)
    of_background, of_chi = np.exp(-rows.played["mean_drifts"].T)
    background = rows.played["background"]
    predicted = background * of_background * np.exp(-parts.sum(axis=(1, 2)) * of_chi)
    found = predicted.copy()
    local_chi = parts[..., :2].sum(axis=(1, 2))  # η11 and η22 are the first two factors
    is_worth_playing = local_chi < _MOST_LOCAL_CHI
    for number in np.unique(rows.field).tolist():
        pair = Programmer.of(stated, number - 1).pair
        noise = Noise(sample, number - 1, with_decay=False)
        for row in np.flatnonzero((rows.field == number) & is_worth_playing).tolist():
            progress(row / len(rows))
            found[row] = _coherence(pair, programs[row], noise, Light.of(stated))
    return (found - predicted) * np.exp(-model.decay) / background


def _coherence(pair: Pair, program: Program, noise: Noise, light: Light) -> float:
    """W = Σ weight × light / step, from playing the program with the sample's phases."""
    references = reference_weights(program)

    def played() -> float:
        photons = light.photons(noise.level_zero(pair, program))
        signal = photons @ [branch.weight for branch in program.branches]
        return float(signal / (photons @ references))

    key = (pair, program.fingerprint, references.tobytes(), noise.fingerprint, *light.steps)
    return remembered_values.get(key, played)
