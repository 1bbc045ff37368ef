"""The lab's pulser: a preset for its kind, and which output does what."""

from functools import partial

from PySide6.QtCore import QSignalBlocker
from PySide6.QtWidgets import QWidget

from magloc_app.state.document import Document
from magloc_app.widgets.controls import Choice
from magloc_app.widgets.form import Form
from magloc_core.model import PULSER_PRESETS, Wiring, all_replaced, params_of, value_at

_OF_ONE_MIXER = {"iq_volts": "iq", "phase_90": "switches", "phase_180": "switches"}


class PulserPreset(Choice):
    def __init__(self, document: Document) -> None:
        super().__init__(
            {}, "Sets the pulses' shape, length, clock and gap, and the kind of wiring"
        )
        self._document = document
        self.currentIndexChanged.connect(self._take)
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        experiment = self._document.experiment
        matching = (
            name
            for name, values in PULSER_PRESETS.items()
            if all(value_at(experiment, path) == value for path, value in values.items())
        )
        preset, names = (
            next(matching, None),
            dict[str | None, str](zip(PULSER_PRESETS, PULSER_PRESETS, strict=True)),
        )
        self.offer(names if preset else names | {None: "Own pulser"})
        with QSignalBlocker(self):
            self.choose(preset)

    def _take(self) -> None:
        if name := self.value:
            changed = all_replaced(self._document.experiment, PULSER_PRESETS[name])
            self._document.set_experiment(changed, "Change the pulser")


def wiring_form(document: Document) -> QWidget:
    def applies(name: str, wiring: Wiring) -> bool:
        return wiring.is_stated and _OF_ONE_MIXER.get(name, wiring.mixer) == wiring.mixer

    form = Form(document, ("wiring",), "device")
    for name in list(params_of(Wiring))[1:]:
        form.add(name, applies=partial(applies, name))
    return form
