"""Runs and scans from the window, on the simulated bench and through a lab's folder."""

import json

import pytest
from PySide6.QtCore import QSettings
from run_lab import OPENING_NM, RunLab, ScanLab, answer_in, bright, opening_steps, quick_scan
from support import DATA, edited

import magloc_core as ml
from magloc_app.viewmodels.tables import count_text
from magloc_app.widgets.controls import Text
from magloc_core.files import Exchange, Session


def on_run_tab(user, folder="", **changes):
    user.document.open(Session(edited(bright(), **changes), live=True), "Bright")
    page = user.window.page("run")
    user.settle()
    page.lab.use(str(folder))
    return page, user.workspace.runner


def until(user, is_there, folder=None, lab=None):
    def check():
        if lab is not None and not is_there():
            answer_in(folder, lab)
        return bool(is_there())

    user.qtbot.waitUntil(check, timeout=120_000)


def shown(user):
    return " ".join(each.text() for each in user.window.findChildren(Text) if each.isVisible())


@pytest.mark.slow
def test_a_simulated_run_is_paused_saved_resumed_and_reported(user, open_window, tmp_path):
    page, runner = on_run_tab(user, plan__target_nm=0.12)
    assert (page.pause.isEnabled(), page.stop.isEnabled()) == (False, False)
    page.start.click()
    until(user, lambda: runner.record.status.results >= 2)
    page.pause.click()
    user.settle()
    early = runner.record.texts
    user.save_dialog_gives(path := tmp_path / "night.magloc")
    user.menu("Save")
    page.stop.click()

    user = open_window()
    user.drop(path)
    page, runner = user.window.page("run"), user.workspace.runner
    user.settle()
    assert (runner.record.texts, page.pause.text()) == (early, "Resume")
    page.pause.click()
    user.settle()
    status = runner.record.status
    assert (status.ending, runner.record.texts[: len(early)]) == ("target_reached", early)
    assert runner.result.candidates[0].position_nm == pytest.approx(user.source_nm, abs=0.35)
    assert "simulated lab time" in page.clock.format() and "The target is reached" in shown(user)
    assert page.errors.chart.series and page.references.chart.series and page.scene.shapes
    user.save_dialog_gives(report := tmp_path / "report.html")
    user.menu("Report", lambda dialog: dialog.accept())
    text, best = report.read_text(encoding="utf-8"), runner.result.candidates[0]
    order = [
        "Simulated run",
        best.coordinate_texts()[0],
        "Strength (mT)",
        "π pulses<",
        "run&#x27;s log",
    ]
    assert (places := list(map(text.index, order))) == sorted(places)
    shots = runner.result.measurements.parts[0].settings.shots
    assert f"{count_text(shots.max())} shots each" in text and "4.0×10⁷" not in text


@pytest.mark.slow
def test_a_labs_run_outlasts_silence_a_fault_and_the_window(user, open_window, tmp_path):
    (folder := tmp_path / "share").mkdir()
    page, runner = on_run_tab(user, folder)
    page.start.click()
    until(user, (folder / "requests/0001.json").exists)
    user.menu("Cancel", settle=False)
    until(user, lambda: "Asked of the lab: The ODMR lines" in shown(user))
    with pytest.raises(ml.InputError, match="another MagLoc"):
        Exchange(folder, bright())

    answer_in(folder, lambda _: {"error": "<b>no</b> laser"})
    until(
        user,
        lambda: (
            not runner.is_moving
            and "no</b> laser" in shown(user).replace("&lt;", "<").replace("&gt;", ">")
        ),
    )
    page.pause.click()
    lab = RunLab("15N", OPENING_NM, 1, photons=0.3)
    until(user, lambda: runner.record.status.results >= 3, folder, lab)
    assert not runner.record.is_simulated
    user.answers = ["Discard"]
    user.window.close()

    user = open_window()
    user.window.files.take_up_unfinished()
    runner = user.workspace.runner
    assert runner.is_moving and runner.record.folder == str(folder)
    until(user, lambda: runner.record.status.results >= 5, folder, lab)
    numbers = [request["number"] for request in lab.requests]
    assert numbers == list(range(2, len(numbers) + 2))
    user.window.page("run").stop.click()
    user.settle()
    assert QSettings().value("run_under_way") is None
    Exchange(folder, bright()).close()


@pytest.mark.slow
def test_the_plan_tab_and_start_say_that_a_target_is_out_of_reach(user):
    user.drop(DATA / "inputs/hopeless-run.toml")
    user.window.page("plan", "programs")
    user.settle()
    verdict = user.window.answer.plan
    assert "out of reach" in verdict.headline.text() and "too faint" in verdict.details.text()
    assert verdict.remedies.text().startswith(
        "One electron spin"
    ) and "show no source" not in shown(user)
    page, defaults = user.window.page("run"), []
    user.answers = [lambda box: defaults.append(box.defaultButton().text())]
    page.start.click()
    assert (defaults, user.workspace.runner.record) == (["Cancel"], None)
    user.answers = ["Spend all the time"]
    page.start.click()
    assert user.workspace.runner.record.experiment.plan.insist
    until(user, lambda: user.workspace.runner.record.texts)
    user.answers = ["Cancel"]
    user.window.close()
    assert "run is going" in user.asked[-1]
    page.stop.click()
    user.settle()
    said = shown(user) + page.clock.format() + user.window.statusBar().currentMessage()
    assert not any(word in said for word in ("going", "Running", " left"))


@pytest.mark.slow
def test_a_folder_of_another_setup_is_not_mixed_in(user, tmp_path):
    with Exchange(folder := tmp_path / "share", bright()):
        (folder / "requests/0001.json").write_text(json.dumps(opening_steps()[0][0]))
    page, runner = on_run_tab(user, folder, source__spins=300)
    user.answers = ["Take its setup, and go on with it"]
    page.start.click()
    assert (user.document.experiment.source.spins, runner.is_moving) == (1000, True)
    runner.stop()


def test_the_scan_tab_drives_a_labs_stage(user, tmp_path):
    (folder := tmp_path / "stage").mkdir()
    user.document.open(Session(quick_scan(), live=True), "Scan")
    page, scanner, lab = user.window.page("scan"), user.workspace.scanner, ScanLab((0.5, 0, 0))
    user.settle()
    page.lab.use(str(folder))
    page.lab.activated.emit(page.lab.currentIndex())
    user.menu("Start a scan", settle=False)
    until(user, lambda: scanner.record and len(scanner.record.reads) >= 5, folder, lab)
    user.menu("Stop the scan")
    first = json.loads((folder / "results/0001.json").read_text())["programs"][0]
    assert scanner.record.reads[0].midpoint_nm == pytest.approx(first["midpoint_nm"])
    assert "Simulated" not in shown(user)
