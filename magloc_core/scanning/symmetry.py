"""The centre of a map's half-turn symmetry, with no model of the map's shape.

The map is a Gaussian process that is even about the centre. The centre under which the reads are
most probable is where the steep flanks match their opposites.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array

_FINE = 48  # points along each side of the interpolated map
_CENTRE_UNIT = 0.03


@dataclass(frozen=True, eq=False)
class Samples:
    points_nm: Array  # (n, 2)
    value: Array
    error: Array

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Array) -> "Samples":
        return Samples(self.points_nm[rows], self.value[rows], self.error[rows])

    def merged(self, cell_nm: float) -> "Samples":
        """The weighted means of the samples that share a cell of a grid."""
        cells = np.floor((self.points_nm - self.points_nm.min(axis=0)) / cell_nm + 1e-6)
        group = np.unique(cells @ [cells[:, 1].max() + 1, 1], return_inverse=True)[1]
        weight = self.error**-2
        total = np.bincount(group, weight)
        u, v, value = (
            np.bincount(group, weight * x) / total for x in (*self.points_nm.T, self.value)
        )
        return Samples(np.column_stack([u, v]), value, total**-0.5)


@dataclass(frozen=True, eq=False)
class Centre:
    point_nm: Array
    covariance_nm2: Array

    @property
    def error_nm(self) -> float:
        return float(np.sqrt(np.linalg.eigvalsh(self.covariance_nm2)[-1]))


def _bumps(first: Array, second: Array, width: float) -> Array:
    du, dv = first[:, :1] - second[:, 0], first[:, 1:] - second[:, 1]
    return np.asarray(np.exp(np.maximum((du * du + dv * dv) / (-2 * width**2), -60)))


def likely_centres(
    depth: Samples, low_nm: Array, high_nm: Array, spacing_nm: float, count: int
) -> list[Array]:
    """The points, best first, about which a half turn explains most of a coarse map's darkness."""
    kernel = _bumps(depth.points_nm, depth.points_nm, spacing_nm * 0.8)
    peak = depth.value.max()
    weights = np.linalg.solve(
        kernel + np.diag((depth.error / peak) ** 2 * 4 + 0.003), depth.value / peak
    )
    axes = np.linspace(low_nm, high_nm, _FINE).T
    fine = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    image = np.maximum(_bumps(fine, depth.points_nm, spacing_nm * 0.8) @ weights, 0).reshape(
        _FINE, _FINE
    )

    def folded(first: Array, second: Array) -> Array:
        """Σ first(x) · second(2c − x), for every centre c on a grid of half steps."""
        size = (2 * _FINE - 1,) * 2
        return np.fft.irfft2(np.fft.rfft2(first, size) * np.fft.rfft2(second, size), size)

    matched, overlap = folded(image, image), folded(image**2, np.ones_like(image))
    score = matched * (matched / (overlap + 1e-3 * overlap.max())) ** 8
    padded = np.pad(score, 3, constant_values=-np.inf)
    highest = np.lib.stride_tricks.sliding_window_view(padded, (7, 7)).max(axis=(2, 3))
    peaks = np.argwhere((score >= highest) & (score > 0.01 * score.max()))
    peaks = peaks[np.argsort(-score[tuple(peaks.T)])][:count]
    return list(low_nm + peaks / (2 * _FINE - 2) * (high_nm - low_nm))


def fit_centre(
    samples: Samples,
    guess_nm: Array,
    scale_nm: float,
    reach_nm: float,
    only_along: Array | None = None,
) -> Centre:
    """The most probable centre within `reach_nm` of a guess, for features about `scale_nm` wide.

    With `only_along`, the centre may move in that direction alone.
    """
    from scipy.linalg import cho_factor, cho_solve
    from scipy.optimize import minimize

    points = (samples.points_nm - guess_nm) / scale_nm
    spread = samples.value.std() + 1e-12
    value, noise = (samples.value - samples.value.mean()) / spread, (samples.error / spread) ** 2
    # The centre is counted in small units: the optimizer's first step is one unit long.
    free = _CENTRE_UNIT * (np.eye(2) if only_along is None else only_along[None])
    size = len(free)
    apart2 = np.sum((points[:, None] - points) ** 2, axis=-1)
    sums = points[:, None] + points

    def cost(p: Array) -> tuple[float, Array]:
        """−ln of the evidence and its gradient, for centre, ln width, ln height and ln scatter."""
        width2, height2, scatter2 = np.exp(2 * p[size:])
        mirrored = sums - 2 * p[:size] @ free
        mirrored2 = np.einsum("ijk,ijk->ij", mirrored, mirrored)
        direct, turned = (
            height2 * np.exp(np.maximum(d2 / (-2 * width2), -60)) for d2 in (apart2, mirrored2)
        )
        factor = cho_factor(
            direct + turned + 1 + np.diag(noise + scatter2), lower=True, check_finite=False
        )
        inverse = cho_solve(factor, np.eye(len(value)), check_finite=False)
        weights = inverse @ value
        slope = (inverse - np.outer(weights, weights)) / 2
        gradient = [
            *(free @ np.einsum("ij,ijk->k", slope * turned, mirrored) * 2 / width2),
            np.sum(slope * (direct * apart2 + turned * mirrored2)) / width2,
            2 * np.sum(slope * (direct + turned)),
            2 * scatter2 * np.trace(slope),
        ]
        return float(value @ weights / 2 + np.log(np.diag(factor[0])).sum()), np.array(gradient)

    reach = reach_nm / scale_nm / _CENTRE_UNIT
    bounds = [(-reach, reach)] * size + [(np.log(0.1), np.log(4)), (-1.5, 2.5), (-7, 0)]
    start = np.array([0.0] * size + [np.log(0.6), 0, np.log(0.2)])
    best = minimize(
        cost,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": 80, "ftol": 1e-6},
    ).x
    steps = 1e-4 * np.eye(len(best))[:size]
    curvature = (
        np.array([(cost(best + step)[1] - cost(best - step)[1])[:size] for step in steps]) / 2e-4
    )
    strengths, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    covariance = free.T @ (axes / np.maximum(strengths, reach**-2)) @ axes.T @ free
    if np.abs(best[:size]).max() >= reach * 0.999:
        covariance = covariance + reach**2 * free.T @ free
    return Centre(guess_nm + scale_nm * best[:size] @ free, scale_nm**2 * covariance)
