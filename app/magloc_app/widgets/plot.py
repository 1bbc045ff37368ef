"""A plot in the window: it can be pointed at, and exported."""

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QMouseEvent
from PySide6.QtWidgets import QMenu

from magloc_app.widgets.canvas import Canvas
from magloc_app.widgets.exporting import Export, Exportable
from magloc_app.widgets.printing import chart_csv, chart_image, chart_svg


class Plot(Canvas, Exportable):
    #: The left button at (x, y) in the plot's units, with "press", "drag" or "release".
    picked = Signal(float, float, str)
    hovered = Signal(float, float)

    def __init__(self, name: str, picks: bool = False) -> None:
        super().__init__()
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

    def add_own_actions(self, menu: QMenu) -> None:
        menu.addAction("Reset the zoom", self.reset_zoom)

    def exports(self) -> list[Export]:
        chart = self.chart
        if not chart.series and chart.heat is None:
            return []
        return [
            Export("the picture", ".png", lambda: chart_image(chart), draws=True),
            Export("the picture", ".svg", lambda: chart_svg(chart), draws=True),
            Export("its numbers", ".csv", lambda: chart_csv(chart)),
        ]
