"""A sequence's weights as Chebyshev series in the precession rate and the linewidth.

A fit tries thousands of values of both. The weights are smooth in them and costly to sum.
"""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import Settings
from magloc_core.physics.sequence import overlaps

_MOST_NODES = 1500  # beyond so many the table saves nothing
_FEW_VALUES = 40
_MOST_ENTRIES = 1_000_000


class OverlapTable:
    """`overlaps`, to about 1e-8, for rates and linewidths within bounds."""

    def __init__(
        self, settings: Settings, rate_bounds: Array, linewidth_bounds_kHz: Array, line: str
    ) -> None:
        """`rate_bounds` has the shape (rows, 2)."""
        self._settings, self._line = settings, line
        self._rate_bounds = rate_bounds[:, :1], rate_bounds[:, 1:]
        # The root of the width spreads the nodes where a broad range needs them, near zero.
        self._root_bounds = tuple(np.sqrt(linewidth_bounds_kHz))
        duration_s = 1e-9 * settings.duration_ns
        turns = np.max(np.ptp(rate_bounds, axis=1) * duration_s) / 2
        decays = np.ptp(self._root_bounds) * np.sqrt(1e3 * np.pi * duration_s.max())
        counts = [
            int(np.ceil(turns + 5 * turns ** (1 / 3) + 5)) if turns else 1,
            int(np.ceil(8 + 9 * np.sqrt(decays) + decays)) if decays else 1,
        ]
        self._series = None
        nodes = counts[0] * counts[1]
        if nodes <= _MOST_NODES and nodes * len(settings) <= _MOST_ENTRIES:
            self._series = self._fitted(*counts)

    def _fitted(self, rates: int, widths: int) -> Array:
        x, y = (np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in (rates, widths))
        rate = _spread(np.repeat(x, widths), *self._rate_bounds)
        linewidth_kHz = _spread(np.tile(y, rates), *self._root_bounds) ** 2
        sampled = overlaps(self._settings, rate, linewidth_kHz, self._line)
        by_rate, by_width = (np.linalg.inv(_chebyshev(z, len(z))) for z in (x, y))
        return by_rate.T @ sampled.reshape(-1, 4, rates, widths) @ by_width

    def __call__(self, rate: Array, linewidth_kHz: Array) -> Array:
        if self._series is None:
            return overlaps(self._settings, rate, linewidth_kHz, self._line)
        rows, _, rates, widths = self._series.shape
        by_width = _chebyshev(_gathered(np.sqrt(linewidth_kHz), *self._root_bounds), widths)
        series = (self._series.reshape(-1, widths) @ by_width).reshape(rows, 4, rates, -1)
        if rates == 1:
            return series[:, :, 0]
        by_rate = _chebyshev(_gathered(rate, *self._rate_bounds), rates)
        return np.einsum("mkn...,nm...->mk...", series, by_rate)


def _spread(x: Array, low: Array, high: Array) -> Array:
    return low + (high - low) * (x + 1) / 2


def _gathered(value: Array, low: Array, high: Array) -> Array:
    return 2 * (value - low) / np.where(high == low, 1, high - low) - 1


def _chebyshev(x: Array, count: int) -> Array:
    """The first polynomials at x, along a new first axis."""
    if x.size < _FEW_VALUES:  # complex, since a difference quotient may step just outside ±1
        return np.cos(np.multiply.outer(np.arange(count), np.arccos(x + 0j))).real
    return np.moveaxis(np.polynomial.chebyshev.chebvander(x, count - 1), -1, 0)
