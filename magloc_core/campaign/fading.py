"""How fast the echoes really fade. No fit needs that, but the choice of the next rows does."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import WEIGHTS, Settings
from magloc_core.model.programs import Program
from magloc_core.pulses.counts import light_of
from magloc_core.pulses.echoes import Fading
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.reading import reference_weights

#: The extra decay rates that are tried. A negative one means a longer T2 than was stated.
_LOSSES_PER_US = np.concatenate([np.linspace(-0.01, 0.03, 21), np.geomspace(0.035, 0.5, 20)])
_LOSS_PRIOR_PER_US = 0.02  # which halves an echo of 35 µs
#: Until it has played one, a run expects a two-qubit row to have a typical pair's scale.
_USUAL_SHARE = 0.55
_SHARE_ERROR = 0.2
_SHARES = np.linspace(0.05, 1.1, 22)  # that are tried
_SCATTER = 0.1  # of an echo about its expected size, from the step's error and the electron's T1


def fading_of(played: Sequence[tuple[Programmer, Program, tuple[float, ...]]]) -> Fading:
    """The extra decay that fits the echoes without the radio best.

    Each program comes with each NV's step in light. Its echo is seen as y ± σ, in units of the mean
    step of its qubits. With the time T of its train and one gate, it is expected to be

        e = the played `echo` × exp(−Σ_q |c_q| k_q T) × (the share, if it has gates)
        χ² = Σ (y − e)² / (σ² + (_SCATTER × e)²)

    Each NV's rate k is the one of _LOSSES_PER_US with the least χ² + 2|k|/_LOSS_PRIOR_PER_US over
    its own local rows, which is a Laplace prior. With those rates, the share is the one of _SHARES
    with the least χ² + ((share − _USUAL_SHARE)/_SHARE_ERROR)² over the two-qubit rows. With no
    programs, the rates are 0 and the share is _USUAL_SHARE.
    """
    if not played:
        return Fading(gated_share=_USUAL_SHARE)
    rows = Settings.joined(programmer.played(program) for programmer, program, _ in played)
    assert rows.played is not None
    takes_part = np.abs(WEIGHTS[rows.coherence])
    steps = np.sum(takes_part * [own for _, _, own in played], axis=1) / takes_part.sum(axis=1)
    seen, error = np.transpose([_echo(program) for _, program, _ in played]) / steps

    def chi2_of(fading: Fading, is_counted: Array) -> float:
        """The χ² of `fading_of` for this fading, over the rows in the mask `is_counted`."""
        assert rows.played is not None
        expected = rows.played["echo"] * np.exp(-fading.exponents(rows))
        return float(
            is_counted @ ((seen - expected) ** 2 / (error**2 + (_SCATTER * expected) ** 2))
        )

    def loss_per_us(qubit: int) -> float:
        is_own = rows.coherence == qubit  # in these rows, the other NV's rate has no effect
        chi2 = [chi2_of(Fading(losses_per_us=(k, k)), is_own) for k in _LOSSES_PER_US]
        of_prior = 2 * np.abs(_LOSSES_PER_US) / _LOSS_PRIOR_PER_US
        return float(_LOSSES_PER_US[np.argmin(chi2 + of_prior)])

    losses = loss_per_us(0), loss_per_us(1)
    chi2 = [chi2_of(Fading(losses, share), rows.is_gated) for share in _SHARES]
    best = np.argmin(chi2 + ((_SHARES - _USUAL_SHARE) / _SHARE_ERROR) ** 2)
    return Fading(losses, float(_SHARES[best]))


def _echo(program: Program) -> tuple[float, float]:
    """In photons a shot, with its error."""
    (photons, errors), references = light_of(program), reference_weights(program)
    return float(references @ photons), float(np.linalg.norm(references * errors))
