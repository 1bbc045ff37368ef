"""The Scan tab: the controls, and the volcano as it grows."""

import numpy as np
from PySide6.QtWidgets import QProgressBar, QWidget

from magloc_app.dialogs.scan_setup import scan_differences, show_scan_setup
from magloc_app.scene.optional_scene import make_scene
from magloc_app.state.scan_runner import SPEEDS
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.colormaps import heat_pixels
from magloc_app.viewmodels.shapes import YELLOW, Series
from magloc_app.viewmodels.volcano import (
    QUANTITIES,
    ScanPicture,
    cut_chart,
    scan_picture,
    with_cut_lines,
)
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text, button, numbered, switch
from magloc_app.widgets.lab_choice import LabChoice
from magloc_app.widgets.layouts import above, beside, flow, is_cramped, stack, tabbed
from magloc_app.widgets.plot import Plot
from magloc_core.model import Experiment, InputError, Progress, counted, duration, sentence, short
from magloc_core.scanning import (
    EXACT_DEG,
    USABLE_DEG,
    Request,
    ScanMap,
    ScanRecord,
    at_quiet_strength,
    check_null_setup,
    grid_points,
    made_null,
)

_REGION_SIDE = 12
_NO_MAP_YET = "The map appears here once the sensor is a Null setup."
_CLICK_FRACTION = 0.02  # of the map: a shorter drag is a click


class ScanPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._null_lane = workspace.jobs.lane("Making a Null setup", slow=True)
        self._scanner = scanner = workspace.scanner
        self._lane = workspace.jobs.lane("")
        self._maps: dict[int, ScanMap] = {}
        self._mapped: object = None
        self._asked: tuple[object, ...] = ()
        self._picture: ScanPicture | None = None
        self._corners: list[tuple[float, float]] = []
        self._cuts_at: tuple[float, float] | None = None
        self._followed_view = -1
        self._compared: object = None
        self.lab = LabChoice("Simulated stage")
        self.start = button(
            "Start",
            "Begin a new scan of the current setup",
            self.start_scan,
        )
        self.pause = button("Pause", "Pause the scan, or go on with it", scanner.pause_or_resume)
        self.step = button("Step", "Take one read", lambda: workspace.attempt(scanner.step))
        self.stop = button("Stop", "Give up the stage. The reads are kept.", scanner.stop)
        self.speed = Choice({name: name for name in SPEEDS}, "How much lab time one second plays")
        self.speed.choose("1 h per s")
        self.blind = switch("Blind", "The next scan hides a random source and law until you ask")
        self.history = Choice({}, "The scan that is shown. Browsing never moves the stage.")
        self.view = Choice({}, "The view whose map is shown")
        self.quantity = Choice(
            QUANTITIES, "What the map shows. The factor η assumes the stated spin count."
        )
        self.pulses = Choice(
            {0: "Map's pulses"} | {2**k: f"{2**k} pulses" for k in range(1, 13)},
            "The pulse count of your own reads",
        )
        self.null, self.clock = Text(), QProgressBar()
        self.differs = Text(tone="warning")
        self.its_setup = button(
            "Its setup…",
            "See the setup of the shown scan, or put it back into the panels",
            lambda: show_scan_setup(self.window(), workspace),
        )
        self.fix = button(
            "Make it a Null setup", "Turn the field, and if need be qubit 2's axis", self.make_null
        )
        self.volcano, self.overview = (
            make_scene(workspace, "Volcano"),
            make_scene(workspace, "Scan overview"),
        )
        self.map, self.cuts = Plot("Scan map", picks=True), Plot("Line cuts")
        self.map.setToolTip(
            "Click to move there and measure. Drag to scan a region.\nThe line cuts follow the "
            "cursor."
        )
        self._lay_out()
        self.map.picked.connect(self._on_picked)
        self.map.hovered.connect(self._on_hovered)
        self.map.left.connect(self.forget_cursor)
        self.history.activated.connect(lambda: scanner.show(self.history.value))
        for signal in (self.speed.currentIndexChanged, self.blind.toggled, self.lab.activated):
            signal.connect(self._pass_on_options)
        for signal in (
            scanner.changed,
            self.map.recoloured,
            self.document.changed,
            self.view.currentIndexChanged,
            self.quantity.currentIndexChanged,
        ):
            signal.connect(self.invalidate)
        self.remember(
            "scan",
            speed=self.speed,
            blind=self.blind,
            view=self.view,
            quantity=self.quantity,
            volcano=self.volcano,
            overview=self.overview,
            colours=self.map,
        )
        self._pass_on_options()

    def _lay_out(self) -> None:
        if self.volcano is not None:
            self.volcano.usual_angles = (36.0, -62.0)
            self.volcano.restore_camera([])
        body: QWidget
        if is_cramped():
            body = tabbed(
                {
                    "Map": self.map,
                    "Volcano": self.volcano,
                    "Overview": self.overview,
                    "Line cuts": self.cuts,
                }
            )
        else:
            body = beside(self.map, self.cuts)
            if self.volcano is not None and self.overview is not None:
                body = above(beside(self.volcano, self.overview), body)
        controls = flow(
            self.lab,
            self.start,
            self.pause,
            self.step,
            self.stop,
            self.speed,
            self.blind,
            self.fix,
        )
        looks = flow(self.history, self.its_setup, self.view, self.quantity, self.pulses)
        stack(
            controls,
            self.null,
            self.clock,
            looks,
            self.differs,
            body,
            grow=body,
            margin=4,
            into=self,
        )

    def start_scan(self) -> None:
        if self._scanner.is_unfinished_work:
            question = "A scan has the stage. A new one stops it; its reads are kept."
            if prompts.ask(self, question, {"start": "Start a new scan"}) is None:
                return
        self.workspace.attempt(self._scanner.start)

    def make_null(self) -> None:
        stated = self.document.experiment

        def adopt(experiment: Experiment) -> None:
            if self.document.experiment == stated:
                self.document.set_experiment(experiment, "Make a Null setup")

        self._null_lane.submit(
            lambda _: at_quiet_strength(made_null(stated)), adopt, self.workspace.complain
        )

    def _pass_on_options(self) -> None:
        self._scanner.speed, self._scanner.blind = SPEEDS[self.speed.value], self.blind.isChecked()
        self._scanner.folder = self.lab.folder
        for control in (self.speed, self.blind):
            control.setVisible(not self.lab.folder)

    def forget(self) -> None:
        self._asked, self._cuts_at = (), None

    def refresh(self) -> None:
        scanner = self._scanner
        record = scanner.record or ScanRecord(self.document.experiment, ())
        self._show_controls(record)
        count = len(record.reads)
        self.view.offer(numbered("View", range(len(record.experiment.scan.views))))
        if (
            count
            and scanner.is_moving
            and (view := record.reads[count - 1].request.view) != self._followed_view
        ):
            self._followed_view = view
            self.view.choose(view)
        view, quantity, colours = self.view.value, self.quantity.value, self.map.colours
        asked = (
            record.experiment,
            record.result,
            record.hidden,
            record.finished,
            scanner.shown,
            count,
            view,
            quantity,
            colours,
        )
        # The next tick asks again. A picture begun now would hold up the drawing of the last.
        if asked == self._asked or (scanner.is_moving and self._lane.running is not None):
            return
        self._asked = asked
        if self._mapped is not record.reads or not count:
            self._mapped, self._maps = record.reads, {}
        maps = self._maps

        def work(_: Progress) -> ScanPicture:
            if view not in maps:
                maps[view] = ScanMap(record.experiment, view)
            maps[view].add(record.reads, count)
            picture = scan_picture(record, count, view, maps[view].image(), quantity, colours)
            heat_pixels(picture.heat)
            return picture

        # Without a Null setup there is no map, and the line above the plots says why.
        waits = not count and not self.start.isEnabled()
        self._lane.submit(
            work, self._show, lambda error: self.map.say(_NO_MAP_YET if waits else sentence(error))
        )

    def _show_controls(self, record: ScanRecord) -> None:
        scanner = self._scanner
        try:
            null = check_null_setup(self.document.experiment)
            tone = (
                "good"
                if null.error_deg <= EXACT_DEG
                else "warning"
                if null.error_deg <= USABLE_DEG
                else "bad"
            )
            self.null.say(null.summary, tone)
        except InputError as error:
            self.null.say(sentence(error.in_window), tone := "bad")
        if seeks_electron := self.document.experiment.seeks_electron:
            self.null.say("A scan cannot seek one electron. Use the Run tab.", tone := "bad")
        self.fix.setVisible(tone != "good" and not seeks_electron)
        self.start.setEnabled(tone != "bad")
        self.pause.setText("Resume" if scanner.can_resume and not scanner.is_moving else "Pause")
        self.pause.setEnabled(scanner.is_moving or scanner.can_resume)
        self.step.setEnabled(not scanner.is_moving and (scanner.can_resume or tone != "bad"))
        self.stop.setEnabled(scanner.is_active)
        self.history.offer(numbered("Scan", range(len(self.document.scans))))
        self.history.choose(scanner.shown)
        self.history.setVisible(bool(self.document.scans))
        self.its_setup.setVisible(bool(self.document.scans))
        self._say_if_it_differs(record)
        count, budget = len(record.reads), record.experiment.scan.reads
        used_s = record.reads[count - 1].lab_time_s if count else 0.0
        self.clock.setRange(0, max(budget, count))
        self.clock.setValue(self.clock.maximum() if record.finished else count)
        text = f"{counted(count, 'read')} of {budget:,} · {duration(used_s)} of lab time used"
        if count and not record.finished:
            text += f", about {duration(used_s / count * max(budget - count, 0))} left"
        self.clock.setFormat(text)

    def _say_if_it_differs(self, record: ScanRecord) -> None:
        if self._compared != (pair := (record.experiment, record.hidden, self.document.experiment)):
            self._compared = pair
            names = [name for name, _, _ in scan_differences(record, self.document.experiment)]
            more = f", and {len(names) - 2} more" if len(names) > 2 else ""
            self.differs.say(
                f"⚠ This scan's setup differs from the panels: {'; '.join(names[:2])}{more}."
                if names
                else ""
            )

    def _show(self, picture: ScanPicture) -> None:
        self._picture = picture
        for scene, shapes, box in (
            (self.volcano, picture.volcano, picture.volcano_box),
            (self.overview, picture.overview, picture.overview_box),
        ):
            if scene is not None:
                scene.frame(*box)
                scene.show_layers({"all": shapes})
        self._draw_flat()

    def _draw_flat(self) -> None:
        if (picture := self._picture) is None:
            return
        u, v = np.clip(
            self._cuts_at or picture.centre_nm, picture.heat.x[0], picture.heat.x[-1]
        ).tolist()
        chart = with_cut_lines(picture.map, u, v)
        if self._corners:
            x, y = np.transpose(self._corners)
            chart = chart.plus([Series(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], YELLOW)])
        self.map.draw(chart)
        self.cuts.draw(cut_chart(picture, u, v))

    def _on_hovered(self, u: float, v: float) -> None:
        if self._picture is not None:
            is_inside = max(abs(u), abs(v)) <= self._picture.heat.x[-1]
            self._cuts_at = (u, v) if is_inside else None
            self.workspace.pointed.emit(f"u = {short(u, 3)} nm, v = {short(v, 3)} nm")
            self._draw_flat()

    def _on_picked(self, u: float, v: float, phase: str) -> None:
        if (picture := self._picture) is None:
            return
        reach = float(picture.heat.x[-1])
        self._corners = [
            (u, v) if phase == "press" or not self._corners else self._corners[0],
            (u, v),
        ]
        if phase == "release":
            corners, self._corners = np.clip(self._corners, -reach, reach), []
            is_click = np.ptp(corners, axis=0).max() < 2 * reach * _CLICK_FRACTION
            points = (
                corners[1:]
                if is_click
                else grid_points(corners.min(axis=0), corners.max(axis=0), _REGION_SIDE)
            )
            view, pulses = self.view.value, self.pulses.value or picture.pulses
            requests = [Request(view, x, y, pulses) for x, y in points.tolist()]
            self.workspace.attempt(lambda: self._scanner.measure(requests))
        self._draw_flat()
