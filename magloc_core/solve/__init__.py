"""The inverse problem: from measurements to positions."""

from magloc_core.solve.additions import Addition
from magloc_core.solve.describing import budget_rows, parameter_rows
from magloc_core.solve.inference.budget import BudgetEntry
from magloc_core.solve.locating import locate, locate_as_stated, locate_hastily, with_additions
from magloc_core.solve.result import Localization
from magloc_core.solve.sweeps.dip import fit_dip
from magloc_core.solve.triplets import Triplet, cross_check

__all__ = [
    "Addition",
    "BudgetEntry",
    "Localization",
    "Triplet",
    "budget_rows",
    "cross_check",
    "fit_dip",
    "locate",
    "locate_as_stated",
    "locate_hastily",
    "parameter_rows",
    "with_additions",
]
