"""⟨F_p F_q*⟩ over a Lorentzian line, whose tails defeat any quadrature in frequency.

In time it is ∫∫ f_p(t) f_q(t′) exp(iΩ(t − t′) − πΔ|t − t′|). The half with t > t′ is an exponential
in z = iΩ − πΔ. It has a closed form between two pulses, and stretches of time join by a simple
rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.physics.filters import PulseTrain

#: Below this |x|, eˣ − 1 − x loses digits, and six terms of its series are good to about 1e-13.
_SERIES_BELOW = 0.03
_PERIOD = 2  # of a Carr–Purcell train, in units of τ


@dataclass(frozen=True, eq=False)
class _Stretch:
    """The integrals over a stretch of time from 0 to L, for both qubits."""

    exponent: Array  # z L
    opening: Array  # [p]: ∫ f_p(t) exp(z t) dt
    closing: Array  # [q]: ∫ f_q(t) exp(z (L − t)) dt
    within: Array  # [p, q]: ∫∫ f_p(t) f_q(t′) exp(z (t − t′)) over t > t′

    def __getitem__(self, part: int | slice) -> "_Stretch":
        """Some of the stretches along the last axis."""
        return _Stretch(*(array[..., part] for array in vars(self).values()))

    def then(self, later: "_Stretch") -> "_Stretch":
        """This stretch followed by another.

        Pairs of times with t in the later and t′ in this one add opening_p × closing_q to `within`.
        """
        return _Stretch(
            exponent=self.exponent + later.exponent,
            opening=self.opening + np.exp(self.exponent) * later.opening,
            closing=self.closing * np.exp(later.exponent) + later.closing,
            within=self.within + later.within + later.opening[:, None] * self.closing,
        )

    def repeated(self, count: Array) -> "_Stretch":
        """This stretch n = `count` times in a row.

        With x = z L, the single integrals grow by the factor `series`. `within` grows n-fold, and
        pairs of different repeats add `pairs` × opening_p × closing_q to it. With M(x) = (eˣ − 1)/x
        and R(x) = (eˣ − 1 − x)/x²,

            series = Σ_{k<n} exp(kx) = n M(nx) / M(x)
            pairs = Σ_{j<k<n} exp((k − j − 1) x) = n (n R(nx) − R(x)) / M(x)²
        """
        # Only exp(x) matters. Without its whole turns x is near 0 on resonance, where M is not 0.
        x = self.exponent - 2j * np.pi * np.round(self.exponent.imag / (2 * np.pi))
        mean_once, rest_once = _exponential_rests(x)
        mean_all, rest_all = _exponential_rests(count * x)
        series = count * mean_all / mean_once
        pairs = count * (count * rest_all - rest_once) / mean_once**2
        return _Stretch(
            exponent=count * x,
            opening=series * self.opening,
            closing=series * self.closing,
            within=count * self.within + pairs * self.opening[:, None] * self.closing,
        )

    @property
    def products(self) -> Array:
        """⟨F_p F_q*⟩. The half with t < t′ is the Hermitian conjugate of `within`."""
        return self.within + self.within.swapaxes(0, 1).conj()


def _exponential_rests(x: Array) -> tuple[Array, Array]:
    """M(x) = (eˣ − 1)/x and R(x) = (eˣ − 1 − x)/x², for complex x of any shape.

    Where |x| is below _SERIES_BELOW, R is six terms of its series Σ xᵏ/(k + 2)!, and M = 1 + xR.
    """
    is_small = np.abs(x) < _SERIES_BELOW
    safe = np.where(is_small, 1.0, x)
    mean = (np.exp(safe) - 1) / safe
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))
    return np.where(is_small, 1 + x * series, mean), np.where(is_small, series, (mean - 1) / safe)


def _joined(z: Array, widths: Array, signs: Array) -> _Stretch:
    """One stretch from intervals of constant f, which lie along the last axis.

    `signs` (2 qubits, ...) holds each f. Neighbours are joined in pairs, so that n intervals take
    log₂ n array operations.
    """
    exponent = z[..., None] * widths
    mean, rest = _exponential_rests(exponent)
    area = signs * (mean * widths)
    within = signs[:, None] * signs * (rest * widths**2)
    parts = _Stretch(exponent, opening=area, closing=area, within=within)
    left_over = []
    while (count := parts.exponent.shape[-1]) > 1:
        if count % 2:
            left_over.append(parts[-1])
        parts = parts[0 : count - 1 : 2].then(parts[1:count:2])
    whole = parts[0]
    for last in reversed(left_over):
        whole = whole.then(last)
    return whole


def train_products(trains: Sequence[PulseTrain], z_per_s: Array) -> Array:
    """⟨F_p F_q*⟩ in s², shape (2, 2, trials), for any two trains."""
    edges = np.unique(np.concatenate([train.edges_s for train in trains]))
    middles = (edges[1:] + edges[:-1]) / 2
    signs = np.array([train.sign_at(middles) for train in trains])
    return _joined(z_per_s, np.diff(edges), signs[:, None]).products


def periodic_products(z_per_tau: Array, pulses: Array, speeds: Array, delay: Array) -> Array:
    """⟨F_p F_q*⟩ in τ², shape (2, 2, rows, trials), for Carr–Purcell trains that last `pulses` τ.

    With t in units of τ, a qubit of the speed v and the delay d has

        f(t) = (−1)^⌊v t − d + ½⌋, which flips at t = (k + ½ + d) / v

    `speeds` (2, rows) is 2 for a detuned qubit and else 1. `delay` (rows,) is qubit 1's d, and
    qubit 2 has none. `z_per_tau` (rows, trials) is (iΩ − πΔ) τ. Both f have the period 2τ, so one
    period is integrated and repeated. An odd count adds half a period.
    """
    delays = np.array([delay, 0 * delay])[..., None]  # (2 qubits, rows, 1)
    undelayed = np.arange(_PERIOD * speeds.max(initial=1)) + 0.5
    # Both qubits' flips in a period, (rows, flips). A repeated one adds an empty interval.
    flips = np.concatenate((undelayed + delays) / speeds[..., None] % _PERIOD, axis=1)
    period_edges = np.pad(np.sort(flips), ((0, 0), (1, 1)), constant_values=(0, _PERIOD))

    def first(span: Array) -> _Stretch:
        """The stretch from 0 to `span` τ, within the first period."""
        edges = np.minimum(period_edges, span)
        middles = (edges[:, 1:] + edges[:, :-1]) / 2
        signs = 1 - 2 * (np.floor(middles * speeds[..., None] - delays + 0.5) % 2)
        return _joined(z_per_tau, np.diff(edges)[:, None], signs[:, :, None])

    whole = first(np.array(_PERIOD)).repeated(pulses[:, None] // _PERIOD)
    if np.any(pulses % _PERIOD):
        whole = whole.then(first(pulses[:, None] % _PERIOD))
    return whole.products
