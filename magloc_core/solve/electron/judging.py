"""What to say of an electron's fit."""

import dataclasses

import numpy as np

from magloc_core.model.basics import Notice, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.wording import counted
from magloc_core.solve.electron.search import electron_minima
from magloc_core.solve.inference.fit import Fit
from magloc_core.solve.inference.goodness import fits
from magloc_core.solve.inference.problem import Problem

BLEACHED = "The label may have bleached"
_NO_SIGNAL_SIGMAS = 3.0  # a row this near to its baseline shows no electron
_FEWEST_BLEACHED_ROWS = 4  # fewer may lie near their baselines by chance
_BEFORE_BLEACHING_LEVEL = 0.01  # the p-value that the earlier rows must reach by themselves
#: More dark spins than this halve an echo of 50 µs, and are no longer many weak ones.
_MOST_DARK_KHZ = 7.5
_LEAST_FLIP = 0.85  # beside a second electron, a lower flip chance is put down to yet more of them

NO_ELECTRON = Notice(
    "no_signal",
    "The echoes are the same with the radio pulses as without them, or only fade smoothly. Check "
    "that the radio tone reaches the sample, and the electron's g_factor: a pulse of 100 ns flips "
    "it only within 7 MHz of its line.",
)


CROWDED = Notice(
    "several_sources",
    "More electron spins lie near the pair than a fit can tell apart. Clean the surface, or take "
    "another pair.",
)


def is_crowded(stated: Experiment, fit: Fit, codes: set[str]) -> bool:
    """Whether the fit shows signs of further electrons. `codes` are those of its warnings.

    Further electrons pass for strong dark spins. Beside a second electron they also pass for a
    radio that often fails, or push that electron against the search box.
    """

    def interval95(name: str) -> tuple[float, float]:
        is_fitted = f"source.{name}" in fit.problem.table.parameters
        return fit.estimate(f"source.{name}").interval95 if is_fitted else (0, np.inf)

    least_dark_kHz, _ = interval95("dark_spread_kHz")
    if least_dark_kHz > _MOST_DARK_KHZ:
        return True
    _, most_flip_chance = interval95("flip_chance")
    has_signs = most_flip_chance < _LEAST_FLIP or codes & {"poor_fit", "on_boundary"}
    return fit.problem.sources > stated.search.sources and bool(has_signs)


def count_notices(stated: Experiment, problem: Problem) -> list[Notice]:
    if problem.sources == stated.search.sources:
        return []
    message = "One electron does not explain the data, so two were fitted. Either may be the label."
    return [Notice("several_sources", message)]


def misfit_causes(problem: Problem, progress: Progress) -> list[Notice]:
    if count := _rows_after_bleaching(problem, progress):
        message = (
            f"{BLEACHED}: the last {counted(count, 'row')} show no electron, and the others fit. "
            "Switch those off."
        )
        return [Notice("bleached", message)]
    message = (
        "Neither one electron nor two explain the data. More dark spins may lie near the pair, or "
        "the label may have moved or bleached. Clean the surface, or take another pair."
    )
    return [Notice("several_sources", message)]


def _rows_after_bleaching(problem: Problem, progress: Progress) -> int:
    """How many rows at the end show no electron, provided that the rows before them fit. Else 0.

    Rows are taken to be in the order in which they were played. One shows no electron if it is
    within `_NO_SIGNAL_SIGMAS` errors of its baseline. The run of such rows must be at least
    `_FEWEST_BLEACHED_ROWS` long, and must leave more rows than parameters. Those are searched anew,
    and must pass the χ² test at `_BEFORE_BLEACHING_LEVEL`.
    """
    data = problem.observations
    is_at_baseline = np.abs(data.value - data.linear.baseline) < _NO_SIGNAL_SIGMAS * data.error
    # From the end, this finds the first row that is off its baseline, or else the number of rows.
    count = int(np.argmin(np.append(is_at_baseline[::-1], False)))
    if count < _FEWEST_BLEACHED_ROWS or len(data) - count <= problem.size:
        return 0
    before = dataclasses.replace(data.only(np.arange(len(data) - count)), spectra=data.spectra)
    earlier = Problem(problem.experiment, before, problem.table)
    minima = electron_minima(earlier, progress)
    return count if fits(earlier, minima, _BEFORE_BLEACHING_LEVEL) else 0
