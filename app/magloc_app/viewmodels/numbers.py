"""The numbers behind a drawing, as CSV."""

from typing import Any

import numpy as np

from magloc_app.viewmodels.shapes import Chart, Corner
from magloc_core.files import csv_text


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
            (
                [series.label or series.paper_label or number] * count,
                series.x.tolist(),
                series.y.tolist(),
                errors,
            ),
            strict=True,
        ):
            columns[name] += values
    return csv_text(columns)


def corner_csv(corner: Corner) -> str:
    """Every panel's curves. An empty row parts two outlines."""
    columns: dict[str, list[Any]] = {name: [] for name in ("across", "up", "series", "x", "y")}
    for (row, column), panel in corner.panels.items():
        for series in panel:
            up = "Density" if row == column else corner.axes[row].label
            for name, text in zip(
                columns, (corner.axes[column].label, up, series.label), strict=False
            ):
                columns[name] += [text] * len(series.x)
            for name, values in (("x", series.x), ("y", series.y)):
                columns[name] += [value if value == value else "" for value in values.tolist()]
    return csv_text(columns)
