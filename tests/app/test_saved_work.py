"""Sessions, recovery and exports, from the window."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PySide6.QtGui import QGuiApplication
from support import CASE

import magloc_core as ml
from magloc_app.shell.files import recent_files
from magloc_resources import EXAMPLES


@pytest.mark.slow
def test_reopening_gives_the_same_numbers_and_picture(user, open_window, tmp_path):
    user.window.welcome.hide()
    user.document.edit(("source", "position_nm"), (-2, 3, 5), "Move")
    user.window.answer.notes.setPlainText("Sample 7, <b>cold</b> – µ")
    user.window.page("scan").speed.choose("As fast as possible")
    user.menu("Make a Null setup")
    user.menu("Start a scan")
    page = user.window.page("localize")
    page.switches["eta_22"].click()
    page.field.choose(1)
    user.drag(page.scene, (600, 60), (640, 80), (680, 90))
    page.close_up()
    user.save_dialog_gives(tmp_path / "work")
    user.menu("Save")
    assert not user.window.isWindowModified()
    assert recent_files() == [tmp_path / "work.magloc"]
    other = open_window()
    other.drop(tmp_path / "work.magloc")
    assert other.analysis.result.to_dict() == user.analysis.result.to_dict()
    assert other.window.answer.notes.toPlainText() == "Sample 7, <b>cold</b> – µ"
    assert other.document.scans[0].reads == user.document.scans[0].reads
    assert other.document.scans[0].result == user.document.scans[0].result
    assert other.window.page("localize").scene.picture() == page.scene.picture()
    assert ml.load_session(tmp_path / "work.magloc").result == user.analysis.result.to_dict()


def test_saving_does_not_wait_long_for_the_answer(user, tmp_path, monkeypatch):
    monkeypatch.setattr("magloc_app.shell.files._LONGEST_SOLVE_S", 0)
    user.save_dialog_gives(tmp_path / "work.magloc")
    user.document.edit(("source", "spins"), 500, "Change")
    assert user.window.files.save()
    session = ml.load_session(tmp_path / "work.magloc")
    assert session.result is None
    assert session.experiment.source.spins == 500 and session.measurements.parts


def test_another_experiment_is_not_saved_over_the_session(user, tmp_path):
    user.save_dialog_gives(tmp_path / "mine.magloc")
    user.menu("Save")
    before = (tmp_path / "mine.magloc").read_bytes()
    user.drop(CASE / "experiment.toml")
    user.save_dialog_gives(tmp_path / "other.magloc")
    user.menu("Save")
    assert (tmp_path / "mine.magloc").read_bytes() == before
    assert (tmp_path / "other.magloc").exists()


def test_unsaved_work_is_not_lost(user, tmp_path):
    user.document.edit(("source", "spins"), 500, "Change")
    user.menu("Quit", "Cancel")
    user.menu("The paper's Appendix", "Cancel")
    (tmp_path / "torn.magloc").write_bytes(b"PK\x03\x04 torn")
    user.drop(tmp_path / "torn.magloc", answers=["OK"])
    assert "is damaged" in user.asked[-1]
    user.save_dialog_gives(tmp_path / "missing" / "work.magloc")
    user.menu("Quit", "Save", "OK")
    assert "cannot be written" in user.asked[-1]
    assert user.window.isVisible() and user.document.experiment.source.spins == 500


CRASHING = """
import sys
from magloc_app.shell import application
from magloc_app.shell.window import Window
qt = application.create()
window = Window(application.use_data_folder(sys.argv[1]), "not needed")
window.workspace.document.set_notes("before the crash")
window.workspace.document.edit(("readout", "shots"), 2_000_000, "Reads of minutes")
window.workspace.document.changed.connect(lambda: window.workspace.scanner.start())
window.page("scan").make_null()
qt.exec()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGSTOP")
@pytest.mark.slow
def test_a_killed_window_is_recovered_and_its_scan_resumed(open_window, tmp_path):
    process = subprocess.Popen([sys.executable, "-c", CRASHING, tmp_path / "data"])
    try:
        deadline, journals = time.monotonic() + 60, []
        while not (journals and len(ml.read_journal(journals[0])[1]) > 60):
            assert time.monotonic() < deadline
            journals = list(tmp_path.glob("data/recovery/*/scan.csv"))
            time.sleep(0.02)
        process.send_signal(signal.SIGSTOP)
        user = open_window()
        user.window.files.offer_recovery()
        assert not user.asked  # the other window is alive, and its work is its own
    finally:
        process.kill()
        process.wait()
    experiment, kept, _ = ml.read_journal(journals[0])
    user.answers.append("Recover and resume the scan")
    user.window.files.offer_recovery()
    user.window.page("scan").speed.choose("As fast as possible")
    user.settle()
    assert f"all its {len(kept)} reads" in user.asked[0]
    assert user.document.notes == "before the crash"
    (record,) = user.document.scans
    assert record.finished
    assert record.reads[: len(kept)] == kept
    assert record.result == ml.scan(experiment)
    assert not journals[0].exists()


@pytest.mark.parametrize("is_saved_since", [False, True])
def test_recovery_names_the_session_and_keeps_its_file(user, qtbot, tmp_path, is_saved_since):
    user.save_dialog_gives(path := tmp_path / "run 7.magloc")
    user.menu("Save")
    user.document.set_notes("unsaved")
    qtbot.waitUntil(lambda: any(tmp_path.glob("data/recovery/*/autosave.magloc")))
    (folder,) = tmp_path.glob("data/recovery/*/")
    left = shutil.copytree(folder, folder.with_name("left"), ignore=shutil.ignore_patterns("lock"))
    then = time.mktime((2026, 3, 4, 5, 6, 0, 0, 0, -1))
    os.utime(left / "autosave.magloc", (then, then))
    os.utime(path, (then + (60 if is_saved_since else -60),) * 2)
    user.menu("The paper's Appendix", "Discard")
    user.answers.append("Recover it")
    user.window.files.offer_recovery()
    assert "“run 7.magloc”, from 2026-03-04 at 05:06" in user.asked[-1]
    assert user.document.notes == "unsaved"
    assert user.document.path == (None if is_saved_since else path)


def test_edits_are_autosaved(user, qtbot, tmp_path):
    user.document.edit(("source", "spins"), 500, "Change")
    qtbot.waitUntil(lambda: any(tmp_path.glob("data/recovery/*/autosave.magloc")))
    (path,) = tmp_path.glob("data/recovery/*/autosave.magloc")
    assert ml.load_session(path).experiment.source.spins == 500


def test_an_unexpected_exception_is_shown_logged_and_survived(user, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "excepthook", user.window.failures.report)
    monkeypatch.setattr("magloc_app.state.analysis.locate", lambda *_, **__: 1 / 0)
    user.document.edit(("source", "spins"), 500, "Change")
    user.settle()
    assert "ZeroDivisionError" in user.window.failures.dialog.details.toPlainText()
    assert "ZeroDivisionError" in (tmp_path / "data" / "magloc.log").read_text()
    assert user.analysis.problem
    user.save_dialog_gives(tmp_path / "work.magloc")
    user.menu("Save")
    assert ml.load_session(tmp_path / "work.magloc").experiment.source.spins == 500


def test_posterior_samples(user, tmp_path):
    user.save_dialog_gives(tmp_path / "samples.csv")
    user.menu("Posterior samples")
    samples = np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        np.quantile(samples, [0.025, 0.975], axis=0).T,
        user.analysis.result.interval95_nm,
        atol=0.005,
    )


@pytest.mark.parametrize("data", ["live", "table", "sweeps", "scan"])
@pytest.mark.slow
def test_copy_as_python_gives_the_result(user, data):
    if data == "table":
        user.drop(CASE / "experiment.toml", CASE / "coherences.csv")
    elif data == "sweeps":
        user.drop(
            EXAMPLES / "sweeps.toml",
            *EXAMPLES.glob("sweeps/*.csv"),
            answers=[lambda dialog: dialog.accept()],
        )
    elif data == "scan":
        user.window.page("scan").speed.choose("As fast as possible")
        user.menu("Make a Null setup")
        user.menu("Start a scan")
    user.menu("Copy as Python")
    script = QGuiApplication.clipboard().text()
    run = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"PYTHONUTF8": "1"},
    )
    result = user.document.scans[0].result if data == "scan" else user.analysis.result
    assert run.stdout.splitlines()[:3] == str(result).splitlines()[:3], run.stderr
