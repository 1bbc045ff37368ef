"""A run's progress: the error and the light against lab time, and where the source may be."""

import numpy as np

from magloc_app.viewmodels.apparatus import rulers, sensor_shapes, source_shapes
from magloc_app.viewmodels.shapes import (
    BLUE,
    GREEN,
    VERMILLION,
    YELLOW,
    Chart,
    Cloud,
    Series,
    Shape,
)
from magloc_core.campaign import RunRecord
from magloc_core.model import Array

_TIME = "Lab time (h)"


def _titled(title: str, record: RunRecord) -> str:
    return f"{title}, simulated" if record.is_simulated else title


def error_chart(record: RunRecord) -> Chart:
    status, plan, labels = record.status, record.experiment.plan, (_TIME, "Error (nm)")
    if not status.errors:
        return Chart(
            "Error", *labels, y_range=(0, 1), note="It is drawn from the first position on."
        )
    times_s, errors_nm = np.transpose(status.errors)
    hours, end_h = times_s / 3600, times_s[-1] / 3600
    series = [Series(hours, errors_nm, BLUE), Series(hours, errors_nm, BLUE, "Reached", "dot")]
    if status.state != "ended" and (left_s := status.left_s(plan)) > 0:
        ahead_h = np.linspace(end_h, end_h := end_h + left_s / 3600, 40)
        reach_h = [hours[-1], status.target_time_s(plan) / 3600 + 1e-9]
        forecast_nm = np.interp(ahead_h, reach_h, [errors_nm[-1] ** -2, plan.target_nm**-2]) ** -0.5
        series.append(Series(ahead_h, forecast_nm, "faint", "Forecast", "dash"))
    target = Series(np.array([0, end_h]), np.full(2, plan.target_nm), VERMILLION, "Target", "dash")
    y_range = (0.7 * min(plan.target_nm, errors_nm.min()), 1.4 * max(plan.target_nm, *errors_nm))
    return Chart(_titled("Error", record), *labels, (*series, target), y_range=y_range, log_y=True)


def reference_chart(record: RunRecord) -> Chart:
    title, labels = "Bright reference", (_TIME, "Photons a shot")
    if not record.status.references:
        return Chart(title, *labels, note="It falls if the NVs drift out of focus.")
    times_s, levels = np.transpose(record.status.references)
    series = Series(times_s / 3600, levels, GREEN, style="dot")
    y_range = (0, 1.2 * levels.max() + 1e-12)
    x_range = (0, 1.05 * times_s[-1] / 3600)
    return Chart(_titled(title, record), *labels, (series,), y_range=y_range, x_range=x_range)


def whole_box_nm(record: RunRecord) -> tuple[Array, Array]:
    (low, high), qubits = record.experiment.box_nm, record.experiment.qubit_positions_nm
    return np.minimum(low, qubits.min(axis=0)), np.maximum(high, qubits.max(axis=0))


def near_box_nm(record: RunRecord, samples_nm: Array) -> tuple[Array, Array]:
    """A cube about the cloud. Its side changes in steps, so that the cloud is seen to shrink."""
    low, high = np.quantile(samples_nm, [0.005, 0.995], axis=0)
    least_nm = 3 * record.experiment.plan.target_nm
    half_nm = least_nm * 2 ** np.ceil(np.log2(max(np.max(high - low) / 1.8 / least_nm, 1)))
    centre = np.round((low + high) / half_nm * 2) * half_nm / 4
    whole_low, whole_high = whole_box_nm(record)
    if 2 * half_nm > np.max(whole_high - whole_low):
        return whole_low, whole_high
    return centre - half_nm, centre + half_nm


def run_shapes(record: RunRecord, samples_nm: Array, low: Array, high: Array) -> list[Shape]:
    experiment, shapes = record.experiment, rulers(low, high)

    def is_inside(points_nm: Array) -> Array:
        return np.all((points_nm >= low) & (points_nm <= high), axis=-1)

    if is_inside(qubits := experiment.qubit_positions_nm).all():
        shapes += sensor_shapes(qubits, experiment.qubit_axes, 0.1 * np.max(high - low))
    if len(samples_nm):
        shapes.append(Cloud(samples_nm[is_inside(samples_nm)], VERMILLION, "Posterior"))
    if not record.folder:
        truths = source_shapes(experiment)
        shapes += [s for s in truths if hasattr(s, "position") and is_inside(s.position)]
    return shapes


def flat_chart(record: RunRecord, samples_nm: Array) -> Chart:
    """In place of the scenes, where there is no OpenGL."""
    series = [Series(samples_nm[:, 0], samples_nm[:, 1], VERMILLION, "Posterior", "dot", size=2)]
    if not record.folder and (truth := record.experiment.source.position_nm):
        x, y = np.array(truth)[:2, None]
        series.append(Series(x, y, YELLOW, "Simulated source", "star"))
    return Chart(
        _titled("From above", record), "x (nm)", "y (nm)", tuple(series), equal_scales=True
    )
