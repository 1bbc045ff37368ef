"""A sequence's weights as Chebyshev series in the precession rate and the linewidth.

A fit tries thousands of values of both. The weights are smooth in them and costly to sum.
"""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import Settings
from magloc_core.physics.sequence import overlaps

_MOST_NODES = 1500  # beyond so many the table saves nothing
_FEW_VALUES = 40  # for fewer, one cosine is quicker than the recurrence's loop
_MOST_ENTRIES = 1_000_000  # nodes × rows, which bounds the table's memory


class OverlapTable:
    """`overlaps`, to about 1e-8, for rates and linewidths within bounds."""

    def __init__(
        self, settings: Settings, rate_bounds: Array, linewidth_bounds_kHz: Array, line: str
    ) -> None:
        """`rate_bounds` (rows, 2) in rad/s and `linewidth_bounds_kHz` (2,) each hold low and high.

        The series has `_rate_nodes` × `_width_nodes` terms. If those exceed _MOST_NODES, or
        _MOST_ENTRIES over all rows, there is no series, and each call computes `overlaps` itself.
        """
        self._settings = settings
        self._line = line
        self._rate_bounds = rate_bounds[:, :1], rate_bounds[:, 1:]
        # The root of the width spreads the nodes where a broad range needs them, near zero.
        self._root_bounds = tuple(np.sqrt(linewidth_bounds_kHz))
        duration_s = 1e-9 * settings.duration_ns
        rate_nodes = _rate_nodes(rate_bounds, duration_s)
        width_nodes = _width_nodes(linewidth_bounds_kHz, duration_s.max())
        self._series = None
        nodes = rate_nodes * width_nodes
        if nodes <= _MOST_NODES and nodes * len(settings) <= _MOST_ENTRIES:
            self._series = self._fitted(rate_nodes, width_nodes)

    def _fitted(self, rate_nodes: int, width_nodes: int) -> Array:
        """The coefficients c_nj in s², shape (rows, 4, rate_nodes, width_nodes).

        The series Σ_nj c_nj T_n(x) T_j(y) equals `overlaps` on a grid of Chebyshev nodes, which are
        cos(π (k + ½)/N) for N nodes. Here x is the rate and y the root of the width, each scaled so
        that its bounds are ±1. Inverting the matrix of T_n at the nodes, for each axis, gives c.
        """
        x, y = (
            np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in (rate_nodes, width_nodes)
        )
        rate = _from_unit_range(np.repeat(x, width_nodes), *self._rate_bounds)
        linewidth_kHz = _from_unit_range(np.tile(y, rate_nodes), *self._root_bounds) ** 2
        sampled = overlaps(self._settings, rate, linewidth_kHz, self._line)
        by_rate, by_width = (np.linalg.inv(_chebyshev(z, len(z))) for z in (x, y))
        return by_rate.T @ sampled.reshape(-1, 4, rate_nodes, width_nodes) @ by_width

    def __call__(self, rate: Array, linewidth_kHz: Array) -> Array:
        """Σ_nj c_nj T_n(x) T_j(y), with the rate and the root of the width scaled to ±1 as x and y.

        `rate` is (rows, trials) in rad/s, and the width (trials,). The result is (rows, 4, trials).
        """
        if self._series is None:
            return overlaps(self._settings, rate, linewidth_kHz, self._line)
        rows, _, rate_nodes, width_nodes = self._series.shape
        by_width = _chebyshev(
            _to_unit_range(np.sqrt(linewidth_kHz), *self._root_bounds), width_nodes
        )
        series = (self._series.reshape(-1, width_nodes) @ by_width).reshape(rows, 4, rate_nodes, -1)
        if rate_nodes == 1:
            return series[:, :, 0]
        by_rate = _chebyshev(_to_unit_range(rate, *self._rate_bounds), rate_nodes)
        # m counts the rows, k the factors and n the polynomials in the rate.
        return np.einsum("mkn...,nm...->mk...", series, by_rate)


def _rate_nodes(rate_bounds: Array, duration_s: Array) -> int:
    """⌈φ + 5 φ^⅓ + 5⌉, or 1 if no rate varies.

    Over a row's range of rates, exp(iΩt) turns by ±φ at most, with φ = range × T/2. Its Chebyshev
    coefficients are Bessel functions J_n(φ), which die out a few φ^⅓ beyond n = φ. The two margins
    of 5 were chosen by trial, and trade time for digits.
    """
    phase = np.max(np.ptp(rate_bounds, axis=1) * duration_s) / 2
    return int(np.ceil(phase + 5 * phase ** (1 / 3) + 5)) if phase else 1


def _width_nodes(linewidth_bounds_kHz: Array, longest_s: float) -> int:
    """⌈8 + 9 √x + x⌉, where x is the range of √(πΔT), or 1 if the width Δ does not vary.

    The margins of 8 and 9 were chosen by trial, and trade time for digits.
    """
    hz_per_kHz = 1e3
    x = np.ptp(np.sqrt(linewidth_bounds_kHz)) * np.sqrt(hz_per_kHz * np.pi * longest_s)
    return int(np.ceil(8 + 9 * np.sqrt(x) + x)) if x else 1


def _from_unit_range(x: Array, low: Array, high: Array) -> Array:
    return low + (high - low) * (x + 1) / 2


def _to_unit_range(value: Array, low: Array, high: Array) -> Array:
    """Maps low…high linearly onto −1…1. If the bounds are equal, that value maps to −1."""
    return 2 * (value - low) / np.where(high == low, 1, high - low) - 1


def _chebyshev(x: Array, count: int) -> Array:
    """T_n(x) = cos(n arccos x) for n below `count`, along a new first axis."""
    if x.size < _FEW_VALUES:  # complex, since a difference quotient may step just outside ±1
        return np.cos(np.multiply.outer(np.arange(count), np.arccos(x + 0j))).real
    return np.moveaxis(np.polynomial.chebyshev.chebvander(x, count - 1), -1, 0)
