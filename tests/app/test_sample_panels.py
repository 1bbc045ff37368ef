import numpy as np
import pytest
from PySide6.QtWidgets import QPushButton
from support import pdb_text


def labels_in(scene):
    return {getattr(shape, "label", "") for shape in scene.shapes}


def test_a_dropped_structure_is_drawn_simulated_and_found(user, tmp_path, qtbot):
    (tmp_path / "a.pdb").write_text(pdb_text(models=2))

    def choose(dialog):
        dialog.filters["residues"].setText("GLY")
        qtbot.waitUntil(lambda: "match that selection" in dialog.outcome.text())
        assert dialog.experiment is None
        dialog.filters["residues"].setText("LEU")
        dialog.model.choose(2)
        qtbot.waitUntil(lambda: "20 spins" in dialog.outcome.text())
        dialog.accept()

    user.drop(tmp_path / "a.pdb", answers=[choose])
    assert len(user.document.experiment.source.atoms_nm) == 20
    user.type(user.row("source", "spins"), "600")
    assert "Atoms" in labels_in(user.window.page("localize").scene)
    assert np.linalg.norm(user.found_nm - user.source_nm) < 0.5


@pytest.mark.slow
def test_one_click_adopts_what_the_data_ask_for(user):
    user.menu("Two sources")
    verdict = user.window.answer.localization
    assert "Source 2" in verdict.position.text()
    assert {"Posterior 1", "Posterior 2"} <= labels_in(user.window.page("localize").scene)
    user.open_folds()
    user.type(user.row("search", "sources"), "1")
    assert user.analysis.result.status == "inconsistent"
    before = user.analysis.measurements.parts[0].value
    buttons = {each.text(): each for each in verdict.remedies.findChildren(QPushButton)}
    buttons["Fit a second source"].click()
    user.settle()
    assert len(user.analysis.result.candidates[0].sources) == 2
    assert np.array_equal(user.analysis.measurements.parts[0].value, before)


def test_the_surface_is_switched_on_drawn_and_planned_for(user):
    user.open_folds()
    user.window.setup.folds["Surface"].body.present.click()
    user.settle()
    assert user.document.experiment.surface.density_per_nm3 == 60
    assert "Diamond surface" in labels_in(user.window.page("localize").scene)
    user.type(user.row("surface", "z_nm"), "7")
    assert "inside the diamond" in user.row("surface", "z_nm").reason.text()
    page = user.window.page("plan", "labels")
    user.settle()
    assert page.table.model().rowCount() == 6
