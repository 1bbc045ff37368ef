"""Starting one's own experiment, typing into it, and coming back to an earlier scan."""

import numpy as np
import pytest
from PySide6.QtCore import QEvent
from PySide6.QtWidgets import QAbstractButton, QApplication, QComboBox, QLineEdit, QWidget
from support import edited

import magloc_core as ml
from magloc_app.dialogs.scan_setup import known_setup
from magloc_app.viewmodels.shapes import Sheet
from magloc_app.widgets.form import Form
from magloc_resources import EXAMPLES


def row_of(dialog, *path):
    return next(row for form in dialog.findChildren(Form) for row in form.rows if row.path == path)


@pytest.mark.slow
def test_new_leads_through_its_steps_to_a_rehearsal(user):
    before = user.document.experiment
    user.menu("New", lambda dialog: dialog.reject())
    assert user.document.experiment is before

    def set_up(dialog):
        dialog.next.click()
        dialog.name.setText("Diamond 12")
        user.type(row_of(dialog, "qubits", 1, "position_nm"), "7", "1", "nonsense")
        dialog.next.click()
        assert "Sensor" in dialog.heading.text() and dialog.reason.text()
        user.type(row_of(dialog, "qubits", 1, "position_nm"), "7", "1", "0")
        dialog.next.click()
        dialog.next.click()
        user.type(row_of(dialog, "source", "spins"), "3000")
        dialog.next.click()
        dialog.sources["simulated"].click()
        dialog.next.click()

    user.menu("New", set_up)
    experiment = user.document.experiment
    assert (experiment.qubits[1].position_nm, experiment.source.spins) == ((7, 1, 0), 3000)
    assert user.window.windowTitle().startswith("Diamond 12") and user.window.isWindowModified()
    np.testing.assert_allclose(user.found_nm, user.source_nm, atol=0.3)


@pytest.mark.slow
def test_cancel_at_the_question_of_unsaved_work_keeps_the_steps(user):
    user.document.set_notes("Not saved")

    def fill_in(dialog):
        dialog.name.setText("Diamond 12")
        dialog.sources["simulated"].click()
        dialog.accept()

    def discard(question):
        next(each for each in question.buttons() if each.text() == "Discard").click()

    user.menu("New", fill_in, lambda question: question.reject(), lambda d: d.accept(), discard)
    assert user.window.windowTitle().startswith("Diamond 12")


def test_an_empty_table_of_factors_draws_nothing_until_it_is_typed(user):
    user.menu("The paper's Appendix")
    page, (known,) = user.window.page("localize"), user.analysis.measurements.parts
    user.menu("Type in factors")
    assert not [shape for shape in page.scene.shapes if isinstance(shape, Sheet)]
    page.measurements.table.typed.emit(0, 2, [list(map(str, row)) for row in known.value])
    user.settle()
    np.testing.assert_allclose(user.found_nm, user.source_nm, atol=1e-3)


@pytest.mark.slow
def test_an_earlier_scans_setup_is_shown_and_restored(user):
    user.menu("Scan with an NV pair")
    page, first = user.window.page("scan"), user.document.experiment
    page.speed.choose("As fast as possible")
    user.menu("Start a scan")
    assert not page.differs.text()
    user.document.edit(("readout", "shots"), 777, "Change")
    user.settle()
    assert "Readout: Shots" in page.differs.text()

    def restore(dialog):
        model = dialog.table.model()
        assert [model.index(0, k).data() for k in (0, 2)] == ["Readout: Shots", "777"]
        dialog.restore.click()

    user.answers.append(restore)
    page.its_setup.click()
    user.settle()
    assert (user.document.experiment, page.differs.text()) == (first, "")

    page.blind.click()
    user.menu("Take one read")
    user.menu("Stop the scan")
    page.start.click()
    user.settle()
    hidden = user.document.scans[-1]
    assert hidden.hidden and not page.differs.text()
    assert known_setup(hidden, first) == first != hidden.experiment


@pytest.mark.slow
def test_line_cuts_show_reads_that_scatter_by_their_errors(user):
    noisy = edited(ml.load_experiment(EXAMPLES / "volcano.toml"), simulation__noisy=True)
    user.document.set_experiment(noisy, "Change")
    page = user.window.page("scan")
    page.speed.choose("As fast as possible")
    user.menu("Start a scan")
    reads, lines = (
        [s for s in page.cuts.chart.series if (s.style == "dot") == dot] for dot in (True, False)
    )
    assert min(len(each.x) for each in reads) > 50
    # The volcano is round, so the two cuts measure the same curve.
    first, second = reads
    far = np.abs(first.x) > 2
    gap = first.y - np.interp(first.x, second.x, second.y)
    assert 0.7 < np.std((gap / first.error)[far]) / np.sqrt(2) < 1.3
    assert np.abs(first.y - np.interp(first.x, lines[0].x, lines[0].y)).max() < 0.3 * first.y.max()


def test_the_first_screen_is_plain_and_remembers_its_folds(user, open_window):
    kinds = QAbstractButton | QComboBox | QLineEdit
    assert (
        sum(isinstance(w, kinds) and w.isVisible() for w in user.window.findChildren(QWidget)) < 50
    )
    user.window.setup.folds["Source"].heading.click()
    user.window.setup.folds["Readout"].heading.click()
    folds = open_window().window.setup.folds
    assert [name for name, fold in folds.items() if fold.heading.isChecked()] == ["Readout"]


def test_the_cursors_place_goes_when_it_leaves(user):
    scene, label = user.window.page("localize").scene, user.window.statusBar().cursor_place
    scene.hovered.emit(np.ones(3))
    assert label.text()
    QApplication.sendEvent(scene, QEvent(QEvent.Type.Leave))
    assert not label.text()


def test_a_depths_species_can_be_changed(user):
    user.document.edit(("depth", "species"), "19F", "Change")
    assert user.document.experiment.depth.species == "19F"
