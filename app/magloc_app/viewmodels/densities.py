"""Smooth densities of weighted samples, and the regions that hold a given share of them."""

from collections.abc import Sequence

import contourpy
import numpy as np

from magloc_core.model import Array

_CELLS = 128
_LEAST_BLUR_CELLS = 0.8
# Times the width of Scott's rule, with which sampling noise still looks like structure.
_MARGINAL_WIDENING, _PAIR_WIDENING = 1.25, 1.7


def quantiles(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def span_of(values: Array, weights: Array) -> tuple[float, float]:
    """Nearly all of the samples, with a margin."""
    low, high = quantiles(values, weights, [0.001, 0.999]).tolist()
    margin = 0.12 * (high - low) or 1e-6 * abs(high) or 1e-6
    return low - margin, high + margin


def _blur(width_cells: float) -> Array:
    index = np.arange(_CELLS)
    steps = (index[:, None] - index) / max(width_cells, _LEAST_BLUR_CELLS)
    return np.exp(-np.minimum(steps**2, 100) / 2)


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def marginal(values: Array, weights: Array, peak_variance: float) -> tuple[Array, Array]:
    """A grid, and the density on it with its top at 1. `peak_variance` is that within one peak."""
    counts, edges = np.histogram(values, _CELLS, span_of(values, weights), weights=weights)
    width = np.sqrt(peak_variance) * np.sum(weights**2) ** (1 / 5) * _MARGINAL_WIDENING
    density = _blur(width / (edges[1] - edges[0])) @ counts
    return _centres(edges), density / density.max()


def credible_regions(
    points: Array, weights: Array, peak_covariance: Array, shares: Sequence[float]
) -> list[Array]:
    """For each share, the outlines of the densest region that holds it, parted by rows of NaN.

    The levels are counted from the samples, so the smoothing does not inflate a region.
    """

    # The grid lies along the samples' own axes, or a thin valley would fall between its cells.
    centre = weights @ points
    sizes = np.sqrt(weights @ (points - centre) ** 2) + 1e-300
    scaled = (points - centre) / sizes
    turn = np.linalg.eigh((scaled.T * weights) @ scaled)[1]
    turn[:, 0] *= np.sign(np.linalg.det(turn))  # a mirror would swap outlines and holes
    own = scaled @ turn
    counts, *edges = np.histogram2d(
        own[:, 0],
        own[:, 1],
        _CELLS,
        [span_of(values, weights) for values in own.T],
        weights=weights,
    )
    variances = np.diag(turn.T @ (peak_covariance / np.outer(sizes, sizes)) @ turn)
    widths = np.sqrt(np.abs(variances)) * np.sum(weights**2) ** (1 / 6) * _PAIR_WIDENING
    first, second = (_blur(w / (e[1] - e[0])) for w, e in zip(widths, edges, strict=True))
    density = first @ counts @ second
    levels = quantiles(density.ravel(), counts.ravel(), [1 - share for share in shares])
    contours = contourpy.contour_generator(
        _centres(edges[0]), _centres(edges[1]), density.T, fill_type="OuterOffset"
    )
    regions = []
    for level in levels:
        rings = [
            np.vstack([ring, [np.nan, np.nan]])
            for outline, offsets in zip(*contours.filled(0.999 * level, np.inf), strict=True)
            for ring in np.split(np.asarray(outline), np.asarray(offsets)[1:-1])
        ]
        regions.append(centre + np.vstack(rings) @ turn.T * sizes)
    return regions
