"""Readers and writers of every file format."""

from magloc_core.files.datasets import editing
from magloc_core.files.datasets.conversions import converted
from magloc_core.files.datasets.editing import blank_coherences, blank_factors
from magloc_core.files.datasets.inspecting import inspect
from magloc_core.files.datasets.joining import Arrival, Ledger, joined, replacing
from magloc_core.files.datasets.reading import (
    DATA_SUFFIXES,
    grid_of_file,
    grid_of_pasted,
    parse_measurements,
    read_measurements,
    read_settings,
    read_sweeps_of_one_nv,
)
from magloc_core.files.datasets.tables import OnlySettings
from magloc_core.files.datasets.watching import FolderWatch, Watched, placed
from magloc_core.files.datasets.writing import (
    blank_table_text,
    csv_text,
    part_columns,
    part_text,
    settings_columns,
)
from magloc_core.files.disk import require_regular, write_atomically
from magloc_core.files.formats.experiment_file import experiment_text, load_experiment
from magloc_core.files.formats.programs_file import (
    blank_programs_text,
    load_programs,
    programs_text,
)
from magloc_core.files.formats.scan_journal import ScanJournal, read_journal, reads_csv
from magloc_core.files.formats.script import locate_script, scan_script
from magloc_core.files.formats.sensor_file import is_sensor_file, load_sensor, sensor_text
from magloc_core.files.formats.session_file import SUFFIX, Session, load_session, save_session
from magloc_core.files.formats.timings import (
    plan_run_lengths_json,
    plan_sequence_json,
    plan_timings_csv,
)
from magloc_core.files.grids.grid import Grid
from magloc_core.files.grids.numbers import is_number, parse_number
from magloc_core.files.grids.options import (
    CHOICES,
    ROLES,
    AmbiguousInput,
    ReadOptions,
    UnclearColumns,
    flag_of,
)
from magloc_core.files.lab.exchange import EXPERIMENT_NAME, Exchange, is_same_setup, setup_held_in
from magloc_core.files.lab.runs import for_a_lab, lab_stage, scan_in_folder
from magloc_core.files.structures.structure import (
    AS_IN_FILE,
    ELEMENTS,
    STRUCTURE_SUFFIXES,
    Selection,
    Structure,
    UnusedAssembly,
    is_structure,
    with_structure,
)
from magloc_core.files.sweeps.formula import name_in_formula, signal_by_formula
from magloc_core.files.sweeps.name_hints import hints_in

__all__ = [
    "AS_IN_FILE",
    "CHOICES",
    "DATA_SUFFIXES",
    "ELEMENTS",
    "EXPERIMENT_NAME",
    "ROLES",
    "STRUCTURE_SUFFIXES",
    "SUFFIX",
    "AmbiguousInput",
    "Arrival",
    "Exchange",
    "FolderWatch",
    "Grid",
    "Ledger",
    "OnlySettings",
    "ReadOptions",
    "ScanJournal",
    "Selection",
    "Session",
    "Structure",
    "UnclearColumns",
    "UnusedAssembly",
    "Watched",
    "blank_coherences",
    "blank_factors",
    "blank_programs_text",
    "blank_table_text",
    "converted",
    "csv_text",
    "editing",
    "experiment_text",
    "flag_of",
    "for_a_lab",
    "grid_of_file",
    "grid_of_pasted",
    "hints_in",
    "inspect",
    "is_number",
    "is_same_setup",
    "is_sensor_file",
    "is_structure",
    "joined",
    "lab_stage",
    "load_experiment",
    "load_programs",
    "load_sensor",
    "load_session",
    "locate_script",
    "name_in_formula",
    "parse_measurements",
    "parse_number",
    "part_columns",
    "part_text",
    "placed",
    "plan_run_lengths_json",
    "plan_sequence_json",
    "plan_timings_csv",
    "programs_text",
    "read_journal",
    "read_measurements",
    "read_settings",
    "read_sweeps_of_one_nv",
    "reads_csv",
    "replacing",
    "require_regular",
    "save_session",
    "scan_in_folder",
    "scan_script",
    "sensor_text",
    "settings_columns",
    "setup_held_in",
    "signal_by_formula",
    "with_structure",
    "write_atomically",
]
