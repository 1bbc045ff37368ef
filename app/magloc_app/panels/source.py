"""The source, its coupling law, and others nearby."""

from PySide6.QtWidgets import QWidget

from magloc_app.panels.items import ItemList, appending
from magloc_app.state.document import Document
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.editors import ChoiceEditor
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import Fold, flow, stack
from magloc_core.model import Coupling, Path, Source, Surface, as_vector, counted, params_of
from magloc_core.physics import BUILT_IN_LAWS, user_laws


def add_species(form: Form) -> None:
    def is_own(spins: Source | Surface) -> bool:
        return spins.gamma_MHz_per_T is not None or (spins.spin_j != 0.5 and spins.species != "2H")

    form.add("species")
    for name in ("gamma_MHz_per_T", "spin_j"):
        form.add(name, applies=is_own)


def add_properties(document: Document, form: Form, with_line: bool, with_electron: bool) -> None:
    """One electron has its own, and no size or line."""

    def is_electron(source: Source) -> bool:
        return source.is_one_electron and document.experiment.seeks_electron

    form.add("spins")
    for name in ("radius_nm", "linewidth_kHz", *["line"] * with_line):
        form.add(name, applies=lambda source: not is_electron(source))
    for name in ("g_factor", "t1_us", "flip_chance", "dark_spread_kHz") * with_electron:
        form.add(name, applies=is_electron)


def _source_form(document: Document, path: Path) -> Form:
    form = Form(document, path, "position_nm")
    add_species(form)
    add_properties(document, form, with_line=path != ("source",), with_electron=path == ("source",))
    return form


class Molecule(QWidget):
    """The structure whose atoms are simulated."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._document = document = workspace.document
        self.about = Text(tone="faint")
        self.remove = button(
            "Remove the atoms",
            "Simulate an even ball of the same radius instead",
            lambda: document.edit(("source", "atoms_nm"), None, "Remove the atoms"),
        )
        choose = button(
            "Open a structure…",
            "Take spins, radius and atoms from a PDB or mmCIF file",
            workspace.structure_wanted.emit,
        )
        form = Form(document, ("source",), "shape_spread")
        form.add("turn_deg", applies=lambda source: source.atoms_nm is not None)
        stack(self.about, flow(choose, self.remove), form, into=self)
        document.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        source = self._document.experiment.source
        self.remove.setVisible(source.atoms_nm is not None)
        name = source.structure or "the experiment file"
        self.about.say(
            f"{counted(len(source.atoms_nm), 'atom')} from {name}." if source.atoms_nm else ""
        )


def source_panel(workspace: Workspace) -> QWidget:
    document = workspace.document

    def coupling() -> QWidget:
        form, laws = (
            Form(document, ("coupling",)),
            BUILT_IN_LAWS | {name: name for name in user_laws},
        )
        form.add("law", ChoiceEditor(params_of(Coupling)["law"], laws))
        form.add("range_nm", applies=lambda c: c.law in ("exchange", "pseudodipolar"))
        return form

    def another() -> Source:
        low, high = document.experiment.box_nm
        place_nm = as_vector((low + (high - low) * [0.35, 0.35, 0.6]).round(2))
        return document.experiment.with_copies([place_nm]).other_sources[0]

    def more() -> QWidget:
        others = ItemList(
            workspace,
            ("other_sources",),
            "Other source",
            lambda index: _source_form(document, ("other_sources", index)),
            appending(document, ("other_sources",), another),
            fewest=0,
        )
        hint = "These are only simulated. To find them too, raise Sources in the Search panel."
        return stack(
            Form(document, ("source",), "line"),
            coupling(),
            Molecule(workspace),
            others,
            Text(hint, "faint"),
        )

    return stack(
        _source_form(document, ("source",)),
        Fold("Line, law, structure, other sources", more, key="More of the source"),
    )
