"""The usual ways in which a lab's traces and their references make one coherence, as formulas."""

import numpy as np

from magloc_core.files.grids.columns import SIGNAL_KINDS, kind_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.sweeps.formula import name_in_formula, signal_by_formula
from magloc_core.files.sweeps.traces import are_mirrored
from magloc_core.model.basics import Array

_LEVEL_WORDS = {"bright", "dark", "ms", "max", "min", "high", "low"}
_DARKEST = 0.4  # of the bright level. Below it is a detector's background, and no spin state.


def _is_flat(values: Array) -> bool:
    """Whether neighbours differ as much as any two points do, as in noise alone."""
    return bool(np.nanstd(values) < np.nanstd(np.diff(values)))


def usual_formula(grid: Grid, account: Account) -> str | None:
    """For a signal between a bright and a dark reference, or two phases with two references."""
    if grid.options.columns or grid.options.third_column or grid.options.zero_level is not None:
        return None
    signals, references = list[str](), list[str]()
    for column, heading in enumerate(grid.headings):
        kind = kind_of(heading)
        if kind in ("error", "axis", "other") or not grid.is_numeric(column):
            continue
        if kind == "reference" or _LEVEL_WORDS & set(heading.words):
            references.append(name_in_formula(grid, column))
        elif kind in SIGNAL_KINDS:
            signals.append(name_in_formula(grid, column))

    def values(formula: str) -> Array:
        return signal_by_formula(grid, formula)[0]

    if not references and len(signals) in (3, 4) and grid.assumed:  # traces of one nested array
        darkest, *between, brightest = sorted(signals, key=lambda name: np.nanmedian(values(name)))
        are_flat = [_is_flat(values(name)) for name in (darkest, brightest, *between)]
        if are_flat[:2] == [True, True] and not any(are_flat[2:]):
            signals, references = between, [darkest, brightest]
    if len(references) != 2 or len(signals) not in (1, 2):
        return None
    dark, bright = sorted(references, key=lambda name: np.nanmedian(values(name)))
    low, high, gap = values(dark), values(bright), values(f"{bright} - {dark}")
    are_levels = np.nanmedian(gap) > np.nanstd(gap) and np.nanmedian(
        low
    ) >= _DARKEST * np.nanmedian(high)
    shares = [
        np.nanmedian(values(f"{name} - {dark}")) / (np.nanmedian(gap) or 1) for name in signals
    ]
    is_between = are_levels and all(-0.15 < share < 1.15 for share in shares)
    if len(signals) == 1:
        formula = f"2 * ({signals[0]} - {dark}) / ({bright} - {dark}) - 1" if is_between else None
    else:
        first, second = (f"{s} / {r}" for s, r in zip(signals, references, strict=True))
        if is_between and are_mirrored(*map(values, signals)):
            formula = f"({signals[0]} - {signals[1]}) / ({bright} - {dark})"
        else:
            formula = f"{first} - {second}" if are_mirrored(values(first), values(second)) else None
    return formula and account.assume("formula", formula, f"the coherence is taken as {formula}")
