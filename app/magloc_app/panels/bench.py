"""The faults of the simulated bench."""

from PySide6.QtCore import QSignalBlocker
from PySide6.QtWidgets import QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import stack
from magloc_core.model import BENCH_PRESETS, Bench, params_of

_ABOUT = (
    "A simulated run meets these faults, and has to measure them. The Plan tab's verdict allows "
    "for the NVs' faults. Two numbers are for NV 1 and NV 2."
)


class BenchPanel(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._document = document = workspace.document
        self.preset = Choice({}, "Ideal has no faults. Typical has those of a good published pair.")
        form = Form(document, ("bench",), *params_of(Bench))
        stack(Text(_ABOUT, "faint"), self.preset, form, into=self)
        self.preset.currentIndexChanged.connect(self._take_preset)
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        preset = self._document.experiment.bench.preset
        names: dict[str | None, str] = {
            name: f"{name.capitalize()} bench" for name in BENCH_PRESETS
        }
        self.preset.offer(names if preset else names | {None: "Own faults"})
        with QSignalBlocker(self.preset):
            self.preset.choose(preset)

    def _take_preset(self) -> None:
        if name := self.preset.value:
            self._document.edit(("bench",), Bench.of_preset(name), f"Take the {name} bench")
