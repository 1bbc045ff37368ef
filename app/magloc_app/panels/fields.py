"""The list of fields, each as a vector and as angles."""

import dataclasses
from typing import Any

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.panels.items import ItemList
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.editors import NumberEditor
from magloc_app.widgets.form import Form
from magloc_core.model.geometry import as_vector, from_angles, to_angles
from magloc_core.model.schema import Param, params_of
from magloc_core.model.setup import Field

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


class FieldList(ItemList):
    def __init__(self, workspace: Workspace) -> None:
        self._document = workspace.document
        super().__init__(
            workspace,
            ("fields",),
            "Field",
            self._form,
            self._next,
            remove=self._document.remove_field,
        )

    def _form(self, index: int) -> QWidget:
        form = Form(self._document, ("fields", index), "direction")
        form.add("direction", _Angles(_ANGLES), spec=_ANGLES)
        form.add("strength_mT")
        form.add("direction_err_deg")
        return form

    def _next(self) -> Field:
        fields = self._document.experiment.fields
        return Field(
            as_vector(np.round(from_angles(45, 90 * (len(fields) - 1)), 4)), fields[-1].strength_mT
        )
