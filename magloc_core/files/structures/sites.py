"""The atoms of a structure that belong to the molecule: one place for each, and no solvent."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from magloc_core.model.basics import Array

_WATER = re.compile(
    r"HOH|DOD|WAT|[HD]2O|OH2|SOL|TIP[345]?P?|TP[345]|T[345]P|SPC.?|OPC3?|SWM.?|HO[45]"
)
_ION = re.compile(
    "LI|NA|K|RB|CS|MG|CA|SR|BA|ZN2?|CU1?|FE2?|MN|NI|CO|CD2?|F|CL|BR|I|IOD"
    "|LIT|SOD|POT|RUB|CES|CAL|BAR|CLA|NIO|KIO|CIO|IP|IM"  # as CHARMM and Amber name them
)
_MASSLESS = ("M", "EP", "LP", "OM", "DO")  # the names of a water model's further sites


@dataclass(frozen=True, eq=False)
class Sites:
    """Each array has an entry for each atom."""

    element: Array
    name: Array
    residue: Array
    number: Array
    chain: Array
    places_nm: Array
    left_out: Counter[str]  # by a noun

    @classmethod
    def of(cls, model: Any) -> "Sites":
        rows, places, left_out = [], [], Counter[str]()
        for chain in model:
            for residue in _likeliest_residues(chain, left_out):
                if solvent := _solvent(residue):
                    left_out[solvent] += 1
                    continue
                atoms = _likeliest_atoms(residue)
                left_out["alternative place"] += len(residue) - len(atoms)
                own = residue.name[:12], residue.seqid.num or 0, chain.name[:12]
                rows += [(atom.element.name, atom.name[:12], *own) for atom in atoms]
                places += [atom.pos.tolist() for atom in atoms]
        columns = (np.array([row[index] for row in rows]) for index in range(5))
        return cls(*columns, np.reshape(places, (-1, 3)) / 10, left_out)  # type: ignore[call-arg, arg-type]


def _solvent(residue: Any) -> str:
    """Simulations name water in many ways, so one O with two H counts too."""
    name = residue.name.upper()
    if _WATER.fullmatch(name) and not any(atom.name.startswith("C") for atom in residue):
        return "water molecule"
    if len(residue) == 1 and (_ION.fullmatch(name.strip("+-")) or residue[0].element.is_metal):
        return "ion"
    if 3 <= len(residue) <= 6:
        names = (atom.name.lstrip("123") for atom in residue)
        letters = sorted(
            name[:1].replace("D", "H") for name in names if not name.startswith(_MASSLESS)
        )
        return "water molecule" if letters == ["H", "H", "O"] else ""
    return ""


def _likeliest_residues(chain: Any, left_out: Counter[str]) -> Iterator[Any]:
    """Residues of one number are alternatives only if their atoms say so."""
    for _, group in groupby(chain, key=lambda residue: str(residue.seqid)):
        rivals = list(group)
        if len(rivals) > 1 and all(any(atom.has_altloc() for atom in own) for own in rivals):
            best = max(rivals, key=lambda own: min(atom.occ for atom in own))
            left_out["alternative place"] += sum(map(len, rivals)) - len(best)
            rivals = [best]
        yield from rivals


def _likeliest_atoms(residue: Any) -> list[Any]:
    """Atoms of one name are alternatives only if they are marked so. H and D may share a site."""
    atoms = list(residue)
    sites: dict[str, list[Any]] = defaultdict(list)
    for atom in (atom for atom in atoms if atom.has_altloc()):
        sites[atom.name.replace("D", "H", 1) if atom.element.name == "D" else atom.name].append(
            atom
        )
    kept = [atom for atom in atoms if not atom.has_altloc()]
    for rivals in sites.values():
        best = max(rivals, key=lambda atom: atom.occ).altloc
        kept += [atom for atom in rivals if atom.altloc == best]
    return kept
