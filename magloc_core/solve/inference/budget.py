"""Where a position's error comes from, in the Gaussian approximation at the best fit."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.solve.inference.problem import Problem

SHOT_NOISE = "shot_noise"


@dataclass(frozen=True)
class BudgetEntry:
    share: float  # of the position's variance; the shares sum to 1
    error_nm: float  # that part of the root-mean-square error; they add in quadrature
    error_without_nm: float | None  # the whole error if this value were exact; None for the noise


def error_budget(
    covariance: Array, position: Array, causes: dict[str, Array], total_nm: float
) -> dict[str, BudgetEntry]:
    """`position` and `causes` name columns of the covariance. The result is largest first.

    Shot noise gets the variance that is left when every cause is exact. Causes can stand in for
    each other, so the rest is split by the mean of what each adds as the first and as the last.
    """
    sizes = np.sqrt(np.diag(covariance))
    information = np.linalg.inv(covariance / np.outer(sizes, sizes))

    def variance(free: list[str]) -> float:
        columns = np.concatenate([position, *(causes[key] for key in free)])
        inverse = np.linalg.inv(information[np.ix_(columns, columns)])
        return float(np.diag(inverse)[: len(position)] @ sizes[position] ** 2)

    whole, noise = variance(list(causes)), variance([])
    without = {key: variance([other for other in causes if other != key]) for key in causes}
    added = {key: max(variance([key]) - noise + whole - without[key], 0) for key in causes}
    part = max(1 - noise / whole, 0) / (sum(added.values()) or 1)
    shares = {SHOT_NOISE: min(noise / whole, 1)} | {key: part * added[key] for key in causes}
    return {
        key: BudgetEntry(
            share,
            total_nm * share**0.5,
            total_nm * min(without[key] / whole, 1) ** 0.5 if key in without else None,
        )
        for key, share in sorted(shares.items(), key=lambda item: -item[1])
    }


def with_bench_errors(problem: Problem, theta: Array) -> tuple[Array, dict[str, Array]]:
    """The covariance with a column for each error of drive, line and coupling, which the fit
    itself sums out; and those columns by their cause. Shared references count as shot noise."""
    data = problem.observations
    assert data.shared_errors is not None
    shared, size, rows = data.shared_errors, problem.size, len(data)
    (slopes,), (scales,) = problem.linearise(theta[None])[1:]
    (information,), _ = problem.scaled_information(theta[None])
    mixed = slopes[:, :rows] / data.error
    plain = np.linalg.solve(shared.decorrelation.T, slopes[:, :rows].T).T / data.error
    every = np.vstack([plain, shared.columns.T / data.error])
    whole = every @ every.T + np.eye(len(every))
    whole[:size, :size] += information - mixed @ mixed.T
    sizes = np.concatenate([scales, np.ones(len(every) - size)])
    causes = np.array(shared.causes)
    columns = {
        key: size + np.flatnonzero(causes == key) for key in dict.fromkeys(shared.causes) if key
    }
    kept = np.arange(size + np.count_nonzero(causes))
    return (np.linalg.inv(whole) * np.outer(sizes, sizes))[np.ix_(kept, kept)], columns
