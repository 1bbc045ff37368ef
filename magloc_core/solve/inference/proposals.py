"""Densities that are easy to draw from, and shaped like a posterior's pieces."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import effective_count, log_sum, tempered

_MOST_BENT_AXES = 20  # the terms of a quadratic, and the samples to fit it, grow as its square
_FEW_AXES = 12  # up to here a Gaussian's exponent is expanded into its (size + 1)²/2 terms
#: A proposal that is narrower than the posterior gives rare, huge weights. So a share of a bent
#: Gaussian's draws is wider by a factor.
_TAIL_SHARE = 0.1
_TAIL_WIDTH = 1.6
#: For the same reason widths grow by 1 + this / size. Dividing by the size keeps the growth in
#: volume bounded.
_LOCAL_WIDENING = 0.7
_BENT_WIDENING = 0.5
_WIDEST_BENT = 0.5  # in step scales, before any samples are seen
#: Against overfitting: samples for each term of the bends, and effective ones for each axis.
_SAMPLES_PER_TERM = 3
_SAMPLES_PER_AXIS = 4
_RIDGE = 1e-9  # keeps the normal equations of the bends solvable
_ADDED_VARIANCE = 0.1  # of the local estimate's, so that a few samples cannot collapse an axis


class Proposal(Protocol):
    """A normalised density over parameter vectors, which have the shape (samples, size)."""

    def draw(self, count: int, rng: np.random.Generator) -> Array: ...
    def log_density(self, theta: Array) -> Array: ...


class _Linearised(NamedTuple):
    centres: Array  # (points, size)
    roots: Array  # (points, size, axes): R with the covariance R Rᵀ, the widest axis first
    slopes: Array  # (points, axes, rows): of the residuals along those axes


def _linearised(problem: Problem, points: Array, widest: Array) -> _Linearised:
    """The Gaussian that the linearised model gives near each point.

    With the residuals r and their slopes J per step scale, its covariance is
    C = (JᵀJ + the ranges' information + 1/widest²)⁻¹. Its centre lies one damped Gauss–Newton step
    −C Jᵀr from the point, which is near the valley's floor. `widest` has the shape (points,).

    With JᵀJ + the ranges' information = V Λ Vᵀ, the root of C is R = V (Λ + 1/widest²)^(−1/2), so
    that the step is −R (J R)ᵀ r. The roots are returned in the coordinates' own units, and the
    centres are clipped to the box. A NaN in J or r counts as 0, as does an eigenvalue that rounding
    has made negative.
    """
    predicted, slopes, scales = problem.linearise(points)
    slopes = np.nan_to_num(slopes / problem.error)
    information = slopes @ slopes.swapaxes(1, 2)
    diagonal = np.einsum("spp->sp", information)  # a view
    diagonal += problem.table.range_information * scales**2
    eigenvalues, axes = np.linalg.eigh(information)
    axes /= np.sqrt(np.maximum(eigenvalues, 0) + widest[:, None] ** -2.0)[:, None]
    slopes = axes.swapaxes(1, 2) @ slopes
    roots = scales[:, :, None] * axes
    residuals = np.nan_to_num((predicted - problem.value) / problem.error)
    centres = points - (roots @ (slopes @ residuals[..., None]))[..., 0]
    return _Linearised(np.clip(centres, problem.lower, problem.upper), roots, slopes)


class LocalGaussians:
    """An equal mixture of Gaussians, one near each point, each short enough to lie along a thin
    arc. `widest` limits the width of each, in step scales."""

    def __init__(self, problem: Problem, points: Array, widest: Array) -> None:
        """Takes the `_linearised` Gaussian near each of the points (points, size).

        `widest` has the shape (points,). Each covariance's root R is widened by the factor
        1 + `_LOCAL_WIDENING` / size, and W = R⁻¹ whitens that Gaussian. `_log_heights` is
        ln(|det W| / number of points): its peak in the mixture, but for the factor (2π)^(−size/2).
        """
        local = _linearised(problem, points, widest)
        self._centres = local.centres
        self._roots = local.roots * (1 + _LOCAL_WIDENING / problem.size)
        self._whitening = np.linalg.inv(self._roots)
        self._log_heights = -np.linalg.slogdet(self._roots).logabsdet - np.log(len(points))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        gaussians, size = self._centres.shape
        steps = rng.standard_normal((gaussians, math.ceil(count / gaussians), size))
        theta = self._centres[:, None] + steps @ self._roots.swapaxes(1, 2)
        return rng.permutation(theta.reshape(-1, size))[:count]

    def log_density(self, theta: Array) -> Array:
        """ln of the mean over k of |det W_k| exp(−|W_k (θ − centre_k)|²/2) / (2π)^(size/2).

        W_k whitens Gaussian k, and `_log_heights` holds ln(|det W_k| / number of Gaussians). The
        result has the shape (samples,). Below, p and q count parameters, and s counts samples.
        """
        gaussians, size = self._centres.shape
        origin = self._centres[0]  # offsets from here are small, so little cancels
        shifts = np.einsum("kpq,kq->kp", self._whitening, self._centres - origin)
        offsets = (theta - origin).T
        if size <= _FEW_AXES:
            # With x = (offset, 1) and A = (W, −shift), an exponent is −xᵀ AᵀA x / 2. So all take
            # one matrix product, of the upper triangle of each AᵀA with the products x_p x_q.
            # An entry off the diagonal stands for two, so it has the factor −1 in place of −½.
            p, q = np.triu_indices(size + 1)
            affine = np.concatenate([self._whitening, -shifts[..., None]], axis=2)
            forms = (affine.swapaxes(1, 2) @ affine)[:, p, q] * np.where(p == q, -0.5, -1)
            forms[:, -1] += self._log_heights  # the constant term
            x = np.vstack([offsets, np.ones(len(theta))])
            exponent = forms @ (x[p] * x[q])
        else:
            along = (self._whitening.reshape(-1, size) @ offsets).reshape(gaussians, size, -1)
            along -= shifts[..., None]
            exponent = self._log_heights[:, None] - np.einsum("kps,kps->ks", along, along) / 2
        return log_sum(exponent) - size / 2 * np.log(2 * np.pi)


class BentGaussian:
    """A Gaussian in coordinates that straighten the valley around one minimum.

    Let z = R⁻¹ (θ − minimum) be the local Gaussian's whitened coordinates, the widest axis first.
    Each axis is shifted by a quadratic in the wider ones:

        y_k = z_k + Σ bends[ij, k] z_i z_j        over j ≤ i < k

    It is y that is Gaussian, with a wider tail mixed in. Such a shear keeps volumes, so the density
    stays exact however poorly the quadratic fits.
    """

    def __init__(self, problem: Problem, minimum: Array) -> None:
        """Starts as the `_linearised` Gaussian about the minimum: no bends, and y standard normal.

        The narrowest axis bends no other, so products are formed of the first size − 1 axes, or of
        `_MOST_BENT_AXES` if that is fewer. `_log_volume` is ln(|det R| (2π)^(size/2)).
        """
        self._origin = minimum
        local = _linearised(problem, minimum[None], np.array([_WIDEST_BENT]))
        (self._root,) = local.roots  # R, (size, axes)
        (self._slopes,) = local.slopes  # (axes, rows)
        self._whitening = np.linalg.inv(self._root)
        # For each product z_i z_j with j ≤ i, the index i.
        self._later = np.tril_indices(min(problem.size - 1, _MOST_BENT_AXES))[0]
        self._bends = np.zeros((len(self._later), problem.size))
        self._mean = np.zeros(problem.size)  # of y
        self._y_root = np.eye(problem.size)  # the Cholesky factor of its covariance
        self._y_whitening = self._y_root
        self._log_volume = np.linalg.slogdet(self._root * np.sqrt(2 * np.pi)).logabsdet

    def _products(self, z: Array) -> Array:
        """Each z_i z_j with j ≤ i, in the order of np.tril_indices. Shape (samples, products)."""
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
        """Fit the bends to the residuals (samples, rows) at these points.

        For a linear model, the residuals projected on an axis's slopes are linear in z. So those
        projections are regressed on 1, z and the products, and the products' coefficients are kept.

        Axis k keeps only the products of the axes before it. The normal equations G get `_RIDGE` ×
        (diag G + 1) added. With fewer than `_SAMPLES_PER_TERM` samples for each term, the bends
        stay as they are.
        """
        z = self._local(theta)
        if len(z) < _SAMPLES_PER_TERM * (len(self._later) + z.shape[1] + 1):
            return
        terms = np.hstack([np.ones((len(z), 1)), z, self._products(z)])
        gram = terms.T @ terms
        gram += _RIDGE * np.diag(np.diag(gram)) + _RIDGE * np.eye(len(gram))
        coefficients = np.linalg.solve(gram, terms.T @ (residuals @ self._slopes.T))
        of_products = coefficients[1 + z.shape[1] :]  # (products, axes)
        is_of_wider_axes = self._later[:, None] < np.arange(z.shape[1])
        self._bends = of_products * is_of_wider_axes

    def learn_spread(self, theta: Array, weights: Array) -> None:
        """Fit the mean and covariance of y to weighted samples (samples, size).

        The weights are first tempered towards `_SAMPLES_PER_AXIS` effective samples for each axis.
        With n effective samples and s = min(1, size / n), their covariance C is shrunk to

            (1 − s) C + s (diag C + _ADDED_VARIANCE)

        Its Cholesky factor is then widened by 1 + `_BENT_WIDENING` / size.
        """
        size = theta.shape[1]
        weights = tempered(weights, _SAMPLES_PER_AXIS * size)
        straight = self._straightened(theta)
        self._mean = weights @ straight
        offsets = straight - self._mean
        covariance = (offsets.T * weights) @ offsets
        shrinkage = min(1.0, size / effective_count(weights))
        covariance += shrinkage * (np.diag(np.diag(covariance) + _ADDED_VARIANCE) - covariance)
        self._y_root = np.linalg.cholesky(covariance) * (1 + _BENT_WIDENING / size)
        self._y_whitening = np.linalg.inv(self._y_root)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Samples θ = minimum + R z, shape (count, size).

        It draws y from its Gaussian, with the first `_TAIL_SHARE` of the draws wider by
        `_TAIL_WIDTH`. Then it undoes the shear axis by axis, since each z_k needs only the z before
        it:

            z_k = y_k − Σ bends[ij, k] z_i z_j        over j ≤ i < k
        """
        steps = rng.standard_normal((count, len(self._origin)))
        steps[: round(_TAIL_SHARE * count)] *= _TAIL_WIDTH
        # This is y at first, with the axes (size, count). The loop turns it into z in place.
        z = np.ascontiguousarray((self._mean + steps @ self._y_root.T).T)
        products = np.zeros((len(self._later), count))
        for axis in range(1, len(z)):
            newest = self._later == axis - 1  # the products z_i z_j with i = axis − 1
            products[newest] = z[axis - 1] * z[: newest.sum()]
            known = np.count_nonzero(self._later < axis)
            z[axis] -= self._bends[:known, axis] @ products[:known]
        return self._origin + z.T @ self._root.T

    def log_density(self, theta: Array) -> Array:
        """ln q at each θ (samples, size), where q mixes a Gaussian core with a wider tail:

            q = [(1 − t) exp(−d²/2) + t exp(−d²/(2w²)) / w^size] / V

        Here t is `_TAIL_SHARE` and w is `_TAIL_WIDTH`. With L Lᵀ the covariance of y, the distance
        is d = |L⁻¹ (y − mean)|, and V = |det R| det L (2π)^(size/2). The shear adds no Jacobian.
        """
        size = theta.shape[1]
        steps = (self._straightened(theta) - self._mean) @ self._y_whitening.T
        distance2 = np.einsum("sp,sp->s", steps, steps)
        core = np.log(1 - _TAIL_SHARE) - distance2 / 2
        tail = np.log(_TAIL_SHARE / _TAIL_WIDTH**size) - distance2 / (2 * _TAIL_WIDTH**2)
        log_volume = self._log_volume + np.log(np.diag(self._y_root)).sum()
        # The tail is never far below the core, so this form of np.logaddexp cannot overflow.
        return tail + np.log1p(np.exp(core - tail)) - log_volume


class Prior:
    """The whole prior as a proposal, which can reach a region that the search has missed."""

    def __init__(self, problem: Problem) -> None:
        """A Gaussian in the n coordinates that have errors, and uniform in the ranges of the rest.

        `_root` is R (n, n), the inverse of the table's whitening. It acts from the right: a row z
        of standard normals gives the offsets z @ R from the stated values. So the covariance is
        RᵀR, and not R Rᵀ as in the other proposals.

        `_log_volume` is the logarithm of the volume that normalises the density:

            V = Π (widths of the ranges) × |det R| (2π)^(n/2)
        """
        self._table = table = problem.table
        self._root = np.linalg.inv(table.whitening[table.has_error])
        widths = (table.upper - table.lower)[~table.has_error]
        self._log_volume = (
            np.log(widths).sum() + np.linalg.slogdet(self._root * np.sqrt(2 * np.pi)).logabsdet
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        theta = self._table.drawn(count, rng)
        theta[:, self._table.has_error] += (
            rng.standard_normal((count, len(self._root))) @ self._root
        )
        return theta

    def log_density(self, theta: Array) -> Array:
        """−|z|²/2 − ln V at each θ (samples, size), with z = (θ − start) @ whitening.

        It holds only for θ within the ranges, which is not checked. A range is uniform in its
        coordinate, as `draw` takes it, even where that coordinate is a logarithm.
        """
        steps = (theta - self._table.start) @ self._table.whitening
        return -np.einsum("sp,sp->s", steps, steps) / 2 - self._log_volume
