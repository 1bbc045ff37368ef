"""The Localize tab: the surfaces, the answer and the data."""

from functools import partial

import numpy as np
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QWidget

from magloc_app.state.document import Project
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.cross_check import CrossCheck
from magloc_app.tabs.measurements import MeasurementsPane
from magloc_app.tabs.pointing import PointingPage
from magloc_app.viewmodels.apparatus import Slice, field_shapes, scene_bounds
from magloc_app.viewmodels.localization import (
    BOTH_LABEL,
    COUPLING_LABELS,
    CURVES,
    OTHER_FIELDS_LABEL,
    SURFACE_LABELS,
    candidate_shapes,
    cloud_shapes,
    mismatch_of,
    moved,
    root_shapes,
    slice_chart,
    surface_layers,
)
from magloc_app.viewmodels.shapes import FACTOR_COLOURS, Chart, Shape
from magloc_app.widgets.controls import Choice, Text, drop_down, numbered, switch
from magloc_app.widgets.layouts import above, beside, flow, is_cramped, stack, tabbed
from magloc_app.widgets.staleness import Veil
from magloc_app.widgets.table import Table
from magloc_core.model import FACTORS, Array, Progress, Vector
from magloc_core.solve import Localization

_REST_MS = 120  # a drag that rests so long gets its true surfaces
_LAYERS = {
    **{
        name: (label, "Every place where a source would give this measured factor", True, colour)
        for name, label, colour in zip(FACTORS, SURFACE_LABELS, FACTOR_COLOURS, strict=True)
    },
    **{
        name: (label, "The curve where these two surfaces cross", True, "")
        for name, (*_, label) in CURVES.items()
    },
    "roots": ("Roots", "The roots of the triplet selected under Cross-check", False, ""),
    "candidates": ("Solution", "Every position that fits", True, ""),
    "cloud": (
        "Posterior",
        "Samples of where the source may be. Close-up shows a small cloud.",
        True,
        "",
    ),
    "sensor": ("Qubits", "The qubits, their axes, and their moments in the shown field", True, ""),
    "sample": ("Sample", "The diamond's surface, and a molecule's atoms or outline", True, ""),
    "fields": ("Fields", "The field directions", True, ""),
    "box": ("Box", "The box in which the source is sought", True, ""),
}

_ELECTRON_LAYERS = dict(zip(FACTORS, (*COUPLING_LABELS, "", ""), strict=True))
_ELECTRON_LAYERS |= {"local_curve": BOTH_LABEL, "cross_curve": OTHER_FIELDS_LABEL, "roots": ""}


class LocalizePage(PointingPage):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, "Localization")
        self._lane = workspace.jobs.lane("Drawing the surfaces")
        self.has_picture = False
        self._rest = QTimer(self, singleShot=True, interval=_REST_MS)
        self._slice_pace = QTimer(self, singleShot=True, interval=_REST_MS)
        self._slice_pace.timeout.connect(self.redraw_slice)
        self._asked: tuple[object, ...] = ()
        self._framed: tuple[object, ...] = ()
        self._marked: tuple[object, ...] = ()
        self._drawn: tuple[Vector, dict[str, list[Shape]]] | None = None  # about that answer
        self.field = Choice({}, "The field whose surfaces are drawn")
        self.whole = switch(
            "Whole surfaces", "Draw all of each surface, not only a disc around the answer"
        )
        self.switches = {name: switch(*entry) for name, entry in _LAYERS.items()}
        self.measurements, self.factors = MeasurementsPane(workspace), Table("Fitted factors")
        self.factors.setToolTip("The four factors of each field, fitted with no source in mind")
        self.cross_check = CrossCheck(workspace, self.switches["roots"])
        self.tables = tabbed(
            {
                "Measurements": self.measurements,
                "Factors": self.factors,
                "Cross-check": self.cross_check,
            }
        )
        self._lay_out()
        self._veils = [Veil(view, self._lane) for view in (self.slice, self.scene) if view]
        self.field.currentIndexChanged.connect(self.invalidate)
        self.whole.toggled.connect(self.invalidate)
        self.analysis.changed.connect(self._follow_drag)
        self._rest.timeout.connect(self._draw_at_rest)
        self.cross_check.selected.connect(self._show_roots)
        self.remember(
            "localize",
            camera=self.scene,
            plane=self.plane,
            field=self.field,
            whole=self.whole,
            colours=self.slice,
            table=self.tables,
            triplet=self.cross_check.triplet,
            **self.switches,
        )

    def _lay_out(self) -> None:
        controls: list[QWidget] = [self.field, *self.view_controls]
        top: list[QWidget] = []
        if self.scene is None:
            reason = Text(
                f"The 3D views are off: {self.workspace.opengl_problem}. All else works.", "warning"
            )
            top.append(reason)
        else:
            layers = stack(self.whole, *self.switches.values(), margin=8)
            controls.append(drop_down("Layers", "Choose what the 3D scene shows", layers))
            for name, box in self.switches.items():
                box.toggled.connect(partial(self.scene.switch_layer, name))
                self.scene.switch_layer(name, box.isChecked())
        body: QWidget
        if is_cramped():
            body = tabbed({"3D": self.scene, "Slice": self.slice, "Tables": self.tables})
        elif self.scene is None:
            body = above(self.slice, self.tables, (3, 2))
        else:
            body = above(self.scene, beside(self.slice, self.tables, (4, 7)), (13, 8))
        stack(flow(*controls), *top, body, grow=body, margin=4, into=self)

    @property
    def is_behind(self) -> bool:
        """Whether the picture has yet to catch up with the answer."""
        is_solving = not (self.analysis.is_current or self.analysis.problem)
        return (
            is_solving or self._lane.running is not None or (self._is_outdated and self.isVisible())
        )

    @property
    def project(self) -> Project:
        return self.document.shown

    def can_move_source(self) -> bool:
        return not (self.document.shows_run or self.project.has_own_data)

    def shown_field(self) -> int:
        return self.field.value or 0

    def focus_nm(self) -> Array | None:
        result, selected = self.analysis.result, self.analysis.selected
        if result and result.candidates and not self.can_move_source():
            return np.array(result.candidates[selected].position_nm)
        return super().focus_nm()

    def close_up(self) -> None:
        result = self.analysis.result
        if self.scene is not None and result and result.status == "unique" and result.posterior:
            self.scene.close_up(result.samples_nm())
        else:
            super().close_up()

    def forget(self) -> None:
        self._asked = self._framed = ()

    def _follow_drag(self) -> None:
        """While the mouse moves, the last surfaces only move along with the answer."""
        if self.document.dragging and self.isVisible() and self.analysis.result:
            self._move_surfaces()
            self._rest.start()
            if not self._slice_pace.isActive():
                self._slice_pace.start()

    def _move_surfaces(self) -> None:
        result = self.analysis.result
        if self.scene is not None and self._drawn and result and result.candidates:
            shift_nm = np.subtract(result.candidates[0].position_nm, self._drawn[0])
            self.scene.show_layers({k: moved(each, shift_nm) for k, each in self._drawn[1].items()})
        self._show_answer(result)
        self.place_apparatus()

    def _draw_at_rest(self) -> None:
        if self.document.dragging and (result := self.analysis.result):
            self.field.offer(numbered("Field", result.observations.fields_used))
            self._ask_for_picture(result)

    def refresh(self) -> None:
        experiment, result = self.project.experiment, self.analysis.result
        if self.document.dragging and not self.analysis.problem:
            return
        self._choose_bounds()
        self.field.offer(numbered("Field", result.observations.fields_used if result else []))
        if self._show_answer(result) | self.place_apparatus():
            self.redraw_slice()
        self._show_what_is_measured(result)
        if self.scene is not None:
            self.scene.show_layers(
                {"fields": field_shapes(experiment, self.bounds_nm, self.field.value)}
            )
        if result is None or self.analysis.problem or not result.observations.value.any():
            self._asked = ()
            self._lane.cancel()
            self._show_picture(
                self.cut(),
                None,
                ({name: [] for name in (*FACTORS, *CURVES)}, self.cut().blank_chart()),
            )
            self._lift_veils()
        elif self.analysis.is_current:
            self._lift_veils()
            self._ask_for_picture(result)
        else:
            for veil in self._veils:
                veil.expect()

    def _show_what_is_measured(self, result: Localization | None) -> None:
        """An electron has two couplings in place of four factors."""
        is_deer = bool(result and result.observations.is_deer)
        columns = result and (result.coupling_columns() if is_deer else result.factor_columns())
        self.factors.show_columns(columns or {})
        self.tables.setTabText(1, "Couplings" if is_deer else "Factors")
        self.tables.setTabVisible(2, not is_deer)
        for name, label in _ELECTRON_LAYERS.items():
            self.switches[name].setText(label if is_deer and label else _LAYERS[name][0])
            self.switches[name].setEnabled(bool(label) or not is_deer)

    def _lift_veils(self) -> None:
        for veil in self._veils if self._lane.running is None else ():
            veil.lift()

    def _choose_bounds(self) -> None:
        """Keep the frame still, unless the setup changes or the answer leaves it."""
        experiment, focus = self.project.experiment, self.focus_nm()
        setup = (experiment.box_nm.tolist(), experiment.qubit_positions_nm.tolist(), focus is None)
        has_left = focus is not None and np.any(
            (focus < self.bounds_nm[0]) | (focus > self.bounds_nm[1])
        )
        if setup != self._framed or (has_left and not self.document.dragging):
            self._framed, self.bounds_nm = setup, np.array(scene_bounds(experiment, focus))

    def _show_answer(self, result: Localization | None) -> bool:
        """Whether it is a new one."""
        result = None if self.analysis.problem else result
        if self._marked == (marked := (result, self.analysis.selected)):
            return False
        self._marked = marked
        self.answer_marks = candidate_shapes(result, self.analysis.selected) if result else []
        if self.scene is not None:
            self.scene.show_layers(
                {"candidates": self.answer_marks, "cloud": cloud_shapes(result) if result else []}
            )
        return True

    def _ask_for_picture(self, result: Localization) -> None:
        cut, whole = self.cut(), self.whole.isChecked()
        coarse = self.document.dragging or not self.has_picture  # a first one should come at once
        selected, field, in_3d = self.analysis.selected, self.field.value, self.scene is not None
        answer = result.candidates[selected].position_nm if result.candidates else None
        asked = (
            result.experiment,
            result.observations.value.tobytes(),
            answer,
            field,
            whole,
            coarse,
            cut.plane,
            coarse or cut.where,
        )
        if asked == self._asked:
            return
        self._asked = asked

        def work(progress: Progress) -> tuple[dict[str, list[Shape]], Chart]:
            with np.errstate(all="ignore"):
                mismatch = mismatch_of(result, selected)
                layers = surface_layers(mismatch, field, whole, coarse, progress) if in_3d else {}
                return layers, slice_chart(mismatch, cut, field, coarse)

        self._lane.submit(
            work,
            partial(self._show_picture, cut, answer),
            self.workspace.complain,
            let_finish=coarse,
        )

    def _show_picture(
        self, cut: Slice, answer_nm: Vector | None, picture: tuple[dict[str, list[Shape]], Chart]
    ) -> None:
        self._drawn = (answer_nm, picture[0]) if answer_nm else None
        if self.scene is not None:
            self.scene.show_layers(picture[0])
        if self.document.dragging:
            self._move_surfaces()
        self.show_slice(picture[1], cut)
        if not self.has_picture and self._asked:
            self.has_picture = True
            self.invalidate()

    def _show_roots(self) -> None:
        if self.scene is not None:
            triplet = self.cross_check.current
            self.scene.show_layers({"roots": root_shapes(triplet) if triplet else []})
