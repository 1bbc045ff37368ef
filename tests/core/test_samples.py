import dataclasses
import gzip

import gemmi
import numpy as np
import pytest
from lab import (
    FIELDS,
    LAYER,
    PAIR,
    Lab,
    Spins,
    holds,
    lumpy_molecule,
    molecule_model,
    molecule_trial,
    pair_miss_nm,
    point,
    real_pair,
    slab,
    two_sources_trial,
    unstated_trial,
)
from support import case, codes, edited, miss_nm, pdb_text, with_fields

import magloc_core as ml
from magloc_core.files.formats.session_file import Session, save_session
from magloc_core.model import no_progress
from magloc_core.model.atoms import Atoms
from magloc_core.model.basics import stream
from magloc_core.model.sample import Source, Surface
from magloc_core.physics.forward import ForwardModel, Rows, expected_coherences, expected_factors
from magloc_core.simulation.protocol import simulate_coherences
from magloc_core.solve.judging.additions import is_second_source_in_doubt
from magloc_resources import EXAMPLES


def surface_factors(experiment):
    rows = Rows.of_factors(np.arange(len(experiment.fields)))
    return ForwardModel(experiment, rows).predict({}).reshape(-1, 4) * experiment.source.spins


def test_a_slab_has_its_known_factors():
    layer = real_pair().with_surface(Surface(4, density_per_nm3=1, thickness_nm=1))
    expected = 1e-3 * np.array([3.9282, 3.7837, 0.8835, -0.9794])
    np.testing.assert_allclose(surface_factors(layer)[0], expected, rtol=1e-4)


def test_a_half_space_gives_the_factor_of_the_depth_formula():
    oil = (
        with_fields(case(), (1, 1, 1)).without_sources().with_surface(Surface(7, density_per_nm3=1))
    )
    assert surface_factors(oil)[0, 0] / 4 == pytest.approx(5 * np.pi / (96 * 7**3), rel=1e-12)


@pytest.mark.parametrize("thickness_nm", [1.5, None])
def test_a_whole_sample_matches_a_sum_over_its_spins(thickness_nm):
    atoms, qubits = lumpy_molecule(np.random.default_rng(1)), [(-3, 0, 0), (2, 4, -1.5)]
    sample = [Spins(np.add((1, 1, 7), atoms)), point((-2, 0, 6), 300), slab(4, 5, thickness_nm)]
    lab = Lab(sample, qubits_nm=qubits)
    experiment = edited(
        real_pair().with_surface(
            Surface(4, "1H", 5, thickness_nm, linewidth_kHz=30, line="lorentzian")
        ),
        qubits__1__position_nm=qubits[1],
        source=Source(spins=629, position_nm=(1, 1, 7), atoms_nm=atoms),
        other_sources=(Source(spins=300, position_nm=(-2, 0, 6)),),
    )
    settings = lab.protocol()
    found = expected_coherences(experiment, settings)
    np.testing.assert_allclose(np.log(found), np.log(lab.coherences(settings)), rtol=2e-3)


def test_thirteen_points_stand_for_an_ellipsoid():
    axes_nm = 1.5 * np.exp(np.array([0.3, -0.3, 0]) / np.sqrt(2))
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 60)] * 3), axis=-1).reshape(-1, 3)
    atoms = grid[np.linalg.norm(grid, axis=1) < 1] * axes_nm
    centred = edited(real_pair(), source__position_nm=(1, -1, 6))
    summed = expected_factors(edited(centred, source__atoms_nm=atoms))
    stretched = edited(centred, source__radius_nm=1.5, source__shape=(0.3, 0, 0, 0, 0))
    size_effect = np.abs(summed - expected_factors(centred)).max()
    assert np.abs(summed - expected_factors(stretched)).max() < 0.03 * size_effect
    radius_nm, spread = Atoms.of(atoms).radius_and_spread()
    assert (radius_nm, spread) == pytest.approx((1.5, 0.3 / np.sqrt(5)), rel=0.01)


@pytest.mark.parametrize("with_layer", [False, True])
@pytest.mark.slow
def test_a_lumpy_molecule_is_found_with_honest_intervals(with_layer):
    rng, hits, misses = np.random.default_rng(2), [], []
    for _ in range(5):
        truth, data = molecule_trial(rng, with_layer)
        result = ml.locate(molecule_model(with_layer), data)
        hits.append(holds(result, truth))
        misses.append(miss_nm(result, truth))
    assert np.sum(hits) >= 13
    assert np.median(misses) < 0.3
    radius = result.parameters["source.radius_nm"]
    assert abs(radius.value - 1.4) < 3 * radius.error < 2
    assert "Radius" in str(result) and "source.shape" in result.error_budget


def test_two_sources_are_one_solution_with_a_cloud_each():
    truths, data = two_sources_trial(np.random.default_rng(3))
    result = ml.locate(edited(real_pair(), search__sources=2), data)
    assert (result.status, len(result.candidates)) == ("unique", 1)
    assert pair_miss_nm(result, truths).max() < 0.3
    first, second = result.to_dict()["candidates"][0]["sources"]
    assert first["position_nm"] == list(result.candidates[0].position_nm)
    assert first["position_nm"][0] < second["position_nm"][0] and second["spins"] == 1000
    cloud = result.samples_nm(source=2)
    np.testing.assert_allclose(cloud.std(axis=0), second["error_nm"], rtol=0.15)
    np.testing.assert_allclose(
        np.quantile(cloud, [0.025, 0.975], axis=0).T, second["interval95_nm"], atol=0.03
    )


def test_three_sources_are_found_in_five_fields():
    truths = np.array([(-3, 1, 5), (0.5, -2.5, 5.5), (3, 2, 5)])
    directions = [*FIELDS, (0.1, -0.6, 1), (-0.3, -0.25, 1)]
    lab = Lab(list(map(point, truths)), directions=directions, strengths_mT=[10.0] * 5)
    more = "".join(f"[[field]]\ndirection = {list(b)}\nstrength_mT = 10\n" for b in directions[3:])
    result = ml.locate(
        edited(real_pair(more=more), search__sources=3), lab.measure(stream(1), 0.03)
    )
    found = [source.position_nm for source in result.candidates[0].sources]
    np.testing.assert_allclose(found, truths, atol=0.2)


@pytest.mark.parametrize(
    "kind", ["has_size", "surface_layer", "several_sources", "free_t2", "free_linewidth"]
)
@pytest.mark.slow
def test_the_data_name_what_the_model_lacks(kind):
    data = unstated_trial(np.random.default_rng(4), kind)
    result = ml.locate(real_pair(), data)
    assert kind in codes(result) and "unexplained" not in codes(result)
    addition = next(each for each in result.additions if each.code == kind)
    mended = ml.locate(addition.adopt(real_pair()), data, posterior=False)
    assert mended.status != "inconsistent"
    assert mended.candidates[0].chi2 < result.candidates[0].chi2 - 10


@pytest.mark.slow
def test_a_second_source_is_in_doubt_only_between_a_hint_and_a_proof():
    experiment, data = real_pair(), unstated_trial(np.random.default_rng(4), "several_sources")
    chi2 = ml.locate(experiment, data, posterior=False).candidates[0].chi2
    doubts = []
    for wanted_chi2 in (4, 18, 150):  # of one source, nearly all of which a second takes away
        rescaled = dataclasses.replace(data, error=data.error * np.sqrt(chi2 / wanted_chi2))
        result = ml.locate(experiment, rescaled, posterior=False)
        doubts.append(is_second_source_in_doubt(result.fit, result.measurements, no_progress))
    assert doubts == [False, True, False]


def test_a_true_point_is_only_told_that_its_spins_take_up_room():
    data = unstated_trial(np.random.default_rng(4), "")
    assert codes(ml.locate(real_pair(), data)) == {
        "point_assumed",
        "nitrogen_unstated",
        "exact_assumed",
    }
    declared = ml.locate(edited(real_pair(), source__radius_nm=0), data)
    assert codes(declared) == {"nitrogen_unstated", "exact_assumed"}


def test_a_surface_alone_is_no_source():
    data = Lab([slab(3, 6, 1)]).measure(stream(5))
    assert "no_signal" in codes(ml.locate(molecule_model(with_layer=True), data))


def test_sources_are_sought_above_the_surface():
    layered = real_pair(more=LAYER)
    assert layered.box_nm[0, 2] == 3
    with pytest.raises(ml.InputError, match="inside the diamond"):
        edited(layered, source__position_nm=(0, 0, 2))
    with pytest.raises(ml.InputError, match="above the qubits"):
        edited(layered, surface__z_nm=-1)


def test_deuterons_have_spin_1():
    source = Source("2H")
    assert (source.spin_j, source.gamma_rad_per_s_T / (2e6 * np.pi)) == pytest.approx(
        (1, 6.5359), rel=1e-4
    )


def test_an_unknown_shape_sets_a_floor_that_the_fits_meet():
    experiment = edited(
        molecule_model(), source__radius_nm=1.4, plan__target_nm=0.001, plan__hours=0.3
    )
    budget = ml.time_budget(edited(experiment, fields=experiment.fields[:2]), (1, 1, 6))
    assert "below_floor" in codes(budget) and budget.floor_nm > 0.02
    budget = ml.time_budget(edited(experiment, plan__target_nm=0.2), (1, 1, 6))
    real = edited(experiment, source__position_nm=(1, 1, 6))
    found = ml.locate(experiment, simulate_coherences(real, budget.settings)).candidates[0]
    assert np.linalg.norm(found.error_nm) == pytest.approx(0.2, rel=0.35)


def test_a_label_escapes_the_proton_layer():
    experiment = edited(real_pair({"surface.density_per_nm3": 20}, LAYER), source__spins=300)
    by_species = {each.species: each for each in ml.compare_labels(experiment, (1, 1, 6))}
    assert by_species["19F"].surface_over_source < 0.5 * by_species["1H"].surface_over_source
    assert by_species["19F"].error_nm < by_species["1H"].error_nm


def test_a_plan_for_two_sources_allows_for_both():
    one = edited(real_pair(), other_sources=(Source(position_nm=(-2, 0, 6)),))
    two = edited(one, search__sources=2)
    assert ml.expected_error_nm(two, (2, 1, 6)) > 2 * ml.expected_error_nm(one, (2, 1, 6))


def test_a_scan_finds_a_molecule_above_a_layer():
    experiment = ml.load_experiment(EXAMPLES / "scan-nv.toml")
    experiment = experiment.with_surface(
        Surface(3, "1H", 2, 1, linewidth_kHz=30, line="lorentzian")
    )
    experiment = edited(experiment, source__atoms_nm=lumpy_molecule(np.random.default_rng(0)))
    assert np.linalg.norm(ml.scan(experiment).position_nm - experiment.true_position_nm) < 0.4


def test_a_structure_gives_the_source_and_is_saved_with_it(tmp_path):
    (tmp_path / "a.pdb").write_text(pdb_text())
    cif = gemmi.read_pdb_string(pdb_text()).make_mmcif_document().as_string()
    (tmp_path / "a.cif.gz").write_bytes(gzip.compress(cif.encode()))
    experiment = ml.with_structure(real_pair(), tmp_path / "a.pdb")
    source = experiment.source
    assert (source.spins, source.radius_nm) == (40, pytest.approx(0.5 * np.sqrt(5), rel=0.15))
    assert ml.with_structure(real_pair(), tmp_path / "a.cif.gz").source.atoms_nm == source.atoms_nm
    labelled = ml.with_structure(
        real_pair(), tmp_path / "a.pdb", "2H", residues="leu, 1-2", atoms="HB*"
    )
    assert (labelled.source.spins, labelled.source.spin_j) == (12, 1)
    assert experiment.without_truth().source.atoms_nm is None
    save_session(Session(experiment), tmp_path / "s.magloc")
    (tmp_path / "e.toml").write_text(PAIR.replace("spins = 1000", 'structure = "a.pdb"'))
    assert ml.load_experiment(tmp_path / "e.toml") == experiment
    (tmp_path / "a.pdb").unlink()
    assert ml.load_session(tmp_path / "s.magloc").experiment == experiment


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (pdb_text(hydrogens=False), {}, "no hydrogens"),
        (pdb_text(models=3), {}, "has 3 models"),
        (pdb_text(), {"species": "19F"}, "no F atoms are in it"),
        (pdb_text(), {"chains": "B"}, "match that selection"),
        (pdb_text().replace("A   2    ", "A 2 ", 1), {}, "line 5: x, y and z"),
        ("tau,signal\n1,2\n", {}, "holds no atoms"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_structure_that_will_not_do_says_why(tmp_path, text, options, message):
    (tmp_path / "a.pdb").write_text(text)
    with pytest.raises(ml.InputError, match=message):
        ml.with_structure(real_pair(), tmp_path / "a.pdb", **options)
