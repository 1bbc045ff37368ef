"""After any steps in the window, all views and exports agree on the data and the position."""

import io
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from PySide6.QtGui import QGuiApplication
from run_lab import bright
from support import edited

import magloc_core as ml
from magloc_core.campaign import RunRecord
from magloc_core.files import Session, part_text, save_session

STEPS = int(os.environ.get("MAGLOC_ANSWER_STEPS", "8"))
TABS = ["run", "localize", "posterior", "signals"]


@pytest.fixture
def files(tmp_path):
    """A session with a finished run, and a table that was measured of another source."""
    experiment = edited(bright(), plan__target_nm=0.25)
    campaign = ml.run(experiment)
    record = RunRecord(experiment, "", tuple(campaign.texts), campaign.status)
    save_session(Session(experiment, live=True, run=record), tmp_path / "run.magloc")
    ml.save_experiment(experiment, tmp_path / "other.toml")
    elsewhere = edited(experiment, source__position_nm=(2, -1, 5.5), control__pulses="ideal")
    lines = part_text(ml.simulate(elsewhere).parts[0]).splitlines()
    (tmp_path / "table.csv").write_text("\n".join(lines).replace("simulated", "remark"))
    return tmp_path


def check_agreement(user, folder, with_report=False):
    window, document = user.window, user.document
    assert window.data_choice.value == ("run" if document.shows_run else "own")
    is_on_run = window.tabs.current_key == "run"
    if is_on_run and document.run is None:
        return
    assert document.shows_run or not is_on_run
    result, run = user.analysis.final_result, user.workspace.runner.result
    assert (result is run) == document.shows_run
    stored = document.shown.measurements
    assert stored is None or len(stored.parts[0]) == len(result.measurements.parts[0])
    best = result.candidates[0]
    verdict = window.answer.run if is_on_run else window.answer.localization
    user.menu("Copy the result")
    texts = [verdict.position.text(), QGuiApplication.clipboard().text()]
    if with_report:
        user.save_dialog_gives(path := folder / "report.html")
        user.menu("Report", lambda dialog: dialog.accept())
        texts.append(path.read_text(encoding="utf-8"))
        assert ("The run" in texts[-1]) == document.shows_run
    assert all(place in text for text in texts for place in best.coordinate_texts())
    user.save_dialog_gives(path := folder / "samples.csv")
    user.menu("Posterior samples")
    samples_nm = np.loadtxt(io.StringIO(path.read_text("utf-8-sig")), delimiter=",", skiprows=1)
    assert samples_nm.mean(axis=0) == pytest.approx(best.position_nm, abs=max(best.error_nm))
    if window.tabs.current_key == "posterior":
        assert window.page("posterior")._asked[0] is result.fit
    if window.tabs.current_key == "localize":
        marks = window.page("localize").answer_marks
        assert tuple(marks[0].position) == best.position_nm


@pytest.mark.slow
def test_all_views_and_exports_agree(user, files):
    seen = set()

    class Work(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            user.drop(files / "run.magloc", answers=["Discard"] * user.document.modified)

        @rule(tab=st.sampled_from(TABS))
        def turn_to(self, tab):
            user.window.page(tab)

        @precondition(lambda _: user.document.run)
        @rule()
        def switch(self):
            choice = user.window.data_choice
            choice.setCurrentIndex(1 - choice.currentIndex())
            choice.activated.emit(choice.currentIndex())

        @rule(hours=st.sampled_from([50, 60]))
        def edit_the_plan(self, hours):
            user.document.edit(("plan", "hours"), hours, "Change")

        @precondition(lambda _: not user.document.project.has_own_data)
        @rule()
        def open_a_table(self):
            user.drop(files / "table.csv")

        @precondition(lambda _: user.document.shows_run)
        @rule()
        def switch_a_row_of_the_run_off(self):
            user.window.commands.measurements_pane().table.switched.emit(0)
            assert user.document.project.measurements.parts[0].rows_off == {0}

        @precondition(lambda _: user.document.run)
        @rule()
        def resume_for_a_finer_target(self):
            # Any finer target would make the run long.
            target_nm = max(0.9 * user.workspace.runner.record.status.errors[-1][1], 0.12)
            user.document.edit(("plan", "target_nm"), target_nm, "Change")
            user.window.page("run").pause.click()

        @rule()
        def undo(self):
            user.document.undo_stack.undo()

        @rule()
        def save_and_open(self):
            shows_run = user.document.shows_run
            user.save_dialog_gives(path := files / "again.magloc")
            user.menu("Save as")
            user.drop(path)
            assert user.document.shows_run == shows_run

        @invariant()
        def all_agree(self):
            user.settle()
            check_agreement(user, files, user.document.shows_run not in seen)
            seen.add(user.document.shows_run)

    options = {"suppress_health_check": list(HealthCheck), "phases": [Phase.generate]}
    run_state_machine_as_test(
        Work, settings=settings(max_examples=1 + STEPS // 8, stateful_step_count=8, **options)
    )
    user.document.show_run(len(seen) == 2 or True not in seen)
    user.settle()
    check_agreement(user, files, with_report=len(seen) < 2)
    user.drop(files / "other.toml", answers=["Discard"] * user.document.modified)
    assert (user.document.run, user.window.data_choice.count()) == (None, 1)
