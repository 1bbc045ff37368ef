"""Signals, Scan and Plan, and the examples that lead to them."""

import json
import re

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QAbstractButton,
    QAbstractScrollArea,
    QComboBox,
    QLineEdit,
    QToolBar,
    QToolButton,
    QWidget,
)
from support import CASE, codes

from magloc_app.panels.fields import Conditions
from magloc_app.panels.setup import PANEL_NAMES
from magloc_app.scene.view import Scene
from magloc_app.state.examples import examples
from magloc_app.tabs.catalogue import TABS
from magloc_app.widgets.plot import Plot
from magloc_resources import manual_folder

PAGES = [
    ("localize",),
    ("posterior",),
    ("plan", "labels"),
    ("plan", "savings"),
    ("calibrate", "depth"),
    ("calibrate", "fields"),
    ("calibrate", "pair"),
    ("signals", "curves"),
    ("signals", "fits"),
    ("signals", "sequences"),
    ("scan",),
    ("run",),
    ("plan", "precision"),
    ("plan", "field_directions"),
    ("plan", "advice"),
    ("plan", "programs"),
    ("plan", "quiet_fields"),
    ("plan", "studies"),
]


@pytest.mark.slow
def test_every_example_opens_and_draws(user):
    for example in examples():
        user.menu(example.title, settle=False)
        runner = user.workspace.runner
        if example.starts_run:
            user.qtbot.waitUntil(
                lambda runner=runner: runner.record.status.errors != (), timeout=60_000
            )
            runner.stop()
        user.settle(but=("Sampling the posterior", "Checking the answer"))
        assert user.analysis.is_current, example.title
        assert user.window.tabs.current_key == example.view.get("tab", "localize")
        plots = [plot for plot in user.window.tabs.findChildren(Plot) if plot.isVisible()]
        scenes = [scene for scene in user.window.tabs.findChildren(Scene) if scene.isVisible()]
        assert plots or scenes, example.title
        assert all(plot.chart.series for plot in plots), example.title
        assert all(scene.shapes for scene in scenes), example.title
        assert not user.window.isWindowModified(), example.title


def test_the_dip_deepens_fourfold_and_the_quantum_result_lies_on_it(user):
    user.menu("Figure 3")
    page = user.window.page("signals", "curves")
    page.quantum.click()
    user.settle()
    twenty, quantum, forty, _ = page.plots[0].chart.series
    assert (twenty.label, forty.label) == ("20 pulses", "40 pulses")
    assert twenty.y.min() < 0.9
    assert np.log(forty.y[90]) == pytest.approx(4 * np.log(twenty.y[90]))
    np.testing.assert_allclose(quantum.y, np.interp(quantum.x, twenty.x, twenty.y), atol=1e-3)


@pytest.mark.slow
def test_the_volcanos_rim(user):
    user.menu("Figure 6")
    along_x, _, along_y, _ = user.window.page("scan").cuts.chart.series
    for cut, radius, height in ((along_x, 5.045, 2.9025e-6), (along_y, 5.006, 2.9198e-6)):
        near = np.abs(cut.x - radius) < 0.8
        parabola = np.polynomial.Polynomial.fit(cut.x[near], cut.y[near], 3).linspace(500)
        assert parabola[0][parabola[1].argmax()] == pytest.approx(radius, abs=0.06)
        assert parabola[1].max() == pytest.approx(height, rel=0.004)


@pytest.mark.slow
def test_a_blind_scan_from_start_to_reveal(user, qtbot):
    user.menu("Scan with an NV pair")
    page, scanner, verdict = (
        user.window.page("scan"),
        user.workspace.scanner,
        user.window.answer.scan,
    )
    page.blind.click()
    page.start.click()
    qtbot.waitUntil(lambda: len(scanner.record.reads) > 20, timeout=20_000)
    page.pause.click()
    user.settle()
    count = len(scanner.record.reads)
    assert (page.pause.text(), count < 800) == ("Resume", True)
    page.step.click()
    user.settle()
    assert len(scanner.record.reads) == count + 1
    page.speed.choose("As fast as possible")
    page.pause.click()
    user.settle()
    assert verdict.headline.text() == "The Null axes cross at the source."
    assert not verdict.truth.isVisible()
    assert "Simulated source" not in [getattr(s, "label", "") for s in page.overview.shapes]
    verdict.reveal.click()
    assert "misses it by" in verdict.truth.text()
    truth = scanner.record.experiment.true_position_nm
    assert np.linalg.norm(scanner.record.result.position_nm - truth) < 0.3
    assert not np.array_equal(truth, user.source_nm)


def test_clicks_measure_and_browsing_never_moves_the_stage(user):
    user.menu("Make a Null setup")
    page, scanner = user.window.page("scan"), user.workspace.scanner
    page.speed.choose("As fast as possible")
    user.settle()
    user.drag_in_plot(page.map, (4, -5))
    user.settle()
    np.testing.assert_allclose(scanner.record.reads[0].midpoint_nm, (4, -5, 0), atol=0.2)
    user.drag_in_plot(page.map, (-8, -8), (-4, -4), (-2, 2))
    user.settle()
    region = np.array([read.midpoint_nm for read in scanner.record.reads[1:]])
    np.testing.assert_allclose(
        [region.min(axis=0), region.max(axis=0)], [(-8, -8, 0), (-2, 2, 0)], atol=0.2
    )
    user.menu("Start a scan", lambda question: question.reject())
    assert len(user.document.scans) == 1 and scanner.is_active
    user.menu("Start a scan", lambda question: question.buttons()[0].click())
    counts = [len(scan.reads) for scan in user.document.scans]
    scanner.show(0)
    user.settle()
    user.drag_in_plot(page.map, (1, 1))
    user.settle()
    assert [len(scan.reads) for scan in user.document.scans] == counts
    assert counts == [145, pytest.approx(798, abs=2)]  # the budget is an upper bound


def test_one_click_makes_a_null_setup(user):
    page = user.window.page("scan")
    user.document.edit(("fields", 0, "direction"), (1, 0, 4), "Tilt")
    user.settle()
    assert "14° from normal" in page.null.text()
    assert not page.start.isEnabled()
    page.fix.click()
    user.settle()
    assert page.start.isEnabled()


def test_the_plan_goes_to_the_lab(user, tmp_path):
    page = user.window.page("plan", "precision")
    user.settle()
    assert page.slice.chart.heat.values.shape == (128, 128)
    before = page.summary.text()
    user.drag_in_plot(page.slice, (5, 5))
    user.settle()
    np.testing.assert_allclose(user.source_nm, (5, 5, 6), atol=0.1)
    assert "About" in page.summary.text() and page.summary.text() != before
    for index, name in enumerate(["table.csv", "timings.csv", "runs.json"]):
        user.save_dialog_gives(tmp_path / name)
        list(page.controls.files.values())[index + 1].click()
    assert (
        (tmp_path / "table.csv")
        .read_text()
        .startswith("field,coherence,pulses,tau_ns,shift_deg,shots,value,error\n1,q1,")
    )
    assert len(json.loads((tmp_path / "runs.json").read_text())) == 36
    assert (tmp_path / "timings.csv").read_text().count("\n") > 1000


@pytest.mark.slow
def test_advice_is_taken_once_and_until_the_target(user):
    def error_nm():
        return np.linalg.norm(user.analysis.result.candidates[0].error_nm)

    first = error_nm()
    user.window.answer.localization.take.click()
    user.settle()
    assert error_nm() < 0.95 * first
    page = user.window.page("plan", "advice")
    user.type(user.row("plan", "target_nm"), "0.01")
    page.repeat.click()
    user.settle()
    assert error_nm() < 0.0115
    assert page.plot.chart.series
    user.drop(CASE / "eta.csv")
    assert not page.take.isEnabled()


def test_a_long_study_can_be_cancelled_and_quit_in(user, qtbot):
    page = user.window.page("plan", "studies")
    user.settle()
    assert page.summary.text().startswith("Of 100 sources")
    page.count.choose(10_000)
    page.start.click()
    qtbot.waitUntil(user.window.statusBar().cancel.isVisible)
    user.window.statusBar().cancel.click()
    user.settle()
    assert len(page.study.columns["source"]) == 100
    page.start.click()
    study = page._lane.running
    user.window.page("localize")
    user.menu("The paper's Appendix", settle=False)
    assert study.cancelled  # it was of the last document
    user.settle()
    user.window.page("plan", "studies").start.click()
    user.window.close()
    assert not user.window.isVisible()


@pytest.mark.slow
def test_it_fits_a_small_screen_and_every_control_has_a_tip_and_a_key(user):
    user.open_folds()
    assert all(user.window.setup.folds[name].body for name in PANEL_NAMES)
    for keys in PAGES:
        user.window.page(*keys)
        user.settle()
        least = user.window.minimumSizeHint()
        assert least.width() <= 910 and least.height() <= 490, keys  # 1366×768 at 150%
    for control in user.window.findChildren(QWidget):
        is_ours = not control.objectName().startswith(("qt_", "Scroll")) and not isinstance(
            control.parent(), QAbstractScrollArea
        )
        if isinstance(control.parent(), QToolBar) and isinstance(control, QToolButton) and is_ours:
            assert not control.defaultAction().shortcut().isEmpty(), control
        elif isinstance(control, QAbstractButton | QComboBox | QLineEdit) and is_ours:
            assert control.toolTip() or control.parent().toolTip(), control
            assert control.focusPolicy() & Qt.FocusPolicy.TabFocus, control


def test_the_tour_and_the_manual(user):
    user.menu("Tour")
    tabs = []
    while user.window.commands.tour.isVisible():
        tabs.append(user.window.tabs.current_key)
        user.window.commands.tour.next.click()
    assert set(tabs) == set(TABS)
    user.menu("Manual")
    for row in range(user.window.commands.manual.contents.count()):
        user.window.commands.manual.contents.setCurrentRow(row)
        assert len(user.window.commands.manual.browser.toPlainText()) > 500
    pages = list(manual_folder().glob("*.md"))
    assert len(pages) == user.window.commands.manual.contents.count()
    links = {
        link for page in pages for link in re.findall(r"\]\(([\w/.-]+)\)", page.read_text("utf-8"))
    }
    assert len(links) > 15 and all((manual_folder() / link).is_file() for link in links)


def test_a_field_is_chosen_on_the_map(user):
    user.menu("Field")
    facts, *_ = (each.facts for each in user.window.findChildren(Conditions))
    assert "2687.4 MHz" in facts.text()
    page = user.window.page("plan", "field_directions")
    user.settle()
    assert np.nanmax(page.found.gain) > 1.1
    user.drag_in_plot(page.plot, (0, -30))
    user.settle()
    np.testing.assert_allclose(
        user.document.experiment.fields[3].direction, (0, -0.5, 0.866), atol=0.02
    )
    page.action.choose(0)
    user.drag_in_plot(page.plot, (0, 0))
    user.settle()
    assert "pulsing the NVs apart" in user.window.findChildren(Conditions)[0].faults.text()
    assert "lines_overlap" in codes(user.analysis.result)
