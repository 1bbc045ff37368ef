"""The window offers a way in and a way on, and shows nothing old as new."""

import numpy as np
import pytest
from lab import Lab, point, real_pair
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QPushButton
from support import edited
from test_own_work import row_of

import magloc_core as ml
from magloc_app.widgets.prompts import breathe
from magloc_core.files import part_text
from magloc_core.files.datasets.editing import rows_of
from magloc_core.model import Measurements
from magloc_core.model.measurements import relabelled

TRUTH = (1, 1, 6)


def press(user, text):
    buttons = user.window.answer.findChildren(QPushButton)
    next(each for each in buttons if each.isVisible() and each.text().startswith(text)).click()
    user.settle()


def hold(user, experiment, *parts):
    user.document.commit(user.document.project.holding(experiment, Measurements(parts)), "Open")
    user.settle()


def test_one_click_settles_a_value_that_was_taken_as_exact(user):
    data = Lab([point(TRUTH, 1100)]).measure(np.random.default_rng(0))
    hold(user, edited(real_pair(), source__radius_nm=0, source__position_nm=(-4, 4, 8)), data)
    first = next(iter(user.analysis.result.weighty_values))
    press(user, "It is exact")
    assert user.document.experiment.exact_keys == {first}
    press(user, "Give all")
    assert user.document.experiment.uncertainties["source.spins"].error == 100
    assert not user.analysis.result.weighty_values
    for keys in (("localize",), ("plan", "precision")):
        np.testing.assert_allclose(user.window.page(*keys).cut().through_nm, user.found_nm)


def test_one_click_relabels_the_odd_file(user, tmp_path):
    hold(user, edited(real_pair(), source__radius_nm=0))
    lab = Lab([point(TRUTH)])
    table = lab.measure(np.random.default_rng(2), 0.5, lab.protocol()[::2])
    for row in range(len(table)):
        part = rows_of(table, np.array([row]))
        part = relabelled(part, {"coherence": "singlet"}) if row == 2 else part
        (tmp_path / f"{row:02}.csv").write_text(part_text(part))
    user.drop(*tmp_path.glob("*.csv"))
    assert user.analysis.result.odd_one.file == "02.csv"
    press(user, "Relabel it")
    assert user.analysis.result.status == "unique"
    np.testing.assert_allclose(user.found_nm, TRUTH, atol=0.1)


def test_no_view_keeps_an_earlier_setups_result_or_waits_for_ever(user):
    page = user.window.page("posterior")
    nothing = Lab([point(TRUTH, 1e-9)])
    rows = Lab([point(TRUTH)]).protocol()
    hold(user, real_pair(), nothing.measure(np.random.default_rng(0), settings=rows))
    assert "no source" in page.plot.corner.note
    advice = user.window.page("plan", "advice")
    user.settle()
    assert advice.summary.text() == "There is no advice." and advice.details.text()

    user.menu("Undo")
    savings = user.window.page("plan", "savings")
    user.settle()
    assert savings.table.model().rowCount() >= 6
    user.document.edit(("readout", "noise_factor"), 40, "Change")
    savings.refresh()
    assert savings.table.model().rowCount() == 0
    user.workspace.jobs.cancel()
    breathe()
    assert "cancelled" in savings.summary.text()


def test_the_field_maps_dead_end_offers_a_strength(user):
    strong = edited(user.document.experiment, **{f"fields__{k}__strength_mT": 25 for k in range(3)})
    user.document.set_experiment(strong, "Change")
    page = user.window.page("plan", "field_directions")
    user.settle()
    assert page.dead_end.text() and page.use_strength.isVisible()
    page.use_strength.click()
    user.settle()
    assert not page.dead_end.text() and user.document.experiment.fields[2].strength_mT < 25


def test_the_first_screen_leads_to_a_plan_at_the_stated_depth(user):
    def set_up(dialog):
        dialog.depth_entry.clear()
        QTest.keyClicks(dialog.depth_entry, "6\r")
        user.type(row_of(dialog, "qubits", 0, "t2_us"), "200")
        dialog.accept()

    user.answers.append(set_up)
    user.window.welcome.plan.click()
    experiment = user.document.experiment
    assert experiment.box_nm[0, 2] == 6 < experiment.source.position_nm[2]
    assert experiment.uncertainties["qubit.1.t2_us"].error == 30
    assert user.window.tabs.current_key == "plan" and not user.window.welcome.isVisible()


def test_the_depth_and_the_box_follow_a_pair_that_is_typed_in_later(user):
    def set_up(dialog):
        dialog.depth_entry.clear()
        QTest.keyClicks(dialog.depth_entry, "7\r")
        dialog.document.edit(("qubits", 1, "position_nm"), (12, -2, 1), "Move")
        assert dialog.depth_entry.text() == "7"
        dialog.accept()

    user.answers.append(set_up)
    user.window.welcome.plan.click()
    assert user.document.experiment.box_nm.tolist() == [[-12, -17, 8], [24, 15, 19]]


@pytest.mark.slow
def test_the_report_has_a_depth_that_is_not_in_view(user, tmp_path):
    user.menu("Depth of one NV")
    sweeps = user.document.project.depth_data
    user.menu("NV pair and a point source")
    user.document.set_measurements(sweeps, "Open", "depth_data")
    user.save_dialog_gives(path := tmp_path / "report.html")
    user.menu("Report", lambda dialog: dialog.accept())
    text = path.read_text()
    depth = ml.fit_depth(list(sweeps.parts))
    assert "Depth of one NV" in text and f"{depth.depth_nm:.0f}" in text
    assert "line was Lorentzian" in text and "Taken as exact" in text
