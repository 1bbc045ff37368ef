"""What a report is made of, whatever its format. All text is plain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from magloc_app.viewmodels.shapes import Drawing


@dataclass(frozen=True)
class Words:
    text: str
    role: Literal["title", "heading", "verdict", "body", "faint", "warning", "badge", "code"] = (
        "body"
    )


@dataclass(frozen=True)
class Rows:
    headings: Sequence[str]  # may be empty
    cells: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Figures:
    """Side by side."""

    drawings: Sequence[Drawing]
    share: float = 0.5  # of the page's width, for each


Block = Words | Rows | Figures
