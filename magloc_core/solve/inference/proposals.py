"""Densities that are easy to draw from, and shaped like a posterior's pieces."""

from typing import Protocol

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import effective_count, log_sum, tempered

_MOST_BENT_AXES, _FEW_AXES = 20, 12
_TAIL_WIDTH, _TAIL_SHARE = 1.6, 0.1


class Proposal(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> Array: ...
    def log_density(self, theta: Array) -> Array: ...


def _local_gaussians(problem: Problem, points: Array, caps: Array) -> tuple[Array, Array, Array]:
    """Near each point: the valley's floor, a root of the covariance (points, size, axes) with the
    widest axis first, and the whitened slopes along those axes.

    `caps` limits the widths, as fractions of the step scales.
    """
    predicted, slopes, scales = problem.linearise(points)
    slopes = np.nan_to_num(slopes / problem.error)
    information = slopes @ slopes.swapaxes(1, 2)
    np.einsum("spp->sp", information)[...] += problem.table.range_information * scales**2
    strengths, axes = np.linalg.eigh(information)
    axes /= np.sqrt(np.maximum(strengths, 0) + caps[:, None] ** -2.0)[:, None]
    slopes, roots = axes.swapaxes(1, 2) @ slopes, scales[:, :, None] * axes
    residuals = np.nan_to_num((predicted - problem.value) / problem.error)
    floors = points - (roots @ (slopes @ residuals[..., None]))[..., 0]
    return np.clip(floors, problem.lower, problem.upper), roots, slopes


class Needles:
    """Many local Gaussians, short enough to lie along a thin arc."""

    def __init__(self, problem: Problem, points: Array, caps: Array) -> None:
        self._centres, roots, _ = _local_gaussians(problem, points, caps)
        self._roots = roots * (1 + 0.7 / problem.size)
        self._whitening = np.linalg.inv(self._roots)
        self._log_heights = -np.linalg.slogdet(self._roots)[1] - np.log(len(points))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        needles, size = self._centres.shape
        steps = rng.standard_normal((needles, -(-count // needles), size))
        theta = self._centres[:, None] + steps @ self._roots.swapaxes(1, 2)
        return rng.permutation(theta.reshape(-1, size))[:count]

    def log_density(self, theta: Array) -> Array:
        needles, size = self._centres.shape
        origin = self._centres[0]
        shifts = np.einsum("kpq,kq->kp", self._whitening, self._centres - origin)
        offsets = (theta - origin).T
        if size <= _FEW_AXES:  # one product of each exponent's terms with each sample's
            first, second = np.triu_indices(size + 1)
            rows = np.concatenate([self._whitening, -shifts[..., None]], axis=2)
            forms = (rows.swapaxes(1, 2) @ rows)[:, first, second] * np.where(
                first == second, -0.5, -1
            )
            forms[:, -1] += self._log_heights
            offsets = np.vstack([offsets, np.ones(len(theta))])
            exponent = forms @ (offsets[first] * offsets[second])
        else:
            along = (self._whitening.reshape(-1, size) @ offsets).reshape(needles, size, -1)
            along -= shifts[..., None]
            exponent = self._log_heights[:, None] - np.einsum("kps,kps->ks", along, along) / 2
        return log_sum(exponent) - size / 2 * np.log(2 * np.pi)


class BentGaussian:
    """A Gaussian in coordinates that straighten the valley around one minimum.

    Each axis is shifted by a quadratic in the wider ones. Such a shear keeps volumes, so the
    density stays exact however poorly the quadratic fits.
    """

    def __init__(self, problem: Problem, minimum: Array) -> None:
        self._problem, self._origin = problem, minimum
        _, roots, slopes = _local_gaussians(problem, minimum[None], np.array([0.5]))
        self._root, self._slopes = roots[0], slopes[0]
        self._whitening = np.linalg.inv(self._root)
        # For each product of two axes, the later of them.
        self._later = np.tril_indices(min(problem.size - 1, _MOST_BENT_AXES))[0]
        self._bends = np.zeros((len(self._later), problem.size))
        self._mean, self._spread = np.zeros(problem.size), np.eye(problem.size)
        self._unspread = self._spread
        self._log_volume = np.linalg.slogdet(self._root * np.sqrt(2 * np.pi))[1]

    def _products(self, z: Array) -> Array:
        axes = np.ascontiguousarray(z.T)
        products = np.empty((len(self._later), len(z)))
        for axis in range(self._later.max(initial=-1) + 1):
            first = axis * (axis + 1) // 2
            np.multiply(axes[axis], axes[: axis + 1], out=products[first : first + axis + 1])
        return products.T

    def _local(self, theta: Array) -> Array:
        return (theta - self._origin) @ self._whitening.T

    def _straightened(self, theta: Array) -> Array:
        z = self._local(theta)
        return z + self._products(z) @ self._bends

    def learn_bends(self, theta: Array, residuals: Array) -> None:
        """From the part of the residuals at these points that is not linear."""
        z = self._local(theta)
        if len(z) < 3 * (len(self._later) + z.shape[1] + 1):
            return
        terms = np.hstack([np.ones((len(z), 1)), z, self._products(z)])
        gram = terms.T @ terms
        gram += 1e-9 * np.diag(np.diag(gram)) + 1e-9 * np.eye(len(gram))
        fitted = np.linalg.solve(gram, terms.T @ (residuals @ self._slopes.T))[1 + z.shape[1] :]
        self._bends = fitted * (self._later[:, None] < np.arange(z.shape[1]))

    def learn_spread(self, theta: Array, weights: Array) -> None:
        size = theta.shape[1]
        weights = tempered(weights, 4 * size)
        straight = self._straightened(theta)
        self._mean = weights @ straight
        offsets = straight - self._mean
        covariance = (offsets.T * weights) @ offsets
        doubt = min(1.0, size / effective_count(weights))
        covariance += doubt * (np.diag(np.diag(covariance) + 0.1) - covariance)
        self._spread = np.linalg.cholesky(covariance) * (1 + 0.5 / size)
        self._unspread = np.linalg.inv(self._spread)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        steps = rng.standard_normal((count, len(self._origin)))
        steps[: round(_TAIL_SHARE * count)] *= _TAIL_WIDTH
        z = np.ascontiguousarray((self._mean + steps @ self._spread.T).T)
        products = np.zeros((len(self._later), count))
        for axis in range(1, len(z)):
            newest = self._later == axis - 1
            products[newest] = z[axis - 1] * z[: newest.sum()]
            known = np.count_nonzero(self._later < axis)
            z[axis] -= self._bends[:known, axis] @ products[:known]
        return self._origin + z.T @ self._root.T

    def log_density(self, theta: Array) -> Array:
        size = theta.shape[1]
        steps = (self._straightened(theta) - self._mean) @ self._unspread.T
        distance2 = np.einsum("sp,sp->s", steps, steps)
        core = np.log(1 - _TAIL_SHARE) - distance2 / 2
        tail = np.log(_TAIL_SHARE / _TAIL_WIDTH**size) - distance2 / (2 * _TAIL_WIDTH**2)
        volume = self._log_volume + np.log(np.diag(self._spread)).sum()
        return tail + np.log1p(np.exp(core - tail)) - volume


class Prior:
    """The whole prior, as a net for what the search has missed."""

    def __init__(self, problem: Problem) -> None:
        self._table = table = problem.table
        self._root = np.linalg.inv(table.whitening[table.has_error])
        widths = (table.upper - table.lower)[~table.has_error]
        self._log_volume = (
            np.log(widths).sum() + np.linalg.slogdet(self._root * np.sqrt(2 * np.pi))[1]
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        theta = self._table.drawn(count, rng)
        theta[:, self._table.has_error] += (
            rng.standard_normal((count, len(self._root))) @ self._root
        )
        return theta

    def log_density(self, theta: Array) -> Array:
        steps = (theta - self._table.start) @ self._table.whitening
        return -np.einsum("sp,sp->s", steps, steps) / 2 - self._log_volume
