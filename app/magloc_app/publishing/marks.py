"""A series or a map, on Matplotlib's axes."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import NullLocator

from magloc_app.publishing.style import FAINT, INK, colour_of
from magloc_app.viewmodels.shapes import Chart, Drawing, Heat, Series, rings_of
from magloc_app.viewmodels.ticks import scale_ticks
from magloc_core.model import short

_MARKERS = {"dot": "o", "ring": "o", "square": "s", "star": "*"}
_POINTS_PER_PIXEL = 0.55


def _look(series: Series, in_legend: bool = False) -> dict[str, Any]:
    colour = colour_of(series.colour)
    if in_legend and colour == "#FFFFFF":
        colour = FAINT
    if series.style not in _MARKERS:
        return {
            "color": colour,
            "linewidth": (series.size or 1.7) * _POINTS_PER_PIXEL,
            "linestyle": "--" if series.style == "dash" else "-",
            "solid_capstyle": "round",
        }
    size, is_ring = series.size or 7, series.style == "ring"
    size = float(np.clip(size, 7, 11)) if in_legend else size
    return {
        "linestyle": "none",
        "marker": _MARKERS[series.style],
        "markersize": size * _POINTS_PER_PIXEL * (1.25 if series.style == "star" else 1),
        "markerfacecolor": "none" if is_ring else colour,
        "markeredgecolor": colour if is_ring else INK,
        "markeredgewidth": 0.7 if is_ring else 0.35 * (series.size > 8),
    }


def draw_series(axes: Axes, series: Series, order: int) -> None:
    x, y, colour = (
        np.asarray(series.x, float),
        np.asarray(series.y, float),
        colour_of(series.colour),
    )
    if series.style == "area":
        rings = [Path(np.vstack([ring, ring[:1]]), closed=True) for ring in rings_of(series)]
        outline = Path.make_compound_path(*rings)
        axes.add_patch(PathPatch(outline, color=colour, linewidth=0.4, zorder=order))
        return
    if series.style == "pairs":
        gaps = np.arange(2, len(x), 2)
        x, y = np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
    if series.error is not None:
        axes.errorbar(x, y, series.error, fmt="none", ecolor=colour, elinewidth=0.6, zorder=order)
    axes.plot(x, y, zorder=order, **_look(series))
    for name, *place in zip(series.names, x, y, strict=False):
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
        axes.annotate(
            name, (place[0], place[1]), (3, 3), textcoords="offset points", bbox=backing, zorder=900
        ).set_in_layout(False)


def draw_heat(axes: Axes, heat: Heat) -> None:
    scale = heat.scale
    half_x, half_y = (heat.x[1] - heat.x[0]) / 2, (heat.y[1] - heat.y[0]) / 2
    placing: dict[str, Any] = {
        "origin": "lower",
        "extent": (
            heat.x[0] - half_x,
            heat.x[-1] + half_x,
            heat.y[0] - half_y,
            heat.y[-1] + half_y,
        ),
        "aspect": "auto",
        "interpolation": "none",
    }
    image = axes.imshow(
        np.clip(heat.values, scale.low, scale.high).T,
        cmap=colormaps[scale.colormap + ("_r" if scale.reverse else "")],
        norm=(LogNorm if scale.log else Normalize)(scale.low, scale.high),
        **placing,
    )
    for region in heat.regions:
        axes.imshow(region.mask.T[..., None] * to_rgba(region.colour, region.opacity), **placing)
    if heat.hatched is not None and heat.hatched.any():
        axes.contourf(heat.x, heat.y, heat.hatched.T, [0.5, 2], colors="none", hatches=["//////"])
    if scale.label:
        bar = axes.figure.colorbar(image, axes.inset_axes((1.03, 0, 0.045, 1)), label=scale.label)
        ticks = scale_ticks(scale)
        bar.set_ticks(ticks.tolist(), labels=list(map(short, ticks)))
        bar.ax.yaxis.set_minor_locator(NullLocator())


def legend_handles(drawing: Drawing) -> dict[str, Artist]:
    handles: dict[str, Artist] = {}
    for series in drawing.series:
        if len(series.x) and (label := series.label or series.paper_label):
            is_area = series.style == "area"
            handles[label] = (
                Patch(color=series.colour) if is_area else Line2D([], [], **_look(series, True))
            )
    if isinstance(drawing, Chart) and drawing.heat is not None:
        handles |= {region.label: Patch(color=region.colour) for region in drawing.heat.regions}
    return handles
