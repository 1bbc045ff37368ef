"""The forward model: from a source and a sensor to what a lab reads."""

from magloc_core.physics.conditions import FieldConditions, field_conditions, trial_conditions
from magloc_core.physics.coupling import BUILT_IN_LAWS, law_of, user_laws
from magloc_core.physics.electron import electron_couplings_kHz
from magloc_core.physics.factors import factors_in
from magloc_core.physics.filters import PulseTrain, shifted_cp, train_of, trains_of
from magloc_core.physics.forward import expected_coherences, expected_factors
from magloc_core.physics.odmr import FieldFit, fields_from_lines, with_measured_fields
from magloc_core.physics.quantum import quantum_coherences
from magloc_core.physics.readout import correlations, density_matrix, shots_of
from magloc_core.physics.sensor import moments_of, stated_sensor
from magloc_core.physics.spins import resonant_tau_ns, species_marks
from magloc_core.physics.trains import TrainModel
from magloc_core.physics.validity import sequence_warnings, setup_warnings

__all__ = [
    "BUILT_IN_LAWS",
    "FieldConditions",
    "FieldFit",
    "PulseTrain",
    "TrainModel",
    "correlations",
    "density_matrix",
    "electron_couplings_kHz",
    "expected_coherences",
    "expected_factors",
    "factors_in",
    "field_conditions",
    "fields_from_lines",
    "law_of",
    "moments_of",
    "quantum_coherences",
    "resonant_tau_ns",
    "sequence_warnings",
    "setup_warnings",
    "shifted_cp",
    "shots_of",
    "species_marks",
    "stated_sensor",
    "train_of",
    "trains_of",
    "trial_conditions",
    "user_laws",
    "with_measured_fields",
]
