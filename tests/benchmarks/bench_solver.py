"""The solver beside the paper's method, on the Appendix's setup with both axes along z."""

import numpy as np
from measuring import in_fresh_process, timed
from support import factor_table

import magloc_core as ml
from magloc_core.solve.inference.observations import of_factors
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.source_model import SourceModel
from magloc_core.studies.appendix import appendix_experiment, random_positions
from magloc_core.studies.paper_method import paper_method

EXPERIMENT = appendix_experiment()


def sources(count):
    truths = random_positions(EXPERIMENT, count, np.random.default_rng(0))
    blocks = np.array_split(truths, 1 + count // 10_000)
    return truths, np.concatenate([ml.attenuation_factors(EXPERIMENT, block) for block in blocks])


def exact_batch(count):
    truths, eta = sources(count)
    seconds, found = timed(ml.locate_many, EXPERIMENT, eta)
    return seconds / count, np.linalg.norm(found - truths, axis=1).max()


def noisy_batch(count):
    truths, eta = sources(count)
    error = 0.01 * np.abs(eta)
    eta = eta + error * np.random.default_rng(1).standard_normal(eta.shape)
    seconds, found = timed(ml.locate_many, EXPERIMENT, eta, error)
    model = SourceModel(EXPERIMENT, of_factors(np.arange(2), eta[0], error[0]))
    best = polish(model, truths, eta.reshape(count, 8), error.reshape(count, 8), iterations=200)[1]
    chi2 = np.sum(((ml.attenuation_factors(EXPERIMENT, found) - eta) / error) ** 2, axis=(1, 2))
    return seconds / count, np.mean(chi2 <= best + 0.01)


def figures():
    rng = np.random.default_rng(2)
    truths, eta = sources(20)
    paper_method(EXPERIMENT, eta[0], rng, starts=1)
    runs = [timed(paper_method, EXPERIMENT, factors, rng) for factors in eta]
    paper_s = np.mean([seconds for seconds, _ in runs])
    hits = sum(
        np.any(np.abs(roots - t).max(axis=1) < 1e-4)
        for (_, roots), t in zip(runs, truths, strict=True)
    )
    yield f"The paper's method: {paper_s:.2f} s a source; it found {hits} of 20"

    def beside(seconds):
        return f"{1e6 * seconds:,.1f} µs a source, {paper_s / seconds:,.0f}× faster"

    for label, noise, posterior, usual in (
        ("exact", 0, False, 100),
        ("1% noise, posterior", 0.01, True, 20),
        ("10% noise, posterior", 0.1, True, 20),
    ):
        for count in (usual, 10 * usual):
            tables = [factor_table(EXPERIMENT, truth, noise, rng) for truth in sources(count)[0]]
            ml.locate(EXPERIMENT, tables[0], posterior)
            seconds = sum(timed(ml.locate, EXPERIMENT, table, posterior)[0] for table in tables)
            yield f"locate, {label}, {count:,} sources: {beside(seconds / count)}"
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
