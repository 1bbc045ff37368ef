"""The paper's cross-check, triplet by triplet."""

import numpy as np
from PySide6.QtCore import Signal
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QCheckBox, QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.viewmodels.shapes import FACTOR_LABELS
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.table import Table
from magloc_core.model import counted
from magloc_core.solve import Triplet, cross_check

_NOT_POSSIBLE = (
    "It needs all four factors of a field, one point source, no surface, and nothing unknown "
    "but the position."
)


class CrossCheck(QWidget):
    selected = Signal()

    def __init__(self, workspace: Workspace, roots_switch: QCheckBox) -> None:
        super().__init__()
        self._workspace, self._switch = workspace, roots_switch
        self._lane = workspace.jobs.lane("Cross-checking")
        self._triplets: list[Triplet] = []
        self._asked: object = None
        self.triplet = Choice({}, "Three of a field's four equations", letters=12)
        self.summary, self.table = Text(tone="faint"), Table("Cross-check")
        self.table.setToolTip(
            "<qt>Each root, whether it also fits this field's fourth equation and then every "
            "field, and "
            "the Jacobian determinant there. Independence is that determinant for rows of unit "
            "length.</qt>"
        )
        stack(self.triplet, self.summary, self.table, grow=self.table, margin=2, into=self)
        self.triplet.currentIndexChanged.connect(self._show)
        roots_switch.toggled.connect(self._follow)
        workspace.analysis.changed.connect(self._follow)

    @property
    def current(self) -> Triplet | None:
        return self._triplets[self.triplet.value] if self._triplets else None

    def showEvent(self, event: QShowEvent) -> None:
        self._follow()

    def _follow(self) -> None:
        analysis = self._workspace.analysis
        result = analysis.result
        is_wanted = self.isVisible() or self._switch.isChecked()
        if result is None or not analysis.is_current or self._workspace.document.dragging:
            if self._asked is not None:
                self._asked, self._triplets = None, []
                self._lane.cancel()
                self._show()
        elif is_wanted and self._asked is not result.measurements:
            self._asked = result.measurements
            self._lane.submit(
                lambda progress: cross_check(result, progress),
                self._found,
                self._workspace.complain,
            )

    def _found(self, triplets: list[Triplet]) -> None:
        self._triplets = triplets
        self.triplet.offer(
            {
                index: f"Field {t.field}: " + ", ".join(FACTOR_LABELS[k] for k in t.factors)
                for index, t in enumerate(triplets)
            }
        )
        self._show()
        if not triplets:
            self.summary.say(_NOT_POSSIBLE)

    def _show(self) -> None:
        if (triplet := self.current) is None:
            self.table.show_columns({})
            self.summary.say("")
        else:
            self.summary.say(
                f"{counted(len(triplet.roots_nm), 'root')}; "
                f"{triplet.survives_field.sum()} left after "
                f"this field, {triplet.survives_all.sum()} after all."
            )
            order = np.lexsort([~triplet.survives_field, ~triplet.survives_all])
            columns = {
                **{
                    f"{axis}_nm": values
                    for axis, values in zip("xyz", triplet.roots_nm.T, strict=True)
                },
                "this_field": triplet.survives_field,
                "all_fields": triplet.survives_all,
                "determinant": triplet.determinants,
                "independence": triplet.independence,
            }
            self.table.show_columns({name: values[order] for name, values in columns.items()})
        self.selected.emit()
