"""The two qubits."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text
from magloc_app.widgets.editors import ChoiceEditor
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold, stack
from magloc_core.model.basics import Vector
from magloc_core.model.geometry import unit
from magloc_core.model.schema import Param, params_of
from magloc_core.model.setup import NV_AXES, Qubit

_PRESETS: dict[str, Vector] = {f"NV {name}": axis for name, axis in NV_AXES.items()} | {
    "Along z": (0, 0, 1)
}
_OWN = "Own axis"


class _AxisPreset(ChoiceEditor):
    def __init__(self, spec: Param) -> None:
        super().__init__(spec, {name: name for name in (*_PRESETS, _OWN)})
        self._axis: Vector = (0, 0, 1)

    def show_value(self, value: Any) -> None:
        self._axis = value
        matches = (name for name, axis in _PRESETS.items() if np.allclose(unit(axis), unit(value)))
        super().show_value(next(matches, _OWN))

    def value(self) -> Any:
        return _PRESETS.get(super().value(), self._axis)


def sensor_panel(workspace: Workspace) -> QWidget:
    document, parts = workspace.document, []
    spec = dataclasses.replace(
        params_of(Qubit)["axis"], label="Preset", help="The four axes of an NV centre in diamond."
    )
    for index in range(2):
        form = Form(document, ("qubits", index), "position_nm", "axis")
        form.add("axis", _AxisPreset(spec), spec=spec)
        form.add("t2_us")
        more = partial(
            Form,
            document,
            ("qubits", index),
            "position_err_nm",
            "axis_err_deg",
            "t2_exponent",
            "is_nv",
        )
        parts += [
            Text(f"Qubit {index + 1}", "faint", bold=True),
            form,
            Fold("Uncertainties and more", more),
        ]
    return stack(*parts)
