"""Find a precessing magnetic moment from the decoherence of two spin qubits.

The names below are the stable interface; docs/reference.md describes each. The sub-packages
are internal, and may change between releases.
"""

from magloc_core.campaign import Campaign, Feasibility, SimulatedBench, feasibility
from magloc_core.files.datasets.inspecting import inspect
from magloc_core.files.datasets.reading import (
    measurements_of_programs,
    parse_measurements,
    read_measurements,
    read_sweep,
    read_sweeps,
)
from magloc_core.files.formats.experiment_file import (
    load_experiment,
    parse_experiment,
    save_experiment,
)
from magloc_core.files.formats.programs_file import load_programs
from magloc_core.files.formats.scan_journal import ScanJournal, read_journal
from magloc_core.files.formats.sensor_file import load_sensor, save_sensor
from magloc_core.files.formats.session_file import load_session
from magloc_core.files.grids.options import AmbiguousInput, ReadOptions
from magloc_core.files.lab.runs import run
from magloc_core.files.structures.structure import with_structure
from magloc_core.model.basics import VERSION, InputError, Notice
from magloc_core.model.calibrated import under_oil, with_sensor
from magloc_core.model.control import Control
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.measurements import Measurements, Sweep
from magloc_core.model.procedure import Plan, Search
from magloc_core.model.qubit import Qubit
from magloc_core.model.readout import Readout
from magloc_core.model.sample import Source, Surface
from magloc_core.physics.coupling import register_coupling_law
from magloc_core.physics.factors import attenuation_factors
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.planning.advice import advise
from magloc_core.planning.labels import compare_labels
from magloc_core.planning.precision import (
    TimeBudget,
    calibration_programs,
    expected_error_nm,
    time_budget,
)
from magloc_core.planning.savings import rank_savings
from magloc_core.planning.tuning import tune_fields
from magloc_core.scanning.instrument import Instrument
from magloc_core.scanning.session import ScanSession, scan
from magloc_core.simulation.playing import play_programs
from magloc_core.simulation.protocol import simulate, simulate_calibration
from magloc_core.solve.calibration.depth import fit_depth
from magloc_core.solve.calibration.depth_result import DepthFit
from magloc_core.solve.calibration.pair import calibrate
from magloc_core.solve.locating import locate
from magloc_core.solve.result import Candidate, Localization
from magloc_core.solve.roots.batch import locate_many
from magloc_core.solve.sweeps.dip import DipFit, fit_dip
from magloc_core.solve.traces.result import Inspection
from magloc_core.studies.monte_carlo import study_noise, study_sources

__version__ = VERSION
__all__ = [
    "AmbiguousInput",
    "Campaign",
    "Candidate",
    "Control",
    "DepthFit",
    "DipFit",
    "Experiment",
    "Feasibility",
    "Field",
    "InputError",
    "Inspection",
    "Instrument",
    "Localization",
    "Measurements",
    "Notice",
    "Plan",
    "Qubit",
    "ReadOptions",
    "Readout",
    "ScanJournal",
    "ScanSession",
    "Search",
    "SimulatedBench",
    "Source",
    "Surface",
    "Sweep",
    "TimeBudget",
    "advise",
    "attenuation_factors",
    "calibrate",
    "calibration_programs",
    "compare_labels",
    "expected_error_nm",
    "feasibility",
    "fields_from_lines",
    "fit_depth",
    "fit_dip",
    "inspect",
    "load_experiment",
    "load_programs",
    "load_sensor",
    "load_session",
    "locate",
    "locate_many",
    "measurements_of_programs",
    "parse_experiment",
    "parse_measurements",
    "play_programs",
    "rank_savings",
    "read_journal",
    "read_measurements",
    "read_sweep",
    "read_sweeps",
    "register_coupling_law",
    "run",
    "save_experiment",
    "save_sensor",
    "scan",
    "simulate",
    "simulate_calibration",
    "study_noise",
    "study_sources",
    "time_budget",
    "tune_fields",
    "under_oil",
    "with_sensor",
    "with_structure",
]
