import dataclasses
import errno
import json
import os
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from support import DATA, case

import magloc_core as ml
from magloc_core.files.datasets.writing import part_text
from magloc_core.files.formats import session_file
from magloc_core.files.formats.session_file import Session, save_session

FORMAT_1 = DATA / "format-1.magloc"


def test_a_format_1_session_opens_whole():
    session = ml.load_session(FORMAT_1)
    assert (session.experiment, session.notes, session.live) == (case(), "Format 1 – µ\n", False)
    factors, coherences, sweep = session.measurements.parts
    assert (factors.origin, factors.rows_off, factors.value[0, 0]) == (
        "eta.csv",
        {1},
        3.2911438080249902e-06,
    )
    assert (len(coherences), coherences.simulated, factors.simulated) == (12, True, False)
    assert (sweep.pulses, sweep.enabled, sweep.notices[0].code) == (16, False, "missing_counts")
    (scan,) = session.scans
    assert (len(scan.reads), scan.finished, scan.result.status) == (
        scan.result.reads,
        True,
        "located",
    )
    assert session.view["tab"] == "scan"
    again = ml.locate(session.experiment, session.measurements).candidates[0].position_nm
    np.testing.assert_allclose(again, session.result["candidates"][0]["position_nm"], atol=1e-6)


def test_format_2_and_a_format_1_sensor_open_whole():
    session = ml.load_session(DATA / "format-2.magloc")
    experiment, sensor = session.experiment, ml.load_sensor(DATA / "format-1-sensor.toml")
    assert (experiment, experiment.sensor) == (ml.load_experiment(DATA / "format-2.toml"), sensor)
    np.testing.assert_allclose(sensor.qubits[1].position_nm, (5.6, 1.8, -0.6), atol=0.05)
    assert experiment.uncertainties["source.linewidth_kHz"].bounds == (0, 3)
    assert (len(experiment.source.atoms_nm), experiment.qubits[0].kind) == (3, "nv")
    assert (len(session.oil_data.parts[0]), session.depth_data.parts[0].pulses) == (36, 32)
    assert (session.watched.folder, session.watched.digests) == ("lab/run 7", {"sample.csv": "0f"})
    again = ml.locate(experiment, session.measurements, False).candidates[0].position_nm
    np.testing.assert_allclose(again, session.result["candidates"][0]["position_nm"], atol=1e-3)


def test_a_format_1_journal_opens_whole():
    experiment, reads, blind = ml.read_journal(DATA / "format-1-journal.csv")
    assert (experiment.qubits, len(reads), blind) == (case().qubits, 5, False)


def test_saving_again_changes_nothing(tmp_path):
    first = ml.load_session(FORMAT_1)
    save_session(first, tmp_path / "again.magloc")
    second = ml.load_session(tmp_path / "again.magloc")
    assert list(map(part_text, first.measurements.parts)) == list(
        map(part_text, second.measurements.parts)
    )
    assert (first.scans[0].reads, first.scans[0].result) == (
        second.scans[0].reads,
        second.scans[0].result,
    )


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    content, path, refused = FORMAT_1.read_bytes(), tmp_path / "damaged.magloc", 0
    reads = ml.load_session(FORMAT_1).scans[0].reads
    for place in range(0, len(content), len(content) // 150):
        for damaged in (
            content[:place],
            content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                assert ml.load_session(path).scans[0].reads == reads
            except ml.InputError as error:
                assert "damaged.magloc" in str(error)
                refused += 1
            assert path.read_bytes() == damaged
    assert refused > 250


def test_newer_and_oversized_files_are_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "new.magloc", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": 3}))
    with pytest.raises(ml.InputError, match="newer MagLoc"):
        ml.load_session(tmp_path / "new.magloc")
    monkeypatch.setattr(session_file, "MAX_UNPACKED_BYTES", FORMAT_1.stat().st_size + 1)
    with pytest.raises(ml.InputError, match="may hold"):
        ml.load_session(FORMAT_1)


@pytest.mark.parametrize(("call", "code"), [("fsync", errno.ENOSPC), ("replace", errno.EROFS)])
def test_a_full_or_read_only_disk_loses_nothing(tmp_path, monkeypatch, call, code):
    save_session(old := Session(case(), notes="old", live=True), path := tmp_path / "work.magloc")

    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(ml.InputError, match=f"cannot be written: {os.strerror(code)}"):
        save_session(dataclasses.replace(old, notes="new"), path)
    assert ml.load_session(path).notes == "old"
    assert list(tmp_path.iterdir()) == [path]


SAVING_FOR_EVER = """
import os, sys
import magloc_core as ml
from magloc_core.files.formats.session_file import Session, save_session
experiment = ml.load_session(sys.argv[1]).experiment
while True:
    save_session(Session(experiment, notes=os.urandom(1_000_000).hex(), live=True), sys.argv[2])
"""


@pytest.mark.slow
def test_kills_during_saves_leave_a_whole_file(tmp_path):
    save_session(
        Session(case(), notes="0" * 2_000_000, live=True), path := tmp_path / "work.magloc"
    )
    caught = 0
    for _ in range(30):
        process = subprocess.Popen([sys.executable, "-c", SAVING_FOR_EVER, FORMAT_1, path])
        deadline = time.monotonic() + 30
        while len(os.listdir(tmp_path)) == 1 + caught and time.monotonic() < deadline:
            pass  # until a save is under way
        process.kill()
        process.wait()
        assert len(ml.load_session(path).notes) == 2_000_000
        if (caught := len(os.listdir(tmp_path)) - 1) == 4:
            break
    assert caught
