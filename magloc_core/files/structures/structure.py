"""A molecule's spins from a PDB or mmCIF file."""

import dataclasses
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from magloc_core.files.disk import PathLike, decode, read_bytes
from magloc_core.files.structures.sites import Sites
from magloc_core.model.atoms import Atoms
from magloc_core.model.basics import Array, InputError, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.wording import counted, listed

STRUCTURE_SUFFIXES = (".pdb", ".ent", ".cif", ".mmcif", ".pdb.gz", ".ent.gz", ".cif.gz")
ELEMENTS = {"1H": "H", "2H": "H", "13C": "C", "15N": "N", "19F": "F", "31P": "P"}
_LIMIT_BYTES = 200_000_000
AS_IN_FILE = "none"
_MOST_SITES = 1_000_000  # of all elements and models, with the water
_FEWEST_HYDROGENS_PER_CARBON = 0.6  # a protein has 1.6, and 0.35 with only the polar ones


@dataclass(frozen=True)
class Selection:
    """Which atoms of a structure carry the spins."""

    species: str = "1H"
    model: int | None = None  # from 1; needed if there are several
    chains: str = ""  # each of these three is a list such as "A, B"; empty means all
    residues: str = ""  # names, numbers or ranges: "ILE, LEU, 20-30"
    atoms: str = ""  # names, with * for any ending: "CD1, CG*"
    assembly: str | None = None  # its name in the file, or AS_IN_FILE


def is_structure(path: PathLike) -> bool:
    return str(path).lower().endswith(STRUCTURE_SUFFIXES)


class UnusedAssembly(UserWarning):
    """A file states a larger molecule than its own atoms, and nobody has said which is meant."""


class Structure:
    """A file's models and assemblies."""

    def __init__(self, path: PathLike) -> None:
        self.name = Path(path).name
        with naming(path):
            self._parsed = _parsed(_text_of(path))
        self._sites: dict[tuple[int, str], Sites] = {}

    @property
    def model_count(self) -> int:
        return len(self._parsed)

    @cached_property
    def assemblies(self) -> dict[str, int]:
        """The atoms of each one that is not just the file's own."""
        sizes = {each.name: _size_of(each, self._parsed[0]) for each in self._parsed.assemblies}
        own = self._parsed[0].count_atom_sites()
        return {name: size for name, size in sizes.items() if size not in (0, own)}

    def sites(self, selection: Selection) -> Sites:
        if selection.model is None and self.model_count > 1:
            raise InputError(f"has {self.model_count} models; say which, as in structure_model = 1")
        if not 1 <= (number := selection.model or 1) <= self.model_count:
            raise InputError(f"has {counted(self.model_count, 'model')}, and no model {number}")
        if (key := (number, selection.assembly or AS_IN_FILE)) not in self._sites:
            self._sites = {key: Sites.of(self._model(*key))}
        return self._sites[key]

    def _model(self, number: int, assembly: str) -> Any:
        import gemmi

        model, stated = self._parsed[number - 1], {a.name: a for a in self._parsed.assemblies}
        if assembly == AS_IN_FILE:
            return model
        if assembly not in stated:
            raise InputError(
                f"has no assembly '{assembly[:20]}'; it has {listed(stated) or 'none'}"
            )
        _check_sites(_size_of(stated[assembly], model))
        return gemmi.make_assembly(stated[assembly], model, gemmi.HowToNameCopiedChain.Dup)

    def atoms(self, selection: Selection) -> Atoms:
        with naming(self.name):
            sites = self.sites(selection)
            places_nm = sites.places_nm[_chosen(sites, selection)]
            return Atoms.of(places_nm - places_nm.mean(axis=0))

    def census(self, selection: Selection) -> str:
        """What was counted, and what was left out."""
        sites = self.sites(selection)
        is_chosen = _chosen(sites, selection)
        element = str(sites.element[is_chosen][0])
        residues = Counter(sites.residue[is_chosen].tolist())
        homes = listed((f"{count:,} in {name}" for name, count in residues.most_common()), 5)
        left_out = [counted(count, name) for name, count in sites.left_out.items() if count]
        if unchosen := np.count_nonzero((sites.element == element) & ~is_chosen):
            left_out.append(f"{unchosen:,} {element} outside the selection")
        twin = {"H": "D", "D": "H"}.get(element)
        if twins := np.count_nonzero(sites.element == twin):
            left_out.append(f"{twins:,} {twin}")
        stands_in = ", standing for ²H" if (selection.species, element) == ("2H", "H") else ""
        return (
            f"Counted: {is_chosen.sum():,} {element}{stands_in} ({homes}). "
            f"Left out: {', '.join(left_out) or 'nothing'}."
        )


def _size_of(assembly: Any, model: Any) -> int:
    sizes = Counter[tuple[str, str]]()
    for chain in model:
        for residue in chain:
            sizes[chain.name, residue.subchain] += len(residue)
    return sum(
        len(generator.operators) * size
        for generator in assembly.generators
        for chains, parts in [(set(generator.chains), set(generator.subchains))]
        for (chain, part), size in sizes.items()
        if chain in chains or part in parts
    )


def _chosen(sites: Sites, selection: Selection) -> Array:
    if selection.species not in ELEMENTS:
        raise InputError(f"a structure has nuclei only; use one of {', '.join(ELEMENTS)}")
    elements, element = Counter(sites.element.tolist()), ELEMENTS[selection.species]
    element = "D" if selection.species == "2H" and elements["D"] else element
    chains, residues, names = map(_words, (selection.chains, selection.residues, selection.atoms))
    hydrogens = elements["H"] + elements["D"]
    is_labelled = hydrogens and names  # named ones may be all that there is to count
    if (
        element == "H"
        and hydrogens < _FEWEST_HYDROGENS_PER_CARBON * elements["C"]
        and not is_labelled
    ):
        has = f"only {hydrogens:,} hydrogens" if hydrogens else "no hydrogens"
        raise InputError(
            f"has {has} for {elements['C']:,} carbons, as is usual for X-ray and cryo-EM "
            "structures. Add them first, for example with Reduce or PyMOL's h_add, or "
            "choose another nucleus"
        )
    is_chosen = (sites.element == element) & _matching(sites.chain, chains)
    is_chosen &= _matching(sites.name, names) & _in_residues(sites, residues)
    if not is_chosen.any():
        cause = "match that selection" if elements[element] else "are in it"
        has = ", ".join(f"{count:,} {name}" for name, count in elements.most_common(6))
        raise InputError(f"no {element} atoms {cause}. It has {has or 'only water and ions'}")
    return np.asarray(is_chosen)


def _check_sites(count: int) -> None:
    if count > _MOST_SITES:
        raise InputError(f"has {count:,} atoms in all, but the limit is {_MOST_SITES:,}")


def _text_of(path: PathLike) -> str:
    content = read_bytes(path, _LIMIT_BYTES)
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_LIMIT_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError("is a damaged gzip file") from None
        if len(content) > _LIMIT_BYTES:
            raise InputError(f"unpacks to more than the limit of {_LIMIT_BYTES / 1e6:g} MB")
    named = content.count(b"\nATOM") + content.count(b"\nHETATM")
    _check_sites(named or content.count(b"\n"))
    text = decode(content).replace("\u00a0", " ").replace("−", "-")
    return text if text.isascii() else text.encode("ascii", "replace").decode()  # keeps the columns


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


def _matching(names: Array, patterns: list[str]) -> Array:
    distinct = set(names.tolist())
    fitting = [
        n for n in distinct if not patterns or any(fnmatchcase(n.upper(), p) for p in patterns)
    ]
    return np.isin(names, fitting)


def _in_residues(sites: Sites, words: list[str]) -> Array:
    is_in = np.full(len(sites.number), not words)
    for word in words:
        if span := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word):
            is_in |= (sites.number >= int(span[1])) & (sites.number <= int(span[2] or span[1]))
        else:
            is_in |= _matching(sites.residue, [word])
    return is_in


def source_values(structure: Structure, selection: Selection) -> dict[str, Any]:
    """The keys of [source] that a structure gives."""
    atoms = structure.atoms(selection)
    if selection.assembly is None and structure.assemblies:
        name = next(iter(structure.assemblies))
        message = (
            f"{structure.name}: its own atoms are counted, but it states a biological assembly. "
            f'For that, give structure_assembly = "{name}"; "{AS_IN_FILE}" keeps these.'
        )
        warnings.warn(message, UnusedAssembly, stacklevel=3)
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
    assembly: str | None = None,
) -> Experiment:
    """With a molecule from a PDB or mmCIF file as the source: its spins, radius and atoms.

    Args:
        experiment: The setup.
        path: The file.
        species: The nuclei that count, such as "1H".
        model: The number of the file's model.
        chains: Those to keep, by their names. Empty keeps all.
        residues: Likewise, by their names or numbers.
        atoms: Likewise, by their names.
        assembly: The name of a biological assembly to build.

    Example:
        labelled = ml.with_structure(ideal, "protein.pdb", "13C")  # your own file
    """
    structure = path if isinstance(path, Structure) else Structure(path)
    values = source_values(
        structure,
        Selection(
            species, model, chains, residues, atoms, None if assembly is None else str(assembly)
        ),
    )
    experiment = experiment.with_uncertainty("source.gamma_MHz_per_T", None)
    source = dataclasses.replace(experiment.source, gamma_MHz_per_T=None, spin_j=0.5, **values)
    return dataclasses.replace(experiment, source=source)
