"""How fast each NV's echo really fades. No fit needs that, but the choice of lengths does."""

from collections.abc import Iterable

import numpy as np

from magloc_core.model.programs import Program
from magloc_core.pulses.counts import light_of
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import reference_weights

_LOSSES_PER_US = np.concatenate([np.linspace(-0.01, 0.03, 21), np.geomspace(0.035, 0.5, 20)])
_PRIOR_PER_US = 0.02  # which halves an echo of 35 µs
_SCATTER = 0.1  # of an echo about its expected size, from the step's error and the electron's T1


def echo_losses_per_us(
    played: Iterable[tuple[Programmer, Program, tuple[float, ...]]],
) -> tuple[float, ...]:
    """For each NV, the k with which its echoes without the radio best fit expected × exp(−kT).

    Each program comes with each NV's step in light.
    """
    chi2 = np.tile(2 * np.abs(_LOSSES_PER_US) / _PRIOR_PER_US, (2, 1))
    for programmer, program, steps in played:
        row, references = programmer.played(program), reference_weights(program)
        if row.played is not None and not row.is_gated[0]:
            (photons, errors), (qubit,) = light_of(program), row.coherence
            expected = (
                steps[qubit] * row.played["echo"] * np.exp(-1e-3 * row.duration_ns * _LOSSES_PER_US)
            )
            variance = np.sum((references * errors) ** 2) + (_SCATTER * expected) ** 2
            chi2[qubit] += (references @ photons - expected) ** 2 / variance
    return tuple(_LOSSES_PER_US[chi2.argmin(axis=1)].tolist())
