"""The posterior beside emcee, on the same likelihood with 18 free parameters.

emcee gets vectorised calls, and differential-evolution moves, which beat its default here. Its
walkers start around the best of 20 fits by SciPy from random places. That search counts towards
its time, and so does a burn-in of five autocorrelation times.
"""

import emcee
import numpy as np
from lab import UNSURE_SETUP, real_pair, unsure_setup_trial
from measuring import timed
from scipy.optimize import least_squares

import magloc_core as ml
from magloc_core.model import no_progress
from magloc_core.model.measurements import Measurements
from magloc_core.physics.sequence import remembered_overlaps
from magloc_core.solve import locate_as_stated

WALKERS, STEPS, SOURCES = 72, 8000, 5


def own_start(problem):
    """Walkers that owe nothing to MagLoc's answer."""
    rng = np.random.default_rng(0)
    best = min(
        (
            least_squares(
                lambda theta: problem.residuals(theta[None])[0],
                start,
                bounds=(problem.lower, problem.upper),
                x_scale=problem.table.scale,
                max_nfev=40,
            )
            for start in problem.table.drawn(20, rng)
        ),
        key=lambda fit: fit.cost,
    )
    information = best.jac.T @ best.jac + np.diag(problem.table.range_information)
    walkers = rng.multivariate_normal(best.x, np.linalg.inv(information), 20 * WALKERS)
    return walkers[problem.allowed(walkers)][:WALKERS]


def emcee_chain(problem, walkers):
    def log_posterior(theta):
        inside = problem.allowed(theta)
        chi2 = problem.chi2(np.clip(theta, problem.lower, problem.upper))
        return np.where(inside, problem.table.log_jacobian(theta) - chi2 / 2, -np.inf)

    sampler = emcee.EnsembleSampler(
        WALKERS, problem.size, log_posterior, vectorize=True, moves=emcee.moves.DEMove()
    )
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(walkers, STEPS)
    return sampler


def figures():
    rng, experiment, gaps, ratios = np.random.default_rng(0), real_pair(UNSURE_SETUP), [], []
    for _ in range(SOURCES):
        data = unsure_setup_trial(rng)[1]
        ml.locate(experiment, data, False)
        remembered_overlaps.clear()
        # Without the trial of other models that follows a poor fit, which emcee does not do either.
        ours_s, result = timed(locate_as_stated, experiment, Measurements((data,)), no_progress)
        search_s, walkers = timed(own_start, result.fit.problem)
        chain_s, sampler = timed(emcee_chain, result.fit.problem, walkers)
        steps = sampler.get_autocorr_time(quiet=True, discard=STEPS // 4).max() * (
            5 + 1000 / WALKERS
        )
        ratios.append((search_s + chain_s * steps / STEPS) / ours_s)
        chain, own = sampler.get_chain(flat=True, discard=STEPS // 4, thin=5), []
        for key in result.fit.problem.table.parameters:
            values = result.fit.problem.table.values(key, chain).reshape(len(chain), -1)
            theirs = np.quantile(values, [0.025, 0.975], axis=0).T
            own.append(
                np.max(np.abs(result.fit.intervals(key) - theirs).T / np.ptp(theirs, axis=1))
            )
        gaps.append((own[0], max(own)))
        yield (
            f"{result.posterior.effective_samples:,.0f} effective samples in {ours_s:.2f} s, "
            f"search "
            f"included; emcee's first 1,000 take {ratios[-1]:.0f}× as long"
        )
    position, any_value = np.max(gaps, axis=0)
    yield (
        f"Median {np.median(ratios):.0f}×. The intervals' ends differ by at most {position:.1%} of "
        f"their width for the position, and {any_value:.1%} for any value"
    )
