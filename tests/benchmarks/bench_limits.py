"""Oversized input under a cap on memory, the cost of uncertain values, and a long fuzz."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from fuzzing import fuzz
from measuring import timed
from support import case, factor_table, with_fields

import magloc_core as ml
from magloc_core.files import experiment_text, part_text

CAP_BYTES = 3 << 30


def doubtful(fields):
    """The text of an experiment with two uncertain values for each field, and its factors."""
    tilts = np.random.default_rng(1).uniform(-0.6, 0.6, (fields, 2))
    experiment = with_fields(case(), *[(*tilt, 1) for tilt in tilts])
    lines = (
        f'"field.{k}.direction" = 1\n"field.{k}.strength_mT" = 0.01\n' for k in range(1, fields + 1)
    )
    table = factor_table(experiment, (2, 3, 6), 0.02, np.random.default_rng(2))
    return experiment_text(experiment, brief=True) + "[uncertain]\n" + "".join(lines), table


def oversized(folder):
    """Each one's name, and the command that reads it."""
    with h5py.File(folder / "wide.h5", "w") as file:
        file.create_dataset("data", (1_000_000, 36), "f8", compression="gzip", fillvalue=0.1)
    yield "36 million numbers in HDF5", ["fit", "wide.h5", "--pulses", "32"]
    (folder / "line.csv").write_text("0.5," * 60_000_000)
    yield "240 MB in one line", ["fit", "line.csv", "--pulses", "32"]
    row = "ATOM 1 H H1 . ALA A 1 1 ? 1.000 2.000 3.000 1 0 ? 1 ALA A H1 1\n"
    (folder / "atoms.cif").write_text("data_a\nloop_\n_atom_site.group_PDB\n" + row * 2_200_000)
    text = experiment_text(case(), brief=True)
    (folder / "atoms.toml").write_text(
        text.replace("[source]", '[source]\nstructure = "atoms.cif"')
    )
    yield "2.2 million atoms", ["simulate", "atoms.toml"]
    (folder / "key.toml").write_text("format = 2\n" + ".".join("a" * 30_000) + " = 1\n")
    yield "A key of 30,000 parts", ["simulate", "key.toml"]
    columns = {"tau_ns": list(range(1, 20_002)), "signal": [0.95] * 20_000 + ["x" * 20_000]}
    (folder / "text.json").write_text(json.dumps(columns))
    yield "A long text among numbers", ["fit", "text.json", "--pulses", "32"]
    for fields in (200, 60):
        text, table = doubtful(fields)
        (folder / "many.toml").write_text(text)
        (folder / "many.csv").write_text(part_text(table))
        yield f"{2 * fields} uncertain values", ["locate", "many.toml", "many.csv"]


def under_a_cap():
    with tempfile.TemporaryDirectory() as folder:
        for name, words in oversized(Path(folder)):
            began_s = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "magloc_app", *words],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES)),
            )
            _, status, usage = os.wait4(process.pid, 0)
            outcome = {0: "read", 2: "refused"}.get(os.waitstatus_to_exitcode(status), "FAILED")
            yield (
                f"{name}: {outcome} in {time.perf_counter() - began_s:.1f} s and "
                f"{usage.ru_maxrss / 1e3:.0f} MB"
            )


def uncertain_values():
    def seconds(fields):
        text, table = doubtful(fields)
        return timed(ml.locate, ml.parse_experiment(text), table)[0]

    few, many = np.mean([[seconds(3), seconds(30)] for _ in range(4)][1:], axis=0)
    yield f"6 uncertain values take {few:.2f} s, and 60 take {many / few:.1f} times as long"


def fuzzed(cases=30_000):
    with tempfile.TemporaryDirectory() as folder:
        yield (
            f"{cases:,} mutated files: {fuzz(Path(folder), cases, 2):,} read, the rest refused "
            "clearly"
        )


def figures():
    yield from under_a_cap()
    yield from uncertain_values()
    yield from fuzzed()
