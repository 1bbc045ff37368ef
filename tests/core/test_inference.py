"""The solver on noisy data: honest intervals, and no confident wrong answer."""

import dataclasses

import numpy as np
import pytest
from support import case, codes, edited, factor_table, miss_nm, with_fields

import magloc_core as ml
from magloc_core.model.geometry import normal_pair
from magloc_core.model.measurements import Settings
from magloc_core.model.sample import Source
from magloc_core.simulation.protocol import simulate_coherences, tuned_settings
from magloc_core.studies.appendix import appendix_experiment, random_positions


def holds(result, truth):
    if result.interval95_nm is None:
        return [False] * 3
    return [low <= x <= high for x, (low, high) in zip(truth, result.interval95_nm, strict=True)]


@pytest.mark.parametrize("nv_axes", [False, True])
@pytest.mark.parametrize("noise", [0.01, 0.1, "coherences"])
@pytest.mark.slow
def test_95_percent_intervals_hold_the_truth(nv_axes, noise):
    experiment, rng = appendix_experiment(nv_axes), np.random.default_rng(5)
    hits = []
    for seed, truth in enumerate(random_positions(experiment, 150, rng)):
        if noise == "coherences":
            data = simulate_coherences(
                edited(
                    experiment,
                    source__position_nm=truth,
                    simulation__seed=seed,
                    simulation__noisy=True,
                )
            )
        else:
            data = factor_table(experiment, truth, noise, rng)
        hits.append(holds(ml.locate(experiment, data), truth))
    assert 0.91 <= np.mean(hits) <= 0.985  # the benchmark has 1,000 sources
    assert np.mean(hits, axis=0).min() >= 0.89


def test_the_posterior_matches_a_grid_sum():
    experiment, rng = appendix_experiment(), np.random.default_rng(6)
    table = factor_table(experiment, (2, 3, 4), 0.1, rng)
    axes = [np.linspace(c - 2, c + 2, 120) for c in (2, 3, 4)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    chi2 = np.sum(
        ((ml.attenuation_factors(experiment, grid) - table.value) / table.error) ** 2, axis=(3, 4)
    )
    density = np.exp(-(chi2 - chi2.min()) / 2)
    for index, found in enumerate(ml.locate(experiment, table).interval95_nm):
        marginal = density.sum(axis=tuple({0, 1, 2} - {index}))
        expected = np.interp(
            [0.025, 0.975], (np.cumsum(marginal) - marginal / 2) / marginal.sum(), axes[index]
        )
        np.testing.assert_allclose(found, expected, atol=0.05 * np.ptp(expected))


def test_mirror_images_share_the_probability():
    experiment = with_fields(appendix_experiment(), (0, 0, 1), (1, 0, 1))
    table = simulate_coherences(
        edited(experiment, simulation__noisy=True, source__spins=100.0),
        Settings.of([[1], [2]], [0, 1, 2, 3], 64, 587.165),  # no shift, so η_anti goes unseen
    )
    result = ml.locate(edited(experiment, source__spins=100.0), table)
    assert result.status == "ambiguous"
    samples = result.samples_nm()
    assert np.mean(samples[:, 1] > 0) == pytest.approx(0.5, abs=0.08)
    assert sum(c.probability for c in result.candidates) == pytest.approx(1, abs=0.01)


def test_a_rival_counts_if_it_is_likely_or_fits_as_well():
    experiment, rng = appendix_experiment(), np.random.default_rng(8)
    kinds = set()
    for truth in random_positions(experiment, 1500, rng)[:80]:
        result = ml.locate(experiment, factor_table(experiment, truth, 0.2, rng), False)
        if len(result.candidates) > 1:
            best, *rivals = result.candidates
            kind = best.probability < 0.99, min(each.chi2 for each in rivals) < best.chi2 + 4
            assert (result.status == "ambiguous") == any(kind)
            kinds.add(kind)
    assert len(kinds) == 4


def test_saturated_and_negative_coherences_are_fitted_as_they_are():
    experiment = edited(case(), simulation__auto_pulses=False, sequences__1__pulses=300)
    table = simulate_coherences(experiment)
    assert table.value.min() < 0
    result = ml.locate(experiment, table)
    assert (result.status, "saturated" in codes(result)) == ("unique", True)
    assert miss_nm(result, (2, 3, 6)) < 0.2


def test_factors_come_with_errors():
    result = ml.locate(case(), ml.simulate(case()), posterior=False).to_dict()
    eta, error = (np.array([row[key] for row in result["factors"]]) for key in ("eta", "eta_err"))
    pulls = (eta - ml.attenuation_factors(case(), (2, 3, 6))) / error
    assert 0.3 < pulls.std() < 2
    assert np.all(error < 0.05 * np.abs(eta).max())


def test_setup_errors_widen_the_intervals_honestly():
    stated = edited(
        case(),
        qubits__0__position_err_nm=0.1,
        qubits__1__position_err_nm=0.1,
        qubits__0__axis_err_deg=1.0,
        fields__1__direction_err_deg=2.0,
        source__spins_err=50.0,
    )
    rng, hits = np.random.default_rng(7), []
    for seed in range(40):

        def tilted(direction, degrees):
            return direction + np.radians(degrees) * rng.normal(size=2) @ normal_pair(direction)

        real = edited(
            case(),
            simulation__seed=seed,
            source__spins=1000 + 50 * rng.normal(),
            qubits__0__position_nm=0.1 * rng.normal(size=3),
            qubits__1__position_nm=(6, 0, 0) + 0.1 * rng.normal(size=3),
            qubits__0__axis=tilted(case().qubit_axes[0], 1),
            fields__1__direction=tilted(case().field_directions[1], 2),
        )
        result = ml.locate(stated, ml.simulate(real))
        hits.append(holds(result, (2, 3, 6)))
    assert 0.88 <= np.mean(hits) < 1
    exact = ml.locate(case(), ml.simulate(case()))
    assert np.all(np.ptp(result.interval95_nm, axis=1) > 2 * np.ptp(exact.interval95_nm, axis=1))


@pytest.mark.parametrize(
    ("real", "cause"),
    [
        ({"other_sources": (Source(position_nm=(5, -4, 5)),)}, "several_sources"),
        ({"qubits__1__axis": (1, -1, -1)}, "wrong_axis"),
        ({"qubits__1__axis": (1, 1, -1)}, "reversed_axis"),
        ({"source__gamma_MHz_per_T": -42.5774784}, "reversed_sign"),
        ({"source__spins": 5000.0}, "wrong_strength"),
        ({"source__position_nm": (2, 3, -6)}, "outside_box"),
    ],
)
@pytest.mark.slow
def test_data_that_no_source_explains_name_their_cause(real, cause):
    result = ml.locate(case(), ml.simulate(edited(case(), **real)))
    assert result.status == "inconsistent"
    assert cause in codes(result)
    assert result.interval95_nm is None


@pytest.mark.parametrize("other_qubit", ["idle", "detuned"])
@pytest.mark.slow
def test_the_whole_protocol_from_sweeps(other_qubit):
    experiment = edited(
        case(),
        simulation__data="sweeps",
        simulation__other_qubit=other_qubit,
        qubits__0__t2_us=400.0,
        qubits__1__t2_us=400.0,
    )
    pulls = []
    for seed in range(6):
        result = ml.locate(
            experiment, ml.simulate(edited(experiment, simulation__seed=seed)), False
        )
        assert result.status == "unique"
        best = result.candidates[0]
        pulls.append(np.subtract(best.position_nm, (2, 3, 6)) / best.error_nm)
        assert max(best.error_nm) < 0.05
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.7


def test_pulse_counts_keep_chi_near_one():
    settings = tuned_settings(case())
    chi = -np.log(simulate_coherences(edited(case(), simulation__noisy=False), settings).value)
    assert np.all((chi > 0.75) & (chi < 1.3))


def test_many_repeats_are_merged_without_loss():
    settings = tuned_settings(case())
    table = simulate_coherences(case(), settings[np.tile(np.arange(12), 2500)])
    many = ml.locate(case(), table, posterior=False)
    once = ml.locate(case(), simulate_coherences(case(), settings), posterior=False)
    assert many.status == "unique"
    np.testing.assert_allclose(
        np.divide(once.candidates[0].error_nm, many.candidates[0].error_nm), 50, rtol=0.1
    )


def test_a_row_that_is_switched_off_does_not_count():
    table = simulate_coherences(case())
    spoilt = dataclasses.replace(table, value=np.append(table.value[:-1], 0.99))
    assert ml.locate(case(), spoilt).status == "inconsistent"
    assert (
        ml.locate(case(), dataclasses.replace(spoilt, rows_off=frozenset({11}))).status == "unique"
    )
