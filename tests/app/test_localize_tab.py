import numpy as np
import pytest
from driving import LEFT
from lab import normalised, nv_moment
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtGui import QGuiApplication, QWheelEvent
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication
from support import CASE, DATA

import magloc_core as ml
from magloc_app.shell.self_test import pixels_like
from magloc_app.viewmodels.shapes import FACTOR_COLOURS, Arrow, Cloud, Mark, Segments, Sheet
from magloc_resources import EXAMPLES


def shapes(page, kind):
    return [shape for shape in page.scene.shapes if isinstance(shape, kind)]


def test_it_opens_on_a_solved_example_with_its_cloud(user):
    page = user.window.page("localize")
    np.testing.assert_allclose(user.found_nm, user.source_nm, atol=0.15)
    assert user.window.answer.localization.headline.text() == "In simulation: one position fits."
    assert len(shapes(page, Cloud)[0].points) > 1000
    picture = page.scene.picture()
    assert min(pixels_like(picture, colour) for colour in FACTOR_COLOURS) > 50
    page.switches["eta_anti"].click()
    assert pixels_like(page.scene.picture(), FACTOR_COLOURS[3]) < 20


@pytest.mark.parametrize("whole", [False, True])
def test_surfaces_and_curves_lie_where_the_factors_match(user, whole):
    user.menu("Figure 1")
    page = user.window.page("localize")
    page.whole.setChecked(whole)
    for box in page.switches.values():
        box.setChecked(True)
    user.settle()
    target = ml.attenuation_factors(user.document.experiment, user.source_nm)[0]

    def typical_miss(points, k):
        return np.median(
            np.abs(
                ml.attenuation_factors(user.document.experiment, points)[:, 0, k] / target[k] - 1
            )
        )

    sheets = shapes(page, Sheet)
    assert len(sheets) == 4
    for k, sheet in enumerate(sheets):
        assert typical_miss(sheet.vertices[sheet.faces.ravel()], k) < 1e-3
    curve = next(s for s in shapes(page, Segments) if "NVs alone" in s.label).ends.reshape(-1, 3)
    assert max(typical_miss(curve, 0), typical_miss(curve, 1)) < 0.02


def test_a_click_in_the_scene_puts_the_source_under_the_cursor(user):
    scene = user.window.page("localize").scene
    target = np.round(scene.pixels_of(user.source_nm[None])[0] + [-60, 25])
    user.drag(scene, target)
    user.settle()
    np.testing.assert_allclose(scene.pixels_of(user.source_nm[None])[0], target, atol=1)
    np.testing.assert_allclose(user.found_nm, user.source_nm, atol=0.3)


def test_a_drag_is_one_step_to_undo_and_only_on_the_star(user):
    scene, before = user.window.page("localize").scene, user.source_nm
    start = scene.pixels_of(before[None])[0]
    user.drag(scene, *(start + np.outer(range(6), [8, 3])))
    user.settle()
    moved = user.source_nm
    assert np.linalg.norm(moved - before) > 1
    camera = scene.camera_state()
    user.drag(scene, (600, 60), (620, 60), (650, 70))
    assert scene.camera_state() != camera
    user.menu("Undo")
    np.testing.assert_allclose(user.found_nm, before, atol=0.15)
    user.menu("Redo")
    np.testing.assert_array_equal(user.source_nm, moved)


def test_the_slice_moves_the_source_in_its_plane(user):
    page = user.window.page("localize")
    user.drag_in_plot(page.slice, (0, 0), (-2, 2), (-3, 4))
    user.settle()
    np.testing.assert_allclose(user.source_nm, (-3, 4, 6), atol=0.15)


def test_only_the_newest_edit_gives_the_answer(user):
    for x in range(-4, 5):
        user.document.edit(("source", "position_nm"), (x, 2, 5), "Move")
    seen = []
    user.analysis.changed.connect(
        lambda: seen.append(user.analysis.result.candidates[0].position_nm[0])
    )
    user.settle()
    np.testing.assert_allclose(seen, 4, atol=0.2)


def test_a_bad_value_is_marked_where_it_was_typed(user):
    user.open_folds()
    before, row = user.document.experiment, user.row("qubits", 0, "axis", label="Axis vector")
    user.type(row, "0", "0", "0")
    assert "no direction" in row.reason.text()
    user.type(position := user.row("source", "position_nm"), "3", "0", "0")
    assert "sits on qubit 2" in position.reason.text()
    user.type(position, "nan", "0", "1")
    assert "not a finite number" in position.reason.text()
    assert user.document.experiment == before
    QTest.keyClick(row.editor.parts[0], Qt.Key.Key_Escape)
    assert (row.editor.parts[0].text(), row.reason.isVisible()) == ("1", False)
    user.type(position, "1,5", "2", "5")
    np.testing.assert_array_equal(user.source_nm, (1.5, 2, 5))


def test_the_wheel_never_changes_a_value(user):
    before, box = user.document.experiment, user.row("source", "species").editor.choice
    box.setFocus()
    turn = QWheelEvent(
        QPointF(5, 5),
        QPointF(5, 5),
        QPoint(),
        QPoint(0, -120),
        Qt.MouseButton.NoButton,
        Qt.KeyboardModifier.NoModifier,
        Qt.ScrollPhase.NoScrollPhase,
        False,
    )
    QApplication.sendEvent(box, turn)
    assert user.document.experiment == before


def test_presets_angles_and_sequences(user):
    user.menu("Sensor")
    user.row("qubits", 1, "axis", label="Axis").editor.choice.choose("NV [1 −1 −1]")
    assert user.document.experiment.qubits[1].axis == (1, -1, -1)
    user.menu("Field")
    user.type(user.row("fields", 1, "direction", label="θ, azimuth"), "90", "90")
    np.testing.assert_allclose(user.document.experiment.fields[1].direction, (0, 1, 0))
    user.menu("Pulses")
    user.row("sequences", 0, "kind").editor.choice.choose("free")
    assert len(user.document.experiment.sequences[0].times_ns) == 64


def test_candidates_can_be_selected(user):
    user.menu("Unknown displacement")
    table = user.window.answer.localization.candidates
    QTest.mouseClick(
        table.viewport(), LEFT, pos=table.visualRect(table.model().index(1, 0)).center()
    )
    user.settle()
    rings = [m for m in shapes(user.window.page("localize"), Mark) if m.label == "Candidates"]
    assert (
        tuple(max(rings, key=lambda mark: mark.size).position)
        == user.analysis.result.candidates[1].position_nm
    )


def test_measured_files_are_dropped_edited_and_never_moved_by_a_click(user):
    user.drop(CASE / "eta.csv", CASE / "experiment.toml")
    np.testing.assert_allclose(user.found_nm, (2, 3, 6), atol=1e-6)
    assert user.window.answer.localization.origin.text() == "Measured data"
    page, project = user.window.page("localize"), user.document.project
    user.drag(page.scene, (300, 200))
    user.drag_in_plot(page.slice, (5, 5))
    assert user.document.project is project
    table = page.measurements.table
    table.setCurrentIndex(cell := table.model().index(0, table.names.index("eta_11")))
    table.edit(cell)
    editor = table.indexWidget(cell)
    editor.setText("9e-6")
    QTest.keyClick(editor, Qt.Key.Key_Return)
    user.settle()
    assert user.analysis.result.status == "inconsistent"
    QGuiApplication.clipboard().setText("3,2911438080249902e-06\t6.2771606510583905e-06")
    table.setCurrentIndex(cell)
    QTest.keyClick(table, Qt.Key.Key_V, Qt.KeyboardModifier.ControlModifier)
    user.settle()
    assert user.analysis.result.status == "unique"
    table.model().setData(table.model().index(1, 0), 0, Qt.ItemDataRole.CheckStateRole)
    user.settle()
    assert len(user.analysis.result.observations.fields_used) == 1


def test_a_field_with_measured_data_cannot_be_removed(user):
    user.drop(CASE / "eta.csv")
    with pytest.raises(ml.InputError, match="measured in field 1"):
        user.document.remove_field(0)


def test_a_result_that_no_longer_matches_looks_stale(user, tmp_path):
    (tmp_path / "three.csv").write_text((CASE / "eta.csv").read_text().replace("\n2,", "\n4,"))
    user.drop(tmp_path / "three.csv")
    verdict = user.window.answer.localization
    assert "names field 4" in verdict.problem.text()
    assert not verdict.body.isEnabled()


@pytest.mark.slow
def test_bad_and_ambiguous_files(user, tmp_path):
    project = user.document.project
    (tmp_path / "bad.csv").write_text("field,eta_11\n1,2\n")
    user.drop(tmp_path / "bad.csv", answers=["OK"])
    assert "column 'eta_22' is missing" in user.asked[-1]
    assert user.document.project is project
    text = (EXAMPLES / "sweeps" / "01-field1-q1-0.csv").read_text().replace("tau_ns", "tau")
    (tmp_path / "unitless.csv").write_text(text)
    user.drop(tmp_path / "unitless.csv", answers=["ns", lambda dialog: dialog.accept()])
    assert user.analysis.measurements.parts[0].tau_ns[20] == pytest.approx(1174.33)


def test_the_preview_asks_only_for_what_a_sweep_lacks(user):
    def fill_in(dialog):
        (editors,) = dialog.editors
        assert list(editors) == ["field", "coherence", "pulses", "shift_deg"]
        assert editors["pulses"].text() == "16"
        assert "still needs: Field, Coherence" in dialog.reason.text()
        editors["field"].choose(1)
        editors["coherence"].choose("q1")
        dialog.convention.choose("half")
        dialog.accept()

    user.drop(DATA / "qudi-new.dat", answers=[fill_in])
    page = user.window.page("signals", "fits")
    user.settle()
    assert page.summary.text().startswith("A dip at τ = 716")
    assert "resonates at 1174 ns" in user.analysis.problem


def test_the_example_sweeps_give_their_position(user):
    def accept(dialog):
        assert not any(dialog.editors)
        dialog.accept()

    user.drop(EXAMPLES / "sweeps.toml", *EXAMPLES.glob("sweeps/*.csv"), answers=[accept])
    np.testing.assert_allclose(user.found_nm, (-1.5, 3, 5.5), atol=0.04)
    assert user.window.answer.localization.origin.text().startswith("Simulated")
    user.window.commands.measurements_pane().in_use.click()
    user.settle()
    assert len(user.analysis.result.observations) == 11


def test_without_opengl_the_slice_does_the_work(open_window):
    user = open_window("the driver crashes")
    page = user.window.page("localize")
    assert page.scene is None
    user.drag_in_plot(page.slice, (-3, 4))
    user.settle()
    np.testing.assert_allclose(user.found_nm, (-3, 4, 6), atol=0.4)
    for keys in (["scan"], ["plan", "precision"], ["plan", "studies"]):
        user.window.page(*keys)
        user.settle()


def test_an_error_or_a_range_is_typed_beside_its_value(user):
    user.window.setup.folds["Sensor"].open()
    row, verdict = user.row("source", "spins"), user.window.answer.localization
    user.type(row, "900 +- 10%")
    assert user.document.experiment.uncertainties["source.spins"].error == 90
    assert (row.doubt.entry.text(), user.document.experiment.source.spins) == ("± 90", 900)
    assert verdict.budget.bars[0].name == "Spins"
    assert sum(bar.share for bar in verdict.budget.bars) == pytest.approx(1)
    width = user.row("source", "linewidth_kHz")
    width.doubt.button.click()
    for text, reason in (("3 to 0", "low end"), ("0 3", "low to high"), ("0 to 3", "")):
        width.doubt.entry.setText(text)
        QTest.keyClick(width.doubt.entry, Qt.Key.Key_Return)
        assert reason in width.reason.text()
    user.settle()
    assert "Linewidth = " in verdict.fitted.text()
    width.doubt.button.click()
    user.type(user.row("qubits", 0, "t2_us"), "")
    assert list(user.document.experiment.uncertainties) == ["qubit.2.t2_us", "source.spins"]


def test_one_click_turns_ideal_qubits_into_real_nvs(user):
    to_real, page = user.window.answer.localization.to_real_nvs, user.window.page("localize")
    assert not to_real.isVisible()
    user.drop(CASE / "experiment.toml")
    assert "m₁" not in [arrow.text for arrow in shapes(page, Arrow)]
    to_real.click()
    user.settle()
    assert [qubit.kind for qubit in user.document.experiment.qubits] == ["nv", "nv"]
    assert not to_real.isVisible()
    arrow = next(arrow for arrow in shapes(page, Arrow) if arrow.text == "m₁")
    expected = nv_moment((1, 1, 1), (0, 0, 20))
    np.testing.assert_allclose(normalised(arrow.end - arrow.start), normalised(expected))
