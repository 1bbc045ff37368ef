"""An experiment as a calibration sees it, and an experiment with a calibration's outcome."""

import dataclasses
from typing import Any

import numpy as np

from magloc_core.model.basics import InputError, Notice
from magloc_core.model.calibration import SENSOR_NUMBERS, CalibratedSensor
from magloc_core.model.experiment import QUBIT_2_POSITION, SURFACE_HEIGHT, Experiment
from magloc_core.model.geometry import angle_between_deg, unit
from magloc_core.model.sample import Source, Surface
from magloc_core.model.schema import params_of
from magloc_core.model.wording import point

_AXIS_TOLERANCE_DEG = 1.0
_FIELD_DOUBT_DEG, _FIELD_DOUBT = 5.0, 0.05  # of a field that its lines are to settle


class NoSurface(InputError):
    def __init__(self) -> None:
        cause = "a calibration's coherences need a [surface] to come from. Add one"
        super().__init__(f"{cause}, or use --oil", in_window=f"{cause} in the Surface panel")


def _lines_of(experiment: Experiment) -> dict[str, Any]:
    return {each.key: each.as_written for each in experiment.uncertain}


def for_calibration(experiment: Experiment) -> Experiment:
    """With no source and no earlier sensor. The source's line stands for the surface's, so that
    pulses are tuned to that."""
    surface, lines = experiment.surface, _lines_of(experiment)
    source = Source()
    if surface is not None:
        shared = params_of(Source).keys() & params_of(Surface).keys()
        source = Source(**{name: getattr(surface, name) for name in shared})
    unknown = tuple(name for name in experiment.search.unknown if name != "strength")
    return dataclasses.replace(
        experiment,
        source=source,
        other_sources=(),
        sensor=None,
        search=dataclasses.replace(
            experiment.search, unknown=unknown, sources=1, min_nm=None, max_nm=(1e9,) * 3
        ),
        uncertain={
            k: v
            for k, v in lines.items()
            if experiment.physical_paths[k][0] not in ("source", "coupling")
        },  # type: ignore[arg-type]
    )


def is_set_up_for_calibration(experiment: Experiment) -> bool:
    return experiment.surface is not None and experiment.fits_displacement


def under_oil(experiment: Experiment) -> Experiment:
    """With [oil] in place of the sample, and with qubit 2 and the surface unknown.

    Args:
        experiment: The setup.

    Example:
        oiled = ml.under_oil(experiment)
    """
    oil, first = experiment.oil, experiment.qubit_positions_nm[0]
    surface = Surface(
        z_nm=first[2] + oil.depth_nm,
        density_per_nm3=oil.density_per_nm3,
        linewidth_kHz=oil.linewidth_kHz,
        line="lorentzian",
    )
    changed = for_calibration(experiment.with_surface(None))
    changed = changed.with_uncertainty(
        QUBIT_2_POSITION, (first + oil.reach_nm * np.array([[-1], [1]])).tolist()
    )
    changed = for_calibration(
        changed.with_uncertainty("qubit.1.position_nm", None).with_surface(surface)
    )
    for key, given in (
        (SURFACE_HEIGHT, [first[2] + 1, first[2] + oil.reach_nm]),
        ("surface.density_per_nm3", oil.density_err_per_nm3),
        ("surface.linewidth_kHz", [0, 4 * oil.linewidth_kHz]),
    ):
        changed = changed.with_uncertainty(key, given)
    for index, field in enumerate(changed.fields):
        changed = with_doubtful_field(changed, index) if field.odmr_MHz else changed
    return changed


def with_doubtful_field(experiment: Experiment, index: int) -> Experiment:
    """With errors that let a field's ODMR lines move it, unless it has some."""
    strength_mT = float(f"{_FIELD_DOUBT * experiment.fields[index].strength_mT:.2g}")
    for name, error in (("direction", _FIELD_DOUBT_DEG), ("strength_mT", strength_mT)):
        if (key := f"field.{index + 1}.{name}") not in experiment.uncertainties:
            experiment = experiment.with_uncertainty(key, error)
    return experiment


def with_sensor(experiment: Experiment, sensor: CalibratedSensor) -> Experiment:
    """With a calibrated sensor's qubits and surface, and their errors. T2 stays as it is.

    Args:
        experiment: The setup.
        sensor: What `calibrate(...).sensor()` or `load_sensor` gives.

    Example:
        bench = ml.load_experiment("tutorial/bench.toml")
        oil = ml.read_measurements("tutorial/oil.json")
        sensor = ml.calibrate(ml.under_oil(bench), oil).sensor()
        calibrated = ml.with_sensor(bench, sensor)
    """
    _check_axes(experiment, sensor)
    qubits = tuple(
        dataclasses.replace(qubit, **vars(own))
        for qubit, own in zip(experiment.qubits, sensor.qubits, strict=True)
    )
    taken = {key for key, _ in SENSOR_NUMBERS.values()}
    surface, errors = experiment.surface, dict(sensor.errors)
    if surface is None or sensor.surface_z_nm is None:
        taken.remove(SURFACE_HEIGHT)
        errors.pop(SURFACE_HEIGHT, None)
    else:
        surface = dataclasses.replace(surface, z_nm=sensor.surface_z_nm)
    unknown = tuple(name for name in experiment.search.unknown if name != "displacement")
    return dataclasses.replace(
        experiment,
        qubits=qubits,
        surface=surface,
        sensor=sensor,
        search=dataclasses.replace(experiment.search, unknown=unknown),
        uncertain={k: v for k, v in _lines_of(experiment).items() if k not in taken} | errors,  # type: ignore[arg-type]
    )


def _check_axes(experiment: Experiment, sensor: CalibratedSensor) -> None:
    own, stated = unit([qubit.axis for qubit in sensor.qubits]), experiment.qubit_axes
    for index in (0, 1):
        doubt = experiment.uncertainties.get(key := f"qubit.{index + 1}.axis")
        error_deg = max(sensor.errors.get(key, 0), np.max(doubt.error or 0) if doubt else 0)
        if (
            angle := angle_between_deg(own[index], stated[index])
        ) > _AXIS_TOLERANCE_DEG + 4 * error_deg:
            cause = "It is another pair, or its frame is turned"
            if np.allclose(own, stated[::-1], atol=0.02):
                cause = "The qubits are listed the other way round"
            elif angle > 179:
                cause = (
                    "That is the same NV on its other transition; reverse the axis in one of them"
                )
            raise InputError(
                f"the sensor's qubit {index + 1} has the axis "
                f"{point(sensor.qubits[index].axis)}, but the "
                f"experiment's has {point(experiment.qubits[index].axis)}, {angle:.0f}° "
                f"away. {cause}"
            )


def sensor_notices(experiment: Experiment, is_simulated: bool) -> list[Notice]:
    if (sensor := experiment.sensor) is None:
        return []
    try:
        is_edited = with_sensor(experiment, sensor) != experiment
    except InputError:
        is_edited = True
    faults = (
        (
            is_edited,
            "sensor_edited",
            "The qubits, the surface or their errors differ from the calibration's.",
        ),
        (
            not sensor.is_unique,
            "sensor_ambiguous",
            "The sensor's calibration had rival solutions, which these errors leave out.",
        ),
        (
            sensor.simulated and not is_simulated,
            "sensor_simulated",
            "The data are measured, but the sensor's calibration was simulated.",
        ),
    )
    return [Notice(code, message) for holds, code, message in faults if holds]
