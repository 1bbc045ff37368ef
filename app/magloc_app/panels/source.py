"""The source, its coupling law, and others nearby."""

from PySide6.QtWidgets import QWidget

from magloc_app.panels.items import ItemList, appending
from magloc_app.state.document import Document
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.editors import ChoiceEditor
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold, stack
from magloc_core.model import Coupling, Path, Source, as_vector, params_of
from magloc_core.physics import BUILT_IN_LAWS, user_laws


def _source_form(document: Document, path: Path) -> Form:
    form = Form(document, path, "position_nm", "species")
    for name in ("gamma_MHz_per_T", "spin_j"):
        form.add(name, applies=lambda s: s.gamma_MHz_per_T is not None or s.spin_j != 0.5)
    form.add("spins")
    form.add("linewidth_kHz")
    if path != ("source",):
        form.add("line")
    return form


def source_panel(workspace: Workspace) -> QWidget:
    document = workspace.document

    def coupling() -> QWidget:
        form, laws = (
            Form(document, ("coupling",)),
            BUILT_IN_LAWS | {name: name for name in user_laws},
        )
        form.add("law", ChoiceEditor(params_of(Coupling)["law"], laws))
        form.add("range_nm", applies=lambda c: c.law in ("exchange", "pseudodipolar"))
        return form

    def another() -> Source:
        low, high = document.experiment.box_nm
        return Source(position_nm=as_vector((low + (high - low) * [0.35, 0.35, 0.5]).round(2)))

    def more() -> QWidget:
        others = ItemList(
            workspace,
            ("other_sources",),
            "Other source",
            lambda index: _source_form(document, ("other_sources", index)),
            appending(document, ("other_sources",), another),
            fewest=0,
        )
        return stack(Form(document, ("source",), "line"), coupling(), others)

    return stack(_source_form(document, ("source",)), Fold("Line shape, law, other sources", more))
