"""One NV under a layer of nuclei, as an experiment of the one model."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.calibrated import for_calibration
from magloc_core.model.calibration import CUTS, DepthSetup, Oil
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import from_angles
from magloc_core.model.sample import GAMMA_RAD_PER_S_T, Surface
from magloc_core.model.setup import Field, Qubit, Readout
from magloc_core.physics.forward import ForwardModel
from magloc_core.physics.sensor import qubit_positions_nm, sensor_of
from magloc_core.physics.spins import resonance_ns
from magloc_core.physics.values import Values

_FAR_NM = 1e6  # where the second qubit is put, which no row involves


def one_nv_under(
    oil: Oil, setup: DepthSetup, resonances_ns: Sequence[float], linewidth_kHz: float
) -> Experiment:
    """1 nm deep, with a field for each place of the dip."""
    polar_deg, at_1_mT_ns = CUTS[setup.cut][1], setup.harmonic * resonance_ns(setup.species, 1.0)
    axis, direction = from_angles(polar_deg, 0), from_angles(polar_deg - setup.field_angle_deg, 0)
    surface = Surface(
        1,
        setup.species,
        oil.density_per_nm3,
        setup.thickness_nm,
        linewidth_kHz=linewidth_kHz,
        line=setup.line,
    )
    return for_calibration(
        Experiment(
            qubits=tuple(Qubit((x, 0, 0), axis, kind="nv") for x in (0, _FAR_NM)),
            fields=tuple(Field(direction, at_1_mT_ns / tau_ns) for tau_ns in resonances_ns),
            readout=Readout(pulse_length_ns=setup.pulse_length_ns or 1e-6),
            surface=surface,
        )
    )


def rms_field_nT(model: ForwardModel, values: Values) -> Array:
    """Along the NV's moment, for each trial."""
    line = model.lines[0]
    eta = line.factors(values, sensor_of(values, [0]), qubit_positions_nm(values))[0, 0]
    return np.asarray(1e9 * np.sqrt(line.power(values) * eta) / -GAMMA_RAD_PER_S_T["electron"])
