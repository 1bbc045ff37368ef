"""The Calibrate tab's pages: one NV's depth, the fields from ODMR lines, and the pair."""

import dataclasses
import re
from functools import partial

from PySide6.QtGui import QGuiApplication, QHideEvent, QShowEvent
from PySide6.QtWidgets import QWidget

from magloc_app.panels.fields import field_list
from magloc_app.scene.optional_scene import make_scene
from magloc_app.state.edits import edited
from magloc_app.state.measured_values import adopt_fields
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.measurements import MeasurementsPane
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.calibration import PairPicture, depth_charts, pair_picture
from magloc_app.viewmodels.fits import part_picture, table_picture
from magloc_app.viewmodels.shapes import Chart
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.editors import parse_lines_MHz
from magloc_app.widgets.exporting import Export, save_export
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import above, beside, flow, is_cramped, scrolling, stack, tabbed
from magloc_app.widgets.plot import Plot
from magloc_core.files import blank_programs_text, blank_table_text, sensor_text
from magloc_core.model import (
    CalibratedSensor,
    CoherenceTable,
    CountTable,
    InputError,
    Progress,
    Sweep,
    counted,
    is_set_up_for_calibration,
    naming,
    settings_in,
)
from magloc_core.physics import shots_of


class _CalibrationPage(Page):
    task = ""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.calibrator, self._lane = workspace.calibrator, workspace.jobs.lane("Drawing")
        self.calibrator.changed.connect(self.invalidate)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self.calibrator.turn_to(self.task)

    def hideEvent(self, event: QHideEvent) -> None:
        if self.calibrator.task == self.task and not event.spontaneous():
            self.calibrator.turn_to("")


class DepthPage(_CalibrationPage):
    task = "depth"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.plot, self.residuals = Plot("Depth fit"), Plot("Depth residuals")
        self.sweeps = MeasurementsPane(workspace, "depth_data")
        body = above(self.plot, beside(self.residuals, self.sweeps), (3, 2))
        stack(body, margin=4, into=self)
        self.remember("depth")

    def refresh(self) -> None:
        parts, fit = self.document.project.depth_data.parts, self.calibrator.depth
        sweeps = [part for part in parts if isinstance(part, Sweep) and part.enabled]
        self._lane.submit(lambda _: depth_charts(sweeps, fit), self._show, self.workspace.complain)

    def _show(self, charts: tuple[Chart, Chart]) -> None:
        self.plot.draw(charts[0])
        self.residuals.draw(charts[1])


class FieldsPage(_CalibrationPage):
    task = "fields"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        about = Text(
            "Type each field's four ODMR lines. They give its strength and direction, and count as "
            "data in every fit. The pair's coupling in each field helps to place qubit 2."
        )
        self.paste = button(
            "Paste lines",
            "One row for each field: NV 1's two lines, then NV 2's",
            lambda: workspace.attempt(self._paste),
        )
        self.adopt = button(
            "Set the fields to these",
            "Write the fitted strengths and directions into the Field panel",
            lambda: workspace.attempt(self._adopt),
        )
        names = ("odmr_MHz", "odmr_err_MHz", "pair_coupling_kHz", "pair_coupling_err_kHz")
        fields = field_list(workspace, lambda index: Form(self.document, ("fields", index), *names))
        area = scrolling(fields, margin=0)
        stack(about, flow(self.paste, self.adopt), area, grow=area, margin=8, into=self)
        self.remember("odmr")

    def refresh(self) -> None:
        self.adopt.setEnabled(
            self.calibrator.is_current and any(fit.fits for fit in self.calibrator.fields)
        )

    def _paste(self) -> None:
        experiment, text = self.document.experiment, QGuiApplication.clipboard().text()
        rows = [row for row in text.splitlines()[:1000] if re.match(r"[\s\[(]*\d", row)]
        if len(rows) != len(experiment.fields):
            raise InputError(
                f"the clipboard has {counted(len(rows), 'row')} of numbers, but there are "
                f"{counted(len(experiment.fields), 'field')}"
            )
        for index, row in enumerate(rows):
            with naming(f"row {index + 1}"):
                experiment = edited(experiment, ("fields", index, "odmr_MHz"), parse_lines_MHz(row))
        self.document.set_experiment(experiment, "Paste ODMR lines")

    def _adopt(self) -> None:
        adopt_fields(self.document, self.calibrator.fields)


class PairPage(_CalibrationPage):
    task = "pair"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.scene = make_scene(workspace, "The pair in 3D", "Drag to turn")
        self.cloud, self.fit = Plot("The pair from above"), Plot("Calibration fit")
        self.about, self.data = Text(tone="faint"), MeasurementsPane(workspace, "oil_data")
        self.use = button(
            "Use this sensor",
            "Put the qubits and their errors into the Sensor panel",
            lambda: workspace.attempt(lambda: workspace.use_sensor(self._sensor())),
        )
        self.save = button("Save the sensor…", "Keep it for any later sample", self._save)
        self.table = button(
            "Settings table…", "These settings, for the lab to fill in", self._export_table
        )
        views = {"3D": self.scene, "From above": self.cloud, "Data and fit": self.fit}
        body: QWidget = above(tabbed(views), self.data, (13, 7))
        if is_cramped():
            body = tabbed(views | {"Table": self.data})
        stack(
            self.about, flow(self.use, self.save, self.table), body, grow=body, margin=4, into=self
        )
        self.data.choice.currentIndexChanged.connect(self.invalidate)
        self.remember("pair", camera=self.scene)

    def _sensor(self) -> CalibratedSensor:
        assert self.calibrator.pair is not None
        return self.calibrator.pair.sensor(self.calibrator.selected)

    def _save(self) -> None:
        sensor = self._sensor()
        save_export(self, "sensor", Export("the sensor", ".toml", lambda: sensor_text(sensor)))

    def _export_table(self) -> None:
        data = self.workspace.data_in("oil_data")
        if counts := [part for part in data.parts if isinstance(part, CountTable)]:
            blank = partial(blank_programs_text, counts[0])
            save_export(self, "oil programs", Export("the programs", ".json", blank))
            return
        settings = settings_in(data)
        shots = shots_of(self.document.experiment.readout, settings)
        text = blank_table_text(dataclasses.replace(settings, shots=shots))
        save_export(self, "oil settings", Export("the settings table", ".csv", lambda: text))

    def refresh(self) -> None:
        calibrator, project = self.calibrator, self.document.project
        result, selected, part = calibrator.pair, calibrator.selected, self.data.part
        sample = "the oil of the Calibrate panel"
        if is_set_up_for_calibration(project.experiment):
            sample = "the Surface panel's spins, with its ranges"
        self.about.say(
            f"Fitted to these data of {sample}, and to the lines and couplings under Fields."
            if project.oil_data.parts
            else f"A rehearsal under {sample}. Drop your own oil data here."
        )
        is_ready = calibrator.is_current and result is not None
        for each in (self.use, self.save):
            each.setEnabled(is_ready and result is not None and result.has_answer)
        self.table.setText("Programs…" if project.experiment.plays_programs else "Settings table…")
        self.table.setEnabled(is_ready and not project.oil_data.parts)
        if result is None or not result.fit.solutions:
            self._show((PairPicture([], project.experiment.box_nm, Chart("")), Chart("")))
        elif is_ready:

            def work(_: Progress) -> tuple[PairPicture, Chart]:
                if isinstance(part, CoherenceTable):
                    fit = table_picture(
                        part, result.fitted_experiment(selected), result.experiment
                    ).data
                else:
                    fit = part_picture(part, None, 0, True).data if part else Chart("")
                return pair_picture(result, selected), fit

            self._lane.submit(work, self._show, self.workspace.complain)

    def _show(self, pictures: tuple[PairPicture, Chart]) -> None:
        pair, fit = pictures
        self.cloud.draw(pair.from_above)
        self.fit.draw(fit)
        if self.scene is not None:
            self.scene.frame(*pair.bounds_nm)
            self.scene.show_layers({"pair": pair.shapes})
