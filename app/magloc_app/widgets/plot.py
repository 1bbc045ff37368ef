"""A plot in the window: it can be pointed at, and exported."""

import dataclasses

import numpy as np
from PySide6.QtCore import QEvent, Qt, QTimer, Signal
from PySide6.QtGui import QMouseEvent
from PySide6.QtWidgets import QMenu

from magloc_app.viewmodels.numbers import chart_csv
from magloc_app.viewmodels.shapes import Chart, ColourChoice, Heat
from magloc_app.widgets.canvas import Canvas
from magloc_app.widgets.colour_dialog import ColourDialog
from magloc_app.widgets.exporting import Export, Exportable


class Plot(Canvas, Exportable):
    #: The left button at (x, y) in the plot's units, with "press", "drag" or "release".
    picked = Signal(float, float, str)
    hovered = Signal(float, float)
    left = Signal()
    recoloured = Signal()

    def __init__(self, name: str, picks: bool = False) -> None:
        self.colours = ColourChoice()
        self._coloured: tuple[Heat | None, ColourChoice, Heat | None] = (None, self.colours, None)
        super().__init__()
        self.plotItem.vb.sigRangeChangedManually.connect(self._on_zoomed)
        self.name, self._picks, self._is_picking = name, picks, False
        self.setAccessibleName(name)
        if picks:
            self.setCursor(Qt.CursorShape.CrossCursor)
        self.enable_menu()

    def _place_of(self, event: QMouseEvent) -> tuple[float, float]:
        point = self.plotItem.vb.mapSceneToView(self.mapToScene(event.position().toPoint()))
        return point.x(), point.y()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        inside = self.plotItem.vb.sceneBoundingRect().contains(event.position())
        if self._picks and inside and event.button() == Qt.MouseButton.LeftButton:
            self._is_picking = True
            self.picked.emit(*self._place_of(event), "press")
        elif (
            self.has_colours
            and event.button() == Qt.MouseButton.LeftButton
            and self.is_on_bar(event.position())
        ):
            QTimer.singleShot(0, self, self.choose_colours)
        elif event.button() != Qt.MouseButton.RightButton:
            super().mousePressEvent(event)

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.mousePressEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self.hovered.emit(*self._place_of(event))
        if self._is_picking:
            self.picked.emit(*self._place_of(event), "drag")
        else:
            super().mouseMoveEvent(event)

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        if self._is_picking:
            self._is_picking = False
            self.picked.emit(*self._place_of(event), "release")
        else:
            super().mouseReleaseEvent(event)

    def leaveEvent(self, event: QEvent) -> None:
        super().leaveEvent(event)
        self.left.emit()

    def add_own_actions(self, menu: QMenu) -> None:
        if self.has_colours:
            menu.addAction("Colours of the map…", self.choose_colours)
        menu.addAction("Reset the zoom", self.reset_zoom)

    def draw(self, chart: Chart) -> None:
        self._given = chart
        if self._coloured[:2] != (chart.heat, self.colours):  # the same Heat is not drawn again
            self._coloured = (chart.heat, self.colours, chart.coloured(self.colours).heat)
        heat = self._coloured[2]
        super().draw(chart if heat is chart.heat else dataclasses.replace(chart, heat=heat))

    def redraw(self) -> None:
        self.draw(self._given)

    @property
    def has_colours(self) -> bool:
        return self.chart.heat is not None and bool(self.chart.heat.scale.label)

    def use_colours(self, choice: ColourChoice) -> None:
        if choice != self.colours:
            self.colours = choice
            self.redraw()
            self.recoloured.emit()

    def choose_colours(self) -> None:
        assert self._given.heat is not None
        dialog = ColourDialog(self.window(), self._given.heat.scale, self.colours, self.use_colours)
        dialog.exec()
        dialog.deleteLater()

    def reset_zoom(self) -> None:
        self._is_zoomed = False
        super().reset_zoom()

    def _on_zoomed(self) -> None:
        self._is_zoomed = True

    def drawing(self) -> Chart | None:
        chart = self.chart
        if not chart.series and chart.heat is None:
            return None
        if not self._is_zoomed:
            return chart
        across, up = np.array(self.plotItem.vb.viewRange())
        if chart.heat is not None:
            inside = np.clip(across, *chart.heat.x[[0, -1]]), np.clip(up, *chart.heat.y[[0, -1]])
            across, up = inside if np.ptp(inside, axis=1).all() else (across, up)
        up = 10 ** np.clip(up, -100, 99) if chart.log_y else up
        return dataclasses.replace(chart, x_range=tuple(across), y_range=tuple(up))

    def exports(self) -> list[Export]:
        chart = self.drawing()
        return [] if chart is None else [Export("its numbers", ".csv", lambda: chart_csv(chart))]
