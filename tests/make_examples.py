"""Writes the tutorial's simulated data files again.

The pair is at (0, 0, 0) and (5.6, 1.8, −0.6) nm, under a surface at z = 5 nm. The source is at
(3.5, 0, 6.5) nm.
"""

import dataclasses

import numpy as np
from lab import FIELDS, Lab, pham_sweep, slab, tilted

import magloc_core as ml
from magloc_core.files import part_text, programs_text
from magloc_core.model import Surface, all_replaced, replaced
from magloc_resources import EXAMPLES

FOLDER = EXAMPLES / "tutorial"
MARK = "# Simulated, not measured.\n"
SETUP = """# The tutorial's sensor, as a lab knows it at first: qubit 2's place is only a guess.
# The lines and couplings are simulated, not measured.
format = 2

[[qubit]]
kind = "nv"
nitrogen = "14N"
position_nm = [0, 0, 0]
axis = [1, 1, 1]
t2_us = 400

[[qubit]]
kind = "nv"
nitrogen = "14N"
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

[readout]
photons_per_shot = 0.03
contrast = 0.25
overhead_us = 3
pulse_length_ns = 40
shots = 40000000

[plan]
hours = 10
target_nm = 0.15
max_pulses = 256
max_tilt_deg = 60

[uncertain]
{uncertain}"""
FIELD = """
[[field]]
direction = {}
strength_mT = 8
odmr_MHz = {}
odmr_err_MHz = 0.03
pair_coupling_kHz = {:.1f}
"""


def write(name, part, value_heading="value"):
    rounded = {
        key: getattr(part, key).round(5)
        for key in ("value", "error", "tau_ns")
        if hasattr(part, key)
    }
    text = MARK + part_text(dataclasses.replace(part, **rounded))
    (FOLDER / name).write_text(text.replace(",value,", f",{value_heading},"), encoding="utf-8")


def write_counts(name, truth, programs):
    filled = ml.play_programs(truth, programs)
    (FOLDER / name).write_text(programs_text(filled), encoding="utf-8")
    return ml.measurements_of_programs(filled)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    rng, qubits_nm = np.random.default_rng(2), [(0, 0, 0), (5.6, 1.8, -0.6)]
    directions = [tilted(each, 2, rng) for each in FIELDS]
    oil = Lab([slab(5, 60)], qubits_nm, directions=directions, strengths_mT=[8] * 3)
    fields = "".join(
        FIELD.format(
            list(stated),
            rng.normal(oil.odmr_MHz(k), 0.03).round(2).tolist(),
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
    stated = ml.load_experiment(FOLDER / "bench.toml")
    lines = {("fields", k, "odmr_MHz"): oil.odmr_MHz(k).tolist() for k in range(3)}
    couplings = {("fields", k, "pair_coupling_kHz"): None for k in range(3)}
    truth = all_replaced(stated, lines | couplings | {("qubits", 1, "position_nm"): qubits_nm[1]})
    film = Surface(5.0, line="lorentzian", linewidth_kHz=20)
    under_oil = replaced(truth, ("source", "position_nm"), None).with_surface(film)
    counts = write_counts("oil.json", under_oil, ml.calibration_programs(ml.under_oil(stated)))
    calibration = ml.calibrate(ml.under_oil(stated), counts)
    known = ml.with_sensor(stated, calibration.sensor())
    plan = ml.time_budget(known, known.true_position_nm)
    counts = write_counts(
        "sample.json", replaced(truth, ("source", "position_nm"), (3.5, 0, 6.5)), plan.programs()
    )
    print(calibration, plan.summary, plan.warnings, ml.locate(known, counts), sep="\n")
    for pulses in (32, 64):
        sweep = dataclasses.replace(pham_sweep(5, pulses, rng)[0], field_mT=20.0)
        write(f"depth-{pulses}.csv", sweep, value_heading="coherence")
