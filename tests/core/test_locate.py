"""The solver on exact data: every solution, and the right verdict."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_method import paper_method
from support import CASE, DATA, case, codes, edited, factor_table, miss_nm, quartic_law, with_fields

import magloc_core as ml
from magloc_core.model.measurements import FactorTable
from magloc_core.solve.inference.minima import distinct
from magloc_core.solve.triplets import cross_check
from magloc_core.studies.appendix import appendix_experiment, random_positions

both_axes = pytest.mark.parametrize("nv_axes", [False, True])


@pytest.mark.parametrize("name", ["eta.csv", "coherences.csv"])
def test_the_reference_case(name):
    result = ml.locate(case(), ml.read_measurements(CASE / name))
    assert result.status == "unique"
    assert miss_nm(result, (2, 3, 6)) < 1e-8
    assert result.to_dict()["interval95_nm"] is None


def test_a_box_that_ends_below_qubit_1_is_refused_when_qubit_2_is_unknown():
    low = edited(case(), search__unknown=["displacement"], search__min_nm=(-9, -9, -9))
    with pytest.raises(ml.InputError, match="sought above qubit 1"):
        ml.locate(edited(low, search__max_nm=(9, 9, -1)), ml.read_measurements(CASE / "eta.csv"))


def test_the_solver_never_sees_the_truth():
    result = ml.locate(
        edited(case(), source__position_nm=(-5, 1, 1)), ml.read_measurements(CASE / "eta.csv")
    )
    assert result.experiment.source.position_nm is None
    assert miss_nm(result, (2, 3, 6)) < 1e-8


@both_axes
@pytest.mark.parametrize(("separation_nm", "count"), [(1.0, 1000), (1e-3, 100), (1e4, 100)])
def test_random_sources_are_unique_and_exact(nv_axes, separation_nm, count):
    experiment = appendix_experiment(nv_axes, separation_nm)
    for truth in random_positions(experiment, count, np.random.default_rng(1)):
        result = ml.locate(experiment, factor_table(experiment, truth))
        assert result.status == "unique", truth
        assert miss_nm(result, truth) < 1e-6 * separation_nm


@both_axes
def test_sources_on_symmetry_planes_and_axes(nv_axes):
    experiment = appendix_experiment(nv_axes)
    for truth in itertools.product([0, 0.5, 1, 3, -3], [0, 3], [0, 3]):
        if truth not in [(0, 0, 0), (1, 0, 0)]:
            result = ml.locate(experiment, factor_table(experiment, truth))
            assert result.status != "inconsistent", truth
            assert miss_nm(result, truth) < 1e-4, truth


@given(st.integers(0, 10**6))
def test_any_geometry(seed):
    rng = np.random.default_rng(seed)
    experiment = edited(
        with_fields(case(), *rng.normal(size=(rng.integers(2, 5), 3))),
        qubits__0__axis=rng.normal(size=3),
        qubits__1__axis=rng.normal(size=3),
        qubits__1__position_nm=3 * rng.normal(size=3),
    )
    truth = random_positions(experiment, 1, rng)[0]
    assert miss_nm(ml.locate(experiment, factor_table(experiment, truth)), truth) < 1e-6


@both_axes
def test_one_field_lists_every_root_that_the_papers_method_finds(nv_axes):
    experiment = with_fields(appendix_experiment(nv_axes), (1, 0, 1))
    rng, counts = np.random.default_rng(2), []
    for truth in random_positions(experiment, 8, rng):
        table = factor_table(experiment, truth)
        result = ml.locate(experiment, table)
        for root in [truth, *paper_method(experiment, table.value, rng)]:
            assert miss_nm(result, root) < 1e-4
        assert (result.status == "ambiguous") == (len(result.candidates) > 1)
        counts.append(len(result.candidates))
    assert max(counts) > 1


def test_parallel_fields_and_isotropic_coupling_say_what_is_missing():
    parallel = with_fields(appendix_experiment(), (0, 0, 1), (0, 0, -2))
    result = ml.locate(parallel, factor_table(parallel, (2, 3, 4)))
    assert (result.status, "parallel_fields" in codes(result)) == ("underdetermined", True)
    isotropic = edited(case(), coupling__law="exchange")
    result = ml.locate(isotropic, factor_table(isotropic, (2, 3, 4)))
    assert (result.status, "isotropic_coupling" in codes(result)) == ("underdetermined", True)


def test_no_signal_gives_no_position():
    result = ml.locate(case(), FactorTable(field=np.array([1, 2]), value=np.zeros((2, 4))))
    assert (result.status, result.candidates) == ("underdetermined", ())


@pytest.mark.parametrize("law", ["pseudodipolar", "quartic"])
def test_other_laws(law):
    ml.register_coupling_law("quartic", quartic_law)
    experiment = edited(case(), coupling__law=law)
    for truth in random_positions(experiment, 25, np.random.default_rng(3)):
        result = ml.locate(experiment, factor_table(experiment, truth))
        assert result.status == "unique"
        assert miss_nm(result, truth) < 1e-5


def test_unknown_strength_is_fitted_as_a_spin_count():
    experiment = edited(case(), search__unknown=["strength"], source__spins=37.0)
    result = ml.locate(experiment, ml.read_measurements(CASE / "coherences.csv"))
    assert result.status == "unique"
    assert miss_nm(result, (2, 3, 6)) < 1e-6
    assert result.candidates[0].spins == pytest.approx(1000, rel=1e-6)


@pytest.mark.parametrize(("fields", "most"), [(2, 4), (3, 2)])
def test_unknown_displacement_returns_the_twin(fields, most):
    real = with_fields(case(), *[(0, 0, 1), (1, 0, 1), (0, 1, 1)][:fields])
    blind = edited(real, search__unknown=["displacement"], qubits__1__position_nm=(1, 1, 1))
    result = ml.locate(blind, factor_table(real, (2, 3, 6)))
    assert (result.status, "twin" in codes(result)) == ("ambiguous", True)
    assert 2 <= len(result.candidates) <= most
    pairs = [(*c.position_nm, *c.qubit2_position_nm) for c in result.candidates]
    assert np.abs(np.subtract(pairs, (2, 3, 6, 6, 0, 0))).max(axis=1).min() < 1e-6
    for candidate in result.candidates:
        twin = edited(real, qubits__1__position_nm=candidate.qubit2_position_nm)
        np.testing.assert_allclose(
            ml.attenuation_factors(twin, candidate.position_nm),
            factor_table(real, (2, 3, 6)).value,
            rtol=1e-6,
        )


def test_both_unknown_sets_no_scale():
    experiment = edited(case(), search__unknown=["strength", "displacement"])
    result = ml.locate(experiment, factor_table(case(), (2, 3, 6)))
    assert (result.status, "no_length_scale" in codes(result)) == ("underdetermined", True)


@both_axes
def test_the_cross_check_leaves_only_the_source(nv_axes):
    experiment = appendix_experiment(nv_axes)
    table = factor_table(experiment, (2, 3, 4))
    triplets = cross_check(ml.locate(experiment, table))
    assert len(triplets) == 8
    assert (
        sum(len(t.roots_nm) for t in triplets) > sum(t.survives_field.sum() for t in triplets) > 8
    )
    for triplet in triplets:
        columns = list(triplet.factors)

        def equations(points, triplet=triplet, columns=columns):
            return ml.attenuation_factors(experiment, points)[:, triplet.field - 1][:, columns]

        np.testing.assert_allclose(
            equations(triplet.roots_nm) / table.value[triplet.field - 1, columns], 1, rtol=1e-6
        )
        np.testing.assert_allclose(triplet.roots_nm[triplet.survives_all], [[2, 3, 4]], atol=1e-6)
        steps = 1e-5 * np.eye(3)
        jacobian = (equations(np.add((2, 3, 4), steps)) - equations((2, 3, 4) - steps)) / 2e-5
        expected = pytest.approx(np.linalg.det(jacobian), rel=1e-4, abs=0)
        assert triplet.determinants[triplet.survives_all][0] == expected


@both_axes
def test_locate_many(nv_axes):
    experiment, rng = appendix_experiment(nv_axes), np.random.default_rng(4)
    truths = random_positions(experiment, 20_000, rng)
    eta = ml.attenuation_factors(experiment, truths)
    assert np.abs(ml.locate_many(experiment, eta) - truths).max() < 1e-6
    eta, error = eta[:500], 0.01 * np.abs(eta[:500])
    noisy = eta + error * rng.standard_normal(eta.shape)
    found = ml.attenuation_factors(experiment, ml.locate_many(experiment, noisy, error))
    chi2, at_truth = (np.sum(((e - noisy) / error) ** 2, axis=(1, 2)) for e in (found, eta))
    assert np.mean(chi2 <= at_truth) >= 0.99


def test_locate_many_with_another_law_and_with_bad_input():
    experiment = edited(case(), coupling__law="pseudodipolar")
    eta = ml.attenuation_factors(experiment, [(2, 3, 6), (-4, 1, 2)])
    np.testing.assert_allclose(ml.locate_many(experiment, eta), [(2, 3, 6), (-4, 1, 2)], atol=1e-6)
    assert ml.locate_many(experiment, eta[:0]).shape == (0, 3)
    with pytest.raises(ml.InputError, match=r"shape \(sources, 2, 4\)"):
        ml.locate_many(experiment, eta[0])
    eta[1, 0, 0] = np.nan
    with pytest.raises(ml.InputError, match="source 1 has NaN"):
        ml.locate_many(experiment, eta)


def test_no_start_at_all_leaves_no_minimum_above_a_surface():
    experiment = ml.load_experiment(DATA / "inputs/weak-signal-run.toml")
    problem = ml.locate(experiment, ml.simulate(experiment), posterior=False).fit.problem
    assert distinct(problem, np.empty((0, problem.size)), np.empty(0)).theta.shape == (
        0,
        problem.size,
    )
