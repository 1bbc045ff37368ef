"""The opening example's bench: its programs, its tuning, and counts that come back."""

import json

import numpy as np
import pytest
from pulse_lab import PulseLab

import magloc_core as ml
from magloc_app.panels.setup import SetupPanel
from magloc_app.panels.wiring import PulserPreset
from magloc_core.model import CountTable
from magloc_core.pulses import player


@pytest.mark.slow
def test_the_opening_example_ends_on_counts_and_a_drag_never_asks_the_player(lab_user, monkeypatch):
    user = lab_user
    assert isinstance(user.analysis.measurements.parts[0], CountTable)
    assert np.linalg.norm(user.found_nm - user.source_nm) < 0.15
    played = []
    with monkeypatch.context() as patch:
        patch.setattr(player._Evolution, "level_zero", lambda *_: played.append(1))
        for z_nm in (5.5, 4.8, 4.2):
            user.document.move_source(np.array([1, 0, z_nm]), dragging=True)
            user.settle()
            assert np.linalg.norm(user.found_nm - user.source_nm) < 0.2
    assert not played
    user.document.move_source(np.array([1, 0, 4.2]), dragging=False)
    user.settle()
    assert isinstance(user.analysis.measurements.parts[0], CountTable)
    assert user.analysis.final_result.status == "unique"


@pytest.mark.slow
def test_channels_and_their_export_follow_the_pulser(lab_user):
    user, page = lab_user, lab_user.window.page("plan", "programs")
    page.channels.setChecked(True)
    user.settle()
    assert len(page.plot.chart.y_ticks) == 2  # the two NVs' tones, as a direct AWG plays them
    assert not page.channels.isVisible() and not page.controls.files["sequence"].isVisible()
    user.window.findChild(SetupPanel).reveal("Pulses")
    user.window.findChild(PulserPreset).choose("IQ mixer on a Pulse Streamer")
    user.settle()
    assert len(page.plot.chart.series) >= 7  # laser, gate, sync, two switches, I and Q
    assert page.channels.isVisible() and page.controls.files["sequence"].isVisible()


@pytest.mark.slow
def test_programs_go_to_a_lab_and_their_counts_come_back(lab_user, tmp_path):
    user, page = lab_user, lab_user.window.page("plan", "programs")
    user.type(user.row("source", "linewidth_kHz"), "0")
    page.row.choose(4)
    user.settle()
    assert np.ptp(page.plot.plotItem.vb.viewRange()[0]) > 30
    for _ in range(2):
        page.zooms[2].click()
    user.settle()
    assert np.ptp(page.plot.plotItem.vb.viewRange()[0]) < 0.1
    assert [name for series in page.plot.chart.series for name in series.names] == ["π/2, 90°"]
    page.zooms[2].click()
    page.branch.choose(9)  # a reference, which ends before that pulse
    user.settle()
    assert page.plot.plotItem.vb.viewRange()[0][0] < 0
    user.save_dialog_gives(tmp_path / "plan.json")
    page.controls.files["programs"].click()
    user.settle()
    truth, content = np.array([1.2, -0.6, 6.2]), json.loads((tmp_path / "plan.json").read_text())
    filled = PulseLab("15N", [truth]).filled(content, np.random.default_rng(0))
    (tmp_path / "counts.json").write_text(json.dumps(filled))
    user.window.page("localize")
    user.drop(tmp_path / "counts.json")
    assert user.document.project.is_measured and np.linalg.norm(user.found_nm - truth) < 0.15
    fits = user.window.page("signals", "fits")
    user.settle()
    misses = np.concatenate([series.y for series in fits.residuals.chart.series[1:]])
    assert len(misses) == 21 and 0.4 < np.std(misses) < 2.5
    user.save_dialog_gives(tmp_path / "work.magloc")
    user.menu("Save")
    assert len(ml.load_session(tmp_path / "work.magloc").measurements.parts[0].programs) == 21


@pytest.mark.slow
def test_choosing_programs_offers_tuning_which_can_be_cancelled_and_undone(user):
    page = user.window.page("plan", "quiet_fields")
    user.settle()
    assert not page.controls.tune.isVisible() and "nitrogen" in page.plot.chart.note
    user.open_folds()
    user.type(user.row("readout", "pulse_length_ns"), "40")
    user.type(user.row("readout", "photons_per_shot"), "0.03")
    user.type(user.row("plan", "max_pulses"), "64")
    for qubit in (0, 1):
        user.row("qubits", qubit, "nitrogen").editor.choice.choose("15N")
    assert not user.document.experiment.plays_programs  # no edit switches that unasked
    user.row("control", "pulses").editor.choice.choose("programs")
    user.settle()
    before = user.document.experiment
    assert page.plot.chart.heat is not None and before.qubits[1].nitrogen == "15N"
    page.controls.tune.click()
    user.workspace.jobs.cancel()
    user.settle()
    assert user.document.experiment == before and page.controls.tune.isEnabled()
    page.controls.tune.click()
    user.settle()
    assert user.document.experiment.fields != before.fields
    assert (
        "now takes" in page.controls.report.text().lower()
        or "Now it" in page.controls.report.text()
    )
    assert page.plot.chart.series[-1].label == "The plan's settings"
    user.menu("Undo")
    assert user.document.experiment == before and not page.controls.report.text()
