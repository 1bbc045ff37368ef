"""The simulated stage: the real forward model behind the instrument protocol."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length, unit
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.light import Light
from magloc_core.physics.readout import lab_times_s, row_light, standard_errors
from magloc_core.physics.sample import FRAME, source_paths
from magloc_core.scanning.instrument import Read
from magloc_core.scanning.null_setup import view_frames
from magloc_core.scanning.reads import read_settings_of

_DRIFT, _MOVES, _READS = range(10, 13)  # keys of the random streams


def move_time_s(experiment: Experiment, start_nm: Array, end_nm: Array) -> float:
    distance_nm = float(length(end_nm - start_nm))
    stage = experiment.stage
    return distance_nm / stage.speed_nm_per_s + stage.settling_s if distance_nm else 0.0


class _Response(NamedTuple):
    """What all reads with one pulse count share."""

    model: ForwardModel
    duration_s: float
    light: Light


class SimulatedStage:
    """A stage with the faults in the experiment's [stage], above the experiment's sources."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._sources_nm = np.array(
            [s.position_nm or experiment.true_position_nm for s in experiment.sources]
        )
        self._position_paths = [(*path, "position_nm") for path in source_paths(experiment)]
        self._frames = view_frames(experiment)
        self._frame = self._frames[0]
        self._midpoint_nm = experiment.qubit_positions_nm.mean(axis=0)
        seed = experiment.simulation.seed
        heading = unit(stream(seed, _DRIFT).standard_normal(3))
        self._drift_nm_per_s = heading * experiment.stage.drift_nm_per_h / 3600
        self._move_noise, self._read_noise = stream(seed, _MOVES), stream(seed, _READS)
        self._target_nm = self._carriage_nm = self._frame.centre_nm
        self._jitter_nm = np.zeros(3)
        self._response = lru_cache(maxsize=256)(self._response_to)
        self.lab_time_s = 0.0

    def select_view(self, index: int) -> None:
        self._frame = self._frames[index]

    def move_to(self, midpoint_nm: Sequence[float]) -> None:
        stage, target = self._experiment.stage, np.array(midpoint_nm, dtype=float)
        if not np.abs(target).max() <= stage.travel_nm * (1 + 1e-12):
            raise InputError(
                f"{target.tolist()} nm is beyond the stage's travel of {stage.travel_nm:g} nm"
            )
        self.lab_time_s += move_time_s(self._experiment, self._target_nm, target)
        slack = stage.backlash_nm / 2
        self._carriage_nm = np.clip(self._carriage_nm, target - slack, target + slack)
        self._jitter_nm = stage.position_noise_nm * self._move_noise.standard_normal(3)
        self._target_nm = target

    def read(self, pulses: int) -> tuple[float, float]:
        experiment = self._experiment
        model, duration_s, light = self._response(pulses)
        midpoint = self._carriage_nm + self._jitter_nm + self._drift_nm_per_s * self.lab_time_s
        in_sensor_frame = (self._sources_nm - midpoint) @ self._frame.turn + self._midpoint_nm
        trials = dict(zip(self._position_paths, in_sensor_frame[..., None], strict=True))
        trials |= {(*path[:-1], FRAME): self._frame.turn for path in self._position_paths}
        value, settings = model.predict(trials)[0], model.rows.settings
        noise = self._read_noise.standard_normal() * experiment.simulation.noisy
        value = value + noise * standard_errors(experiment, settings, value, light)
        self.lab_time_s += duration_s
        return float(value[0]), float(standard_errors(experiment, settings, value, light)[0])

    def catch_up(self, reads: Iterable[Read]) -> None:
        """Go through earlier reads again, so that a resumed scan meets the same clock and noise."""
        for read in reads:
            self.select_view(read.request.view)
            self.move_to(read.midpoint_nm)
            self._read_noise.standard_normal()
            self.lab_time_s += self._response(read.request.pulses).duration_s

    def _response_to(self, pulses: int) -> _Response:
        experiment = self._experiment
        rows = Rows.of_coherences(read_settings_of(experiment, pulses))
        model = ForwardModel(experiment, rows, dict.fromkeys(self._position_paths))
        (duration_s,) = lab_times_s(experiment.readout, rows.settings).tolist()
        return _Response(model, duration_s, row_light(experiment, rows.settings))
