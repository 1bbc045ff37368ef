"""Opens a PDB or mmCIF file, and asks which of its atoms carry the spins."""

from pathlib import Path

from PySide6.QtWidgets import QDialog, QDialogButtonBox, QFormLayout, QWidget

from magloc_app.state.jobs import Cancelled
from magloc_app.state.workspace import Workspace
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.editors import Entry
from magloc_app.widgets.layouts import stack
from magloc_core.files import (
    AS_IN_FILE,
    ELEMENTS,
    STRUCTURE_SUFFIXES,
    Selection,
    Structure,
    with_structure,
)
from magloc_core.model import SPECIES_LABELS, Experiment, InputError, counted, sentence

STRUCTURE_PATTERNS = " ".join(f"*{suffix}" for suffix in STRUCTURE_SUFFIXES)
_UNANSWERED = ""
_FILTERS = {
    "chains": ("Chains", "all, or A, B"),
    "residues": ("Residues", "all, or ILE, LEU, 20-30"),
    "atoms": ("Atom names", "all, or CD1, CG*"),
}


def choose_structure(parent: QWidget, workspace: Workspace) -> None:
    filters = f"Structures ({STRUCTURE_PATTERNS});;All files (*)"
    for path in prompts.files_to_open(parent, "Open a structure", filters)[:1]:
        try:
            open_structure(parent, workspace, path)
        except InputError as error:
            prompts.tell(parent, sentence(error))
        except Cancelled:
            pass


def _read(path: Path) -> Structure:
    structure = Structure(path)
    _ = structure.assemblies  # computed here, in the worker
    return structure


def open_structure(parent: QWidget, workspace: Workspace, path: Path) -> None:
    structure = prompts.wait_for(parent, f"Reading {path.name}", lambda _: _read(path))
    dialog = StructureDialog(parent, workspace, structure)
    try:
        if dialog.exec() and dialog.experiment is not None:
            workspace.document.set_experiment(dialog.experiment, "Open a structure")
    finally:
        workspace.previews.cancel()
        dialog.deleteLater()


class StructureDialog(QDialog):
    def __init__(self, parent: QWidget, workspace: Workspace, structure: Structure) -> None:
        super().__init__(parent)
        self.setWindowTitle("Structure")
        self._workspace, self._structure = workspace, structure
        self.experiment: Experiment | None = None
        nuclei = {key: f"{SPECIES_LABELS[key]}, at each {name}" for key, name in ELEMENTS.items()}
        self.species = Choice(nuclei, "The nucleus that is detected")
        self.species.choose(workspace.document.experiment.source.species)
        models = {n: f"{n} of {structure.model_count}" for n in range(1, structure.model_count + 1)}
        self.model = Choice(models, "The file has several conformations; one is simulated")
        assemblies = {
            name: f"Biological assembly {name}, of {counted(size, 'atom')}"
            for name, size in structure.assemblies.items()
        }
        self.assembly = Choice(
            {_UNANSWERED: "?"} | assemblies | {AS_IN_FILE: "The file's own atoms"},
            "The file states how copies or parts of its atoms make the whole molecule",
        )
        self.assembly.choose(_UNANSWERED if assemblies else AS_IN_FILE)
        self.filters = {name: Entry(label, hint) for name, (label, hint) in _FILTERS.items()}
        self.outcome, self.buttons = Text(), prompts.ok_and_cancel(self)
        form = QFormLayout(rows := QWidget())
        form.addRow("Nucleus", self.species)
        form.addRow("Model", self.model)
        form.setRowVisible(self.model, len(models) > 1)
        form.addRow("Molecule", self.assembly)
        form.setRowVisible(self.assembly, bool(assemblies))
        for name, entry in self.filters.items():
            form.addRow(_FILTERS[name][0], entry)
            entry.textChanged.connect(self._check)
        for choice in (self.species, self.model, self.assembly):
            choice.currentIndexChanged.connect(self._check)
        about = Text(
            f"{structure.name}: which atoms carry the spins? Narrow them to the labelled ones."
        )
        stack(about, rows, self.outcome, self.buttons, grow=self.outcome, margin=10, into=self)
        self.resize(500, 390)
        self._check()

    def _check(self) -> None:
        self._allow(None)
        if self.assembly.value == _UNANSWERED:
            self._workspace.previews.cancel()
            self.outcome.say("The file states a biological assembly. Which is your molecule?", "")
            return
        stated, structure = self._workspace.document.experiment, self._structure
        selection = Selection(
            self.species.value,
            self.model.value,
            assembly=self.assembly.value,
            **{name: entry.text() for name, entry in self.filters.items()},
        )
        self._workspace.previews.submit(
            lambda _: (
                with_structure(stated, structure, **vars(selection)),
                structure.census(selection),
            ),
            self._show,
            lambda error: self.outcome.say(sentence(error), "bad"),
        )

    def _allow(self, experiment: Experiment | None) -> None:
        self.experiment = experiment
        self.buttons.button(QDialogButtonBox.StandardButton.Ok).setEnabled(experiment is not None)

    def _show(self, found: tuple[Experiment, str]) -> None:
        experiment, census = found
        self._allow(experiment)
        source = experiment.source
        self.outcome.say(
            f"{counted(round(source.spins), 'spin')}, with a radius of {source.radius_nm:g} nm "
            f"and a shape spread of {source.shape_spread:g}.\n\n{census}",
            "",
        )
