"""Molecules, the surface and two sources, on data summed atom by atom."""

from functools import partial

import numpy as np
from bench_solver import paper_seconds
from lab import (
    holds,
    molecule_model,
    molecule_trial,
    pair_miss_nm,
    real_pair,
    two_sources_trial,
    unstated_trial,
)
from measuring import coverage, timed
from support import edited

import magloc_core as ml

KINDS = ("has_size", "surface_layer", "several_sources", "free_t2", "free_linewidth")


def _two_sources(count):
    experiment, rng = edited(real_pair(), search__sources=2), np.random.default_rng(3)
    misses, hits = [], []
    for _ in range(count):
        truths, data = two_sources_trial(rng)
        result = ml.locate(experiment, data)
        misses.append(pair_miss_nm(result, truths))
        sources = result.candidates[0].sources
        hits += [max(holds(source, truth).mean() for source in sources) for truth in truths]
    found = np.mean(np.max(misses, axis=1) < 0.5)
    return (
        f"both within 0.5 nm in {found:.1%} of {count}; median miss {np.median(misses):.3f} nm; "
        f"coverage {np.mean(hits):.1%}"
    )


def _named(kind, count):
    rng = np.random.default_rng(4)
    results = (ml.locate(real_pair(), unstated_trial(rng, kind)) for _ in range(count))
    return [[each.code for each in r.additions if each.code in KINDS] for r in results]


def _atoms_seconds(atoms):
    offsets_nm = np.random.default_rng(0).normal(0, 0.7, (atoms, 3))
    experiment = edited(real_pair(), source__position_nm=(1, 1, 7), source__atoms_nm=offsets_nm)
    return min(timed(ml.simulate, experiment)[0] for _ in range(5))


def figures():
    for label, with_layer, from_prior in (
        ("A lumpy molecule of unknown radius", False, False),
        ("The same above a layer of unknown density", True, False),
        ("An ellipsoid drawn from the prior", False, True),
    ):
        trial = partial(molecule_trial, with_layer=with_layer, from_prior=from_prior)
        yield f"{label}: {coverage(molecule_model(with_layer), trial, 300)}"
    yield f"Two sources: {_two_sources(200)}"
    for kind in KINDS:
        named = _named(kind, 30)
        yield (
            f"{kind}: named in {sum(kind in codes for codes in named)} of 30, "
            f"first in {sum(codes[:1] == [kind] for codes in named)}"
        )
    yield f"A true point: an addition is named in {sum(map(bool, _named('', 300)))} of 300"
    rng, experiment = np.random.default_rng(5), molecule_model(with_layer=True)
    trials = [molecule_trial(rng, with_layer=True)[1] for _ in range(20)]
    seconds = np.mean([timed(ml.locate, experiment, data)[0] for data in trials])
    yield (
        f"The posterior for molecule and layer: {seconds:.2f} s, "
        f"{seconds / paper_seconds()[0]:.2f}× the paper's time"
    )
    few, many = _atoms_seconds(10_000), _atoms_seconds(100_000)
    yield f"Simulating 10,000 atoms: {1e3 * few:.0f} ms; 100,000: {many / few:.1f}× as long"
