"""Draws a Chart with pyqtgraph."""

import html
from collections import defaultdict
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QPointF, QRectF, Qt
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QGraphicsTextItem

from magloc_app.viewmodels.colormaps import colormap_of, heat_pixels
from magloc_app.viewmodels.shapes import Chart, Drawing, Heat, Series
from magloc_app.viewmodels.ticks import bar_places, scale_ticks
from magloc_app.widgets import theme
from magloc_core.model import Array, short

_SYMBOLS = {"dot": "o", "ring": "o", "square": "s", "star": "star"}
_GLYPHS = {"dot": "●", "ring": "○", "square": "■", "star": "★", "dash": "╍", "area": "■"}


class Axis(pg.AxisItem):
    def __init__(self, side: str) -> None:
        super().__init__(side, maxTickLength=4)
        self.enableAutoSIPrefix(False)
        self.setStyle(maxTickLevel=1, tickTextOffset=3)

    def logTickValues(self, low: float, high: float, size: float, usual: Any) -> Any:
        """Of every digit, as pyqtgraph has it, the labels would overlap."""
        decades = np.arange(np.floor(max(low, -300)), min(high, 300))
        places = (decades[:, None] + np.log10([1, 2, 5])).ravel()
        places = places[(places >= low) & (places <= high)]
        if 3 <= len(places) <= size / 18:
            return [(1.0, places.tolist())]
        every: Any = super().logTickValues(low, high, size, usual)
        return every if len(places) < 3 else every[:1]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        if self.logMode:
            return [short(10.0 ** min(value, 300)) for value in values]
        return [short(0.0 if abs(value) < 1e-6 * spacing else value, 8) for value in values]


class Canvas(pg.PlotWidget):
    def __init__(self) -> None:
        self._caption: QGraphicsTextItem | None = None
        self.chart = Chart("")
        super().__init__(
            enableMenu=False, axisItems={side: Axis(side) for side in ("left", "bottom")}
        )
        self._pools: dict[str, list[Any]] = defaultdict(list)
        self._names: list[Any] = []
        self._image: Any = None
        self._bar: Any = None
        self._drawn_heat: Heat | None = None
        self._bar_looks: tuple[object, ...] = ()
        self._looks: tuple[object, ...] = ()
        self._extent: tuple[float, ...] = ()
        self._caption = QGraphicsTextItem()
        self.scene().addItem(self._caption)
        self.plotItem.hideButtons()
        self.setMinimumSize(150, 90)
        self.setAntialiasing(True)
        self.draw(self.chart)

    def draw(self, chart: Chart) -> None:
        self.chart = chart
        colours = theme.current()
        self._style_axes(chart, colours)
        self._draw_heat(chart.heat, colours)
        used: dict[str, int] = defaultdict(int)
        for order, series in enumerate(chart.series):
            for kind, options in item_options(series, chart.log_y, colours):
                if used[kind] == len(self._pools[kind]):
                    self._pools[kind].append(getattr(pg, kind)())
                    self.plotItem.vb.addItem(self._pools[kind][-1])
                item = self._pools[kind][used[kind]]
                item.setData(**options)
                item.setZValue(order + 1)
                item.show()
                used[kind] += 1
        for kind, pool in self._pools.items():
            for item in pool[used[kind] :]:
                item.hide()
        self._write_names(chart, colours)
        self._write_caption(chart, colours)
        extent = () if chart.heat is None else (*chart.heat.x[[0, -1]], *chart.heat.y[[0, -1]])
        if (extent := (*extent, *(chart.x_range or ()), *(chart.y_range or ()))) != self._extent:
            self._extent = extent
            self.reset_zoom()

    def redraw(self) -> None:
        self.draw(self.chart)

    def is_on_bar(self, place: QPointF) -> bool:
        return self._bar is not None and self._bar.sceneBoundingRect().contains(place)

    def say(self, text: str) -> None:
        """Show a reason in place of a picture."""
        self.draw(Chart("", self.chart.x_label, self.chart.y_label, note=text))

    def reset_zoom(self) -> None:
        box, heat = self.plotItem.vb, self.chart.heat
        if heat is not None:
            box.setRange(xRange=heat.x[[0, -1]], yRange=heat.y[[0, -1]], padding=0)
            return
        box.enableAutoRange()
        if self.chart.x_range is not None:
            box.setXRange(*self.chart.x_range, padding=0)
        if self.chart.y_range is not None:
            up = np.log10(self.chart.y_range) if self.chart.log_y else self.chart.y_range
            box.setYRange(*up, padding=0.02)

    def _style_axes(self, chart: Chart, colours: theme.Colours) -> None:
        looks = (
            colours,
            chart.x_label,
            chart.y_label,
            chart.y_ticks,
            chart.log_y,
            chart.equal_scales,
        )
        if looks == self._looks:
            return
        self._looks = looks
        self.setBackground(colours.paper)
        for side, label in (("bottom", chart.x_label), ("left", chart.y_label)):
            style_axis(self.plotItem.getAxis(side), label, colours)
        left = self.plotItem.getAxis("left")
        left.setTicks(chart.y_ticks and [list(chart.y_ticks)])
        left.setLogMode(chart.log_y)
        self.plotItem.vb.setAspectLocked(chart.equal_scales)
        self.reset_zoom()

    def _draw_heat(self, heat: Heat | None, colours: theme.Colours) -> None:
        if heat is not None and self._image is None:
            self._image = pg.ImageItem(axisOrder="col-major")
            self.plotItem.vb.addItem(self._image)
            self._bar = pg.ColorBarItem((0, 1), width=11, interactive=False, colorMapMenu=False)
            self._bar.setToolTip("Click to choose the colours and their range")
            self._bar.setCursor(Qt.CursorShape.PointingHandCursor)
            self.plotItem.layout.addItem(self._bar, 2, 5)
            self.plotItem.layout.setColumnFixedWidth(4, 6)
        if self._image is None:
            return
        for item in (self._image, self._bar):
            item.setVisible(heat is not None)
        if heat is None:
            return
        if heat is not self._drawn_heat:
            self._drawn_heat = heat
            half_x, half_y = (heat.x[1] - heat.x[0]) / 2, (heat.y[1] - heat.y[0]) / 2
            area = QRectF(
                QPointF(heat.x[0] - half_x, heat.y[0] - half_y),
                QPointF(heat.x[-1] + half_x, heat.y[-1] + half_y),
            )
            self._image.setImage(heat_pixels(heat), autoLevels=False, rect=area)
        if (heat.scale, colours) != self._bar_looks:
            self._bar_looks = (heat.scale, colours)
            style_axis(self._bar.axis, heat.scale.label, colours)
            self._bar.setColorMap(colormap_of(heat.scale.colormap, heat.scale.reverse))
            values, metrics = scale_ticks(heat.scale), self.fontMetrics()
            ticks = list(
                zip(bar_places(heat.scale, values).tolist(), map(short, values), strict=True)
            )
            self._bar.axis.setTicks([ticks])
            widest = max((metrics.horizontalAdvance(text) for _, text in ticks), default=0)
            self._bar.axis.setWidth(widest + 2 * metrics.height())

    def _write_names(self, chart: Chart, colours: theme.Colours) -> None:
        named = [each for s in chart.series for each in zip(s.names, s.x, s.y, strict=False)]
        while len(self._names) < len(named):
            self._names.append(pg.TextItem(anchor=(-0.25, 1.1)))
            self._names[-1].textItem.document().setDocumentMargin(1)
            self._names[-1].setZValue(1000)
            self.plotItem.vb.addItem(self._names[-1], ignoreBounds=True)
        for item, (name, x, y) in zip(self._names, named, strict=False):
            item.fill = pg.mkBrush(colours.of("paper", 0.75))
            item.setText(name, colours.ink)
            item.setPos(x, y)
        for index, item in enumerate(self._names):
            item.setVisible(index < len(named))

    def _write_caption(self, chart: Chart, colours: theme.Colours) -> None:
        """The title and the legend stand above the plot, where they hide no data."""
        assert self._caption is not None
        self._caption.setDefaultTextColor(colours.of("ink"))
        self._caption.setHtml(caption_html(chart, colours))
        self._make_room_for_caption()

    def _make_room_for_caption(self) -> None:
        if self._caption is not None:
            self._caption.setTextWidth(self.width())
            top, layout = self._caption.boundingRect().height() + 2, self.plotItem.layout
            if top != layout.getContentsMargins()[1]:  # a new layout costs a frame of its own
                layout.setContentsMargins(6, top, 8, 2)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self._make_room_for_caption()
        if self.chart.heat is not None:
            self.plotItem.layout.activate()
            self.reset_zoom()

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange and self._caption is not None:
            self.redraw()


def style_axis(axis: Any, label: str, colours: theme.Colours) -> None:
    axis.setPen(colours.faint)
    axis.setTextPen(colours.ink)
    axis.setLabel(html.escape(label) or None, color=colours.ink)


def item_options(
    series: Series, log_y: bool, colours: theme.Colours
) -> list[tuple[str, dict[str, Any]]]:
    colour = colours.of(series.colour)
    points = {
        "x": np.asarray(series.x, float),
        "y": np.log10(series.y) if log_y else np.asarray(series.y, float),
    }
    if series.style not in _SYMBOLS:
        dashes = Qt.PenStyle.DashLine if series.style == "dash" else Qt.PenStyle.SolidLine
        pen = pg.mkPen(colour, width=series.size or 1.7, style=dashes)
        connect = "pairs" if series.style == "pairs" else "finite"
        return [("PlotCurveItem", points | {"pen": pen, "connect": connect, "antialias": True})]
    size = series.size or 7
    outline = pg.mkPen("#1C2128", width=0.7) if size > 8 else pg.mkPen(None)
    pen, brush = (
        (pg.mkPen(colour, width=1.4), None) if series.style == "ring" else (outline, colour)
    )
    marks = {
        "symbol": _SYMBOLS[series.style],
        "size": size,
        "pen": pen,
        "brush": pg.mkBrush(brush),
        "antialias": True,
    }
    items = [("ScatterPlotItem", points | marks)]
    if series.error is not None:
        bars: Array = series.y[:, None] + np.outer(series.error, [-1, 1])
        options = {
            "x": np.repeat(series.x, 2),
            "y": bars.ravel(),
            "pen": pg.mkPen(colour),
            "connect": "pairs",
        }
        items.append(("PlotCurveItem", options))
    return items


def caption_html(drawing: Drawing, colours: theme.Colours) -> str:
    heat = drawing.heat if isinstance(drawing, Chart) else None

    def unbroken(text: str) -> str:
        return html.escape(text).replace(" ", "&nbsp;")

    parts = [f"<b>{html.escape(drawing.title)}</b>"] if drawing.title else []
    parts += dict.fromkeys(
        f'<span style="color:{colours.of(s.colour).name()}">{_GLYPHS.get(s.style, "━")}</span>'
        + unbroken(f" {s.label}")
        for s in drawing.series
        if s.label
    )
    parts += [
        f'<span style="color:{region.colour}">■</span>' + unbroken(f" {region.label}")
        for region in (heat.regions if heat else ())
    ]
    if drawing.note:
        parts.append(f'<span style="color:{colours.faint}">{html.escape(drawing.note)}</span>')
    return "&nbsp; ".join(parts)
