"""Draws a Corner. Its panels share their axes, so it is painted as one picture."""

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QPainter, QPainterPath, QPaintEvent, QPen, QPolygonF, QTextDocument
from PySide6.QtWidgets import QWidget

from magloc_app.viewmodels.numbers import corner_csv
from magloc_app.viewmodels.shapes import STAR, Corner, rings_of
from magloc_app.viewmodels.ticks import inner_ticks, tick_texts
from magloc_app.widgets import theme
from magloc_app.widgets.canvas import caption_html
from magloc_app.widgets.exporting import Export, Exportable
from magloc_core.model import Array

_GAP, _TICK = 6, 4
_ALIGN = Qt.AlignmentFlag


def _polygon(points: Array) -> QPolygonF:
    return QPolygonF([QPointF(x, y) for x, y in points.tolist()])


class CornerPlot(QWidget, Exportable):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.corner = name, Corner("")
        self.setAccessibleName(name)
        self.setMinimumSize(200, 150)
        self.enable_menu()

    def draw(self, corner: Corner) -> None:
        self.corner = corner
        self.setAccessibleDescription("; ".join(f"{a.label}: {a.summary}" for a in corner.axes))
        self.update()

    def drawing(self) -> Corner | None:
        return self.corner if self.corner.axes else None

    def exports(self) -> list[Export]:
        corner = self.corner
        return [Export("its numbers", ".csv", lambda: corner_csv(corner))] if corner.axes else []

    def paintEvent(self, event: QPaintEvent) -> None:
        colours = theme.current()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.fillRect(self.rect(), colours.of("paper"))
            painter.setOpacity(1 if self.isEnabled() else 0.4)
            caption = QTextDocument()
            caption.setDefaultFont(self.font())
            caption.setTextWidth(self.width())
            caption.setHtml(
                f'<div style="color:{colours.ink}">{caption_html(self.corner, colours)}'
            )
            caption.drawContents(painter)
            for (row, column), area in self.panel_areas(caption.size().height()).items():
                self._panel(painter, row, column, area)
                self._labels(painter, row, column, area)

    def _ticks(self, index: int) -> list[tuple[float, str]]:
        """Each with its place along the axis, from 0 to 1."""
        low, high = self.corner.axes[index].limits
        values = inner_ticks(low, high)
        places = ((values - low) / (high - low)).tolist()
        return list(zip(places, tick_texts(values.tolist()), strict=True))

    def _number_width(self) -> float:
        texts = [text for k in range(1, len(self.corner.axes)) for _, text in self._ticks(k)]
        return max(map(self.fontMetrics().horizontalAdvance, texts), default=0) + 2 * _TICK

    def panel_areas(self, top: float) -> dict[tuple[int, int], QRectF]:
        line, count = self.fontMetrics().height(), max(len(self.corner.axes), 1)
        left, top = self._number_width() + 2.4 * line, top + 1.3 * line
        height = (self.height() - top - 3.5 * line) / count
        width = min((self.width() - left - 8) / count, 1.5 * height)
        left += (self.width() - left - 8 - count * width) / 2
        return {
            (row, column): QRectF(
                left + column * width, top + row * height, width - _GAP, height - _GAP
            )
            for row, column in self.corner.panels
        }

    def _panel(self, painter: QPainter, row: int, column: int, area: QRectF) -> None:
        colours, axes = theme.current(), self.corner.axes
        low, high = np.transpose(
            [axes[column].limits, (0, 1.05) if row == column else axes[row].limits]
        )

        def pixels(points: Array) -> Array:
            shares = (points - low) / (high - low)
            return area.bottomLeft().toTuple() + shares * [area.width(), -area.height()]

        painter.setClipRect(area)
        for series in self.corner.panels[row, column]:
            colour, rings = colours.of(series.colour), list(map(pixels, rings_of(series)))
            painter.setPen(QPen(colour, series.size or 1))
            painter.setBrush(colour)
            if series.style == "area":
                path = QPainterPath()
                for ring in rings:
                    path.addPolygon(_polygon(ring))
                painter.drawPath(path)
            elif series.style == "star":
                painter.setPen(QPen(colours.of("#1C2128"), 0.8))
                painter.drawPolygon(_polygon(rings[0] + 1.2 * series.size * STAR))
            elif series.style == "ring":
                painter.setPen(colour)
                painter.setBrush(Qt.BrushStyle.NoBrush)
                for name, (x, y) in zip(series.names, rings[0].tolist(), strict=True):
                    painter.drawEllipse(QPointF(x, y), series.size / 2, series.size / 2)
                    painter.drawText(QPointF(x + series.size, y + 4), name)
            else:
                painter.drawPolyline(_polygon(rings[0]))
        painter.setClipping(False)
        painter.setPen(colours.of("faint"))
        painter.setBrush(Qt.BrushStyle.NoBrush)
        if row == column:
            painter.drawLine(area.bottomLeft(), area.bottomRight())
        else:
            painter.drawRect(area)

    def _labels(self, painter: QPainter, row: int, column: int, area: QRectF) -> None:
        axes, metrics = self.corner.axes, self.fontMetrics()
        line, is_lowest = metrics.height(), row == len(axes) - 1
        painter.setPen(theme.current().of("ink"))
        written_to = area.left() - _GAP
        for place, text in self._ticks(column):
            x, half = area.left() + place * area.width(), metrics.horizontalAdvance(text) / 2
            painter.drawLine(QPointF(x, area.bottom()), QPointF(x, area.bottom() + _TICK))
            if is_lowest and x - half > written_to + 3 and x + half < area.right() + _GAP:
                painter.drawText(QPointF(x - half, area.bottom() + _TICK + metrics.ascent()), text)
                written_to = x + half
        wrap = Qt.TextFlag.TextWordWrap | _ALIGN.AlignHCenter
        if is_lowest:
            below = QRectF(area.left(), area.bottom() + 1.4 * line, area.width(), 2.1 * line)
            painter.drawText(below, wrap | _ALIGN.AlignTop, axes[column].label)
        if row == column:
            spare = max(area.width() - metrics.horizontalAdvance(axes[row].summary), 0)
            painter.drawText(area.topLeft() + QPointF(spare / 2, -3), axes[row].summary)
        elif not column:
            for place, text in self._ticks(row):
                y = area.bottom() - place * area.height()
                painter.drawLine(QPointF(area.left() - _TICK, y), QPointF(area.left(), y))
                beside = QRectF(0, y - line / 2, area.left() - 1.5 * _TICK, line)
                painter.drawText(beside, _ALIGN.AlignRight, text)
            painter.translate(area.left() - self._number_width() - 2.2 * line, area.bottom())
            painter.rotate(-90)
            upright = QRectF(0, 0, area.height(), 2.1 * line)
            painter.drawText(upright, wrap | _ALIGN.AlignBottom, axes[row].label)
            painter.resetTransform()
