"""`inspect` on simulated traces of each kind, whose files do not name it."""

import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from lab_traces import KINDS, trace_file

import magloc_core as ml


def figures(count=200):
    for kind in KINDS:
        kinds, sigmas, miscounted = Counter(), defaultdict(list), 0
        for seed in range(count):
            with tempfile.TemporaryDirectory() as folder:
                path, truth = trace_file(kind, seed, Path(folder))
                try:
                    found = ml.inspect(path).to_dict()
                except ml.AmbiguousInput:
                    found = {"kind": "asked"}
            kinds[found["kind"]] += 1
            for name, value in truth.items() if found["kind"] == kind else ():
                if np.shape(found[name]) != np.shape(value):
                    miscounted += 1
                    continue
                misses = np.subtract(found[name], value) / found[f"{name}_error"]
                sigmas[name] += np.ravel(misses).tolist()
        within = [f"{name} {np.mean(np.abs(own) < 2):.1%}" for name, own in sigmas.items()]
        lines = f"; {miscounted} have another count of lines" * (kind == "odmr")
        yield f"{kind}: {dict(kinds)}; within two errors: {', '.join(within) or '–'}{lines}"
