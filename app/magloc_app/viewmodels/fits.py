"""Data beside their fit, and the residuals."""

from dataclasses import dataclass

import numpy as np

from magloc_app.viewmodels.shapes import (
    BLUE,
    COHERENCE_COLOURS,
    FACTOR_COLOURS,
    FACTOR_LABELS,
    VERMILLION,
    Chart,
    Series,
)
from magloc_core.model import (
    COHERENCE_LABELS,
    Array,
    CoherenceTable,
    CountTable,
    Experiment,
    FactorTable,
    InputError,
    Part,
    Sweep,
    no_progress,
    sentence,
)
from magloc_core.physics import expected_coherences, expected_factors, species_marks
from magloc_core.pulses import played_rows
from magloc_core.solve import Localization, fit_dip

_MOST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class FitPicture:
    data: Chart
    residuals: Chart
    text: str


def _drawn_rows(part: Part) -> Array:
    rows = np.flatnonzero(part.used)
    return rows[:: 1 + len(rows) // _MOST_POINTS]


def _note(part: Part) -> str:
    step = 1 + int(part.used.sum()) // _MOST_POINTS
    return ("simulated" if part.simulated else "measured") + (
        f", one point in {step}" if step > 1 else ""
    )


def residual_chart(x_label: str, series: list[Series], has_errors: bool) -> Chart:
    if series:
        x = np.concatenate([points.x for points in series])
        series = [Series(np.array([x.min(), x.max()]), np.zeros(2), "faint", size=1), *series]
    return Chart(
        "Residuals", x_label, "Miss / error" if has_errors else "Data − fit", tuple(series)
    )


def swept_label(sweep: Sweep) -> str:
    return "τ (ns)" if sweep.pulse_counts is None else "π pulses"


def sweep_points(sweep: Sweep) -> Series:
    rows = _drawn_rows(sweep)
    error = None if sweep.error is None else sweep.error[rows]
    swept = sweep.tau_ns if sweep.pulse_counts is None else sweep.pulse_counts
    return Series(swept[rows], sweep.value[rows], BLUE, "Data", "dot", error, 6)


def species_series(points: Series, strength_mT: float) -> list[Series]:
    """A named upright line wherever a nucleus would make a dip among these points."""
    if not len(points.x):
        return []
    marks, (low, high) = (
        species_marks(strength_mT, points.x.min(), points.x.max()),
        np.quantile(points.y, [0, 1]),
    )
    return [
        Series(
            np.full(2, tau_ns),
            np.array([high - (high - low) * 0.09 * (1 + k % 4), low]),
            "faint",
            style="dash",
            size=1,
            names=(name,),
        )
        for k, (tau_ns, name) in enumerate(marks)
    ]


def sweep_picture(
    sweep: Sweep, result: Localization | None, fit_linewidth: bool, strength_mT: float | None = None
) -> FitPicture:
    """With the fit that the position rests on, if there is one; else with a fit of its own."""
    points = sweep_points(sweep)
    series, residuals = [*(species_series(points, strength_mT) if strength_mT else []), points], []
    try:
        fit = result.sweep_fits.get(sweep) if result and not fit_linewidth else None
        fit = fit or fit_dip(sweep, fit_linewidth=fit_linewidth)
    except InputError as error:
        text = sentence(error)
    else:
        tau = np.linspace(max(points.x.min(), 1e-9), points.x.max(), 400)
        series += [
            Series(tau, fit.baseline(tau), "faint", "Baseline", "dash"),
            Series(tau, fit.signal(tau), VERMILLION, "Fit"),
        ]
        misses = (points.y - fit.signal(points.x)) / (1 if points.error is None else points.error)
        residuals, text = [Series(points.x, misses, BLUE, style="dot", size=5)], str(fit)
    return FitPicture(
        Chart(sweep.origin, "τ (ns)", "Signal", tuple(series), note=_note(sweep)),
        residual_chart("τ (ns)", residuals, sweep.error is not None),
        text,
    )


def part_picture(
    part: Part,
    result: Localization | None,
    candidate: int,
    fit_linewidth: bool,
    strength_mT: float | None = None,
) -> FitPicture:
    if isinstance(part, Sweep):
        return sweep_picture(part, result, fit_linewidth, strength_mT)
    if result is None or not result.candidates:
        return table_picture(part, None)
    fitted, stated = result.fitted_experiment(candidate), result.experiment
    return table_picture(part, fitted, stated)


def table_picture(
    part: FactorTable | CoherenceTable, fitted: Experiment | None, stated: Experiment | None = None
) -> FitPicture:
    rows, predicted = _drawn_rows(part), None
    fitted = fitted if len(rows) else None
    value, error = part.value[rows], None if part.error is None else part.error[rows]
    if isinstance(part, FactorTable):
        x, kinds = rows[:, None] + np.linspace(0.85, 1.15, 4), np.tile(np.arange(4), (len(rows), 1))
        styles, y_label = list(zip(FACTOR_COLOURS, FACTOR_LABELS, strict=True)), "Factor (nm⁻⁶)"
        if fitted:
            strength = fitted.source.spins / (stated or fitted).source.spins
            predicted = strength * expected_factors(fitted)[part.field[rows] - 1]
    else:
        x, kinds = rows + 1.0, part.settings.coherence[rows]
        styles, y_label = (
            list(zip(COHERENCE_COLOURS, COHERENCE_LABELS.values(), strict=True)),
            "Coherence",
        )
        if fitted:
            settings = part.settings[rows]
            if isinstance(part, CountTable):
                settings = played_rows(stated or fitted, part, no_progress)[
                    :: 1 + part.used.sum() // _MOST_POINTS
                ]
            predicted = expected_coherences(fitted, settings)
    series, residuals = [], []
    for kind in np.unique(kinds):
        own, (colour, label) = kinds == kind, styles[kind]
        series.append(
            Series(
                x[own], value[own], colour, label, "dot", None if error is None else error[own], 7
            )
        )
        if predicted is not None:
            misses = (value - predicted) / (1 if error is None else error)
            residuals.append(Series(x[own], misses[own], colour, style="dot", size=6))
    if predicted is not None:
        series.append(Series(x.ravel(), predicted.ravel(), "ink", "Fit", "ring", size=12))
    return FitPicture(
        Chart(part.origin, "Row", y_label, tuple(series), note=_note(part)),
        residual_chart("Row", residuals, error is not None),
        "The fit is what the selected position predicts." if fitted else "No position is fitted.",
    )
