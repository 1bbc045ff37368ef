import shutil

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QFileDialog
from support import DATA

from magloc_core.files.datasets.writing import part_text

INPUTS = DATA / "inputs"


def describe(dialog):
    for editors in dialog.editors:
        editors["field"].choose(1)
        editors["coherence"].choose("q1")
        editors["pulses"].setText("32")
    dialog.accept()


def test_columns_are_chosen_once_for_a_batch(user, tmp_path):
    rows = np.loadtxt(INPUTS / "clean.csv", delimiter=",", skiprows=1)
    for name in "ab":
        np.savetxt(
            tmp_path / f"{name}.csv",
            rows[:, [2, 1, 0, 1]],
            delimiter=",",
            header="u,v,k (ns),m",
            comments="",
        )

    def choose(dialog):
        for role, name in zip(dialog.roles, ("error", "signal", "tau"), strict=False):
            role.choose(name)
        dialog.accept()

    user.drop(*tmp_path.glob("*.csv"), answers=[choose, describe])
    for sweep in (parts := user.analysis.measurements.parts):
        np.testing.assert_allclose(np.transpose([sweep.tau_ns, sweep.value, sweep.error]), rows)
    assert len(parts) == 2


def test_a_time_axis_is_asked_about_and_the_nuclei_are_marked(user):
    user.drop(INPUTS / "total-time.csv", answers=["The whole sequence, nτ", describe])
    assert user.analysis.measurements.parts[0].tau_ns[0] == pytest.approx(527)
    user.document.edit(("fields", 0, "strength_mT"), 20, "Change")
    page = user.window.page("signals", "fits")
    user.settle()
    assert ("¹H",) in [series.names for series in page.data.chart.series]


@pytest.mark.parametrize("example", ["NV pair and", "The paper's Appendix"])
def test_a_table_pastes_back_as_it_is_shown(user, example):
    user.menu(example)
    user.document.edit(("simulation", "noisy"), True, "Change")
    user.settle()
    before, table = (
        user.analysis.measurements.parts[0],
        user.window.page("localize").measurements.table,
    )
    model, columns = table.model(), range(1, len(table.names) - 1)
    lines = [[model.headerData(c, Qt.Orientation.Horizontal) for c in columns]]
    lines += [[model.index(row, c).data() for c in columns] for row in range(model.rowCount())]
    QGuiApplication.clipboard().setText("\n".join(map("\t".join, lines)))
    user.menu("Paste measurements")
    after = user.analysis.measurements.parts[0]
    assert after.origin == "Pasted text" and not after.notices
    # An error is shown to two digits, and its value to the same place.
    np.testing.assert_allclose(after.error, before.error, rtol=0.05)
    assert np.all(np.abs(after.value - before.value) <= 0.05 * before.error)


def test_coherences_are_typed_in(user):
    simulated, pane = user.analysis.measurements.parts[0], user.window.page("localize").measurements
    user.menu("Type in coherences")
    for name, values in (("pulses", simulated.settings.pulses), ("value", simulated.value)):
        pane.table.setCurrentIndex(pane.table.model().index(0, pane.table.names.index(name)))
        QGuiApplication.clipboard().setText("\n".join(map(str, values)))
        pane.paste()
        user.settle()
    assert np.linalg.norm(user.found_nm - user.source_nm) < 0.15


@pytest.mark.slow
def test_a_watched_folder_feeds_the_answer_and_survives_a_restart(
    user, open_window, qtbot, tmp_path, monkeypatch
):
    (folder := tmp_path / "lab").mkdir()
    header, *rows = part_text(user.analysis.measurements.parts[0]).splitlines(keepends=True)
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    user.menu("Watch a folder")

    def wait_for_rows(driver, count):
        qtbot.waitUntil(
            lambda: sum(map(len, driver.document.project.parts_in("measurements"))) == count,
            timeout=20_000,
        )
        driver.settle()

    (folder / "first.csv").write_text(header + "".join(rows[:6]))
    (folder / "wrong.csv").write_text(header + "9" + rows[0][1:])
    wait_for_rows(user, 6)
    assert "names field 9" in user.workspace.watcher.summary
    (folder / "first.csv").write_text(header + "".join(rows[:12]))
    wait_for_rows(user, 12)
    shutil.move(folder, tmp_path / "away")
    qtbot.waitUntil(lambda: "cannot be reached" in user.workspace.watcher.summary)
    user.save_dialog_gives(tmp_path / "run.magloc")
    user.menu("Save")
    user.window.close()
    shutil.move(tmp_path / "away", folder)
    (folder / "second.csv").write_text(header + "".join(rows[12:]))
    later = open_window()
    later.window.files.take_up_unfinished()
    wait_for_rows(later, 18)
    assert later.analysis.result.status == "unique" and later.analysis.advice is not None


def on_depth_page(user):
    user.window.page("calibrate", "depth")
    user.settle()
    return user.workspace.calibrator


def answered(**texts):
    def answer(dialog):
        for key, text in texts.items():
            assert not dialog.buttons.buttons()[0].isEnabled() or key == "pulses"
            dialog.editors[0][key].setText(text)
        dialog.accept()

    return answer


@pytest.mark.parametrize(
    ("name", "answers", "depth_nm"),
    [
        ("raw-fluorescence-one-trace.csv", [answered(pulses="64", zero_level="118")], 8),
        ("xy8-15n-tilted-field.csv", [answered(pulses="8")], None),
        ("nested-runs.json", ["The alternating trace: subtract it", answered(pulses="64")], 7),
        ("pulse-number-sweep.csv", [answered()], 7),
    ],
)
def test_a_labs_file_gives_its_depth_in_the_window(user, name, answers, depth_nm):
    calibrator = on_depth_page(user)
    user.drop(INPUTS / name, answers=answers)
    assert calibrator.depth.depth_nm == (depth_nm and pytest.approx(depth_nm, rel=0.035))
    assert len(user.window.page("calibrate", "depth").plot.chart.series) == 1 + bool(depth_nm)


def test_a_formula_is_previewed_and_used(user, tmp_path):
    rows = np.loadtxt(INPUTS / "bright-and-dark-references.csv", delimiter=",", skiprows=1)
    np.savetxt(path := tmp_path / "s.csv", rows, delimiter=",", header="k (ns),u,v,m", comments="")

    def give_formula(dialog):
        dialog.formula.setText("(u - m) / (v - q)")
        assert "no single column is called 'q'" in dialog.reason.text().replace("&#x27;", "'")
        dialog.formula.setText("2 * (u - m) / (v - m) - 1")
        assert dialog.plot.chart.series[0].y[0] == pytest.approx(0.917, abs=0.001)
        dialog.accept()

    calibrator = on_depth_page(user)
    user.drop(path, answers=[give_formula, answered(pulses="80")])
    assert calibrator.depth.depth_nm == pytest.approx(8, rel=0.03)


def test_a_structures_assembly_is_asked_about(user):
    def choose(dialog):
        assert dialog.experiment is None and "biological assembly" in dialog.outcome.text()
        dialog.assembly.choose("1")
        user.qtbot.waitUntil(lambda: dialog.experiment is not None)
        assert "Counted: 90 H" in dialog.outcome.text()
        dialog.accept()

    user.drop(INPUTS / "dimer-by-biomt.pdb", answers=[choose])
    assert user.document.experiment.source.spins == 90
