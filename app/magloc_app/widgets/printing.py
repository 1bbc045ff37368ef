"""A Chart on white paper, and its numbers."""

import dataclasses
from typing import Any

import numpy as np
from PySide6.QtCore import QBuffer, QRect, QRectF, QSize, Qt
from PySide6.QtGui import QImage, QPainter
from PySide6.QtSvg import QSvgGenerator

from magloc_app.figures.shapes import Chart
from magloc_app.widgets import theme
from magloc_app.widgets.canvas import Canvas
from magloc_core.files import csv_text

_PAPER_SIZE = QSize(560, 400)


def _print(chart: Chart, painter: QPainter, size: QSize) -> None:
    plot = Canvas(theme.LIGHT)
    plot.setAttribute(Qt.WidgetAttribute.WA_DontShowOnScreen)
    plot.resize(_PAPER_SIZE)
    plot.show()
    plot.draw(chart)
    for _ in range(2):  # the axes learn their widths by being drawn
        plot.grab()
        plot.resizeEvent(None)
    for item in plot.scene().items():
        if hasattr(item, "setExportMode"):
            item.setExportMode(
                True, {"antialias": True, "resolutionScale": size.width() / plot.width()}
            )
    painter.setRenderHints(QPainter.RenderHint.Antialiasing | QPainter.RenderHint.TextAntialiasing)
    painter.fillRect(QRect(0, 0, size.width(), size.height()), Qt.GlobalColor.white)
    plot.scene().render(painter, QRectF(0, 0, size.width(), size.height()), QRectF(plot.rect()))
    painter.end()
    plot.deleteLater()


def chart_image(chart: Chart, scale: int = 4) -> QImage:
    image = QImage(_PAPER_SIZE * scale, QImage.Format.Format_RGB32)
    image.setDevicePixelRatio(scale)
    # Qt counts a line's width in device pixels.
    series = tuple(
        dataclasses.replace(s, size=(s.size or 1.7) * scale)
        if s.style in ("line", "dash", "pairs")
        else s
        for s in chart.series
    )
    _print(dataclasses.replace(chart, series=series), QPainter(image), _PAPER_SIZE)
    image.setDevicePixelRatio(1)
    return image


def chart_svg(chart: Chart) -> str:
    buffer, generator = QBuffer(), QSvgGenerator(QSvgGenerator.SvgVersion.Svg11)
    generator.setOutputDevice(buffer)
    generator.setResolution(96)
    generator.setSize(_PAPER_SIZE)
    generator.setViewBox(QRect(0, 0, _PAPER_SIZE.width(), _PAPER_SIZE.height()))
    generator.setTitle(chart.title)
    generator.setDescription("Drawn by MagLoc")
    _print(chart, QPainter(generator), _PAPER_SIZE)
    return bytes(buffer.data().data()).decode()


def chart_csv(chart: Chart) -> str:
    """A map's cells, or else every series' points."""
    x_name, y_name = chart.x_label or "x", chart.y_label or "y"
    if chart.heat is not None:
        x, y = np.meshgrid(chart.heat.x, chart.heat.y, indexing="ij")
        return csv_text(
            {
                x_name: x.ravel(),
                y_name: y.ravel(),
                chart.heat.scale.label: chart.heat.values.ravel(),
            }
        )
    columns: dict[str, list[Any]] = {"series": [], x_name: [], y_name: [], "error": []}
    for number, series in enumerate(chart.series, 1):
        count = len(series.x)
        errors = [""] * count if series.error is None else series.error.tolist()
        for name, values in zip(
            columns,
            ([series.label or number] * count, series.x.tolist(), series.y.tolist(), errors),
            strict=True,
        ):
            columns[name] += values
    return csv_text(columns)
