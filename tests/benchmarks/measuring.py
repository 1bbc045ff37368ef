import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
from lab import holds

import magloc_core as ml


def timed(work, *arguments, **options):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def _with_peak(work, arguments):
    result = work(*arguments)
    return result, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def in_fresh_process(work, *arguments):
    """The result, and the process's peak memory in MB. Linux only."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (work, arguments))


def coverage(experiment, trial, count):
    """Of `count` trials, each of which gives the truth and its data."""
    rng, hits, misses = np.random.default_rng(12), [], []
    for _ in range(count):
        truth, data = trial(rng)
        result = ml.locate(experiment, data)
        hits.append(holds(result, truth))
        misses.append(
            np.linalg.norm(result.candidates[0].position_nm - truth)
            if result.candidates
            else np.inf
        )
    shares = ", ".join(f"{share:.1%}" for share in np.mean(hits, axis=0))
    return f"{shares} of {count}; median miss {np.median(misses):.3f} nm"
