"""The spins on the diamond's surface."""

from functools import partial

from PySide6.QtWidgets import QWidget

from magloc_app.panels.source import add_species
from magloc_app.state.workspace import Editing
from magloc_app.widgets.controls import switch
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import append, stack
from magloc_core.model import SURFACE_HEIGHT, Experiment, Surface


def usual_surface(experiment: Experiment) -> Surface:
    """An adsorbed layer, between the qubits and any source."""
    layer = partial(Surface, thickness_nm=1, line="lorentzian", linewidth_kHz=30)
    if experiment.sensor is not None and experiment.sensor.surface_z_nm is not None:
        return layer(experiment.sensor.surface_z_nm)
    top_nm = experiment.qubit_positions_nm[:, 2].max()
    if (floor_nm := experiment.box_nm[0, 2]) > top_nm:  # where the user has put the surface
        return layer(floor_nm)
    heights = [source.position_nm[2] for source in experiment.sources if source.position_nm]
    depth_nm = min(5.0, 0.6 * (min([experiment.box_nm[1, 2], *heights]) - top_nm))
    return layer(round(top_nm + depth_nm, 2))


class SurfacePanel(QWidget):
    def __init__(self, workspace: Editing) -> None:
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
            changed = experiment.with_surface(surface)
            if surface is not None and changed.sensor is not None:
                changed = changed.with_uncertainty(
                    SURFACE_HEIGHT, changed.sensor.errors.get(SURFACE_HEIGHT)
                )
            self._document.set_experiment(changed, "Switch the surface")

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
