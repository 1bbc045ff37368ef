import numpy as np
import pytest
from lab import Lab, holds
from PySide6.QtGui import QGuiApplication

import magloc_core as ml
from magloc_resources import EXAMPLES

TUTORIAL = EXAMPLES / "tutorial"


def test_one_dropped_sweep_gives_a_depth(user, tmp_path):
    text = (TUTORIAL / "depth-32.csv").read_text().replace("coherence", "value")
    (tmp_path / "dip.csv").write_text(
        "\n".join(line for line in text.splitlines() if line[0] != "#")
    )
    user.window.page("calibrate", "fields")

    def give_pulses(dialog):
        assert list(dialog.editors[0]) == ["pulses", "zero_level"]
        dialog.editors[0]["zero_level"].setText("0")
        dialog.editors[0]["pulses"].setText("32")
        dialog.accept()

    user.drop(tmp_path / "dip.csv", answers=[give_pulses])
    fit = user.workspace.calibrator.depth
    assert fit.depth_nm == pytest.approx(5, rel=0.02) and user.document.project.live
    assert user.window.answer.calibration.headline.text() == fit.summary
    user.type(user.row("oil", "density_per_nm3"), "480")
    assert user.workspace.calibrator.depth.depth_nm == pytest.approx(2 * fit.depth_nm, rel=0.002)


def test_pasted_lines_set_the_fields(user):
    lab = Lab([], strengths_mT=[10.2, 10, 9.9])
    rows = ("\t".join(f"{line / 1000:.5f}" for line in lab.odmr_MHz(k).ravel()) for k in range(3))
    QGuiApplication.clipboard().setText("NV 1\t\tNV 2\n" + "\n".join(rows))
    page = user.window.page("calibrate", "fields")
    page.paste.click()
    user.settle()
    page.adopt.click()
    user.settle()
    strengths = [field.strength_mT for field in user.document.experiment.fields]
    np.testing.assert_allclose(strengths, lab.strengths_mT, atol=0.003)
    assert user.analysis.result.status == "unique"


@pytest.mark.slow
def test_the_tutorial_from_oil_to_a_position(user, tmp_path):
    page = user.window.page("calibrate", "pair")
    user.drop(TUTORIAL / "bench.toml")
    assert "rehearsal" in page.about.text() and user.workspace.calibrator.pair.status == "unique"
    user.drop(TUTORIAL / "oil.json")
    assert "Qubit 2" in user.window.answer.calibration.position.text()
    user.save_dialog_gives(tmp_path / "sensor.toml")
    page.save.click()
    user.window.page("localize")
    user.drop(tmp_path / "sensor.toml", TUTORIAL / "sample.json")
    np.testing.assert_allclose(
        user.document.experiment.qubits[1].position_nm, (5.6, 1.8, -0.6), atol=0.2
    )
    assert holds(user.analysis.result, np.array([3.5, 0, 6.5])).all()
    user.save_dialog_gives(tmp_path / "work.magloc")
    user.menu("Save")
    session = ml.load_session(tmp_path / "work.magloc")
    assert session.experiment.sensor == ml.load_sensor(tmp_path / "sensor.toml")
    assert len(session.oil_data.parts[0]) == 36
