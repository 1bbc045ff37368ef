"""A page with a 3D scene and a slice, in both of which the mouse moves the source."""

from contextlib import suppress

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.scene.optional_scene import camera_button, make_scene
from magloc_app.state.document import Project
from magloc_app.state.pacer import Pacer
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.apparatus import (
    PLANES,
    Slice,
    box_edges,
    rulers,
    sensor_shapes,
    source_shapes,
)
from magloc_app.viewmodels.sample import body_shapes, sample_outlines, surface_shapes
from magloc_app.viewmodels.shapes import Chart, Series, Shape
from magloc_app.widgets.controls import Choice
from magloc_app.widgets.plot import Plot
from magloc_core.model import Array, InputError, Source, Surface, point
from magloc_core.physics import moments_of


class PointingPage(Page):
    def __init__(self, workspace: Workspace, name: str) -> None:
        super().__init__(workspace)
        self.scene = make_scene(workspace, f"{name} in 3D")
        self.slice = Plot(f"{name} slice", picks=True)
        self.plane = Choice(
            {plane: f"{plane} slice" for plane in PLANES},
            "The slice's plane. It passes through the source; with measured data, the answer.",
        )
        self.view_controls: list[QWidget] = [self.plane]
        self.bounds_nm = self.project.experiment.box_nm
        self.answer_marks: list[Shape] = []
        self._apparatus: list[Shape] = []
        self._outlines: list[Series] = []
        self._placed: object = None
        self._pacer = Pacer(self, workspace.jobs, self._put_source)
        self._chart, self._drawn_cut = Chart(""), self.cut()
        if self.scene is not None:
            self.view_controls.append(camera_button(self.scene, self.close_up))
            self.scene.placed.connect(self._move_source)
            self.scene.hovered.connect(self._show_cursor)
            self.scene.left.connect(self.forget_cursor)
        self.slice.left.connect(self.forget_cursor)
        self.slice.picked.connect(self._on_slice_picked)
        self.slice.hovered.connect(lambda x, y: self._show_cursor(self.cut().point_nm(x, y)))
        self.plane.currentIndexChanged.connect(self.invalidate)
        self.document.changed.connect(self.invalidate)
        self.document.shown_changed.connect(self.invalidate)
        self.analysis.changed.connect(self.invalidate)

    @property
    def project(self) -> Project:
        """Whose setup the page draws."""
        return self.document.project

    def source_label(self) -> str:
        """Stored data need not have come from it."""
        is_its_source = self.project.live or self.project is not self.document.project
        return "Simulated source" if is_its_source else "Source in the setup"

    def close_up(self) -> None:
        if self.scene is not None and (focus := self.focus_nm()) is not None:
            size = np.ptp(self.bounds_nm, axis=0).max()
            self.scene.close_up(focus + np.outer([-1, 1], [size / 12] * 3))

    def can_move_source(self) -> bool:
        return True

    def shown_field(self) -> int:
        """The index of the field whose tipped moments are drawn."""
        return 0

    def focus_nm(self) -> Array | None:
        """What the slice passes through."""
        result, selected = self.analysis.result, self.analysis.selected
        if result and result.candidates and (selected or self.project.is_measured):
            return np.array(result.candidates[selected].position_nm)
        position = self.analysis.assumed_experiment().source.position_nm
        return None if position is None else np.array(position)

    def shown_sample(self) -> tuple[Surface | None, tuple[Source, ...]]:
        """The simulated one; with measured data, the fitted one."""
        experiment, result = self.project.experiment, self.analysis.result
        bare = None
        if experiment.sensor is not None and experiment.sensor.surface_z_nm is not None:
            bare = Surface(experiment.sensor.surface_z_nm)
        if self.can_move_source():
            return experiment.surface or bare, experiment.sources
        if result and result.candidates and self.analysis.is_current:
            with suppress(InputError):
                fitted = result.fitted_experiment(self.analysis.selected)
                return fitted.surface or bare, fitted.sources
        return experiment.surface or bare, ()

    def cut(self) -> Slice:
        focus = self.focus_nm()
        return Slice(
            self.plane.value,
            self.bounds_nm.mean(axis=0) if focus is None else focus,
            self.bounds_nm,
        )

    def place_apparatus(self) -> bool:
        """Whether anything had moved."""
        experiment, (low, high) = self.project.experiment, self.bounds_nm
        sample = self.shown_sample()
        moments = moments_of(experiment)[min(self.shown_field(), len(experiment.fields) - 1)]
        frame = np.vstack([self.bounds_nm, self.cut().through_nm]).tolist()
        placed = (
            experiment.qubits,
            moments.tolist(),
            experiment.search,
            sample,
            self.plane.value,
            experiment.sources,
            frame,
            self.project.has_own_data,
            self.source_label(),
        )
        if placed == self._placed:
            return False
        self._placed = placed
        sensor = sensor_shapes(
            experiment.qubit_positions_nm,
            experiment.qubit_axes,
            0.13 * np.max(high - low),
            moments=moments,
        )
        if experiment.fits_displacement and self.project.has_own_data:
            sensor = sensor[1:3]  # the stated qubit 2 means nothing
        source = source_shapes(experiment, self.source_label()) if self.can_move_source() else []
        self._apparatus, self._outlines = [*sensor, *source], sample_outlines(*sample, self.cut())
        if self.scene is not None:
            self.scene.handle_nm = self.cut().through_nm if self.can_move_source() else None
            moving = (
                "Click or drag the star to move the source · " if self.can_move_source() else ""
            )
            self.scene.hint = f"{moving}Drag to turn"
            body = [*surface_shapes(sample[0], self.bounds_nm), *body_shapes(sample[1])]
            self.scene.show_layers({"sensor": sensor, "source": source, "sample": body})
            if not self.document.dragging:
                self.scene.frame(low, high)
                self.scene.show_layers(
                    {"box": [box_edges(*experiment.box_nm)], "rulers": rulers(low, high)}
                )

        return True

    def redraw_slice(self) -> None:
        self.show_slice(self._chart, self._drawn_cut)

    def show_slice(self, chart: Chart, cut: Slice) -> None:
        self._chart, self._drawn_cut = chart, cut
        marks = cut.flattened([*self._apparatus, *self.answer_marks]) if chart.heat else []
        self.slice.draw(chart.plus([*self._outlines, *marks] if chart.heat else []))

    def _on_slice_picked(self, x: float, y: float, phase: str) -> None:
        self._move_source(self.cut().point_nm(x, y), phase != "release")

    def _move_source(self, position_nm: Array, dragging: bool) -> None:
        if not self.can_move_source():
            whose = "the run's" if self.document.shows_run else "your own"
            self.workspace.said.emit(
                f"These data are {whose}. To place a source, choose Run ▸ Simulate the data."
            )
        elif dragging and self.document.dragging:
            self._pacer.offer(position_nm)
        else:
            self._pacer.drop()
            self._put_source(position_nm, dragging)

    def _put_source(self, position_nm: Array, dragging: bool = True) -> None:
        self.workspace.attempt(lambda: self.document.move_source(position_nm, dragging))

    def _show_cursor(self, position_nm: Array) -> None:
        self.workspace.pointed.emit(f"{point(position_nm, 3)} nm")
