"""The closed loop: ask a lab for a measurement, hear the result, and ask again."""

from magloc_core.campaign.bench import SimulatedBench
from magloc_core.campaign.campaign import Campaign, Details, check_runnable
from magloc_core.campaign.curves import Measured
from magloc_core.campaign.feasibility import Feasibility, feasibility
from magloc_core.campaign.log import PURPOSES, Entry
from magloc_core.campaign.record import RunRecord
from magloc_core.campaign.running import CallableLab, drive
from magloc_core.campaign.status import ENDINGS, Status
from magloc_core.solve.traces.fitting import Curve

__all__ = [
    "ENDINGS",
    "PURPOSES",
    "CallableLab",
    "Campaign",
    "Curve",
    "Details",
    "Entry",
    "Feasibility",
    "Measured",
    "RunRecord",
    "SimulatedBench",
    "Status",
    "check_runnable",
    "drive",
    "feasibility",
]
