"""Which two-qubit blanks go with a set of rows."""

from collections.abc import Iterable

from magloc_core.model.measurements import Settings
from magloc_core.pulses.compiler import Recipe
from magloc_core.pulses.programmer import Programmer

#: A two-qubit blank that keeps less than this says more about its gates than about the scale.
LEAST_BLANK_BACKGROUND = 0.3


def scale_recipes(
    programmers: Iterable[Programmer], rows: Settings
) -> list[tuple[Programmer, Recipe]]:
    """The GHZ blank that measures the pair's scale, in each field where some row has gates."""
    found = []
    for programmer in programmers:
        if programmer.number not in rows.field[rows.is_gated]:
            continue
        if ghz_blank := programmer.blanks.recipes[-1]:
            played = programmer.played(programmer.program(ghz_blank)).played
            if played is not None and played["background"][0] > LEAST_BLANK_BACKGROUND:
                found.append((programmer, ghz_blank))
    return found
