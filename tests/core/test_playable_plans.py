import csv
import io
import json

import numpy as np
import pytest
from lab import real_pair
from pulsestreamer import Sequence as Streamed
from support import DATA, case, edited

import magloc_core as ml
from magloc_core.files.formats.timings import run_lengths_json, timings_csv
from magloc_core.model.measurements import Settings
from magloc_core.planning.timing import clocked_trains
from magloc_core.scanning.stage import SimulatedStage
from magloc_core.simulation.protocol import protocol_settings

PAULI = {0: np.array([[0, 1], [1, 0]]), 90: np.array([[0, -1j], [1j, 0]])}


@pytest.mark.parametrize("pulses", [8, 16, 24, 82, 94, 4, 2])
@pytest.mark.parametrize("shift_deg", [0, 45, 90, 135, 180, 270, -90])
def test_exported_pulses_multiply_to_the_identity(pulses, shift_deg):
    rows = clocked_trains(case(), Settings.of(1, 2, pulses, 1174.3, shift_deg, [0, 1, 2]))
    products = {}
    for line in csv.DictReader(io.StringIO(timings_csv(rows))):
        key = line["setting"], line["qubit"]
        products[key] = -1j * PAULI[int(line["xy8_phase_deg"])] @ products.get(key, np.eye(2))
    assert len(products) == 6
    for product in products.values():
        assert abs(np.trace(product)) == pytest.approx(2)


def test_a_streamer_plays_the_run_lengths_and_ends_low():
    settings = protocol_settings(real_pair())[:6]
    for entry in json.loads(run_lengths_json(clocked_trains(real_pair(), settings))):
        sequence = Streamed()
        for channel, pattern in enumerate((entry["pattern"], *entry["channels"].values())):
            sequence.setDigital(channel, list(map(tuple, pattern)))
        sequence.setDigital(3, [(200_000, 0)])  # the lab's readout, which pads the others
        states = [(ns, bits) for ns, bits, *_ in sequence.getData()]
        is_idle = (entry["setting"], entry["qubit"]) in [(1, 2), (2, 1)]
        for bits in (0b011, 0b101):  # the switch with x, and with y
            assert sum(ns for ns, own in states if own == bits) == (0 if is_idle else 32 * 20)
        assert {bits for _, bits in states} <= {0, 0b011, 0b101} and states[-1][1] == 0


def test_with_xy8_every_chosen_count_is_a_multiple_of_8():
    experiment = edited(
        ml.load_experiment(DATA / "perfect-pulses.toml"), simulation__two_lengths=True
    )
    data, scan = ml.simulate(experiment), ml.load_experiment(DATA / "perfect-scan.toml")
    scan = edited(scan, sequences=experiment.sequences)
    session = ml.ScanSession(scan, SimulatedStage(scan))
    assert session.run().status == "located"
    counts = [
        *data.parts[0].settings.pulses,
        *ml.time_budget(experiment, (1, 1, 6)).settings.pulses,
        ml.advise(experiment, data).pulses,
        *(read.request.pulses for read in session.reads),
    ]
    assert not np.any(np.array(counts) % 8) and len(set(counts)) > 8
