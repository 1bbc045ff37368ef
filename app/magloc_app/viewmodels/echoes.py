"""An electron's DEER curves: the model's, and the data with their fit."""

from dataclasses import replace

import numpy as np

from magloc_app.viewmodels.fits import FitPicture, residual_chart
from magloc_app.viewmodels.shapes import COHERENCE_COLOURS, Chart, Series
from magloc_core.model import COHERENCE_LABELS, Array, Experiment, Settings, short
from magloc_core.physics import electron_couplings_kHz, expected_coherences
from magloc_core.pulses import expected_echoes
from magloc_core.solve import Localization

_X_LABEL, _Y_LABEL = "Length of the echo (µs)", "With the radio / without"
_LABELS = list(COHERENCE_LABELS.values())
_SHORTEST_US, _USUAL_LONGEST_US, _POINTS = 0.5, 50.0, 400


def _lengths_us(longest_us: float) -> Array:
    return np.linspace(_SHORTEST_US, longest_us, _POINTS)


def _couplings_note(experiment: Experiment, field_index: int) -> str:
    first, second = electron_couplings_kHz(experiment, experiment.true_position_nm, field_index)
    return f"couplings of {short(first, 3)} and {short(second, 3)} kHz"


def model_charts(experiment: Experiment, field_index: int) -> list[Chart]:
    """One for each coherence."""
    lengths_us = _lengths_us(_USUAL_LONGEST_US)
    curves = expected_echoes(experiment, field_index, lengths_us)
    notes = [f"{_couplings_note(experiment, field_index)} at the setup's position", "", "", ""]
    return [
        Chart(
            label,
            _X_LABEL,
            _Y_LABEL,
            (Series(lengths_us, curve, colour),),
            y_range=(-1.1, 1.1),
            note=note,
        )
        for label, colour, curve, note in zip(
            _LABELS, COHERENCE_COLOURS, curves, notes, strict=True
        )
    ]


def echo_picture(result: Localization, candidate: int, field_index: int) -> FitPicture:
    """All rows of one field."""
    data = result.observations
    is_own = data.field_index == field_index
    rows: Settings = data.rows.settings[is_own]
    lengths_us, value, error = 1e-3 * rows.duration_ns, data.value[is_own], data.error[is_own]
    fitted = result.fitted_experiment(candidate) if result.candidates else None
    fine_us = _lengths_us(1.05 * lengths_us.max())
    series, residuals = [], []
    for code in np.unique(rows.coherence).tolist():
        own, colour = rows.coherence == code, COHERENCE_COLOURS[code]
        if fitted is not None:
            series.append(
                Series(fine_us, expected_echoes(fitted, field_index, fine_us)[code], colour)
            )
            misses = (value[own] - expected_coherences(fitted, rows[own])) / error[own]
            residuals.append(Series(lengths_us[own], misses, colour, style="dot", size=6))
        series.append(
            Series(lengths_us[own], value[own], colour, _LABELS[code], "dot", error[own], 7)
        )
    notes = ["simulated" if result.measurements.simulated else "measured"]
    notes += [_couplings_note(fitted, field_index)] if fitted else []
    x_range = (0, fine_us[-1])
    data_chart = Chart(f"Field {field_index + 1}", _X_LABEL, _Y_LABEL, tuple(series))
    return FitPicture(
        replace(data_chart, note=", ".join(notes), x_range=x_range),
        replace(residual_chart(_X_LABEL, residuals, has_errors=True), x_range=x_range),
        "The lines are what the selected position predicts."
        if fitted
        else "No position is fitted.",
    )
