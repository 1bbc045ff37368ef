"""The spins on the diamond's surface."""

from PySide6.QtWidgets import QWidget

from magloc_app.panels.source import add_species
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import switch
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import append, stack
from magloc_core.model import Experiment, Surface


def usual_surface(experiment: Experiment) -> Surface:
    """An adsorbed layer, between the qubits and any source."""
    top_nm = experiment.qubit_positions_nm[:, 2].max()
    heights = [source.position_nm[2] for source in experiment.sources if source.position_nm]
    depth_nm = min(5.0, 0.6 * (min([experiment.box_nm[1, 2], *heights]) - top_nm))
    return Surface(round(top_nm + depth_nm, 2), thickness_nm=1, line="lorentzian", linewidth_kHz=30)


class SurfacePanel(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._document = workspace, workspace.document
        self._form: Form | None = None
        self.present = switch(
            "Spins cover the surface",
            "Every diamond carries a layer of adsorbed protons, which can outshine the source",
        )
        self.present.clicked.connect(self._switch)
        stack(self.present, into=self)
        self._document.changed.connect(self._follow)
        self._follow()

    def _switch(self, is_present: bool) -> None:
        def change() -> None:
            experiment = self._document.experiment
            surface = usual_surface(experiment) if is_present else None
            self._document.set_experiment(experiment.with_surface(surface), "Switch the surface")

        self._workspace.attempt(change)
        self._follow()

    def _follow(self) -> None:
        is_present = self._document.experiment.surface is not None
        self.present.setChecked(is_present)
        if is_present and self._form is None:
            self._form = form = Form(self._document, ("surface",), "z_nm")
            add_species(form)
            for name in ("density_per_nm3", "thickness_nm", "linewidth_kHz", "line"):
                form.add(name)
            append(self, form)
        if self._form is not None:
            self._form.setVisible(is_present)
