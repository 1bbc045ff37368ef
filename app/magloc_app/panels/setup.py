"""The left panel: every setting of the experiment, in folds."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import QSize
from PySide6.QtWidgets import QWidget

from magloc_app.panels.bench import BenchPanel
from magloc_app.panels.fields import field_panel
from magloc_app.panels.pulses import pulses_panel
from magloc_app.panels.scan_setup import scan_panel
from magloc_app.panels.sensor import sensor_panel
from magloc_app.panels.source import source_panel
from magloc_app.panels.surface import SurfacePanel
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold, scrolling, stack
from magloc_core.model import DepthSetup, Plan, Readout, Stage, params_of

#: The folds that only one tab needs.
_TAB_OF = {"Scan": "scan", "Stage": "scan", "Plan": "plan", "Calibrate": "calibrate"}


def _whole_section(name: str, section: type, workspace: Workspace) -> QWidget:
    return Form(workspace.document, (name,), *params_of(section))


def _simulation_panel(workspace: Workspace) -> QWidget:
    form = Form(workspace.document, ("simulation",), "data", "noisy")
    form.add("noise_percent", applies=lambda s: s.noisy and s.data == "factors")
    for name in ("auto_pulses", "two_lengths", "other_qubit"):
        form.add(name, applies=lambda s: s.data != "factors")
    form.add("seed")
    return form


def _readout_panel(workspace: Workspace) -> QWidget:
    scales = [name for name, spec in params_of(Readout).items() if spec.feeds == "decay"]
    form = Form(workspace.document, ("readout",), "photons_per_shot")
    form.add("contrast", applies=lambda readout: readout.photons_per_shot is not None)
    for name in ("noise_factor", "initial_state"):
        form.add(name, applies=lambda readout: readout.photons_per_shot is None)
    for name in ("shots", "overhead_us"):
        form.add(name)
    of_scales = partial(Form, workspace.document, ("readout",), *scales)
    return stack(form, Fold("Normalisation", of_scales, key="Normalisation"))


def _search_panel(workspace: Workspace) -> QWidget:
    form = Form(workspace.document, ("search",), "sources", "min_nm", "max_nm", "unknown")
    form.add("separation_nm", applies=lambda search: "displacement" in search.unknown)
    return form


def _calibrate_panel(workspace: Workspace) -> QWidget:
    form = partial(Form, workspace.document)
    return stack(
        form(("oil",), "density_per_nm3", "density_err_per_nm3"),
        Text("Depth of one NV", "faint", bold=True),
        form(("depth",), *params_of(DepthSetup)),
        Text("The pair", "faint", bold=True),
        form(("oil",), "reach_nm", "depth_nm", "linewidth_kHz"),
    )


_PANELS: dict[str, Callable[[Workspace], QWidget]] = {
    "Scan": scan_panel,
    "Stage": partial(_whole_section, "stage", Stage),
    "Plan": partial(_whole_section, "plan", Plan),
    "Calibrate": _calibrate_panel,
    "Sensor": sensor_panel,
    "Source": source_panel,
    "Surface": SurfacePanel,
    "Field": field_panel,
    "Pulses": pulses_panel,
    "Readout": _readout_panel,
    "Simulation": _simulation_panel,
    "Bench": BenchPanel,
    "Search": _search_panel,
}
PANEL_NAMES = tuple(_PANELS)


class SetupPanel(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.folds = {
            name: Fold(name, partial(make, workspace), major=True, key=name)
            for name, make in _PANELS.items()
        }
        self._area = scrolling(*self.folds.values())
        stack(self._area, into=self)
        self.follow_tab("localize")
        self.folds["Source"].open_unless_closed()

    def reset_folds(self) -> None:
        for name, fold in self.folds.items():
            fold.open(name == "Source" or name.lower() == _TAB_OF.get(name))

    def sizeHint(self) -> QSize:
        return QSize(39 * self.fontMetrics().horizontalAdvance("0"), 400)

    def follow_tab(self, tab: str) -> None:
        tab = "plan" if tab == "run" else tab  # a run follows the plan's target and limits
        for name, own_tab in _TAB_OF.items():
            self.folds[name].setVisible(own_tab == tab)
        if tab.capitalize() in _TAB_OF:
            self._area.verticalScrollBar().setValue(0)
            self.folds[tab.capitalize()].open_unless_closed()

    def reveal(self, name: str) -> None:
        """Open one fold, close the others, and give it the keyboard."""
        for other, fold in self.folds.items():
            fold.open(other == name)
        self.folds[name].heading.setFocus()

    @staticmethod
    def tab_of(name: str) -> str | None:
        return _TAB_OF.get(name)
