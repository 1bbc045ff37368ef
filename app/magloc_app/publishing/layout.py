"""How a figure is to be printed. Importing this does not load Matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from magloc_app.viewmodels.shapes import Corner, Drawing
from magloc_core.model import InputError

FIGURE_FORMATS = ("pdf", "svg", "png")
REPORT_FORMATS = ("pdf", "html")
COLUMN_WIDTHS_MM = {86.0: "One column", 120.0: "A column and a half", 178.0: "Two columns"}
PNG_DPI = 600


@dataclass(frozen=True)
class Layout:
    width_mm: float = 86.0
    font_pt: float = 8.0
    height_mm: float | None = None  # by default, what suits the drawing


def usual_layout(drawing: Drawing) -> Layout:
    count = len(drawing.axes) if isinstance(drawing, Corner) else 0
    return Layout(86.0 if count <= 3 else 178.0, 8.0 if count <= 6 else 6.0)


def format_of(path: str | Path, formats: Sequence[str]) -> str:
    if (suffix := Path(path).suffix.lower()[1:]) not in formats:
        raise InputError(f"{path}: the name must end in {' or '.join('.' + f for f in formats)}")
    return suffix
