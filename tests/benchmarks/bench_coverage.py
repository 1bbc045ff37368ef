"""How often the 95% intervals hold the truth, on each axis."""

import numpy as np
from lab import UNSURE_LINE, UNSURE_SETUP, real_pair, unsure_line_trial, unsure_setup_trial
from measuring import coverage
from support import edited, factor_table

import magloc_core as ml
from magloc_core.simulation.protocol import simulate_coherences
from magloc_core.studies.appendix import appendix_experiment, random_positions

SOURCES = 1000


def figures():
    for nv_axes in (False, True):
        experiment, rng = appendix_experiment(nv_axes), np.random.default_rng(11)
        for noise in (0.01, 0.1, None):
            hits = []
            for seed, truth in enumerate(random_positions(experiment, SOURCES, rng)):
                real = edited(
                    experiment,
                    source__position_nm=truth,
                    simulation__seed=seed,
                    simulation__noisy=True,
                )
                data = (
                    factor_table(experiment, truth, noise, rng)
                    if noise
                    else simulate_coherences(real)
                )
                low, high = np.transpose(
                    ml.locate(experiment, data).interval95_nm or [(np.nan,) * 2] * 3
                )
                hits.append((low <= truth) & (truth <= high))
            shares = ", ".join(f"{share:.1%}" for share in np.mean(hits, axis=0))
            yield (
                f"{'NV' if nv_axes else 'Parallel'} axes, "
                f"{f'{noise:.0%} noise' if noise else 'coherences'}: {shares}"
            )
    for label, uncertain, trial in (
        ("T2 and linewidth uncertain", UNSURE_LINE, unsure_line_trial),
        ("18 free parameters", UNSURE_SETUP, unsure_setup_trial),
    ):
        yield f"A real pair, {label}: {coverage(real_pair(uncertain), trial, 400)}"
