"""The plain values that a plot or a 3D scene is drawn from.

A colour is a hex code, or "ink" or "faint", which follow the theme.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from magloc_core.model import Array

# Okabe–Ito, safe for colour-blind readers.
SKY, ORANGE, GREEN, PURPLE = "#56B4E9", "#E69F00", "#009E73", "#CC79A7"
VERMILLION, BLUE, YELLOW = "#D55E00", "#0072B2", "#F0E442"

FACTOR_COLOURS = (SKY, ORANGE, GREEN, PURPLE)
FACTOR_LABELS = ("η₁₁", "η₂₂", "η sym", "η anti")
QUBIT_COLOURS = FACTOR_COLOURS[:2]
COHERENCE_COLOURS = (*QUBIT_COLOURS, VERMILLION, BLUE)
SOURCE_COLOURS = (VERMILLION, BLUE, GREEN)


#: A star's outline for a size of 1, with y downwards.
_TURNS = np.arange(10) * np.pi / 5
STAR = np.column_stack([np.sin(_TURNS), -np.cos(_TURNS)]) * np.tile([0.58, 0.24], 5)[:, None]

Symbol = Literal["dot", "ring", "square", "star"]


@dataclass(frozen=True, eq=False)
class Series:
    """An area's outlines are parted by NaN, and its holes run the other way round."""

    x: Array
    y: Array
    colour: str
    label: str = ""
    style: Literal["line", "dash", "pairs", "area"] | Symbol = "line"
    error: Array | None = None
    size: float = 0.0  # a line's width or a symbol's size in pixels; 0 for the usual
    names: tuple[str, ...] = ()  # written beside the points
    paper_label: str = ""  # for an exported figure, which has no 3D legend beside it


@dataclass(frozen=True)
class ColourScale:
    label: str
    low: float
    high: float
    log: bool = False
    reverse: bool = False
    colormap: str = "viridis"


COLORMAPS = {
    "viridis": "Viridis",
    "cividis": "Cividis",
    "magma": "Magma",
    "plasma": "Plasma",
    "gray": "Grey",
}


@dataclass(frozen=True)
class ColourChoice:
    """What the user wants of a map's colours. The limits hold for one quantity only."""

    colormap: str = "viridis"
    quantity: str = ""
    limits: tuple[float, float] | None = None

    def applied_to(self, scale: ColourScale) -> ColourScale:
        low, high = scale.low, scale.high
        if self.limits and self.quantity == scale.label and (self.limits[0] > 0 or not scale.log):
            low, high = self.limits
        return replace(scale, low=low, high=high, colormap=self.colormap)


@dataclass(frozen=True, eq=False)
class Region:
    """Cells of a map that are painted over."""

    mask: Array
    colour: str
    opacity: float
    label: str


@dataclass(frozen=True, eq=False)
class Heat:
    x: Array
    y: Array
    values: Array  # [x, y]; NaN is left blank
    scale: ColourScale
    hatched: Array | None = None
    regions: tuple[Region, ...] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x_label: str = ""
    y_label: str = ""
    series: tuple[Series, ...] = ()
    heat: Heat | None = None
    y_range: tuple[float, float] | None = None
    y_ticks: tuple[tuple[float, str], ...] | None = None
    log_y: bool = False
    equal_scales: bool = False
    note: str = ""
    x_range: tuple[float, float] | None = None
    paper_note: str = ""  # what the window says elsewhere

    def plus(self, more: Iterable[Series]) -> "Chart":
        return replace(self, series=(*self.series, *more))

    def coloured(self, choice: ColourChoice) -> "Chart":
        if self.heat is None or (scale := choice.applied_to(self.heat.scale)) == self.heat.scale:
            return self
        return replace(self, heat=replace(self.heat, scale=scale))


@dataclass(frozen=True)
class CornerAxis:
    label: str
    limits: tuple[float, float]
    summary: str = ""  # the value with its error


@dataclass(frozen=True, eq=False)
class Corner:
    """Each quantity's distribution on the diagonal, and each pair's below it."""

    title: str
    axes: tuple[CornerAxis, ...] = ()
    panels: Mapping[tuple[int, int], tuple[Series, ...]] = field(default_factory=dict)
    note: str = ""

    @property
    def series(self) -> tuple[Series, ...]:
        return tuple(series for panel in self.panels.values() for series in panel)


Drawing = Chart | Corner


@dataclass(frozen=True, eq=False)
class Sheet:
    vertices: Array
    faces: Array
    normals: Array
    colour: str | Array  # or RGB from 0 to 1 for each vertex
    opacity: float
    label: str = ""


@dataclass(frozen=True, eq=False)
class Segments:
    ends: Array  # (segments, 2, 3)
    colour: str
    label: str = ""
    opacity: float = 1.0
    bold: bool = False


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Array
    colour: str
    label: str = ""
    opacity: float = 0.35


@dataclass(frozen=True, eq=False)
class Mark:
    position: Array
    symbol: Symbol
    colour: str
    label: str = ""  # for the legend
    text: str = ""  # beside it
    size: float = 10.0


@dataclass(frozen=True, eq=False)
class Arrow:
    start: Array
    end: Array
    colour: str
    text: str = ""


@dataclass(frozen=True, eq=False)
class Caption:
    """A ruler's number or title, set off from a point along a direction."""

    position: Array
    outward: Array
    text: str
    is_title: bool = False


Shape = Sheet | Segments | Cloud | Mark | Arrow | Caption


def rings_of(area: Series) -> list[Array]:
    """Each outline, with the shape (points, 2)."""
    pieces = np.split(np.column_stack([area.x, area.y]), np.flatnonzero(np.isnan(area.x)))
    return [ring for piece in pieces if len(ring := piece[~np.isnan(piece[:, 0])])]


def heading_of(drawing: Drawing) -> str:
    note = drawing.note or getattr(drawing, "paper_note", "")
    return (
        drawing.title
        if note.lower() in drawing.title.lower()
        else f"{drawing.title} ({note})".strip()
    )
