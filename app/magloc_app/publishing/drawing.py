"""A chart or a corner plot, fitted into a part of a Matplotlib figure of 72 dots an inch."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox

from magloc_app.publishing.layout import PNG_DPI, Layout
from magloc_app.publishing.marks import draw_heat, draw_series, legend_handles
from magloc_app.publishing.style import (
    INK,
    LINE_SPACING,
    POINTS_PER_MM,
    printing,
    text_width,
    wrapped,
)
from magloc_app.viewmodels.shapes import Chart, Corner, Drawing, heading_of
from magloc_app.viewmodels.ticks import inner_ticks, tick_texts
from magloc_core.model import Array, InputError, short

_LEAST_SHARE = 0.2  # of the room, for the axes themselves
_OUTWARD = np.array([-1, -1, 1, 1])  # of left, bottom, right and top
_HANDLE_EM, _GAP_EM = 1.2, 1.0


def blank_figure(width: float, height: float) -> Figure:
    """Its pixels are points."""
    figure = Figure((width / 72, height / 72), dpi=72, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def write(figure: Figure, x: float, top: float, text: str, font_pt: float, **look: Any) -> None:
    """One line, placed in points."""
    place = figure.transFigure.inverted().transform((x, top - font_pt))
    look.setdefault("color", INK)
    figure.text(place[0], place[1], text, fontsize=font_pt, va="baseline", **look)


def usual_height(drawing: Drawing, width: float, font_pt: float) -> float:
    lines = len(wrapped(heading_of(drawing), width, font_pt))
    if isinstance(drawing, Corner):
        return 0.98 * width + lines * font_pt * LINE_SPACING
    labels = list(legend_handles(drawing))
    lines += math.ceil(len(labels) / _legend_columns(labels, width, font_pt))
    body = 0.62 * width
    if drawing.equal_scales and drawing.heat is not None:
        across, up = drawing.x_range or drawing.heat.x, drawing.y_range or drawing.heat.y
        body = (width - 9 * font_pt) * np.clip(np.ptp(up) / np.ptp(across), 0.3, 1.3) + 3 * font_pt
    return body + lines * font_pt * LINE_SPACING


def _legend_columns(labels: list[str], width: float, font_pt: float) -> int:
    widths = [text_width(text, font_pt) + (_HANDLE_EM + _GAP_EM + 0.4) * font_pt for text in labels]
    for count in range(len(labels), 1, -1):
        if sum(map(max, np.array_split(widths, count))) < width:
            return count
    return 1


def _ticks(axes: Axes, most_across: int, most_up: int) -> None:
    for axis, most in ((axes.xaxis, most_across), (axes.yaxis, most_up)):
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], min_n_ticks=2))
        axis.set_major_formatter(_Numbers())


class _Numbers(Formatter):
    """In the window's style, with no offset hidden in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return short(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        return tick_texts(values)


def _chart(figure: Figure, chart: Chart, room: Bbox, font_pt: float) -> GridSpec:
    grid = GridSpec(1, 1, figure)
    axes = figure.add_subplot(grid[0], xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.heat is not None:
        draw_heat(axes, chart.heat)
        axes.set(xlim=chart.heat.x[[0, -1]], ylim=chart.heat.y[[0, -1]])
    for order, series in enumerate(chart.series, 3):
        draw_series(axes, series, order)
    _ticks(axes, int(np.clip(room.width / font_pt / 4.5, 2, 8)), 6)
    if chart.log_y:
        axes.set_yscale("log")
        low, high = chart.y_range or axes.get_ylim()
        is_short = high < 300 * low
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_short else (1,), numticks=12))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if chart.y_ticks:
        axes.set_yticks(*zip(*chart.y_ticks, strict=True))
    if chart.x_range:
        axes.set_xlim(chart.x_range)
    if chart.y_range:
        axes.set_ylim(chart.y_range)
    if chart.equal_scales:
        is_fixed = chart.heat is not None or chart.x_range or chart.y_range
        axes.set_aspect("equal", "box" if is_fixed else "datalim", anchor="N")
    return grid


def _is_crowded(ticks: Array, limits: tuple[float, float], side: float, font_pt: float) -> bool:
    widest = max(text_width(text + " ", font_pt) for text in tick_texts(ticks.tolist()))
    return bool(widest > side * (ticks[1] - ticks[0]) / (limits[1] - limits[0]))


def _corner_ticks(corner: Corner, side: float, font_pt: float) -> tuple[list[Array], bool]:
    """Each axis's ticks, and whether their numbers must stand upright to keep apart."""
    every, must_turn = [], False
    for axis in corner.axes:
        ticks = inner_ticks(*axis.limits)
        if len(ticks) > 2 and _is_crowded(ticks, axis.limits, side, font_pt):
            ticks = ticks[[0, -1]]
        must_turn |= _is_crowded(ticks, axis.limits, side, font_pt)
        every.append(ticks)
    return every, must_turn


def _corner(figure: Figure, corner: Corner, room: Bbox, font_pt: float) -> GridSpec:
    count = len(corner.axes)
    grid, side = (
        GridSpec(count, count, figure, wspace=0.08, hspace=0.08),
        (room.width - 5 * font_pt) / count / 1.08,
    )
    every, (ticks, must_turn) = [], _corner_ticks(corner, side, 0.9 * font_pt)
    for (row, column), panel in corner.panels.items():
        across, up = corner.axes[column], corner.axes[row]
        every.append(axes := figure.add_subplot(grid[row, column], xlim=across.limits))
        axes.set_ylim((0, 1.05) if row == column else up.limits)
        for order, series in enumerate(panel):
            draw_series(axes, series, order)
        axes.set_xticks(ticks[column], tick_texts(ticks[column].tolist()), rotation=90 * must_turn)
        if row != column:
            axes.set_yticks(ticks[row], tick_texts(ticks[row].tolist()))
        axes.tick_params(
            labelbottom=row == count - 1, labelleft=not column, labelsize=0.9 * font_pt
        )
        if row == count - 1:
            axes.set_xlabel("\n".join(wrapped(across.label, side, font_pt)))
        if row == column:
            axes.set_yticks([])
            axes.spines[["left", "top", "right"]].set_visible(False)
            is_tight = text_width(across.summary, 0.9 * font_pt) > 0.95 * side
            axes.set_title(
                across.summary, loc="left" if is_tight else "center", fontsize=0.9 * font_pt
            )
        elif not column:
            axes.set_ylabel("\n".join(wrapped(up.label, side, font_pt)))
    figure.align_labels(every)
    return grid


def _fit(figure: Figure, grid: GridSpec, every: list[Axes], room: Bbox) -> None:
    """Leave the grid as much of the room as the labels around it do not need."""
    wanted, margins = np.array(room.extents), np.zeros(4)
    for _ in range(5):
        frame = wanted - margins * _OUTWARD
        if np.any(frame[2:] - frame[:2] < _LEAST_SHARE * np.array(room.size)):
            raise InputError("the labels leave no room: choose a larger size or a smaller font")
        grid.left, grid.bottom, grid.right, grid.top = frame / np.tile(figure.bbox.size, 2)
        for axes in every:
            place = axes.get_subplotspec()
            assert place is not None
            axes.set_position(place.get_position(figure))
        labelled = [a for a in every if a.get_xlabel() or a.get_ylabel() or not len(a.get_yticks())]
        outer = Bbox.union([a.get_tightbbox() or a.bbox for a in labelled or every])
        inner = Bbox.union([axes.bbox for axes in every])
        needed = np.subtract(outer.extents, inner.extents) * _OUTWARD
        if np.all(needed < margins + 0.3):
            return
        margins = np.maximum(margins, needed)


def draw(figure: Figure, drawing: Drawing, room: Bbox, font_pt: float) -> None:
    """The title and the legend stand where they hide no data."""
    top, line, earlier = room.y1, font_pt * LINE_SPACING, len(figure.axes)
    for text in wrapped(heading_of(drawing), room.width, font_pt):
        write(figure, room.x0, top, text, font_pt)
        top -= line
    if handles := legend_handles(drawing):
        is_corner = isinstance(drawing, Corner)
        columns = 1 if is_corner else _legend_columns(list(handles), room.width, font_pt)
        figure.legend(
            handles.values(),
            handles,
            loc="upper right" if is_corner else "upper left",
            bbox_to_anchor=np.array([room.x1 if is_corner else room.x0, top - 2])
            / figure.bbox.size,
            ncols=columns,
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            labelspacing=LINE_SPACING - 1,
            handlelength=_HANDLE_EM,
            handletextpad=0.4,
            columnspacing=_GAP_EM,
        )
        top -= 0 if is_corner else line * math.ceil(len(handles) / columns) + 2
    room = Bbox.from_extents(room.x0, room.y0, room.x1, top - 1)
    if isinstance(drawing, Corner):
        grid = _corner(figure, drawing, room, font_pt)
    else:
        grid = _chart(figure, drawing, room, font_pt)
    _fit(figure, grid, figure.axes[earlier:], room)


def figure_bytes(drawing: Drawing, layout: Layout, kind: str, dpi: float = PNG_DPI) -> bytes:
    """A file's content. `kind` is "pdf", "svg" or "png"."""
    width, font_pt = layout.width_mm * POINTS_PER_MM, layout.font_pt
    with printing(font_pt):
        height = (layout.height_mm or 0) * POINTS_PER_MM or usual_height(drawing, width, font_pt)
        figure = blank_figure(width, height)
        draw(figure, drawing, figure.bbox.frozen().padded(-2), font_pt)
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        figure.savefig(content := io.BytesIO(), format=kind, dpi=dpi, metadata=undated)
    return content.getvalue()
