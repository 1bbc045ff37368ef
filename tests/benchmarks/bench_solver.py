"""The solver beside the paper's method, on the Appendix's setup with both axes along z."""

import numpy as np
from lab import UNSURE_LINE, Lab, point, random_place, real_pair, unsure_line_trial
from measuring import in_fresh_process, timed
from paper_method import paper_method
from support import factor_table

import magloc_core as ml
from magloc_core.model.measurements import FactorTable
from magloc_core.physics.sequence import remembered_overlaps
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.studies.appendix import appendix_experiment, random_positions

EXPERIMENT = appendix_experiment()


def sources(count, experiment=EXPERIMENT):
    truths = random_positions(experiment, count, np.random.default_rng(0))
    blocks = np.array_split(truths, 1 + count // 10_000)
    return truths, np.concatenate([ml.attenuation_factors(experiment, block) for block in blocks])


def paper_seconds():
    """For one source, and how many of 20 it found."""
    rng, (truths, eta) = np.random.default_rng(2), sources(20)
    paper_method(EXPERIMENT, eta[0], rng, starts=1)
    runs = [timed(paper_method, EXPERIMENT, factors, rng) for factors in eta]
    pairs = zip(runs, truths, strict=True)
    hits = sum(np.any(np.abs(roots - truth).max(axis=1) < 1e-4) for (_, roots), truth in pairs)
    return np.mean([seconds for seconds, _ in runs]), hits


def exact_batch(count):
    truths, eta = sources(count)
    seconds, found = timed(ml.locate_many, EXPERIMENT, eta)
    return seconds / count, np.linalg.norm(found - truths, axis=1).max()


def noisy_batch(count, experiment=EXPERIMENT, is_shot_noise=False):
    truths, eta = sources(count, experiment)
    error = 0.01 * np.abs(eta)
    if is_shot_noise:
        error = 0.01 * eta[..., :2].mean(axis=(1, 2), keepdims=True) * np.ones_like(eta)
    eta = eta + error * np.random.default_rng(1).standard_normal(eta.shape)
    seconds, found = timed(ml.locate_many, experiment, eta, error)
    data = Observations.of_factors(experiment, np.arange(eta.shape[1]), eta[0], error[0])
    each = eta.reshape(count, -1), error.reshape(count, -1)
    best = polish(Problem(experiment, data), truths, *each, iterations=200)[1]
    chi2 = np.sum(((ml.attenuation_factors(experiment, found) - eta) / error) ** 2, axis=(1, 2))
    return seconds / count, np.mean(chi2 <= best + 0.01)


def sharp_line_trial(rng):
    return (truth := random_place(rng)), Lab([point(truth)]).measure(rng)


def shot_noise_table(level, rng):
    """One error bar for the whole table, as photon counting gives it, so small factors drown."""
    (eta,) = ml.attenuation_factors(EXPERIMENT, random_positions(EXPERIMENT, 1, rng))
    error = np.full(eta.shape, level * eta[:, :2].mean() * 2 ** rng.uniform(-1, 1))
    return FactorTable(field=np.array([1, 2]), value=rng.normal(eta, error), error=error)


def beside_paper(experiment, tables, posterior):
    """By the mean times, in turns with the paper's method, since the machine's speed drifts."""
    rng, paper_s, ours_s, reviews_s, turns = np.random.default_rng(3), [], [], [], 10
    str(ml.locate(experiment, tables[0], posterior))
    for turn, factors in enumerate(sources(20)[1][:turns]):
        paper_s.append(timed(paper_method, EXPERIMENT, factors, rng)[0])
        for table in tables[turn::turns]:
            remembered_overlaps.clear()  # a lab's next table has other pulses
            seconds, result = timed(ml.locate, experiment, table, posterior)
            ours_s.append(seconds)
            reviews_s.append(timed(getattr, result, "warnings")[0])
    paper, mean_s = np.mean(paper_s), np.mean(ours_s)
    reviewed = (
        f"; with the review {paper / (mean_s + np.mean(reviews_s)):.0f}×" if posterior else ""
    )
    median_ms, slow_ms = 1e3 * np.quantile(ours_s, [0.5, 0.95])
    return (
        f"{paper / mean_s:,.0f}× faster{reviewed}; median {median_ms:.1f} ms, 95% {slow_ms:.0f} ms"
    )


def figures():
    rng = np.random.default_rng(2)
    paper_s, hits = paper_seconds()
    yield f"The paper's method: {paper_s:.2f} s a source; it found {hits} of 20"

    def beside(seconds):
        now_s = np.mean([timed(paper_method, EXPERIMENT, eta, rng)[0] for eta in sources(5)[1]])
        return f"{1e6 * seconds:,.1f} µs a source, {now_s / seconds:,.0f}× faster"

    tables = [factor_table(EXPERIMENT, truth) for truth in sources(500)[0]]
    yield f"locate, exact: {beside_paper(EXPERIMENT, tables, False)}"
    for noise in (0.01, 0.1):
        tables = [shot_noise_table(noise, rng) for _ in range(600)]
        yield f"locate, {noise:.0%} shot noise: {beside_paper(EXPERIMENT, tables, False)}"
        yield f"  with posterior: {beside_paper(EXPERIMENT, tables[:200], True)}"
    for label, uncertain, trial in (
        ("a real pair", {}, sharp_line_trial),
        ("a real pair with T2 and linewidth uncertain", UNSURE_LINE, unsure_line_trial),
    ):
        experiment, tables = real_pair(uncertain), [trial(rng)[1] for _ in range(200)]
        yield f"locate, {label}: {beside_paper(experiment, tables, False)}"
        yield f"  with posterior: {beside_paper(experiment, tables[:100], True)}"
    for label, is_shot_noise in (("1% of each value", False), ("1% shot noise", True)):
        seconds, as_good = noisy_batch(10_000, real_pair(), is_shot_noise)
        yield f"locate_many, a real pair, {label}: {beside(seconds)}; {as_good:.2%} as good"
    for count in (100_000, 1_000_000):
        (seconds, worst), peak = in_fresh_process(exact_batch, count)
        yield (
            f"locate_many, exact, {count:,}: {beside(seconds)}; worst miss {worst:.0e} |d|; "
            f"{peak:.0f} MB"
        )
    for count in (10_000, 100_000):
        seconds, as_good = noisy_batch(count)
        yield (
            f"locate_many, 1% noise, {count:,}: {beside(seconds)}; "
            f"{as_good:.2%} as good as a fit from the truth"
        )
