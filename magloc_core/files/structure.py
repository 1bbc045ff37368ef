"""A molecule's spins from a PDB or mmCIF file."""

import dataclasses
import gzip
import io
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from magloc_core.files.disk import PathLike, decode, read_bytes
from magloc_core.model.atoms import Atoms
from magloc_core.model.basics import Array, InputError, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.wording import counted

STRUCTURE_SUFFIXES = (".pdb", ".ent", ".cif", ".mmcif", ".pdb.gz", ".ent.gz", ".cif.gz")
ELEMENTS = {"1H": "H", "2H": "H", "13C": "C", "15N": "N", "19F": "F", "31P": "P"}
_LIMIT_BYTES = 200_000_000
_FEWEST_HYDROGENS_PER_CARBON = 0.6  # a protein has 1.6, and 0.35 with only the polar ones


@dataclass(frozen=True)
class Selection:
    """Which atoms of a structure carry the spins."""

    species: str = "1H"
    model: int | None = None  # from 1; needed if there are several
    chains: str = ""  # each of these three is a list such as "A, B"; empty means all
    residues: str = ""  # names, numbers or ranges: "ILE, LEU, 20-30"
    atoms: str = ""  # names, with * for any ending: "CD1, CG*"


def is_structure(path: PathLike) -> bool:
    return str(path).lower().endswith(STRUCTURE_SUFFIXES)


class Structure:
    """A file's models, without water and with one conformation of each atom."""

    def __init__(self, path: PathLike) -> None:
        self.name = Path(path).name
        with naming(path):
            self._models = _parsed(_text_of(path))

    @property
    def model_count(self) -> int:
        return len(self._models)

    def atoms(self, selection: Selection) -> Atoms:
        with naming(self.name):
            places_nm = self._places_nm(selection)
            return Atoms.of(places_nm - places_nm.mean(axis=0))

    def _places_nm(self, selection: Selection) -> Array:
        if selection.species not in ELEMENTS:
            raise InputError(f"a structure has nuclei only; use one of {', '.join(ELEMENTS)}")
        if selection.model is None and self.model_count > 1:
            raise InputError(f"has {self.model_count} models; say which, as in structure_model = 1")
        if not 1 <= (number := selection.model or 1) <= self.model_count:
            raise InputError(f"has {counted(self.model_count, 'model')}, and no model {number}")
        element, elements, places = ELEMENTS[selection.species], Counter[str](), []
        chains, residues, names = map(
            _words, (selection.chains, selection.residues, selection.atoms)
        )
        for chain in self._models[number - 1]:
            for residue in chain:
                is_chosen = _matches(chain.name, chains) and _has_residue(residue, residues)
                for atom in residue:
                    elements[own := "H" if atom.is_hydrogen() else atom.element.name] += 1
                    if own == element and is_chosen and _matches(atom.name, names):
                        places.append(atom.pos.tolist())
        if element == "H" and elements["H"] < _FEWEST_HYDROGENS_PER_CARBON * elements["C"]:
            has = f"only {elements['H']:,} hydrogens" if elements["H"] else "no hydrogens"
            if not (elements["H"] and names):  # named ones may be all that is labelled
                raise InputError(
                    f"has {has} for {elements['C']:,} carbons, as is usual for X-ray and cryo-EM "
                    "structures. Add them first, for example with Reduce or PyMOL's h_add, or "
                    "choose another nucleus"
                )
        if not places:
            cause = "match that selection" if elements[element] else "are in it"
            has = ", ".join(f"{count:,} {name}" for name, count in elements.most_common(6))
            raise InputError(f"no {element} atoms {cause}. It has {has}")
        return np.array(places) / 10


def _text_of(path: PathLike) -> str:
    content = read_bytes(path, _LIMIT_BYTES)
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_LIMIT_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError("is a damaged gzip file") from None
        if len(content) > _LIMIT_BYTES:
            raise InputError(f"unpacks to more than the limit of {_LIMIT_BYTES / 1e6:g} MB")
    return decode(content).replace("\u00a0", " ").replace("−", "-")


def _parsed(text: str) -> Any:
    import gemmi

    try:
        if re.search(r"^_atom_site\.", text, re.MULTILINE):
            structure = gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        else:
            _check_coordinates(text)
            structure = gemmi.read_pdb_string(text)
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"is not a readable PDB or mmCIF file ({error})") from None
    structure.remove_waters()
    structure.remove_alternative_conformations()
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError("holds no atoms; it should be a PDB or mmCIF file")
    return structure


def _check_coordinates(text: str) -> None:
    """gemmi reads what stands in the fixed columns, and takes anything else for zero."""
    unusual = r"^(?=ATOM  |HETATM|ATOM[ \t]+\d)(?!.{30}(?:[ \d-]{3}\d\.\d{3}){3}).*"
    for match in re.finditer(unusual, text, re.MULTILINE):
        if not all(re.fullmatch(r" *-?\d*\.\d+ *", match[0][k : k + 8]) for k in (30, 38, 46)):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"line {line}: x, y and z are not in columns 31 to 54, as PDB has them"
            )


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", text.upper().replace("–", "-"))


def _matches(name: str, patterns: list[str]) -> bool:
    return not patterns or any(fnmatchcase(name.upper(), pattern) for pattern in patterns)


def _has_residue(residue: Any, words: list[str]) -> bool:
    for word in words:
        if span := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word):
            if int(span[1]) <= residue.seqid.num <= int(span[2] or span[1]):
                return True
        elif _matches(residue.name, [word]):
            return True
    return not words


def source_values(structure: Structure, selection: Selection) -> dict[str, Any]:
    """The keys of [source] that a structure gives."""
    atoms = structure.atoms(selection)
    radius_nm, spread = atoms.radius_and_spread()
    return {
        "species": selection.species,
        "spins": len(atoms),
        "radius_nm": round(radius_nm, 3),
        "shape_spread": round(spread, 3),
        "structure": structure.name,
        "atoms_nm": atoms,
    }


def with_structure(
    experiment: Experiment,
    path: PathLike | Structure,
    species: str = "1H",
    *,
    model: int | None = None,
    chains: str = "",
    residues: str = "",
    atoms: str = "",
) -> Experiment:
    """With a molecule from a PDB or mmCIF file as the source: its spins, radius and atoms."""
    structure = path if isinstance(path, Structure) else Structure(path)
    values = source_values(structure, Selection(species, model, chains, residues, atoms))
    experiment = experiment.with_uncertainty("source.gamma_MHz_per_T", None)
    source = dataclasses.replace(experiment.source, gamma_MHz_per_T=None, spin_j=0.5, **values)
    return dataclasses.replace(experiment, source=source)
