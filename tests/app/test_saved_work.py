"""Sessions, recovery and exports, from the window."""

import dataclasses
import os
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest
from PySide6.QtGui import QGuiApplication, QImage
from PySide6.QtWidgets import QWidget
from support import CASE

import magloc_core as ml
from magloc_app.shell.files import recent_files
from magloc_app.widgets.exporting import Exportable, save_export
from magloc_core.model.measurements import Measurements
from magloc_resources import EXAMPLES


def test_reopening_gives_the_same_numbers_and_picture(user, open_window, tmp_path):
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
    assert other.window.page("localize").scene.grabFramebuffer() == page.scene.grabFramebuffer()
    assert ml.load_session(tmp_path / "work.magloc").result == user.analysis.result.to_dict()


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
window.page("scan").make_null()
window.workspace.scanner.start()
qt.exec()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGSTOP")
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
    user.workspace.scanner.speed = np.inf
    user.answers.append("Recover and resume the scan")
    user.window.files.offer_recovery()
    user.settle()
    assert f"all its {len(kept)} reads" in user.asked[0]
    assert user.document.notes == "before the crash"
    (record,) = user.document.scans
    assert record.finished
    assert record.reads[: len(kept)] == kept
    assert record.result == ml.scan(experiment)
    assert not journals[0].exists()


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


def test_every_view_exports_on_white_even_in_the_dark(user, tmp_path):
    user.menu("Dark")
    try:
        saved = []
        for keys in (["localize"], ["signals", "curves"], ["plan", "precision"]):
            user.window.page(*keys)
            user.settle()
            for view in user.window.findChildren(QWidget):
                if isinstance(view, Exportable) and view.isVisible():
                    for export in view.exports():
                        saved.append(tmp_path / f"{len(saved)}{export.suffix}")
                        user.save_dialog_gives(saved[-1])
                        save_export(view, view.name, export)
    finally:
        user.menu("Follow the system")
    assert len(saved) == 22
    for path in saved:
        if path.suffix == ".png":
            image = QImage(str(path))
            assert (image.width() > 2000, image.pixelColor(1, 1).name()) == (True, "#ffffff")
            assert path.stat().st_size > 50_000
        elif path.suffix == ".svg":
            assert len(list(ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text"))) > 8
        else:
            assert path.read_text().count("\n") > 10


def test_posterior_samples_and_the_report(user, tmp_path):
    user.save_dialog_gives(tmp_path / "samples.csv")
    user.menu("Posterior samples")
    samples = np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        np.quantile(samples, [0.025, 0.975], axis=0).T,
        user.analysis.result.interval95_nm,
        atol=0.005,
    )
    table = dataclasses.replace(user.analysis.measurements.parts[0], origin="<script>x</script>")
    user.document.set_measurements(Measurements((table,)), "Rename")
    user.window.page("signals")
    user.save_dialog_gives(tmp_path / "report.html")
    user.menu("Report")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for part in (
        "One position fits.",
        "Simulated data",
        "Krzywda",
        ml.__version__,
        "[[qubit]]",
        "&lt;script&gt;",
    ):
        assert part in report
    assert "<script>" not in report
    assert report.count("data:image/png") == 5


@pytest.mark.parametrize("data", ["live", "table", "sweeps", "scan"])
def test_copy_as_python_gives_the_result(user, data):
    if data == "table":
        user.drop(CASE / "experiment.toml", CASE / "coherences.csv")
    elif data == "sweeps":
        user.drop(*EXAMPLES.glob("sweeps/*.csv"), answers=[lambda dialog: dialog.accept()])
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
