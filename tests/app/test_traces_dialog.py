"""A lab's ODMR and echo files give their values to the setup."""

import numpy as np
import pytest
from support import DATA, edited

from magloc_core.simulation import with_simulated_lines


def spectrum_file(path, centres_MHz):
    f_MHz = np.arange(min(centres_MHz) - 20, max(centres_MHz) + 20, 0.25)
    lines_MHz = np.add.outer(centres_MHz, [-1.515, 1.515]).ravel()
    lost = np.sum(0.06 / (1 + (f_MHz[:, None] - lines_MHz) ** 2 / 0.36), axis=1)
    counts = np.random.default_rng(0).poisson(1e5 * (1 - lost))
    np.savetxt(path, np.c_[f_MHz, counts], header="frequency_MHz counts")
    return path


def using(qubit, field=0, said=""):
    def answer(dialog):
        dialog.qubit.choose(qubit)
        dialog.field.choose(field)
        assert f"NV {qubit + 1}'s" in dialog.use.text() and len(dialog.plot.chart.series) == 2
        dialog.use.click()
        assert said in dialog.outcome.text()

    return answer


def test_lines_and_t2_enter_with_their_errors_and_can_be_undone(user, tmp_path):
    before = user.document.experiment
    lines_MHz = np.add(with_simulated_lines(before, [1], None).fields[1].odmr_MHz, 0.4)
    user.drop(spectrum_file(tmp_path / "a.txt", lines_MHz[0]), answers=[using(0, 1, "lacks 2")])
    assert user.document.experiment.fields[1].odmr_MHz is None
    user.save_dialog_gives(session := tmp_path / "a.magloc")
    user.menu("Save")
    user.drop(session)
    before = user.document.experiment
    user.drop(spectrum_file(tmp_path / "b.txt", lines_MHz[1]), answers=[using(1, 1, "four lines")])
    field = user.document.experiment.fields[1]
    assert (
        field.odmr_MHz == pytest.approx(lines_MHz, abs=0.08) and 0.005 < field.odmr_err_MHz < 0.05
    )
    user.drop(DATA / "inputs/echo-decay-with-offset.csv", answers=[using(1)])
    experiment = user.document.experiment
    assert experiment.qubits[1].t2_us == pytest.approx(2.6, abs=0.1)
    assert experiment.uncertainties["qubit.2.t2_us"].error == pytest.approx(0.04, abs=0.015)
    assert not user.document.project.has_own_data
    for _ in range(2):
        user.document.undo_stack.undo()
    assert user.document.experiment == before


def test_one_spectrum_of_both_nvs_is_shared_out_whatever_field_was_stated(user, tmp_path):
    def use_both(dialog):
        using(0)(dialog)
        using(1, said="four lines")(dialog)
        assert "fit no field" in dialog.outcome.text() and dialog.adopt.isHidden()

    lines_MHz = [[2771.7, 2988.3], [2793.9, 2971.7]]
    user.drop(spectrum_file(tmp_path / "a.txt", np.ravel(lines_MHz)), answers=[use_both])
    found_MHz = sorted(user.document.experiment.fields[0].odmr_MHz)
    assert found_MHz == pytest.approx(np.array(lines_MHz), abs=0.1)


def test_a_field_can_be_set_to_what_its_lines_show(user, tmp_path):
    def use_and_adopt(dialog):
        using(0)(dialog)
        using(1, said="from the stated direction")(dialog)
        dialog.adopt.click()
        assert " 0.0° from the stated direction" in dialog.outcome.text()

    weaker = edited(user.document.experiment, fields__0__strength_mT=8.5)
    lines_MHz = with_simulated_lines(weaker, [0], None).fields[0].odmr_MHz
    user.drop(spectrum_file(tmp_path / "a.txt", np.ravel(lines_MHz)), answers=[use_and_adopt])
    assert user.document.experiment.fields[0].strength_mT == pytest.approx(8.5, abs=0.02)


@pytest.mark.slow
def test_a_new_experiment_takes_its_t2_from_a_file(user):
    def fill_in(dialog):
        user.answers.append(using(0))
        dialog.open_traces([DATA / "inputs/echo-decay-with-offset.csv"])
        assert dialog.document.experiment.uncertainties["qubit.1.t2_us"].error < 0.06
        dialog.accept()

    user.menu("New", fill_in)
    assert user.document.experiment.qubits[0].t2_us == pytest.approx(2.6, abs=0.1)
