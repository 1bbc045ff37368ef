"""From a tuned plan through the tests' own bench to a position: lab time, coverage and speed."""

import json

import numpy as np
from lab import holds
from measuring import timed
from paper_method import paper_method
from pulse_lab import PulseLab, bench_pair
from support import CASE, edited, forget_what_was_played

import magloc_core as ml
from magloc_core.studies import appendix_experiment

SOURCES = 200


def paper_s(rng):
    experiment = appendix_experiment()
    factors = (ml.attenuation_factors(experiment, rng.uniform((-10, -10, 0), 10)) for _ in range(5))
    return np.mean([timed(paper_method, experiment, each, rng)[0] for each in factors])


def trial(experiment, nitrogen, rng):
    """The plan is made for the source, and the fit is told nothing but the counts."""
    truth = rng.uniform((-3, -3, 5.5), (3, 3, 6.5))
    budget = ml.time_budget(experiment, truth)
    lab = PulseLab(nitrogen, [truth], t2_us=rng.normal(400, 40, 2))
    data = ml.measurements_of_programs(lab.filled(budget.programs(), rng, experiment))
    return truth, budget, data


def of_isotope(nitrogen, sources=SOURCES):
    rng = np.random.default_rng(16)
    stated = bench_pair(nitrogen, '[uncertain]\n"qubit.1.t2_us" = 40\n"qubit.2.t2_us" = 40\n')
    forget_what_was_played()
    before_s, (tuning_s, tuning), after_s = (
        paper_s(rng),
        timed(ml.tune_fields, stated),
        paper_s(rng),
    )
    experiment, one_paper_s = tuning.experiment, (before_s + after_s) / 2
    slow = ml.time_budget(edited(experiment, readout__overhead_us=100), stated.true_position_nm)
    yield (
        f"{nitrogen}: {tuning.summary} With 100 µs of overhead, {slow.hours:.1f} h. Tuning took "
        f"{tuning_s / one_paper_s:.1f}× the paper's method ({tuning_s:.1f} s)"
    )
    hits, misses, hours, ratios, verdicts = [], [], [], [], []
    for index in range(sources):
        truth, budget, data = trial(experiment, nitrogen, rng)
        if index < 5:
            forget_what_was_played()
            ratios.append(timed(ml.locate, experiment, data)[0] / paper_s(rng))
        result = ml.locate(experiment, data)
        hits.append(holds(result, truth))
        misses.append(np.linalg.norm(result.candidates[0].position_nm - truth) / budget.target_nm)
        hours.append(budget.hours)
        verdicts.append(result.status)
    shares = ", ".join(f"{share:.1%}" for share in np.mean(hits, axis=0))
    yield (
        f"{nitrogen}, {sources} sources: coverage {shares}; rms miss over the promised "
        f"{np.sqrt(np.mean(np.square(misses))):.2f}, worst {max(misses):.1f}; unique "
        f"{verdicts.count('unique')}; plans of median {np.median(hours):.1f} h, 95% within "
        f"{np.quantile(hours, 0.95):.1f} h, at most {max(hours):.1f} h"
    )
    yield (
        f"{nitrogen}: locate with nothing played before, over the paper's method: mean "
        f"{np.mean(ratios):.1f}×, at most {max(ratios):.1f}×"
    )


def figures():
    given = json.loads((CASE / "programs.json").read_text())
    played = ml.play_programs(ml.load_experiment(CASE / "programs.toml"), given, exact=True)
    a, b = ([x["bright"] for p in c["programs"] for x in p["branches"]] for c in (given, played))
    yield f"Worst population beside the reference: {np.abs(np.subtract(a, b)).max():.4f}"
    for nitrogen in ("14N", "15N"):
        yield from of_isotope(nitrogen)
