"""Find a precessing magnetic moment from the decoherence of two spin qubits.

The names below are the stable interface; docs/python.md shows them at work. The sub-packages
are internal, and may change between releases.
"""

from magloc_core.files.datasets.reading import (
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
from magloc_core.files.formats.scan_journal import ScanJournal, read_journal
from magloc_core.files.formats.sensor_file import load_sensor, save_sensor
from magloc_core.files.formats.session_file import load_session
from magloc_core.files.grids.options import AmbiguousInput, ReadOptions
from magloc_core.files.structures.structure import with_structure
from magloc_core.model.basics import VERSION, InputError
from magloc_core.model.calibrated import under_oil, with_sensor
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Measurements
from magloc_core.physics.coupling import register_coupling_law
from magloc_core.physics.factors import attenuation_factors
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.planning.advice import advise
from magloc_core.planning.labels import compare_labels
from magloc_core.planning.precision import expected_error_nm, time_budget
from magloc_core.scanning.instrument import Instrument
from magloc_core.scanning.session import ScanSession, scan
from magloc_core.simulation.protocol import simulate, simulate_calibration
from magloc_core.solve.calibration.depth import fit_depth
from magloc_core.solve.calibration.pair import calibrate
from magloc_core.solve.locating import locate
from magloc_core.solve.roots.batch import locate_many
from magloc_core.solve.sweeps.dip import fit_dip
from magloc_core.studies.monte_carlo import study_noise, study_sources

__version__ = VERSION
from magloc_core.campaign import Campaign, SimulatedBench, feasibility
from magloc_core.files.datasets.inspecting import inspect
from magloc_core.files.datasets.reading import measurements_of_programs
from magloc_core.files.formats.programs_file import load_programs
from magloc_core.files.lab.runs import run
from magloc_core.planning.precision import calibration_programs
from magloc_core.planning.savings import rank_savings
from magloc_core.planning.tuning import tune_fields
from magloc_core.simulation.playing import play_programs

__all__ = [
    "AmbiguousInput",
    "Campaign",
    "Experiment",
    "InputError",
    "Instrument",
    "Measurements",
    "ReadOptions",
    "ScanJournal",
    "ScanSession",
    "SimulatedBench",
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
