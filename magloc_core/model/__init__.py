"""What an experiment and its data are: frozen, validated values."""

from magloc_core.model.basics import (
    CITATION,
    VERSION,
    Array,
    InputError,
    Notice,
    Progress,
    Vector,
    naming,
)
from magloc_core.model.experiment import UNKNOWN_NAMES, Experiment
from magloc_core.model.geometry import as_vector, dot, from_angles, length, to_angles, unit
from magloc_core.model.measurements import (
    COHERENCE_LABELS,
    COHERENCES,
    FACTORS,
    GHZ,
    CoherenceTable,
    FactorTable,
    Measurements,
    Part,
    Sweep,
)
from magloc_core.model.procedure import Plan, Scan, Stage, View
from magloc_core.model.sample import SPECIES_LABELS, Coupling, Source, Surface
from magloc_core.model.schema import Param, Path, params_of, replaced, spec_at, value_at
from magloc_core.model.setup import MAX_PULSES, NV_AXES, Field, PulseSequence, Qubit, Readout
from magloc_core.model.uncertainty import Uncertainty
from magloc_core.model.wording import counted, duration, point, rounded_to, sentence, short

__all__ = [
    "CITATION",
    "COHERENCES",
    "COHERENCE_LABELS",
    "FACTORS",
    "GHZ",
    "MAX_PULSES",
    "NV_AXES",
    "SPECIES_LABELS",
    "UNKNOWN_NAMES",
    "VERSION",
    "Array",
    "CoherenceTable",
    "Coupling",
    "Experiment",
    "FactorTable",
    "Field",
    "InputError",
    "Measurements",
    "Notice",
    "Param",
    "Part",
    "Path",
    "Plan",
    "Progress",
    "PulseSequence",
    "Qubit",
    "Readout",
    "Scan",
    "Source",
    "Stage",
    "Surface",
    "Sweep",
    "Uncertainty",
    "Vector",
    "View",
    "as_vector",
    "counted",
    "dot",
    "duration",
    "from_angles",
    "length",
    "naming",
    "params_of",
    "point",
    "replaced",
    "rounded_to",
    "sentence",
    "short",
    "spec_at",
    "to_angles",
    "unit",
    "value_at",
]
