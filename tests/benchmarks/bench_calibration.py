"""Depths, and whole chains from oil to a located source, on data made apart from the model."""

import math
from collections import Counter

import numpy as np
from bench_solver import paper_seconds
from lab import calibration_trial, holds, pham_sweep, source_above
from measuring import timed

import magloc_core as ml

CHAINS = 200


def _depths(count):
    rng, misses, hits = np.random.default_rng(1), [], []
    for depth_nm in rng.uniform(5, 12, count):
        pulses = 8 * round(4 * (depth_nm / 5) ** 2)
        fit = ml.fit_depth(pham_sweep(depth_nm, pulses, rng)[0])
        misses.append(abs(fit.depth_nm / depth_nm - 1))
        hits.append(abs(fit.depth_nm - depth_nm) < 1.96 * fit.depth_error_nm)
    return (
        f"median miss {np.median(misses):.2%}; within 1.96 errors in {np.mean(hits):.0%} of {count}"
    )


def figures():
    yield f"Depths of 5–12 nm at 1% noise: {_depths(100)}"
    rng, pair_misses, misses, hits, seconds, verdicts = np.random.default_rng(2), [], [], [], [], []
    for _ in range(CHAINS):
        lab, told, oil = calibration_trial(rng)
        truth, data = source_above(lab, rng)
        elapsed, result = timed(ml.calibrate, told, oil)
        seconds.append(elapsed)
        verdicts.append(result.status)
        if not result.has_answer:
            hits.append([False] * 3)
            continue
        sensor = result.sensor()
        pair_misses.append(math.dist(sensor.qubits[1].position_nm, lab.qubits_nm[1]))
        found = ml.locate(ml.with_sensor(told.with_surface(None), sensor), data)
        hits.append(holds(found, truth))
        misses.append(math.dist(found.candidates[0].position_nm, truth))
    yield f"Qubit 2: median miss {np.median(pair_misses):.3f} nm; {dict(Counter(verdicts))}"
    shares = ", ".join(f"{share:.1%}" for share in np.mean(hits, axis=0))
    yield (
        f"A source with that sensor: median miss {np.median(misses):.3f} nm; coverage {shares} "
        f"of {CHAINS}"
    )
    yield (
        f"One calibration: {np.mean(seconds):.2f} s, "
        f"{np.mean(seconds) / paper_seconds()[0]:.2f}× the paper's time"
    )
