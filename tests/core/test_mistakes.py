"""What a lab gets wrong is told, on data from a bench that shares no physics with MagLoc."""

import dataclasses

import numpy as np
import pytest
from lab import Lab, point, real_pair
from mistakes import ADVICE_CASES, advice_trial, refit_shifts, sweep_files
from support import DATA, case, codes, edited, factor_table, with_fields

import magloc_core as ml
from magloc_core.files import experiment_text
from magloc_core.model.measurements import Settings, relabelled
from magloc_core.model.typical import typical_errors, with_typical_errors_following
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning import map_field_directions
from magloc_core.simulation.lines import with_simulated_lines
from magloc_core.solve.sweeps.coverage import clashes, gaps
from magloc_resources import EXAMPLES

TRUTH = (1, 1, 6)


def test_a_spin_count_taken_as_exact_is_told_until_it_is_settled():
    told = edited(real_pair(), source__radius_nm=0)
    told = told.with_uncertainties(dict.fromkeys(typical_errors(told).keys() - {"source.spins"}, 0))
    data = Lab([point(TRUTH, 1100)]).measure(np.random.default_rng(0))
    result = ml.locate(told, data)
    ((key, found),) = result.to_dict()["sensitivity"].items()
    miss_nm = np.linalg.norm(np.subtract(result.candidates[0].position_nm, TRUTH))
    assert (key, found["typical_error"]) == ("source.spins", 100)
    assert found["shift_nm"] == pytest.approx(miss_nm, rel=0.25)
    assert "exact_assumed" in codes(result)
    for error in (0, 100):
        saved = ml.parse_experiment(experiment_text(told.with_uncertainty(key, error)))
        settled = ml.locate(saved, data)
        assert not settled.sensitivity and "exact_assumed" not in codes(settled)
        assert (key in settled.parameters) == bool(error)


@pytest.mark.slow
def test_each_shift_is_that_of_a_refit():
    found = refit_shifts(np.random.default_rng(3))
    assert len(found) == 9
    for told_nm, refitted_nm in found.values():
        assert told_nm == pytest.approx(refitted_nm, rel=0.15)


def test_a_new_experiment_starts_with_typical_errors_that_follow_its_values():
    new = ml.load_experiment(EXAMPLES / "starter.toml")
    assert not typical_errors(new) and not new.exact_keys
    own = new.with_uncertainty("qubit.1.t2_us", 5)
    typed = with_typical_errors_following(own, edited(own, source__spins=3000, qubits__0__t2_us=90))
    errors = [typed.uncertainties[key].error for key in ("source.spins", "qubit.1.t2_us")]
    assert errors == [300, 5]


def test_a_mislabelled_sweep_is_named_with_its_label():
    experiment, files = sweep_files(np.random.default_rng(1), points=15)
    files = files[:12]
    spoilt = (*files[:2], relabelled(files[2], {"coherence": "singlet"}), *files[3:])
    result = ml.locate(experiment, ml.Measurements(spoilt))
    assert result.to_dict()["odd_one_out"] == {"file": "run03.csv", "label": {"coherence": "ghz"}}
    assert result.warnings[0].code == "odd_one_out" and "run03.csv" in result.warnings[0].message
    assert result.status == "inconsistent" and not result.additions
    assert [k for k, others in enumerate(clashes(spoilt)) if others] == [2, 3]
    assert gaps(spoilt, 2) == ["Field 1 lacks GHZ at 0°."]
    assert not any(clashes(files + files)) and not gaps(files, 2)


def one_file_a_row(table):
    return [
        dataclasses.replace(
            table,
            settings=table.settings[[k]],
            value=table.value[[k]],
            error=table.error[[k]],
            origin=f"{k}.csv",
        )
        for k in range(len(table))
    ]


def test_a_wrong_field_is_relabelled_and_a_bad_value_is_only_named():
    lab, experiment = Lab([point(TRUTH)]), edited(real_pair(), source__radius_nm=0)
    files = one_file_a_row(lab.measure(np.random.default_rng(2), 0.5, lab.protocol()[::2]))
    assert ml.locate(experiment, ml.Measurements(tuple(files))).odd_one is None
    for spoilt, label in (
        (relabelled(files[4], {"field": 2}), {"field": 1}),
        (dataclasses.replace(files[4], value=np.array([-0.2])), {}),
    ):
        odd = ml.locate(experiment, ml.Measurements((*files[:4], spoilt, *files[5:]))).odd_one
        assert (odd.file, odd.label) == ("4.csv", label)


@pytest.mark.parametrize("kind", ADVICE_CASES[1:])
def test_advice_comes_true(kind):
    rng = np.random.default_rng(0)
    now, promised, after = np.transpose([advice_trial(rng, kind) for _ in range(3)])
    assert np.all(promised < 0.95 * now)
    assert np.median(after / promised) == pytest.approx(1, abs=0.1)


def test_advice_takes_the_field_that_the_lines_give():
    lab = Lab([point(TRUTH)], strengths_mT=[10.3] * 3)
    stronger = edited(real_pair(), **{f"fields__{k}__strength_mT": 10.3 for k in range(3)})
    lined = with_simulated_lines(stronger, range(3), None)
    told = edited(lined, **{f"fields__{k}__strength_mT": 10 for k in range(3)})
    advice = ml.advise(
        told, lab.measure(np.random.default_rng(0), 1, lab.protocol(True)), max_tilt_deg=0
    )
    assert advice.field == 1
    assert advice.tau_ns == pytest.approx(resonant_tau_ns(stronger)[0], rel=1e-3)


def test_each_candidate_has_its_own_interval():
    experiment = with_fields(case(), case().fields[0].direction)
    table = factor_table(experiment, (2, 3, 6), 0.002, np.random.default_rng(0))
    result = ml.locate(experiment, table)
    assert len(result.candidates) > 1
    for each in result.candidates:
        low, high = np.transpose(each.interval95_nm)
        assert np.all((low < each.position_nm) & (each.position_nm < high))
        np.testing.assert_allclose(high - low, 3.92 * np.array(each.error_nm), rtol=0.3)


def test_a_dead_end_names_a_strength_that_works():
    strong = {f"fields__{k}__strength_mT": 25 for k in range(3)}
    found = map_field_directions(edited(real_pair(), **strong), None)
    assert found.is_dead_end
    better = edited(real_pair(), **dict.fromkeys(strong, found.better_strength_mT))
    assert not map_field_directions(better, None).is_dead_end


def test_savings_are_ranked_by_the_plans_that_they_give():
    experiment = edited(ml.load_experiment(DATA / "perfect-pulses.toml"), readout__noise_factor=40)
    place = experiment.true_position_nm
    savings = {each.lever: each for each in ml.rank_savings(experiment, place)}
    assert savings.keys() >= {"depth", "readout", "t2", "field", "label", "target"}
    hours = [each.hours for each in savings.values()]
    assert hours == sorted(hours)
    quieter = ml.time_budget(edited(experiment, readout__noise_factor=20), place)
    assert savings["readout"].hours == pytest.approx(quieter.hours, rel=1e-6)
    assert savings["depth"].factor > 1.5


def test_what_names_a_flag_names_a_control_in_the_window():
    rows = Settings.of([1, 1, 2], 0, 32, 587.0)
    table = Lab([point(TRUTH)]).measure(np.random.default_rng(0), settings=rows)
    notices = [*ml.locate(real_pair(), table, False).warnings]
    text = "half tau (ns),signal\n" + "".join(f"{200 + k},{1 - k / 99}\n" for k in range(20))
    notices += ml.parse_measurements(text).parts[0].notices
    with pytest.raises(ml.InputError) as refused:
        ml.simulate_calibration(real_pair())
    pairs = [(each.message, each.in_window) for each in notices if "--" in each.message]
    pairs.append((str(refused.value.at("a.toml")), refused.value.in_window))
    assert len(pairs) == 3
    for message, in_window in pairs:
        assert "--" in message and "--" not in in_window and message[:12] == in_window[:12]
