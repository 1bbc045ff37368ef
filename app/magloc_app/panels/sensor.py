"""The two qubits."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from PySide6.QtWidgets import QWidget

from magloc_app.state.document import Document
from magloc_app.state.workspace import Editing
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.editors import ChoiceEditor
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold, stack
from magloc_core.model import NV_AXES, Param, Qubit, Vector, params_of, replaced, short, unit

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
        own = f"[{' '.join(short(x, 3) for x in value)}]"
        name = next(matches, _OWN)
        self.choice.offer({each: each for each in _PRESETS} | ({_OWN: own} if name == _OWN else {}))
        super().show_value(name)

    def value(self) -> Any:
        return _PRESETS.get(super().value(), self._axis)


def _more(document: Document, index: int) -> QWidget:
    form = Form(document, ("qubits", index), "kind")
    form.add("is_nv", applies=lambda qubit: not qubit.is_spin_1)
    form.add("axis").label.setText("Axis vector")
    for name in ("t2_exponent", "t2_growth"):
        form.add(name)
    form.add("splitting_MHz", applies=lambda qubit: qubit.is_spin_1)
    form.add("hyperfine_MHz", applies=lambda qubit: bool(qubit.nitrogen))
    form.add("quadrupole_MHz", applies=lambda qubit: qubit.nitrogen == "14N")
    return form


def _light(document: Document, index: int) -> QWidget:
    names = ("photons_per_shot", "contrast", "negative_share", "polarisation")
    about = Text("For plans and simulated counts. A run measures what it needs of these.", "faint")
    return stack(about, Form(document, ("qubits", index), *names))


class _Provenance(QWidget):
    """The calibration that the qubits came from, if any."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document, self._about = document, Text(tone="faint")
        forget = button(
            "Forget the calibration",
            "Keep these values and errors, but not their correlations",
            lambda: document.set_experiment(
                replaced(document.experiment, ("sensor",), None), "Forget the calibration"
            ),
        )
        self._shown = stack(self._about, forget)
        stack(self._shown, into=self)
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        self._shown.setVisible((sensor := self._document.experiment.sensor) is not None)
        if sensor is not None:
            self._about.say(
                f"Calibrated from {sensor.origin}" + (" (simulated)." if sensor.simulated else ".")
            )


def sensor_panel(workspace: Editing) -> QWidget:
    document, parts = workspace.document, []
    spec = dataclasses.replace(
        params_of(Qubit)["axis"],
        label="Axis",
        help="The four axes of an NV centre in diamond. Any other can be typed below.",
    )
    for index in range(2):
        form = Form(document, ("qubits", index), "position_nm")
        form.add("axis", _AxisPreset(spec), spec=spec)
        form.add("nitrogen", applies=lambda qubit: qubit.is_spin_1)
        form.add("t2_us")
        parts += [
            Text(f"Qubit {index + 1}", "faint", bold=True),
            form,
            Fold("Kind, axis and decay", partial(_more, document, index), key=f"Qubit {index + 1}"),
            Fold("Light and charge", partial(_light, document, index), key=f"Light {index + 1}"),
        ]
    return stack(_Provenance(document), *parts)
