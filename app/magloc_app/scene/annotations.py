"""The flat part of a 3D scene: marks, arrows, text, the legend and the scale bar."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from PySide6.QtCore import QPointF, QRectF, QSizeF, Qt
from PySide6.QtGui import QFontMetrics, QPainter, QPen, QPolygonF

from magloc_app.viewmodels.shapes import STAR, Arrow, Caption, Cloud, Mark, Segments, Shape, Sheet
from magloc_app.viewmodels.ticks import round_step
from magloc_app.widgets.theme import Colours
from magloc_core.model import Array, short


def legend_entries(shapes: Iterable[Shape]) -> dict[str, Sheet | Segments | Cloud | Mark]:
    return {s.label: s for s in shapes if not isinstance(s, Arrow | Caption) and s.label}


def _legend_areas(labels: Sequence[str], size: QSizeF, metrics: QFontMetrics) -> list[QRectF]:
    """In columns on the left of a wide scene, and in rows above a narrow one."""
    line, widths = metrics.height() + 1, [metrics.horizontalAdvance(text) + 30 for text in labels]
    if _is_wide(size):
        rows, width = max(1, int((size.height() - 45) // line)), max(widths, default=0)
        return [
            QRectF(4 + width * (index // rows), 4 + line * (index % rows), width, line)
            for index in range(len(labels))
        ]
    areas, x, y = [], 0, 4
    for width in widths:
        if x and x + width > size.width():
            x, y = 0, y + line
        areas.append(QRectF(x, y, width, line))
        x += width
    return areas


def _is_wide(size: QSizeF) -> bool:
    return size.width() > max(1.3 * size.height(), 560)


def room_beside_legend(labels: Sequence[str], size: QSizeF, metrics: QFontMetrics) -> QRectF:
    room = QRectF(QPointF(), size)
    if areas := _legend_areas(labels, size, metrics):
        room.setLeft(areas[-1].right()) if _is_wide(size) else room.setTop(areas[-1].bottom())
    return room


class Annotator:
    def __init__(self, painter: QPainter, size: QSizeF, colours: Colours) -> None:
        self._painter, self._size, self._colours = painter, size, colours
        self._line = painter.fontMetrics().height()
        self._taken: list[QRectF] = []
        painter.setRenderHints(
            QPainter.RenderHint.Antialiasing | QPainter.RenderHint.TextAntialiasing
        )

    def shapes(self, shapes: Sequence[Shape], project: Callable[[Array], Array]) -> None:
        """`project` gives pixels, or NaN behind the camera."""
        marks = [shape for shape in shapes if isinstance(shape, Mark)]
        for arrow in (shape for shape in shapes if isinstance(shape, Arrow)):
            self._arrow(arrow, *project(np.array([arrow.start, arrow.end])))
        places = project(np.array([mark.position for mark in marks]).reshape(-1, 3))
        seen = [
            (m, QPointF(*p))
            for m, p in zip(marks, places.tolist(), strict=True)
            if abs(p[0] + p[1]) < 1e5
        ]
        for mark, place in seen:
            self._symbol(mark, place, mark.size)
        for mark, place in seen:
            if mark.text:
                self._text(
                    place + QPointF(mark.size / 2 + 5, -mark.size / 2 - 2), mark.text, mark.colour
                )
        for caption in sorted(
            (s for s in shapes if isinstance(s, Caption)), key=lambda c: not c.is_title
        ):
            self._caption(
                caption, *project(np.array([caption.position, caption.position + caption.outward]))
            )

    def _caption(self, caption: Caption, foot: Array, beyond: Array) -> None:
        if not np.abs([foot, beyond]).max() < 1e5:
            return
        span = float(np.hypot(*(beyond - foot)))
        outward = (beyond - foot) / span if span > 0.05 else np.array([0.0, -1.0])
        half = (
            np.array([self._painter.fontMetrics().horizontalAdvance(caption.text), self._line]) / 2
        )
        is_beside_numbers = caption.is_title and caption.outward[2] <= 0
        room = half + 4 + is_beside_numbers * np.array([1.8, 1.1]) * self._line
        centre = foot + outward / np.max(np.abs(outward) / room)
        size = np.array(self._size.toTuple())
        if caption.is_title and np.all((foot > 0) & (foot < size)):
            centre = np.clip(centre, half + 2, size - half - 2)
        if np.all((centre >= half) & (centre <= size - half)):
            self._text(
                QPointF(*centre),
                caption.text,
                "ink" if caption.is_title else "faint",
                gives_way=True,
            )

    def legend(self, shapes: Sequence[Shape]) -> None:
        entries, painter = legend_entries(shapes), self._painter
        areas = _legend_areas(list(entries), self._size, painter.fontMetrics())
        for area, (label, shape) in zip(areas, entries.items(), strict=True):
            self._taken.append(area)
            painter.fillRect(area, self._colours.of("paper", 0.75))
            centre = QPointF(area.left() + 11, area.center().y())
            colour = self._colours.of(shape.colour if isinstance(shape.colour, str) else "ink")
            if isinstance(shape, Mark):
                self._symbol(shape, centre, min(shape.size, 13))
            elif isinstance(shape, Sheet):
                painter.fillRect(QRectF(centre.x() - 6, centre.y() - 5, 12, 10), colour)
            elif isinstance(shape, Segments):
                painter.fillRect(QRectF(centre.x() - 7, centre.y() - 1, 14, 2), colour)
            elif isinstance(shape, Cloud):
                for dx, dy in ((-5, 1), (-2, -3), (0, 2), (3, -2), (4, 2)):
                    painter.fillRect(QRectF(centre.x() + dx, centre.y() + dy, 2, 2), colour)
            painter.setPen(self._colours.of("ink"))
            painter.drawText(area.adjusted(24, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, label)

    def scale_bar(self, nm_per_pixel: float) -> None:
        length_nm = round_step(35 * nm_per_pixel)
        width, y = length_nm / nm_per_pixel, self._size.height() - 9
        self._painter.fillRect(QRectF(10, y, width, 2), self._colours.of("ink"))
        self._text(QPointF(10 + width / 2, y - self._line / 2 - 1), f"{short(length_nm)} nm", "ink")

    def hint(self, text: str) -> None:
        if self._painter.fontMetrics().horizontalAdvance(text) < self._size.width() - 110:
            self._painter.setPen(self._colours.of("faint"))
            area = QRectF(0, 0, self._size.width() - 8, self._size.height() - 4)
            self._taken.append(
                self._painter.drawText(
                    area, Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignBottom, text
                )
            )

    def _text(self, centre: QPointF, text: str, colour: str, gives_way: bool = False) -> None:
        area = QRectF(0, 0, self._painter.fontMetrics().horizontalAdvance(text) + 4, self._line)
        area.moveCenter(centre)
        if gives_way and any(area.intersects(other) for other in self._taken):
            return
        self._taken.append(area)
        self._painter.setPen(self._colours.of(colour))
        self._painter.drawText(area, Qt.AlignmentFlag.AlignCenter, text)

    def _symbol(self, mark: Mark, place: QPointF, size: float) -> None:
        painter, colour = self._painter, self._colours.of(mark.colour)
        painter.setPen(QPen(self._colours.of("#1C2128"), 0.8) if size > 5 else Qt.PenStyle.NoPen)
        painter.setBrush(colour)
        if mark.symbol == "ring":
            painter.setPen(QPen(colour, 2 if size > 15 else 1.4))
            painter.setBrush(Qt.BrushStyle.NoBrush)
        if mark.symbol == "star":
            painter.drawPolygon(QPolygonF([place + QPointF(x, y) * size for x, y in STAR.tolist()]))
        elif mark.symbol == "square":
            painter.drawRect(QRectF(place.x() - size / 2, place.y() - size / 2, size, size))
        else:
            painter.drawEllipse(place, size / 2, size / 2)

    def _arrow(self, arrow: Arrow, start: Array, end: Array) -> None:
        if not np.abs([start, end]).max() < 1e5:
            return
        painter, colour = self._painter, self._colours.of(arrow.colour)
        span = float(np.hypot(*(end - start)))
        along = (end - start) / span if span > 1 else np.array([0.0, -1.0])
        neck, across = end - min(9, span) * along, 4 * along[::-1] * [1, -1]
        painter.setPen(QPen(colour, 2))
        painter.drawLine(QPointF(*start), QPointF(*neck))
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(colour)
        painter.drawPolygon(QPolygonF([QPointF(*p) for p in (end, neck + across, neck - across)]))
        if arrow.text:
            self._text(QPointF(*(end + 10 * along)), arrow.text, arrow.colour)
