"""The inverse problem: from measurements to positions."""

from magloc_core.solve.calibration.depth import depth_in, with_facts_of
from magloc_core.solve.calibration.depth_result import DepthFit
from magloc_core.solve.calibration.outcome import Calibration
from magloc_core.solve.calibration.pair import calibrate
from magloc_core.solve.calibration.whose_dip import nitrogen_dips
from magloc_core.solve.dataset import dataset_of
from magloc_core.solve.inference.budget import BudgetEntry
from magloc_core.solve.judging.additions import Addition
from magloc_core.solve.judging.describing import (
    budget_rows,
    parameter_name,
    parameter_rows,
    spec_of,
)
from magloc_core.solve.judging.odd_one_out import OddOne
from magloc_core.solve.judging.sensitivity import Sensitivity, error_text
from magloc_core.solve.locating import locate, locate_as_stated, locate_hastily
from magloc_core.solve.result import Localization
from magloc_core.solve.review import reviewed
from magloc_core.solve.sweeps.coverage import clashes, gaps
from magloc_core.solve.sweeps.dip import DipFit, fit_dip
from magloc_core.solve.traces.fitting import Curve
from magloc_core.solve.traces.result import Inspection
from magloc_core.solve.triplets import Triplet, cross_check

__all__ = [
    "Addition",
    "BudgetEntry",
    "Calibration",
    "Curve",
    "DepthFit",
    "DipFit",
    "Inspection",
    "Localization",
    "OddOne",
    "Sensitivity",
    "Triplet",
    "budget_rows",
    "calibrate",
    "clashes",
    "cross_check",
    "dataset_of",
    "depth_in",
    "error_text",
    "fit_dip",
    "gaps",
    "locate",
    "locate_as_stated",
    "locate_hastily",
    "nitrogen_dips",
    "parameter_name",
    "parameter_rows",
    "reviewed",
    "spec_of",
    "with_facts_of",
]
