"""The tabs. Most are imported when first opened, so that the window starts sooner."""

from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.tabs.localize import LocalizePage
from magloc_app.tabs.page import LazyTabs
from magloc_app.tabs.precision import PrecisionPage


def _posterior(workspace: Workspace) -> QWidget:
    from magloc_app.tabs.posterior import PosteriorPage

    return PosteriorPage(workspace)


def _scan(workspace: Workspace) -> QWidget:
    from magloc_app.tabs.scan import ScanPage

    return ScanPage(workspace)


def _run(workspace: Workspace) -> QWidget:
    from magloc_app.tabs.run import RunPage

    return RunPage(workspace)


def _signals(workspace: Workspace) -> QWidget:
    from magloc_app.tabs.signals import CurvesPage, FitsPage, SequencesPage

    pages = {
        "curves": ("Model", "The coherences that the setup should give", CurvesPage),
        "fits": ("Data and fit", "The measurements, their fit and its residuals", FitsPage),
        "sequences": (
            "Sequences and state",
            "The pulses, and the state that they leave",
            SequencesPage,
        ),
    }
    return LazyTabs(workspace, "signals_page", pages)


def _plan(workspace: Workspace) -> QWidget:
    from magloc_app.tabs.advice import AdvicePage
    from magloc_app.tabs.comparisons import ComparisonPage, of_labels, of_savings
    from magloc_app.tabs.field_directions import FieldDirectionsPage
    from magloc_app.tabs.programs import ProgramsPage
    from magloc_app.tabs.quiet_fields import QuietFieldsPage
    from magloc_app.tabs.studies import StudiesPage

    pages: dict[str, tuple[str, str, Callable[[Workspace], QWidget]]] = {
        "precision": ("Precision and time", "How well, and in how long", PrecisionPage),
        "savings": (
            "Saving time",
            "What would shorten a fixed plan most",
            partial(ComparisonPage, name="Savings", compare=of_savings),
        ),
        "programs": ("Programs", "The plan's pulses, on a timeline", ProgramsPage),
        "quiet_fields": (
            "Quiet fields",
            "What the nitrogen leaves, over field and τ",
            QuietFieldsPage,
        ),
        "field_directions": (
            "Field directions",
            "Where the field can and should point",
            FieldDirectionsPage,
        ),
        "advice": ("Next measurement", "What would help most", AdvicePage),
        "labels": (
            "Labels",
            "What ¹⁹F or ¹³C buys against the surface's protons",
            partial(ComparisonPage, name="Labels", compare=of_labels),
        ),
        "studies": ("Studies", "The Appendix's Monte Carlo experiments", StudiesPage),
    }
    folded = ("savings", "quiet_fields", "field_directions", "advice", "studies")
    return LazyTabs(workspace, "plan_page", pages, folded=folded)


def _calibrate(workspace: Workspace) -> QWidget:
    from magloc_app.tabs.calibrate import DepthPage, FieldsPage, PairPage

    pages = {
        "depth": ("Depth of one NV", "From the dip of the protons above it", DepthPage),
        "fields": ("Fields", "From their ODMR lines", FieldsPage),
        "pair": ("The pair", "Qubit 2 and the surface, from oil data and couplings", PairPage),
    }
    return LazyTabs(workspace, "calibrate_page", pages)


#: In the order of a lab's work.
TABS = {
    "plan": ("Plan", "Whether it can be done, in how long, and with which pulses", _plan),
    "calibrate": ("Calibrate", "Depth, fields and the pair's geometry", _calibrate),
    "run": ("Run", "Let MagLoc steer the measurements, in a lab or in simulation", _run),
    "signals": ("Signals", "Coherences, sweeps and their fits", _signals),
    "localize": ("Localize", "Find the source when the coupling law is known", LocalizePage),
    "posterior": ("Posterior", "How well the position is known", _posterior),
    "scan": ("Scan", "Find the source when the coupling law is unknown", _scan),
}
