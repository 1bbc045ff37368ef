"""Large coherence tables, up to the limit and past it."""

import tempfile
from pathlib import Path

import numpy as np
from measuring import in_fresh_process, timed
from support import case

import magloc_core as ml
from magloc_core.files.datasets.writing import part_text
from magloc_core.simulation.protocol import simulate_coherences, tuned_settings


def read_and_locate(path):
    read_s, data = timed(ml.read_measurements, path)
    return read_s, timed(ml.locate, case(), data)[0]


def refusal(path):
    try:
        ml.read_measurements(path)
    except ml.InputError as error:
        return str(error).rpartition(": ")[2]
    return "NOT REFUSED"


def figures():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for rows in (100_000, 1_000_000):
            text = part_text(
                simulate_coherences(case(), tuned_settings(case())[np.arange(rows) % 12])
            )
            path.write_text(text)
            (read_s, locate_s), peak = in_fresh_process(read_and_locate, path)
            yield (
                f"{rows:,} rows: read in {read_s:.1f} s, located in {locate_s:.1f} s, {peak:.0f} MB"
            )
        path.write_text(text + text.splitlines()[-1])
        seconds, message = timed(refusal, path)
        yield f"One row more: '{message}' after {seconds:.1f} s"
