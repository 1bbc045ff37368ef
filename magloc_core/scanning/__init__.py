"""Localization without a coupling law, by scanning a symmetric sensor."""

from magloc_core.scanning.instrument import InstrumentFault, Read, Request
from magloc_core.scanning.lab_stage import LabStage
from magloc_core.scanning.maps import MapImage, ScanMap
from magloc_core.scanning.null_setup import (
    EXACT_DEG,
    USABLE_DEG,
    ViewFrame,
    check_null_setup,
    made_null,
    next_view,
    view_frames,
)
from magloc_core.scanning.probe import grid_points
from magloc_core.scanning.reads import at_quiet_strength
from magloc_core.scanning.record import ScanRecord, with_hidden_source
from magloc_core.scanning.session import ScanSession, check_scannable
from magloc_core.scanning.stage import SimulatedStage

__all__ = [
    "EXACT_DEG",
    "USABLE_DEG",
    "InstrumentFault",
    "LabStage",
    "MapImage",
    "Read",
    "Request",
    "ScanMap",
    "ScanRecord",
    "ScanSession",
    "SimulatedStage",
    "ViewFrame",
    "at_quiet_strength",
    "check_null_setup",
    "check_scannable",
    "grid_points",
    "made_null",
    "next_view",
    "view_frames",
    "with_hidden_source",
]
