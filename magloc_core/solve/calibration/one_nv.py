"""One NV under a layer of nuclei, as an experiment of the one model."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.calibrated import for_calibration
from magloc_core.model.calibration import CUTS, DepthSetup, Oil
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import from_angles
from magloc_core.model.qubit import Qubit
from magloc_core.model.readout import Readout
from magloc_core.model.sample import GAMMA_RAD_PER_S_T, Surface
from magloc_core.physics.forward import ForwardModel
from magloc_core.physics.sensor import qubit_positions_nm, sensor_of
from magloc_core.physics.spins import resonance_ns
from magloc_core.physics.values import Values

_FAR_NM = 1e6  # where the second qubit is put, which no row involves


def one_nv_under(
    oil: Oil, setup: DepthSetup, resonances_ns: Sequence[float], linewidth_kHz: float
) -> Experiment:
    """An NV 1 nm below the layer, with one field for each place of the dip.

    A dip at τ means the field B = harmonic · π / (|γ| τ).
    """
    _, polar_deg = CUTS[setup.cut]  # of the NV's axis from the surface's normal
    at_1_mT_ns = setup.harmonic * resonance_ns(setup.species, 1.0)
    axis = from_angles(polar_deg, 0)
    direction = from_angles(polar_deg - setup.field_angle_deg, 0)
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
    """The layer's oscillating field along the NV's moment, B_rms = κ √η11 / |γe|, shape (trials,).

    κ is one nucleus's coupling, and η11 is summed over the layer, in the first field.
    """
    line = model.lines[0]
    eta = line.factors(values, sensor_of(values, [0]), qubit_positions_nm(values))[0, 0]
    return np.asarray(1e9 * np.sqrt(line.power(values) * eta) / -GAMMA_RAD_PER_S_T["electron"])
