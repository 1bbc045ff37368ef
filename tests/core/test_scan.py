import subprocess
import sys
import time

import numpy as np
import pytest
from support import DATA, case, codes, edited, quartic_law, scan_experiment

import magloc_core as ml
from magloc_core.model.procedure import Stage, View
from magloc_core.scanning.instrument import Request
from magloc_core.scanning.null_setup import check_null_setup, made_null, view_frames
from magloc_core.scanning.stage import SimulatedStage

THIRD_VIEW = View(tilt_deg=40.0, tilt_axis=(0, 0, 1))


class Bench:
    """A lab's own instrument: only the three methods, and a record of what was asked."""

    def __init__(self, experiment, spoil=lambda count, read: read):
        self._stage, self._spoil = SimulatedStage(experiment), spoil
        self.log = []

    def select_view(self, index):
        self._view = index
        self._stage.select_view(index)

    def move_to(self, midpoint_nm):
        self._midpoint = midpoint_nm
        self._stage.move_to(midpoint_nm)

    def read(self, pulses):
        self.log.append((self._view, self._midpoint, pulses))
        return self._spoil(len(self.log), self._stage.read(pulses))


def untold(experiment):
    return edited(experiment, source__position_nm=None, source__spins=1.0, coupling__law="dipole")


def miss(result, experiment):
    return np.linalg.norm(result.position_nm - experiment.true_position_nm)


@pytest.mark.parametrize(
    ("law", "nv_axes"),
    [
        ("dipole", False),
        ("dipole", True),
        ("pseudodipolar", False),
        ("pseudodipolar", True),
        ("quartic", True),
    ],
)
@pytest.mark.slow
def test_accuracy_and_coverage_with_an_untold_law(law, nv_axes):
    ml.register_coupling_law("quartic", quartic_law)
    misses, hits = [], []
    for seed in range(25):
        experiment = scan_experiment(seed, law, nv_axes)
        result = ml.scan(untold(experiment), Bench(experiment))
        assert result.status == "located"
        misses.append(miss(result, experiment) / 10)
        low, high = np.transpose(result.interval95_nm)
        hits.append((low <= experiment.true_position_nm) & (experiment.true_position_nm <= high))
    assert np.median(misses) <= 0.007
    assert np.mean(np.less(misses, 0.02)) >= 0.9
    assert np.mean(hits) >= 0.86


@pytest.mark.parametrize("strategy", ["adaptive", "raster"])
def test_a_scan_keeps_to_budget_window_and_pulse_limit(strategy):
    experiment = scan_experiment(1, strategy=strategy, max_pulses=200)
    bench = Bench(experiment)
    result = ml.scan(untold(experiment), bench)
    assert miss(result, experiment) < 0.3
    assert result.reads == len(bench.log) <= 800
    for view, midpoint, pulses in bench.log:
        frame = view_frames(experiment)[view]
        offset = midpoint - frame.centre_nm
        assert max(abs(offset @ frame.u), abs(offset @ frame.v)) <= 15 + 1e-9
        assert offset @ frame.normal <= 1e-9
        assert 2 <= pulses <= 200


@pytest.mark.parametrize(
    ("axis", "coherence", "expected"),
    [
        ((0, 0, 1), "auto", ("ghz", 0)),
        ((0, 0, -1), "auto", ("singlet", 0)),
        ((0, 0, 1), "singlet", ("singlet", 180)),
    ],
)
def test_each_kind_of_null(axis, coherence, expected):
    experiment = edited(scan_experiment(2, coherence=coherence), qubits__1__axis=axis)
    null = check_null_setup(experiment)
    assert (null.coherence, null.shift_deg) == expected
    assert miss(ml.scan(experiment), experiment) < 0.1


def test_a_setup_that_is_not_null_is_measured_refused_and_mended():
    tilted = edited(case(), fields__0__direction=(np.tan(np.radians(10)), 0, 1))
    assert check_null_setup(tilted).field_error_deg == pytest.approx(10)
    with pytest.raises(ml.InputError, match="10° from normal"):
        ml.scan(tilted)
    assert made_null(tilted).qubits == case().qubits
    skewed = edited(tilted, qubits__1__axis=(0.3, 1, 0.2))
    assert check_null_setup(made_null(skewed)).error_deg < 1e-6


def test_a_calibrated_sensor_is_not_turned_into_a_null_setup():
    calibrated = ml.load_experiment(DATA / "format-2.toml")
    assert made_null(edited(calibrated, sensor=None)).qubits != calibrated.qubits
    with pytest.raises(ml.InputError, match="axes are in the way"):
        made_null(calibrated)


def test_null_planes_need_a_third_view():
    def experiment(*more):
        views = (View(), View(tilt_deg=35.0, centre_nm=(-5.7, 0, 1.8)), *more)
        plain = scan_experiment(3, "exchange", views=views, reads=400 * len(views))
        return edited(plain, qubits__0__axis=(0, 1, 0), qubits__1__axis=(0, -1, 0))

    result = ml.scan(experiment())
    assert (result.status, "needs_third_view" in codes(result)) == ("null_plane", True)
    result = ml.scan(experiment(THIRD_VIEW))
    assert result.status == "located"
    assert miss(result, experiment()) < 0.2


@pytest.mark.parametrize(
    ("changes", "status", "code"),
    [
        (
            {"source__position_nm": (24, 0, 10), "scan__views": (View(),)},
            "not_found",
            "outside_window",
        ),
        ({"source__spins": 1e-3}, "not_found", "no_signal"),
        ({"scan__reads": 20}, "not_found", "out_of_reads"),
        ({"scan__views": (View(),)}, "axis_only", "needs_view"),
        ({"scan__views": (View(), View(tilt_deg=6.0))}, "located", "nearly_parallel"),
    ],
)
def test_what_goes_wrong_is_said(changes, status, code):
    result = ml.scan(edited(scan_experiment(4), **changes))
    assert (result.status, code in codes(result)) == (status, True)


def test_a_zero_that_does_not_follow_the_field_is_rejected():
    class Slanted(Bench):
        def move_to(self, midpoint_nm):
            x, y, z = midpoint_nm
            super().move_to((x + 2 * z, y, z))

    experiment = scan_experiment(4, views=(View(),))
    result = ml.scan(untold(experiment), Slanted(experiment))
    assert result.status == "not_found"


def test_stage_faults_are_seeded_and_within_the_intervals():
    stage = Stage(position_noise_nm=0.05, backlash_nm=0.1, drift_nm_per_h=0.02)
    experiment = edited(scan_experiment(5), stage=stage)
    result, perfect = ml.scan(experiment), ml.scan(scan_experiment(5))
    assert result == ml.scan(experiment)
    assert (
        miss(perfect, experiment)
        < miss(result, experiment)
        < np.ptp(result.interval95_nm, axis=1).max()
    )
    with pytest.raises(ml.InputError, match="travel"):
        SimulatedStage(edited(experiment, stage__travel_nm=20.0)).move_to((21, 0, 0))
    assert ml.scan(edited(experiment, stage__travel_nm=18.0)).status == "located"


@pytest.mark.parametrize("fault", [lambda: (np.nan, 0.02), lambda: 1 / 0])
def test_a_failing_instrument_pauses_with_its_data_kept(fault):
    experiment = scan_experiment(6)
    bench = Bench(experiment, lambda count, read: fault() if count == 101 else read)
    paused = ml.scan(untold(experiment), bench)
    assert (paused.reads, "instrument_fault" in codes(paused)) == (100, True)
    assert miss(paused.session.run(), experiment) < 0.1


def test_manual_reads_come_first_and_stay_in_the_window():
    experiment = scan_experiment(7)
    session = ml.ScanSession(experiment, SimulatedStage(experiment))
    session.queue([Request(0, 99.0, 1.0, 32)])
    assert session.step().midpoint_nm == (15, 1, 0)
    assert session.step(manual_only=True) is None
    assert session.run().reads == 801


@pytest.mark.slow
def test_a_killed_scan_resumes_with_every_read(tmp_path):
    experiment = scan_experiment(8, strategy="raster", reads=12_000)
    ml.save_experiment(experiment, tmp_path / "scan.toml")
    journal = tmp_path / "journal.csv"
    command = [
        sys.executable,
        "-m",
        "magloc_app",
        "scan",
        tmp_path / "scan.toml",
        "--journal",
        journal,
    ]
    process = subprocess.Popen(command)
    while process.poll() is None and not (journal.exists() and journal.stat().st_size > 50_000):
        time.sleep(0.005)
    process.kill()
    process.wait()
    kept = ml.read_journal(journal)[1]
    assert 100 < len(kept) < 11_000
    with journal.open("a") as file:
        file.write("1,0.5,")  # a line cut short
    subprocess.run(command, check=True)
    reads = ml.read_journal(journal)[1]
    assert reads[: len(kept)] == kept
    assert reads == ml.scan(experiment).session.reads
