"""How often noise alone passes for a dip."""

import numpy as np

import magloc_core as ml
from magloc_core.model.measurements import Sweep

TRIALS = 1000


def figures():
    rng, found = np.random.default_rng(0), 0
    for trial in range(TRIALS):
        tau_ns = np.linspace(500, rng.uniform(600, 900), rng.integers(15, 120))
        value = rng.normal(np.exp(-tau_ns / rng.uniform(700, 5000)), 0.02)
        error = np.full(len(value), 0.02) if trial % 2 else None
        sweep = Sweep(tau_ns=tau_ns, value=value, error=error)
        found += ml.fit_dip(sweep, int(rng.choice([8, 32, 160]))).status == "dip"
    yield f"A dip is reported in {found} of {TRIALS:,} sweeps of noise"
