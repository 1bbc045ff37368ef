"""The time budget against simulated experiments, and the lab time that advice saves."""

import numpy as np
from support import DATA, edited

import magloc_core as ml
from magloc_core.planning.rehearsal import repeat_until_target
from magloc_core.simulation.protocol import simulate_coherences


def figures():
    example = ml.load_experiment(DATA / "perfect-pulses.toml")
    rng, ratios, savings, beside_best, misses = np.random.default_rng(0), [], [], [], []
    for seed, truth in enumerate(rng.uniform((-4, -4, 4), (4, 4, 7), (10, 3))):
        experiment = edited(
            example, source__position_nm=truth, simulation__seed=seed, plan__target_nm=0.01
        )
        budget = ml.time_budget(experiment, truth)
        found = [
            ml.locate(experiment, simulate_coherences(experiment, budget.settings, draw), False)
            .candidates[0]
            .position_nm
            for draw in range(400)
        ]
        ratios.append(np.mean(np.sum((found - truth) ** 2, axis=1)) / 0.01**2)
        rehearsal = repeat_until_target(experiment, ml.simulate(experiment))
        needed_s = 3600 * (0.01 / rehearsal.errors_nm[-1]) ** 2 / rehearsal.lab_times_s[-1]
        savings.append(budget.even_split_hours * needed_s)
        beside_best.append(budget.hours * needed_s)
        best = ml.locate(rehearsal.experiment, rehearsal.measurements, False).candidates[0]
        misses.append(np.linalg.norm(best.position_nm - truth))

    def spread(values):
        return f"median {np.median(values):.2f}, from {min(values):.2f} to {max(values):.2f}"

    yield f"Time needed over time predicted, 10 sources × 400 runs: {spread(ratios)}"
    yield (
        "Time with the example's three fields, split evenly, over time as advised: "
        f"{spread(savings)}"
    )
    yield f"The same with the best split of those fields: {spread(beside_best)}"
    yield (
        "The rms miss after following the advice to 0.01 nm: "
        f"{np.sqrt(np.mean(np.square(misses))):.3f} nm"
    )
