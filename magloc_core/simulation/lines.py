"""ODMR lines and pair couplings from a simulated bench."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from magloc_core.model.calibrated import with_doubtful_field
from magloc_core.model.experiment import Experiment
from magloc_core.model.schema import replaced
from magloc_core.physics.sensor import qubit_positions_nm, stated_sensor
from magloc_core.physics.spectra import odmr_lines_MHz, pair_couplings_kHz, splittings_MHz
from magloc_core.physics.values import Values


def with_simulated_lines(
    experiment: Experiment,
    field_indices: Iterable[int],
    rng: np.random.Generator | None,
    with_couplings: bool = True,
) -> Experiment:
    """As if they were measured in these fields, which are as stated. `rng` draws the noise."""
    values, sensor = Values(experiment), stated_sensor(experiment)
    lines = odmr_lines_MHz(sensor, splittings_MHz(values))[..., 0]
    couplings = pair_couplings_kHz(sensor, qubit_positions_nm(values))[:, 0]
    for index in field_indices:
        field, own, coupling = experiment.fields[index], lines[index], couplings[index]
        if rng is not None:
            own = rng.normal(own, field.odmr_err_MHz)
            coupling = rng.normal(coupling, field.pair_coupling_err_kHz)
        field = dataclasses.replace(field, odmr_MHz=own.round(6).tolist())
        if with_couplings:
            field = dataclasses.replace(field, pair_coupling_kHz=round(abs(coupling), 6))
        experiment = with_doubtful_field(replaced(experiment, ("fields", index), field), index)
    return experiment
