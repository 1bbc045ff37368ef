"""Which atoms of a structure file are counted."""

import gemmi
import numpy as np
import pytest
from support import DATA, case

import magloc_core as ml
from magloc_core.files import Selection, Structure, UnusedAssembly

INPUTS = DATA / "inputs"


def spins(path, species="1H", **choices):
    return ml.with_structure(case(), path, species, **choices).source.spins


def in_format(name, suffix, folder):
    if suffix == "pdb":
        return INPUTS / name
    structure = gemmi.read_structure(str(INPUTS / name))
    structure.setup_entities()
    structure.make_mmcif_document().write_file(str(path := folder / "same.cif"))
    return path


@pytest.mark.parametrize("suffix", ["pdb", "cif"])
@pytest.mark.parametrize(
    ("name", "species", "assembly", "count"),
    [
        ("ligand-same-atom-names.pdb", "19F", None, 17),
        ("deuterated-methyls.pdb", "1H", None, 20),
        ("deuterated-methyls.pdb", "2H", None, 30),
        ("peptide-in-sol-water.pdb", "1H", None, 40),
        ("peptide-in-sol-water.pdb", "2H", None, 40),
        ("dimer-by-biomt.pdb", "1H", "none", 45),
        ("dimer-by-biomt.pdb", "1H", "1", 90),
    ],
)
def test_each_file_gives_its_count(tmp_path, suffix, name, species, assembly, count):
    assert spins(in_format(name, suffix, tmp_path), species, assembly=assembly) == count


@pytest.mark.parametrize("suffix", ["pdb", "cif"])
def test_places_are_in_nanometres_from_the_centre(tmp_path, suffix):
    path = in_format("ligand-same-atom-names.pdb", suffix, tmp_path)
    sites = gemmi.read_structure(str(path))[0].all()
    angstroms = np.array([s.atom.pos.tolist() for s in sites if s.atom.element.name == "F"])
    offsets_nm = ml.with_structure(case(), path, "19F").source.atoms_nm.offsets_nm
    np.testing.assert_allclose(offsets_nm, 0.1 * (angstroms - angstroms.mean(axis=0)), atol=1e-3)


def test_an_assembly_is_offered_and_its_copies_lie_apart():
    path = INPUTS / "dimer-by-biomt.pdb"
    with pytest.warns(UnusedAssembly, match='structure_assembly = "1"'):
        assert spins(path) == 45
    atoms = ml.with_structure(case(), path, assembly="1").source.atoms_nm
    assert len(np.unique(atoms.offsets_nm, axis=0)) == 90
    with pytest.raises(ml.InputError, match="no assembly '7'; it has 1"):
        spins(path, assembly="7")


@pytest.mark.parametrize("name", ["TIP3", "WAT ", "T4P ", "XYZ "])
def test_water_under_any_name_is_left_out_and_counted(tmp_path, name):
    text = (INPUTS / "peptide-in-sol-water.pdb").read_text().replace("SOL ", name)
    (path := tmp_path / "wet.pdb").write_text(text)
    census = Structure(path).census(Selection(atoms="HB*"))
    assert spins(path) == 40
    assert "24 H" in census and "40 water molecules" in census and "16 H outside" in census


def line(name, residue, number, element="", altloc=" ", occupancy=1.0):
    place = f"{number:8.3f}{len(name):8.3f}{ord(altloc):8.3f}"
    return (
        f"ATOM      1  {name:3}{altloc}{residue:3} A{number:4}    {place}{occupancy:6.2f}  0.00   "
        f"        {element}\n"
    )


def test_ions_are_no_nuclei_and_a_shared_site_goes_to_the_likelier(tmp_path):
    (path := tmp_path / "s.pdb").write_text(
        line("P", "DA", 1)
        + line("N", "ALA", 2)
        + line("H", "ALA", 2, "H", "A", 0.2)
        + line("D", "ALA", 2, "D", "B", 0.8)
        + line("HA", "ALA", 2, "H", "A", 0.5)
        + line("HA", "ALA", 2, "H", "B", 0.5)
        + line("POT", "POT", 3)
        + line("NA", "NA", 4)
    )
    assert [spins(path, species) for species in ("31P", "15N", "1H", "2H")] == [1, 1, 1, 1]
    assert "2 alternative places, 2 ions" in Structure(path).census(Selection("31P"))
