"""The setup of a recorded scan, beside that in the panels."""

from typing import Any

from PySide6.QtCore import QSize
from PySide6.QtWidgets import QDialog, QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.viewmodels.setup_table import differences, stated_values
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.table import Table
from magloc_core.model import Experiment, InputError, all_replaced, counted
from magloc_core.scanning import ScanRecord

_OF_A_SCAN = (
    "qubits",
    "fields",
    "source",
    "other_sources",
    "surface",
    "coupling",
    "sequences",
    "readout",
    "control",
    "scan",
    "stage",
)


def known_setup(record: ScanRecord, current: Experiment) -> Experiment:
    """What a blind scan hides is taken from the panels, so that it stays hidden."""
    if not record.hidden:
        return record.experiment
    changes: dict[Any, Any] = {("coupling",): current.coupling, ("simulation",): current.simulation}
    changes["source", "spins"] = current.source.spins
    try:
        return all_replaced(
            record.experiment, changes | {("source", "position_nm"): current.source.position_nm}
        )
    except InputError:  # the panels' source does not suit the scan's sensor or surface
        return all_replaced(record.experiment, changes | {("source", "position_nm"): None})


def scan_differences(record: ScanRecord, current: Experiment) -> list[tuple[str, str, str]]:
    return differences(known_setup(record, current), current, _OF_A_SCAN)


class ScanSetupDialog(QDialog):
    def __init__(
        self, parent: QWidget, number: int, record: ScanRecord, current: Experiment
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle(f"The setup of scan {number}")
        changed = scan_differences(record, current)
        names = {name for name, _, _ in changed}
        same = [
            (name, each.text, "the same")
            for each in stated_values(known_setup(record, current), _OF_A_SCAN)
            if (name := f"{each.owner}: {each.label}") not in names
            and not (each.is_usual and each.path[0] not in ("scan", "stage"))
            and not (record.hidden and each.path[0] in ("source", "coupling"))
        ]
        self.table = Table("Scan setup")
        columns = zip(
            ("setting", f"scan {number}", "the panels"),
            zip(*changed, *same, strict=True),
            strict=True,
        )
        self.table.show_columns(dict(columns))
        about = "It is the same as in the panels."
        if changed:
            about = f"It differs from the panels in {counted(len(changed), 'value')}, listed first."
        self.restore = button(
            "Restore it", "Put this setup into the panels. Ctrl+Z takes that back.", self.accept
        )
        self.restore.setEnabled(bool(changed))
        buttons = flow(self.restore, button("Close", "Change nothing", self.reject))
        blind = " The source stays hidden." if record.hidden else ""
        stack(Text(about + blind), self.table, buttons, grow=self.table, margin=10, into=self)
        self.resize(QSize(640, 460).boundedTo(self.screen().availableSize() * 0.9))


def show_scan_setup(parent: QWidget, workspace: Workspace) -> None:
    document, scanner = workspace.document, workspace.scanner
    if (record := scanner.record) is not None:
        dialog = ScanSetupDialog(parent, scanner.shown + 1, record, document.experiment)
        if dialog.exec():
            document.set_experiment(
                known_setup(record, document.experiment), "Restore a scan's setup"
            )
        dialog.deleteLater()
