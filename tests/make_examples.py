"""Writes the tutorial's simulated data files again, from the tests' own bench.

The pair is at (0, 0, 0) and (5.6, 1.8, −0.6) nm, under a surface at z = 5 nm. The source is at
(3.5, 0, 6.5) nm.
"""

import dataclasses

import numpy as np
from lab import FIELDS, Lab, pham_sweep, point, slab, tilted

from magloc_core.files.writing import part_text
from magloc_resources import EXAMPLES

FOLDER = EXAMPLES / "tutorial"
MARK = "# Simulated, not measured.\n"
SETUP = """# The tutorial's sensor, as a lab knows it at first: qubit 2's place is only a guess.
# The lines and couplings are simulated, not measured.
format = 2

[[qubit]]
kind = "nv"
position_nm = [0, 0, 0]
axis = [1, 1, 1]
t2_us = 400

[[qubit]]
kind = "nv"
position_nm = [6, 0, 0]
axis = [-1, -1, 1]
t2_us = 400
{fields}
[source]
spins = 1000
radius_nm = 0
position_nm = [3, 1, 7]

[search]
min_nm = [-6, -8, 0]
max_nm = [12, 8, 11]

[[sequence]]
kind = "xy8"

[[sequence]]
kind = "xy8"

[plan]
target_nm = 0.15

[uncertain]
{uncertain}"""
FIELD = """
[[field]]
direction = {}
strength_mT = 10
odmr_MHz = {}
pair_coupling_kHz = {:.1f}
"""


def write(name, part):
    rounded = {
        key: getattr(part, key).round(5)
        for key in ("value", "error", "tau_ns")
        if hasattr(part, key)
    }
    text = MARK + part_text(dataclasses.replace(part, **rounded))
    (FOLDER / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    rng, qubits_nm = np.random.default_rng(2), [(0, 0, 0), (5.6, 1.8, -0.6)]
    directions = [tilted(each, 2, rng) for each in FIELDS]
    oil = Lab([slab(5, 60)], qubits_nm, directions=directions)
    fields = "".join(
        FIELD.format(
            list(stated),
            rng.normal(oil.odmr_MHz(k), 0.1).round(2).tolist(),
            rng.normal(oil.pair_coupling_kHz(k), 1),
        )
        for k, stated in enumerate(FIELDS)
    )
    uncertain = "".join(
        f'"field.{n}.direction" = 3\n"field.{n}.strength_mT" = 0.3\n' for n in (1, 2, 3)
    )
    (FOLDER / "bench.toml").write_text(
        SETUP.format(fields=fields, uncertain=uncertain), encoding="utf-8"
    )
    write("oil.csv", oil.measure(rng, 0.5))
    write("sample.csv", Lab([point((3.5, 0, 6.5))], qubits_nm, directions=directions).measure(rng))
    for pulses in (32, 64):
        write(f"depth-{pulses}.csv", pham_sweep(5, pulses, rng)[0])
