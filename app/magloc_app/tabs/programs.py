"""The plan's pulse programs, on a timeline."""

import numpy as np
from PySide6.QtCore import QTimer

from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.tabs.plan_controls import PlanControls
from magloc_app.viewmodels.programs import branch_name, channels_chart, timeline_chart
from magloc_app.widgets.controls import Choice, Text, button, switch
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.plot import Plot
from magloc_core.model import InputError, Program, Settings, duration, sentence
from magloc_core.planning import NEEDS_A_BENCH

_HINT = "Scroll on the timeline to zoom, and drag to move along it."


class ProgramsPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.row = Choice({}, "The plan's row whose program is drawn", letters=25)
        self.branch = Choice({}, "Each branch is: laser, these pulses, laser and count", letters=19)
        self.controls = PlanControls(
            self, workspace, "programs", "timings", "run_lengths", "sequence"
        )
        self.channels = switch("Channels", "Draw the pulser's outputs, as on an oscilloscope")
        self.about, self.plot = Text(), Plot("Pulse timeline")
        self.plot.plotItem.vb.setMouseEnabled(y=False)
        self._window_us: tuple[float, float] | None = None
        self._pulse = -1
        self.zooms = [
            button("Whole branch", "Show all of it", lambda: self._zoom_to(None)),
            button("◂ Pulse", "Show the pulse before, alone", lambda: self.step(-1)),
            button("Pulse ▸", "Show the next pulse, alone", lambda: self.step(1)),
        ]
        files = flow(self.controls.tune, *self.controls.files.values())
        top = flow(self.row, self.branch, self.channels, *self.zooms)
        parts = top, self.about, self.plot, Text(_HINT, "faint"), self.controls.report, files
        stack(*parts, grow=self.plot, margin=4, into=self)
        self._settled = QTimer(self, singleShot=True, interval=120)
        self._settled.timeout.connect(self._keep_zoom)
        self.plot.plotItem.vb.sigRangeChangedManually.connect(lambda: self._settled.start())
        self.row.currentIndexChanged.connect(lambda: self._zoom_to(None))
        self.channels.toggled.connect(lambda: self._zoom_to(None))
        for signal in (
            self.branch.currentIndexChanged,
            self.document.changed,
            self.analysis.changed,
            workspace.planner.changed,
        ):
            signal.connect(self.invalidate)
        self.remember("programs", row=self.row, channels=self.channels)

    def forget(self) -> None:
        self._window_us, self._pulse = None, -1

    @property
    def program(self) -> Program | None:
        planner = self.workspace.planner
        programs = planner.budget.compiled if planner.budget and planner.is_current else ()
        return programs[self.row.value] if (self.row.value or 0) < len(programs) else None

    def refresh(self) -> None:
        planner, plays = self.workspace.planner, self.document.experiment.plays_programs
        if plays:
            planner.follow()
        self.controls.refresh()
        has_channels = self.document.experiment.wiring.is_stated  # an AWG plays the timeline itself
        self.channels.setVisible(has_channels)
        budget = planner.budget if plays and planner.is_current else None
        if budget is not None:
            rows = budget.settings
            self.row.offer({k: f"Field {f}: {rows.describe(k)}" for k, f in enumerate(rows.field)})
        program = self.program if budget else None
        for each in (self.row, self.branch, *self.zooms):
            each.setEnabled(program is not None)
        if budget is None or program is None:
            problem = planner.problem if planner.is_current else ""
            self.about.say("")
            if planner.budget is None:
                self.row.offer({})
                self.branch.offer({})
            self.plot.say(
                sentence(problem if plays else NEEDS_A_BENCH)
                if problem or not plays
                else "Planning…"
            )
            return
        self.branch.offer({k: branch_name(program, k) for k in range(len(program.branches))})
        lab_time_s = 3600 * budget.hours * budget.shares[self.row.value]
        self.about.say(_about(budget.settings[[self.row.value]], program, lab_time_s))
        if has_channels and self.channels.isChecked():
            self._draw_channels(program)
            return
        end_us = 1e-3 * program.branches[self.branch.value].duration_ns
        if self._window_us is not None and self._window_us[0] >= end_us:
            self.forget()
        self.plot.draw(timeline_chart(program, self.branch.value, self._window_us))
        self.plot.reset_zoom()

    def _draw_channels(self, program: Program) -> None:
        for each in self.zooms[1:]:
            each.setEnabled(False)
        try:
            self.plot.draw(
                channels_chart(
                    self.document.experiment, program, self.branch.value, self._window_us
                )
            )
        except InputError as error:
            self.plot.say(sentence(error.in_window))
        self.plot.reset_zoom()

    def step(self, by: int) -> None:
        if (program := self.program) is None:
            return
        if len(pulses := program.branches[self.branch.value].pulses):
            index = int(np.clip(self._pulse + by, 0, len(pulses) - 1))
            _, start_ns, length_ns, _, _ = pulses[index].tolist()
            self._zoom_to(
                (1e-3 * (start_ns - length_ns / 3), 1e-3 * (start_ns + 4 * length_ns / 3))
            )
            self._pulse = index

    def _zoom_to(self, window_us: tuple[float, float] | None) -> None:
        self._window_us, self._pulse = window_us, -1
        self.invalidate()

    def _keep_zoom(self) -> None:
        low_us, high_us = self.plot.plotItem.vb.viewRange()[0]
        self._zoom_to((low_us, high_us))
        if (program := self.program) is not None:
            starts_ns = program.branches[self.branch.value].pulses[:, 1]
            self._pulse = int(np.searchsorted(starts_ns, 500 * (low_us + high_us))) - 1


def _about(row: Settings, program: Program, lab_time_s: float) -> str:
    assert row.played is not None
    (played,) = row.played
    facts = [f"τ = {row.tau_ns[0]:g} ns"]
    if played["gate_ns"]:
        facts.append(
            f"gates of {played['gate_pulses']} pulses in {1e-3 * played['gate_ns']:.3g} µs"
        )
    facts.append(f"{len(program.branches)} branches in {duration(lab_time_s)}")
    if row.is_deer[0]:
        return f"{', '.join(facts)}. Without the radio the echo keeps {played['echo']:.0%}."
    return (
        f"{', '.join(facts)}. With no source the pulses leave {played['background']:.0%} of the "
        f"coherence, and they keep {played['gains'][:2].mean():.0%} of the response to a source."
    )
