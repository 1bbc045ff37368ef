"""Values with an error or a range: the file, the fit and the error budget."""

import numpy as np
import pytest
from lab import (
    PAIR,
    UNSURE_LINE,
    UNSURE_SETUP,
    Lab,
    holds,
    point,
    real_pair,
    unsure_line_trial,
    unsure_setup_trial,
)
from support import case, codes, edited

import magloc_core as ml
from magloc_core.files.formats.experiment_file import experiment_text
from magloc_core.model.measurements import Measurements, Settings, Sweep


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('"qubit.1.t2" = 5', "did you mean 'qubit.1.t2_us'"),
        ('"field.4.direction" = 2', "no value that can be uncertain"),
        ('"qubit.1.t2_us" = -5', "qubit.1.t2_us: must be at least 0"),
        ('"qubit.1.t2_us" = [500, 100]', "from its low end"),
        ('"qubit.1.t2_us" = "5"', "must be a number"),
        ('"qubit.1.t2_us" = [1, 2, 3]', "or \\[low, high\\]"),
        ('"qubit.1.axis" = [1, 2]', "not a range"),
        ('"qubit.2.position_nm" = [1, 2]', "two corners"),
        ('"source.linewidth_kHz" = [-1, 3]', "at least 0"),
        ('"source.gamma_MHz_per_T" = 1', "no value; give it one"),
        ('"source.spins" = 1\nsource.spins = 2', "given twice"),
    ],
)
def test_bad_uncertainties_are_named(line, message):
    with pytest.raises(ml.InputError, match=f"\\[uncertain\\]: .*{message}"):
        ml.parse_experiment(f"{PAIR}[uncertain]\n{line}\n")


def test_format_1_spellings_mean_the_same():
    old = edited(case(), qubits__1__position_err_nm=0.1, fields__1__direction_err_deg=2.0)
    new = (
        case().with_uncertainty("qubit.2.position_nm", 0.1).with_uncertainty("field.2.direction", 2)
    )
    data = ml.simulate(case())
    assert ml.locate(old, data).to_dict() == ml.locate(new, data).to_dict()
    assert (
        edited(new, qubits__1__position_err_nm=0.3).uncertainties["qubit.2.position_nm"].error
        == 0.3
    )
    twice = new.to_dict()
    twice["qubit"][1]["position_err_nm"] = 0.3
    with pytest.raises(ml.InputError, match="position_nm: also has position_err_nm"):
        ml.Experiment.from_dict(twice)
    assert old.with_uncertainty("qubit.2.position_nm", None).qubits == case().qubits


def test_uncertainties_survive_the_file_and_follow_their_field():
    experiment = real_pair(UNSURE_SETUP | {"qubit.1.position_nm": [[-4, -1, 0], [-2, 1, 0]]})
    assert ml.parse_experiment(experiment_text(experiment, brief=True)) == experiment
    fewer = real_pair({"field.1.direction": 1, "field.3.direction": 3}).without_field(0)
    assert {key: each.error for key, each in fewer.uncertainties.items()} == {
        "field.2.direction": 3
    }


def test_the_solver_never_sees_a_value_that_is_unknown():
    unknown = real_pair({"source.linewidth_kHz": [0, 3], "qubit.1.t2_us": [100, 900]})
    data = unsure_line_trial(np.random.default_rng(0))[1]
    other = edited(unknown, source__linewidth_kHz=2.9, qubits__0__t2_us=120.0)
    assert ml.locate(unknown, data).to_dict() == ml.locate(other, data).to_dict()


@pytest.mark.parametrize(
    ("uncertain", "trial"), [(UNSURE_LINE, unsure_line_trial), (UNSURE_SETUP, unsure_setup_trial)]
)
@pytest.mark.slow
def test_intervals_hold_the_truth_of_a_real_pair(uncertain, trial):
    rng, hits, misses = np.random.default_rng(1), [], []
    for _ in range(40):
        truth, data = trial(rng)
        result = ml.locate(real_pair(uncertain), data)
        assert result.posterior.effective_samples > 500
        hits.append(holds(result, truth))
        misses.append(np.linalg.norm(result.candidates[0].position_nm - truth))
    assert 0.88 <= np.mean(hits) < 1
    assert np.median(misses) < (0.08 if uncertain is UNSURE_LINE else 0.2)


@pytest.mark.parametrize(
    ("key", "given", "real", "truth"),
    [
        ("qubit.2.t2_us", [50, 2000], {"t2_us": (400, 250)}, 250),
        ("source.linewidth_kHz", [0, 10], {"sample": [point((1, 2, 6), 1000, 4)]}, 4),
        ("source.spins", [100, 5000], {"sample": [point((1, 2, 6), 1600)]}, 1600),
        ("field.2.strength_mT", 0.02, {"strengths_mT": (10, 10.03, 10)}, 10.03),
        ("readout.normalisation_q1", 0.1, {"scales": (0.85, 1, 1, 1)}, 0.85),
        (
            "qubit.2.position_nm",
            [[0, -3, 0], [6, 3, 0]],
            {"qubits_nm": [(-3, 0, 0), (4, 1, 0)]},
            (4, 1, 0),
        ),
    ],
)
@pytest.mark.slow
def test_each_kind_of_value_is_found(key, given, real, truth):
    data = Lab(**{"sample": [point((1, 2, 6))]} | real).measure(np.random.default_rng(2), 0.3)
    assert ml.locate(real_pair(), data, False).status == "inconsistent"
    result = ml.locate(real_pair({key: given}), data)
    found = result.to_dict()["parameters"][key]
    assert result.status == "unique"
    assert np.all(np.abs(np.subtract(found["value"], truth)) <= 3.5 * np.array(found["error"]))
    assert np.max(found["error"]) < 0.05 * np.max(truth)
    width = np.ptp(found["interval95"], axis=-1)
    if "strength" in key:  # on resonance a field too weak looks the same, and is not dismissed
        np.testing.assert_allclose(found["interval95"], (9.97, 10.03), atol=0.005)
        return
    np.testing.assert_allclose(width, 3.92 * np.array(found["error"]), rtol=0.15)


@pytest.mark.parametrize("with_errors", [True, False])
@pytest.mark.slow
def test_sweeps_give_the_linewidth_too(with_errors):
    lab = Lab([point((1, 2, 6), 1000, 6)], strengths_mT=(10.02, 10, 10))
    rng, sweeps = np.random.default_rng(3), []
    for field, code, pulses, tau_ns, shift_deg, *_ in np.transpose(lab.protocol()[:24:2].columns()):
        taus_ns = tau_ns * (1 + np.linspace(-4, 4, 25) / pulses)
        table = lab.measure(rng, settings=Settings.of(field, code, pulses, taus_ns, shift_deg))
        sweeps.append(
            Sweep(
                tau_ns=taus_ns,
                value=0.3 * table.value,
                error=0.3 * table.error if with_errors else None,
                field=int(field),
                coherence=("q1", "q2", "ghz", "singlet")[int(code)],
                pulses=int(pulses),
                shift_deg=shift_deg,
            )
        )
    result = ml.locate(real_pair({"source.linewidth_kHz": [0, 30]}), Measurements(tuple(sweeps)))
    best, width = result.candidates[0], result.parameters["source.linewidth_kHz"]
    assert (result.status, codes(result)) == (
        "unique",
        {"exact_assumed", "point_assumed", "no_baseline", "nitrogen_unstated"},
    )
    assert abs(width.value - 6) < 3 * width.error < 1
    assert np.all(np.abs(np.subtract(best.position_nm, (1, 2, 6))) < 3.5 * np.array(best.error_nm))


def test_the_error_budget_predicts_what_knowing_a_value_gains():
    uncertain = {"qubit.1.t2_us": 60, "source.spins": 100, "field.1.direction": 0.01}
    data = Lab([point((1, 2, 6))]).measure(np.random.default_rng(4))

    def error_nm(keys):
        result = ml.locate(real_pair({key: uncertain[key] for key in keys}), data, False)
        return np.linalg.norm(result.candidates[0].error_nm)

    budget = ml.locate(real_pair(uncertain), data, False).error_budget
    assert np.linalg.norm([each.error_nm for each in budget.values()]) == pytest.approx(
        error_nm(uncertain)
    )
    assert budget["shot_noise"].error_nm == pytest.approx(error_nm([]), rel=0.03)
    assert budget["field.1.direction"].share < 0.01 < 0.1 < budget["source.spins"].share
    for key in uncertain:
        assert budget[key].error_without_nm == pytest.approx(
            error_nm(uncertain.keys() - {key}), rel=0.04
        )


def test_sampling_that_has_not_converged_says_so(monkeypatch):
    data = unsure_setup_trial(np.random.default_rng(5))[1]
    assert "rough_posterior" not in codes(ml.locate(real_pair(UNSURE_SETUP), data))
    monkeypatch.setattr("magloc_core.solve.inference.posterior._MOST_ROUNDS", 1)
    assert "rough_posterior" in codes(ml.locate(real_pair(UNSURE_SETUP), data))


def test_a_short_t2_is_not_taken_for_a_source():
    data = Lab([point((1, 2, 6), 1e-3)], t2_us=(300, 300)).measure(np.random.default_rng(6))
    assert codes(ml.locate(real_pair(UNSURE_LINE), data)) == {"no_signal", "nitrogen_unstated"}
