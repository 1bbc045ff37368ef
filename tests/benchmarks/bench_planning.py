"""The time budget against simulated experiments, and the lab time that advice saves."""

import dataclasses

import numpy as np
from support import DATA, edited

import magloc_core as ml
from magloc_core.physics.readout import shot_time_s, total_lab_time_s
from magloc_core.planning.rehearsal import repeat_until_target
from magloc_core.simulation.protocol import simulate_coherences


def hours_until_target(experiment, settings):
    """These settings, measured for longer and longer, until the fit's own error is the target."""
    settings = dataclasses.replace(settings, shots=np.maximum(settings.shots // 4, 1))
    for _ in range(60):
        data = ml.Measurements((simulate_coherences(experiment, settings),))
        result = ml.locate(experiment, data, False)
        error_nm = np.linalg.norm(result.candidates[0].error_nm) if result.candidates else np.inf
        if result.status == "unique" and error_nm <= experiment.plan.target_nm:
            return total_lab_time_s(experiment, data) / 3600
        settings = dataclasses.replace(settings, shots=np.ceil(1.1 * settings.shots).astype(int))
    return np.inf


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
        advised_h = rehearsal.lab_times_s[-1] / 3600 if rehearsal.reached else np.inf
        each_s = 3600 * budget.even_split_hours / len(budget.settings)
        shots = np.ceil(each_s / shot_time_s(experiment.readout, budget.settings)).astype(int)
        even = dataclasses.replace(budget.settings, shots=shots)
        savings.append(hours_until_target(experiment, even) / advised_h)
        beside_best.append(hours_until_target(experiment, budget.settings) / advised_h)
        best = ml.locate(rehearsal.experiment, rehearsal.measurements, False).candidates[0]
        misses.append(np.linalg.norm(best.position_nm - truth))

    def spread(values):
        return (
            f"median {np.median(values):.2f}, mean {np.mean(values):.2f}, from {min(values):.2f} "
            f"to {max(values):.2f}"
        )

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
