"""The list of fields, each as a vector and as angles."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.panels.items import ItemList
from magloc_app.state.document import Document
from magloc_app.state.workspace import Editing, Workspace
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.editors import NumberEditor
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import stack
from magloc_core.model import Field, Param, as_vector, from_angles, params_of, short, to_angles
from magloc_core.physics import FieldConditions, field_conditions, with_measured_fields
from magloc_core.planning import spare_direction

_ANGLES = dataclasses.replace(
    params_of(Field)["direction"],
    label="θ, azimuth",
    unit="°",
    help="The same direction, as its angle from +z and its azimuth from +x.",
)


class _Angles(NumberEditor):
    def __init__(self, spec: Param) -> None:
        super().__init__(spec, ("θ", "azimuth"))
        self._direction: Any = None
        self._angles = (0.0, 0.0)

    def show_value(self, value: Any) -> None:
        polar, azimuth = to_angles(value)
        # Along z every azimuth is the same direction, so the one that was typed stays.
        self._direction, self._angles = (
            value,
            (polar, azimuth if value[0] or value[1] else self._angles[1]),
        )
        super().show_value(self._angles)

    def value(self) -> Any:
        if (angles := super().value()) == self._angles:
            return self._direction
        self._angles = angles
        return from_angles(*angles)


def conditions_text(conditions: FieldConditions, row: int) -> tuple[str, str]:
    """What one field does to each NV, and what is wrong with it."""
    lines = [
        f"NV {index + 1}: {conditions.line_MHz[row, index]:.1f} MHz "
        f"(other line {conditions.other_line_MHz[row, index]:.1f}), "
        f"tipped {conditions.tilt_deg[row, index]:.0f}°"
        + (f", contrast {conditions.contrast[row, index]:.0%}" if qubit.is_spin_1 else " ignored")
        for index, qubit in enumerate(conditions.qubits)
        if qubit.is_spin_1 or qubit.is_nv
    ]
    faults = [
        f"NV {index + 1} {fault}."
        for mask, fault in (
            (conditions.is_mixed, "has mixed levels"),
            (conditions.is_dim, "has lost its contrast"),
        )
        for index in np.flatnonzero(mask[row])
    ]
    if conditions.lines_overlap[row]:
        faults.append(
            f"The lines are {conditions.gap_MHz[row]:.0f} MHz apart, and pulsing the NVs apart "
            f"takes {conditions.needed_gap_MHz:.0f}."
        )
    return "\n".join(lines), " ".join(["⚠", *faults]) if faults else ""


class Conditions(QWidget):
    def __init__(self, document: Document, index: int) -> None:
        super().__init__()
        self._document, self._index = document, index
        self.facts, self.faults = Text(tone="faint"), Text(tone="warning")
        self.setToolTip(
            "<qt>Each NV's line in use and its other one, the angle by which this field tips its "
            "moment, and the readout contrast that is left.</qt>"
        )
        stack(self.facts, self.faults, into=self)
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        experiment = self._document.experiment
        if self._index < len(experiment.fields) and not self._document.dragging:
            measured = with_measured_fields(experiment)
            facts, faults = conditions_text(field_conditions(measured), self._index)
            if (field := measured.fields[self._index]) != experiment.fields[self._index]:
                facts = f"Its ODMR lines show {short(field.strength_mT, 4)} mT.\n{facts}"
            self.facts.say(facts)
            self.faults.say(faults)


def field_list(workspace: Editing, form_of: Callable[[int], QWidget]) -> ItemList:
    document = workspace.document

    def add() -> None:
        experiment = document.experiment
        field = Field(as_vector(spare_direction(experiment)), experiment.fields[0].strength_mT)
        document.set_experiment(experiment.with_field(field), "Add a field")

    return ItemList(workspace, ("fields",), "Field", form_of, add, remove=document.remove_field)


def field_form(document: Document, index: int) -> QWidget:
    form = Form(document, ("fields", index), "direction")
    form.add("direction", _Angles(_ANGLES), spec=_ANGLES)
    form.add("strength_mT")
    return stack(form, Conditions(document, index))


def field_panel(workspace: Workspace) -> QWidget:
    to_map = button(
        "Choose on a map",
        "See which directions the NVs can work in, and what each would gain",
        lambda: workspace.page_wanted.emit(("plan", "field_directions")),
    )
    return stack(to_map, field_list(workspace, partial(field_form, workspace.document)))
