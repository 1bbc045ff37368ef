"""Who answers the requests: a simulation, or a lab through a folder."""

from pathlib import Path

from PySide6.QtWidgets import QFileDialog

from magloc_app.lab_side import exchange_in
from magloc_app.widgets.controls import Choice

_ANOTHER = "\0"  # which no folder is called


class LabChoice(Choice):
    def __init__(self, simulated_label: str) -> None:
        super().__init__({}, "A simulation, or the folder that the lab's side watches")
        self._simulated_label, self.folder = simulated_label, ""
        self.use("")
        self.activated.connect(self._on_activated)

    def use(self, folder: str) -> None:
        """Empty for the simulation."""
        self.folder = folder
        chosen = {folder: f"Lab: {Path(folder).name}"} if folder else {}
        self.offer({"": self._simulated_label, **chosen, _ANOTHER: "A lab's folder…"})
        self.choose(folder)

    def _on_activated(self) -> None:
        folder = self.value
        if folder == _ANOTHER:
            title = "The folder that the lab's side watches"
            chosen = QFileDialog.getExistingDirectory(self.window(), title)
            folder = exchange_in(chosen) if chosen else self.folder
        self.use(folder)
