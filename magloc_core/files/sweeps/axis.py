"""A sweep's axis: its unit, and whether it is τ, half of it, nτ or a frequency."""

import re

import numpy as np

from magloc_core.files.datasets.tables import (
    tau_ns,
)
from magloc_core.files.grids import qudi
from magloc_core.files.grids.columns import HZ_PER_UNIT, Heading, heading_of
from magloc_core.files.grids.grid import Account, Grid
from magloc_core.files.grids.options import AmbiguousInput, only
from magloc_core.files.sweeps.kinds import (
    MICROWAVE_HZ,
    hint_in,
    is_plainly_odmr,
    microwave_MHz,
)
from magloc_core.files.sweeps.traces import Trace
from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import DOUBTFUL_KIND
from magloc_core.solve.traces.fitting import Points

_NO_SWEEP = "a dip fit needs a sweep of the pulse spacing τ. `magloc inspect` gives its lines"
_TO_OPEN = "Open that file by itself to use its values"


def axis_heading(grid: Grid, index: int) -> Heading:
    stated = qudi.axis_heading(grid.preamble)
    return heading_of(stated) if stated else grid.headings[index]


def refuse_bare_odmr(grid: Grid, trace: Trace, account: Account) -> None:
    """If the user has given the axis a unit of time, it is only a warning."""
    heading = axis_heading(grid, trace.axis)
    if heading.unit or grid.options.kind:
        return
    if (axis_MHz := microwave_MHz(grid.numbers(trace.axis), heading)) is None:
        return
    points = Points.of(axis_MHz, grid.numbers(trace.signal), None)
    if not is_plainly_odmr(points, heading, hint_in(grid, account.origin)):
        return
    if grid.options.tau_unit:
        account.note(DOUBTFUL_KIND, "it looks like an ODMR spectrum, and no decoupling sweep")
        return
    cause = f"it is an ODMR spectrum, from {axis_MHz.min():.0f} to {axis_MHz.max():.0f} MHz"
    raise InputError(f"{cause}; {_NO_SWEEP}", in_window=f"{cause}. {_TO_OPEN}")


def axis_ns(grid: Grid, index: int, account: Account) -> tuple[Array, bool]:
    """τ, or nτ if the second value is true."""
    heading, convention = axis_heading(grid, index), grid.options.tau_convention
    if heading.unit in HZ_PER_UNIT:
        return _from_frequency(grid, index, heading, account), False
    words = set(heading.words)
    if convention == "frequency" or words & {"frequency", "frequencies", "freq"}:
        cause = (
            f"is in {heading.unit}, so it is no frequency"
            if heading.unit
            else "does not say its unit; name it as in 'frequency (MHz)'"
        )
        raise InputError(f"column {grid.label(index)} {cause}")
    convention = convention or _convention(grid, index, words, account)
    tau = tau_ns(grid, index, heading.unit, convention)
    grid.require(index, (tau >= 0) & (tau < 1e12), "must be a τ from 0 to 1,000 s")
    return np.where(tau < 1e-9, 0, tau), convention == "total"


def _convention(grid: Grid, index: int, words: set[str], account: Account) -> str:
    label, text = grid.label(index), grid.headings[index].text.lower()
    if "half" in words or re.search(r"(tau|τ)\s*/\s*2", text):
        return account.assume(
            "tau_convention", "half", f"{label} is taken as half the pulse spacing"
        )
    if words & {"total", "evolution", "sequence", "duration", "ntau"} or {"n", "tau"} <= words:
        order = ("total", "full", "half")
    elif (
        words & {"time", "times", "t"}
        and not words & {"tau", "spacing"}
        and not qudi.is_qudi(grid.preamble)
    ):
        order = ("full", "total", "half")
    else:
        return "full"
    taken = "nτ, the whole sequence" if order[0] == "total" else "τ, from one π pulse to the next"
    choices = only("tau_convention", *order)
    return account.ask_or_assume(
        "tau_convention",
        choices,
        f"is {label} τ, or the whole sequence's nτ?",
        f"{label} is taken as {taken}",
    )


def _from_frequency(grid: Grid, index: int, heading: Heading, account: Account) -> Array:
    frequency = grid.numbers(index) * HZ_PER_UNIT[heading.unit]
    if frequency.max() > MICROWAVE_HZ:
        raise InputError(
            f"its axis is a microwave frequency, up to {frequency.max() / 1e9:.3g} GHz, as "
            f"in ODMR; {_NO_SWEEP}",
            in_window=f"it is an ODMR spectrum. {_TO_OPEN}",
        )
    convention = grid.options.tau_convention
    if convention is None and set(heading.words) & {"detection", "filter", "larmor", "nmr"}:
        convention = account.assume(
            "tau_convention", "frequency", f"{grid.label(index)} is taken as 1/(2τ)"
        )
    if convention != "frequency":
        choice = {"frequency": "It is 1/(2τ), as qudi's xy8_freq saves it"}
        raise AmbiguousInput(
            "its axis is a frequency, which may or may not be 1/(2τ)", "tau_convention", choice
        )
    grid.require(index, frequency > 1e-3, "must be a frequency above 0")
    return 0.5e9 / frequency
