"""A scan's strategy and its views."""

from PySide6.QtWidgets import QWidget

from magloc_app.panels.items import ItemList, appending
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import stack
from magloc_core.model import Scan, View, params_of
from magloc_core.scanning import next_view


def scan_panel(workspace: Workspace) -> QWidget:
    document = workspace.document
    views = ItemList(
        workspace,
        ("scan", "views"),
        "View",
        lambda index: Form(document, ("scan", "views", index), *params_of(View)),
        appending(document, ("scan", "views"), lambda: next_view(document.experiment)),
    )
    return stack(Form(document, ("scan",), *params_of(Scan)), views)
