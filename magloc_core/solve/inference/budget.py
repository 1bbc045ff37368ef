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
    """How much of the position's variance each cause accounts for, largest first.

    `position` and `causes` name columns of `covariance`. `total_nm` is the root-mean-square error
    that is shared out. Let V(S) be the trace of the position's covariance when the causes in the
    set S are uncertain and all else is exact. Shot noise gets the share V(none) / V(all).

    Causes can stand in for each other, so the rest is split in proportion to what each cause k
    adds as the first and as the last: [V(k) − V(none)] + [V(all) − V(all but k)].

    A cause's error is total × √share, and the error without it is total × √(V(all but k) / V(all)).
    Rounding aside, no V exceeds V(all) or is below V(none); the limits of 0 and 1 enforce that. If
    no cause adds anything, each gets the share 0.
    """
    # The columns have very different units, so it is the correlation matrix that is inverted.
    sigmas = np.sqrt(np.diag(covariance))
    information = np.linalg.inv(covariance / np.outer(sigmas, sigmas))

    def variance(free: list[str]) -> float:
        """V(free) in nm². Holding a value exact deletes its row and column of the information."""
        columns = np.concatenate([position, *(causes[key] for key in free)])
        inverse = np.linalg.inv(information[np.ix_(columns, columns)])
        return float(np.diag(inverse)[: len(position)] @ sigmas[position] ** 2)

    whole = variance(list(causes))
    noise = variance([])
    without = {key: variance([other for other in causes if other != key]) for key in causes}
    added = {key: max(variance([key]) - noise + whole - without[key], 0) for key in causes}
    share_per_added = max(1 - noise / whole, 0) / (sum(added.values()) or 1)
    shares = {SHOT_NOISE: min(noise / whole, 1)} | {
        key: share_per_added * added[key] for key in causes
    }
    return {
        key: BudgetEntry(
            share,
            total_nm * share**0.5,
            total_nm * min(without[key] / whole, 1) ** 0.5 if key in without else None,
        )
        for key, share in sorted(shares.items(), key=lambda item: -item[1])
    }


def with_bench_errors(problem: Problem, theta: Array) -> tuple[Array, dict[str, Array]]:
    """The covariance at `theta` with a further column for each error of drive, line and coupling,
    and those columns by their cause.

    The fit itself marginalises these errors. Here each is a parameter with a standard normal prior.
    Let J (parameters, rows) and U (errors, rows) be the rows' slopes in the parameters, per step
    scale, and in these errors. Both are divided by each row's own error. The joint information is

        [J; U] [J; U]ᵀ + 1 + P

    P is the information of the priors and spectra: the problem's whole information less that of its
    rows. The problem gives the rows' slopes decorrelated, so that is undone to get J.

    The inverse is put into the coordinates' own units. The columns of shared references, which have
    no cause and come last, are then dropped. So they count as shot noise.
    """
    data = problem.observations
    assert data.shared_errors is not None
    shared = data.shared_errors
    size = problem.size
    _, (slopes,), (scales,) = problem.linearise(theta[None])
    (information,), _ = problem.scaled_information(theta[None])
    row_slopes = slopes[:, : len(data)]  # (parameters, rows)
    decorrelated = row_slopes / data.error
    of_parameters = np.linalg.solve(shared.decorrelation.T, row_slopes.T).T / data.error
    jacobian = np.vstack([of_parameters, shared.columns.T / data.error])
    # The identity is the errors' prior. It also limits the parameters as Problem.covariances does.
    joint = jacobian @ jacobian.T + np.eye(len(jacobian))
    joint[:size, :size] += information - decorrelated @ decorrelated.T  # priors and spectra
    units = np.concatenate([scales, np.ones(len(jacobian) - size)])
    causes = np.array(shared.causes)
    columns = {
        key: size + np.flatnonzero(causes == key) for key in dict.fromkeys(shared.causes) if key
    }
    kept = np.arange(size + np.count_nonzero(causes))
    covariance = np.linalg.inv(joint) * np.outer(units, units)
    return covariance[np.ix_(kept, kept)], columns
