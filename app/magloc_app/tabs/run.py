"""The Run tab: a closed loop with the simulated bench or a lab."""

from functools import partial
from pathlib import Path

from PySide6.QtWidgets import QProgressBar

from magloc_app.scene.optional_scene import make_scene
from magloc_app.state.jobs import Cancelled
from magloc_app.state.runner import setup_warning
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.tabs.run_log import RunLog
from magloc_app.viewmodels.run import (
    error_chart,
    flat_chart,
    near_box_nm,
    reference_chart,
    run_shapes,
    whole_box_nm,
)
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.lab_choice import LabChoice
from magloc_app.widgets.layouts import above, beside, flow, is_cramped, stack, tabbed
from magloc_app.widgets.plot import Plot
from magloc_core.campaign import RunRecord, check_runnable, feasibility
from magloc_core.files import is_same_setup, setup_held_in
from magloc_core.model import InputError, counted, duration, sentence
from magloc_core.planning import hardware_notices

_STEPS = 1000  # of the clock's bar


class RunPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._runner = runner = workspace.runner
        self._followed_folder: str | None = None
        self._drawn: tuple[object, ...] = ()
        self.lab = LabChoice("Simulated bench")
        self.start = button("Start", "Run the panels' setup until the target", self.start_run)
        self.pause = button("Pause", "Ask for nothing more, or go on", runner.pause_or_resume)
        self.stop = button("Stop", "Give up the lab. The results are kept.", runner.stop)
        self.ask_again = button(
            "Ask again",
            "Give up the result that is awaited, and make a new request",
            lambda: runner.resume(asks_again=True),
        )
        self.doing, self.differs, self.clock = Text(), Text(tone="warning"), QProgressBar()
        self.clock.setRange(0, _STEPS)
        self.scene, self.near = make_scene(workspace, "Run"), make_scene(workspace, "Run close-up")
        self.flat = Plot("From above") if self.scene is None else None
        self.errors, self.references = Plot("Error"), Plot("Bright reference")
        self.log = RunLog()
        self._lay_out()
        for signal in (runner.changed, self.document.changed):
            signal.connect(self.invalidate)
        self.remember("run", scene=self.scene, near=self.near)

    def _lay_out(self) -> None:
        places = tabbed({"Close-up": self.near, "Search box": self.scene, "From above": self.flat})
        charts = tabbed({"Error": self.errors, "Bright reference": self.references})
        views = beside(places, charts)
        body = (
            tabbed({"Progress": views, "Log": self.log}) if is_cramped() else above(views, self.log)
        )
        controls = flow(self.lab, self.start, self.pause, self.stop, self.ask_again)
        stack(controls, self.clock, self.doing, self.differs, body, grow=body, margin=4, into=self)

    def start_run(self) -> None:
        folder, record = self.lab.folder, self._runner.record
        try:
            if not self._is_worth_starting():
                return
        except Cancelled:
            return
        if record and self._runner.is_own_work and not (folder and folder == record.folder):
            kept = (
                "Its results stay in its folder." if record.folder else "Its results will be gone."
            )
            question = f"The session holds one run, and a new one takes its place. {kept}"
            if prompts.ask(self, question, {"start": "Start a new run"}) is None:
                return
        try:
            if not folder or self._may_use(Path(folder)):
                self._runner.start(folder)
        except InputError as error:
            prompts.tell(self, sentence(error.in_window))
        except Cancelled:
            pass

    def _is_worth_starting(self) -> bool:
        """It asks first if the target is out of reach."""
        experiment = self.document.experiment
        place_nm = experiment.source.position_nm or experiment.plan.guess_nm
        if not experiment.plays_programs or experiment.plan.insist:
            return True
        question = " ".join(each.in_window for each in hardware_notices(experiment))
        answers = {"look": "Start all the same"}
        if place_nm and not question:
            judge = partial(feasibility, experiment, place_nm, with_remedies=False)
            found = prompts.wait_for(self, "Forecasting the run", lambda _: judge())
            if found.verdict == "out_of_reach":
                question = (
                    f"{found.summary} {found.because} The Plan tab says what would help.\n\n"
                    "The source may be stronger or nearer than you expect. A run can look for it, "
                    "and ends within a fifth of its lab time unless it finds so."
                )
                answers = {"look": "Look for a signal", "insist": "Spend all the time"}
        answer = prompts.ask(self, question, answers) if question else "look"
        if answer == "insist":
            self.document.edit(("plan", "insist"), True, "Insist on the run")
        return answer is not None

    def _may_use(self, folder: Path) -> bool:
        held = prompts.wait_for(self, "Looking at the folder", lambda _: setup_held_in(folder))
        if held is None or is_same_setup(held, self.document.experiment):
            return True
        question = (
            f"{folder.name} holds the work of another setup than the panels have. "
            "A new run needs an empty folder."
        )
        if prompts.ask(self, question, {"yes": "Take its setup, and go on with it"}) is None:
            return False
        self.document.set_experiment(held, "Take the run's setup")
        return True

    def forget(self) -> None:
        self._drawn = ()

    def refresh(self) -> None:
        runner = self._runner
        record = runner.record or RunRecord(self.document.experiment, self.lab.folder)
        if runner.record and record.folder != self._followed_folder:
            self._followed_folder = record.folder
            self.lab.use(record.folder)
        self._show_controls(record)
        self._show_clock(record)
        self.log.show_details(runner.details)
        if self._drawn == (drawn := (record, id(samples_nm := runner.samples_nm))):
            return
        self._drawn = drawn
        self.errors.draw(error_chart(record))
        self.references.draw(reference_chart(record))
        whole = whole_box_nm(record)
        near = near_box_nm(record, samples_nm) if len(samples_nm) else whole
        for scene, box in ((self.scene, whole), (self.near, near)):
            if scene is not None:
                scene.frame(*box)
                scene.show_layers({"all": run_shapes(record, samples_nm, *box)})
        if self.flat is not None:
            self.flat.draw(flat_chart(record, samples_nm))

    def _show_controls(self, record: RunRecord) -> None:
        runner, obstacle = self._runner, ""
        try:
            check_runnable(self.document.experiment)
        except InputError as error:
            obstacle = sentence(error.for_window())
        self.start.setEnabled(not obstacle and not runner.is_active)
        self.lab.setEnabled(not runner.is_active)
        self.pause.setText("Resume" if runner.record and not runner.is_moving else "Pause")
        self.pause.setEnabled(runner.record is not None)
        self.stop.setEnabled(runner.is_active)
        self.ask_again.setVisible(runner.trouble is not None)
        if runner.is_moving:
            who = "Asked of the lab" if record.folder else "Simulating"
            doing = record.status.doing
            self.doing.say(f"{who}: {doing}" if doing else "Choosing what to measure…", "")
        elif runner.is_active and record.folder and record.status.state == "running":
            self.doing.say(f"Last asked of the lab: {record.status.doing}", "")
        else:
            self.doing.say("" if runner.record else obstacle, "bad")
        self.differs.say(setup_warning(self.document))

    def _show_clock(self, record: RunRecord) -> None:
        status = record.status
        used_s, left_s = status.lab_time_s, status.left_s(record.experiment.plan)
        kind = "simulated lab time" if record.is_simulated else "lab time"
        text = f"{counted(status.results, 'result')} · {duration(used_s)} of {kind}"
        if status.state == "ended":
            left_s = 0.0
        elif used_s and left_s and self._runner.is_moving:
            text += f", about {duration(left_s)} left" if status.errors else ", no position yet"
        self.clock.setValue(round(_STEPS * used_s / (used_s + left_s + 1e-9)))
        self.clock.setFormat(text if self._runner.record else "No run yet")
