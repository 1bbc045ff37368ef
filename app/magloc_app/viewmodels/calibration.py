"""A depth's sweeps with their fit, and the calibrated qubits under the surface."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magloc_app.viewmodels.apparatus import rulers, sensor_shapes
from magloc_app.viewmodels.fits import residual_chart, sweep_points, swept_label
from magloc_app.viewmodels.sample import surface_shapes
from magloc_app.viewmodels.shapes import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    QUBIT_COLOURS,
    SKY,
    VERMILLION,
    Chart,
    Cloud,
    Mark,
    Segments,
    Series,
    Shape,
)
from magloc_core.model import Array, Sweep
from magloc_core.solve import Calibration, DepthFit

_SWEEP_COLOURS = (BLUE, VERMILLION, GREEN, PURPLE, ORANGE, SKY)


def depth_charts(sweeps: Sequence[Sweep], fit: DepthFit | None) -> tuple[Chart, Chart]:
    """The sweeps with their common fit, and the residuals."""
    series, residuals = [], []
    sweeps = [sweep for sweep in sweeps if sweep.pulse_counts is None] or sweeps
    across = swept_label(sweeps[0]) if sweeps else "τ (ns)"
    has_errors = all(sweep.error is not None for sweep in sweeps)
    for index, sweep in enumerate(sweeps):
        colour = _SWEEP_COLOURS[index % len(_SWEEP_COLOURS)]
        label = f"{sweep.pulses} pulses" if sweep.pulses else sweep.origin
        series.append(
            points := dataclasses.replace(sweep_points(sweep), colour=colour, label=label, size=5)
        )
        if fit is not None and (curve := fit.curves.get(sweep)) is not None:
            tau_ns = np.linspace(points.x.min(), points.x.max(), 300)
            series.append(Series(tau_ns, curve(tau_ns), colour))
            misses = (points.y - curve(points.x)) / (points.error if has_errors else 1)
            residuals.append(Series(points.x, misses, colour, style="dot", size=4))
    note = (
        ("simulated" if any(sweep.simulated for sweep in sweeps) else "")
        if sweeps
        else "Drop a τ sweep of the proton dip here."
    )
    return (
        Chart("The dip and its fit", across, "Signal", tuple(series), note=note),
        residual_chart(across, residuals, has_errors),
    )


@dataclass(frozen=True, eq=False)
class PairPicture:
    shapes: list[Shape]
    bounds_nm: Array
    from_above: Chart


def pair_picture(result: Calibration, selected: int) -> PairPicture:
    solutions = [result.fitted_experiment(k) for k in range(min(len(result.fit.solutions), 12))]
    fitted = solutions[min(selected, len(solutions) - 1)]
    places_nm = np.vstack([each.qubit_positions_nm for each in solutions])
    top_nm = fitted.surface.z_nm if fitted.surface else places_nm[:, 2].max()
    margin_nm = 0.4 * fitted.separation_nm
    bounds_nm = np.array([places_nm.min(axis=0) - margin_nm, places_nm.max(axis=0) + margin_nm])
    bounds_nm[:, 2] = places_nm[:, 2].min() - 1, top_nm + 0.5
    shapes = [
        *rulers(*bounds_nm),
        *surface_shapes(fitted.surface, bounds_nm),
        *sensor_shapes(fitted.qubit_positions_nm, fitted.qubit_axes, 0.6 * margin_nm),
    ]
    dots = []
    for index, place_nm in enumerate(fitted.qubit_positions_nm):
        shapes.append(Segments(np.array([[place_nm, (*place_nm[:2], top_nm)]]), "faint"))
        if len(cloud := result.samples(f"qubit.{index + 1}.position_nm")):
            shapes.append(Cloud(cloud, VERMILLION, "Posterior"))
            dots.append(
                Series(
                    cloud[:, 0],
                    cloud[:, 1],
                    QUBIT_COLOURS[index],
                    f"Qubit {index + 1}",
                    "dot",
                    size=2.5,
                )
            )
    if len(solutions) > 1:
        shapes += [
            Mark(each.qubit_positions_nm[1], "ring", "ink", "Solutions", str(number), 20)
            for number, each in enumerate(solutions, 1)
        ]
    chart = Chart("The posterior from above", "x (nm)", "y (nm)", tuple(dots), equal_scales=True)
    return PairPicture(shapes, bounds_nm, chart)
