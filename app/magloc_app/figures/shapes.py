"""The plain values that a plot or a 3D scene is drawn from.

A colour is a hex code, or "ink" or "faint", which follow the theme.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from magloc_core.model import Array

# Okabe–Ito, safe for colour-blind readers.
SKY, ORANGE, GREEN, PURPLE = "#56B4E9", "#E69F00", "#009E73", "#CC79A7"
VERMILLION, BLUE, YELLOW = "#D55E00", "#0072B2", "#F0E442"

FACTOR_COLOURS = (SKY, ORANGE, GREEN, PURPLE)
FACTOR_LABELS = ("η₁₁", "η₂₂", "η sym", "η anti")
QUBIT_COLOURS = FACTOR_COLOURS[:2]
COHERENCE_COLOURS = (*QUBIT_COLOURS, VERMILLION, BLUE)
SOURCE_COLOURS = (VERMILLION, BLUE, GREEN)

Symbol = Literal["dot", "ring", "square", "star"]


@dataclass(frozen=True, eq=False)
class Series:
    x: Array
    y: Array
    colour: str
    label: str = ""
    style: Literal["line", "dash", "pairs"] | Symbol = "line"
    error: Array | None = None
    size: float = 0.0  # a line's width or a symbol's size in pixels; 0 for the usual
    names: tuple[str, ...] = ()  # written beside the points


@dataclass(frozen=True)
class ColourScale:
    label: str
    low: float
    high: float
    log: bool = False
    reverse: bool = False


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

    def plus(self, more: Iterable[Series]) -> "Chart":
        return replace(self, series=(*self.series, *more))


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
