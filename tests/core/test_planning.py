import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lab import UNSURE_LINE, random_place, real_pair
from support import case, codes, edited, factor_table, with_fields

import magloc_core as ml
from magloc_core.files.datasets.writing import blank_table_text
from magloc_core.files.formats.timings import run_lengths_json, timings_csv
from magloc_core.model.field import Field
from magloc_core.model.geometry import angle_between_deg, even_directions
from magloc_core.model.measurements import Measurements, Settings
from magloc_core.physics.filters import shifted_cp
from magloc_core.planning.advice import advise_on
from magloc_core.planning.field_map import map_field_directions, places_of, spare_direction
from magloc_core.planning.rehearsal import repeat_until_target, take_advice, total_lab_time_s
from magloc_core.planning.timing import clocked, clocked_trains
from magloc_core.simulation.protocol import simulate_coherences
from magloc_core.studies.appendix import appendix_experiment


@pytest.mark.parametrize("truth", [(2, 3, 6), (-4, 5, 8), (7, -2, 4)])
@pytest.mark.slow
def test_the_time_budget_matches_simulated_experiments(truth):
    experiment = edited(
        case(),
        source__position_nm=truth,
        plan__target_nm=0.03,
        qubits__0__t2_us=300.0,
        qubits__1__t2_us=300.0,
    )
    budget = ml.time_budget(experiment, truth)
    assert budget.hours < budget.even_split_hours
    found = [
        ml.locate(experiment, simulate_coherences(experiment, budget.settings, draw), False)
        for draw in range(250)
    ]
    misses = np.subtract([result.candidates[0].position_nm for result in found], truth)
    # Time goes as the variance, so this is the budget's 20%.
    assert np.mean(np.sum(misses**2, axis=1)) == pytest.approx(0.03**2, rel=0.2)


def test_the_precision_map_agrees_with_the_budget_and_shows_blind_spots():
    hours = ml.time_budget(case(), (2, 3, 6)).even_split_hours
    assert ml.expected_error_nm(edited(case(), plan__hours=hours), (2, 3, 6)) == pytest.approx(0.05)
    one_field, places_nm = with_fields(appendix_experiment(), (0, 0, 1)), [(2, 3, 4), (2, 3, 0)]
    errors = ml.expected_error_nm(one_field, places_nm)
    assert errors[0] < 1
    assert errors[1] == np.inf
    assert ml.expected_error_nm(one_field, places_nm, floor=True).tolist() == [0, np.inf]
    with pytest.raises(ml.InputError, match="blind spot"):
        ml.time_budget(edited(case(), coupling__law="exchange"), (2, 3, 6))


@pytest.mark.parametrize("truth", [(2, 3, 6), (-5, 2, 4), (8, -6, 9)])
def test_the_advised_field_is_within_5_percent_of_the_best(truth):
    table = factor_table(case(), truth, 0.002, np.random.default_rng(0))

    def error_nm(direction):
        """Cramér–Rao by finite differences, with errors like those so far."""
        three = with_fields(case(), (0, 0, 1), (1, 0, 1), direction)
        steps = 1e-5 * np.eye(3)
        slopes = (
            ml.attenuation_factors(three, truth + steps)
            - ml.attenuation_factors(three, truth - steps)
        ) / 2e-5
        eta = ml.attenuation_factors(three, truth)
        scores = (slopes / errors_of(eta)).reshape(3, -1)
        return np.sqrt(np.trace(np.linalg.inv(scores @ scores.T)))

    def errors_of(eta):
        return np.full_like(eta, 0.002 * np.abs(table.value).max())

    table = type(table)(field=table.field, value=table.value, error=errors_of(table.value))
    advice = ml.advise(case(), table, max_tilt_deg=45)
    assert angle_between_deg(np.array(advice.field_direction), np.array([0, 0, 1.0])) <= 45.001
    errors = [error_nm(direction) for direction in even_directions(400, 45.0)]
    assert error_nm(advice.field_direction) <= 1.05 * min(errors) < max(errors)
    assert advice.error_after_nm == pytest.approx(error_nm(advice.field_direction), rel=0.05)


def test_advice_tells_candidates_apart():
    experiment = edited(with_fields(appendix_experiment(), (0, 0, 1)), simulation__noisy=True)
    data = ml.simulate(experiment)
    assert ml.locate(experiment, data).status == "ambiguous"
    advice = ml.advise(experiment, data)
    assert advice.goal == "tell_apart"
    assert ml.locate(*take_advice(experiment, data, advice)).status == "unique"


def test_advice_does_not_promise_to_part_twins():
    experiment = edited(
        with_fields(case(), (0, 0, 1), (1, 0, 1), (0, 1, 1)), search__unknown=["displacement"]
    )
    assert "No field tells twins apart" in ml.advise(experiment, ml.simulate(experiment)).summary


def test_following_the_advice_reaches_the_target_sooner_than_repeating():
    experiment = edited(case(), plan__target_nm=0.008)
    data = ml.simulate(experiment)
    rehearsal = repeat_until_target(experiment, data)
    result = ml.locate(rehearsal.experiment, rehearsal.measurements)
    assert rehearsal.reached
    assert np.linalg.norm(np.subtract(result.candidates[0].position_nm, (2, 3, 6))) < 0.025
    by_repeating = total_lab_time_s(experiment, data) * (rehearsal.errors_nm[0] / 0.008) ** 2
    assert total_lab_time_s(rehearsal.experiment, rehearsal.measurements) < by_repeating / 2


def test_measured_data_take_no_simulated_rows():
    table = factor_table(case(), (2, 3, 6))
    with pytest.raises(ml.InputError, match="cannot be added to measured"):
        take_advice(case(), Measurements((table,)), ml.advise(case(), table))


def test_the_plan_reads_back_once_filled_in():
    settings = ml.time_budget(case(), (2, 3, 6)).settings
    table = simulate_coherences(case(), settings)
    header, *rows = blank_table_text(settings).splitlines()
    filled = [
        f"{row[:-1]}{v},{e}" for row, v, e in zip(rows, table.value, table.error, strict=True)
    ]
    result = ml.locate(case(), ml.parse_measurements("\n".join([header, *filled[:-1], rows[-1]])))
    assert result.status == "unique"
    assert "unfilled_rows" in {notice.code for notice in result.warnings}


def test_rounding_to_the_clock_does_not_accumulate():
    train = clocked(shifted_cp(1000, 587.165e-9, 0), 20.0, 4.0)
    durations, levels = np.transpose(train.run_lengths())
    assert not np.any(durations % 4)
    centres = (np.cumsum(durations) - durations / 2)[levels == 1] - train.lead_in * 4
    assert np.abs(centres - 587.165 * (np.arange(1000) + 0.5)).max() == pytest.approx(2, abs=0.02)
    assert abs(train.detuning_kHz) < 0.01  # rounding τ itself to 588 ns would leave 1.2 kHz
    with pytest.raises(ml.InputError, match="overlap"):
        clocked(shifted_cp(8, 10e-9, 0), 20.0, 1.0)


def test_timing_files_hold_both_qubits():
    rows = clocked_trains(case(), Settings.of(1, 2, 4, 500.0, 180))
    lines = timings_csv(rows).splitlines()
    assert lines[1].startswith("1,1,1,0,20,0,") and "π/2 pulses" in lines[1]
    assert lines[2:4] == ["1,1,2,250,20,90,", "1,1,3,750,20,0,"]
    first, second = json.loads(run_lengths_json(rows))
    assert sum(ns for ns, _ in first["pattern"]) == sum(ns for ns, _ in second["pattern"]) == 2021
    assert second["pattern"][:3] == [[250, 0], [20, 1], [480, 0]]


def same(first, second):
    return all(np.array_equal(first.columns[name], second.columns[name]) for name in first.columns)


def test_studies_do_not_depend_on_the_workers():
    experiment = appendix_experiment()
    alone = ml.study_sources(experiment, noise_percent=1, seed=3)
    with ThreadPoolExecutor(3) as pool:
        assert same(alone, ml.study_sources(experiment, noise_percent=1, seed=3, executor=pool))
    assert not same(alone, ml.study_sources(experiment, noise_percent=1, seed=4))
    assert set(ml.study_sources(experiment).columns["status"]) == {"unique"}


def test_two_fields_arcs_overlap_in_a_smaller_cloud():
    columns = ml.study_noise(appendix_experiment()).columns
    rms = {
        (percent, fields): np.sqrt(
            np.mean(
                columns["miss_nm"][
                    (columns["noise_percent"] == percent) & (columns["fields"] == fields)
                ]
                ** 2
            )
        )
        for percent in (1, 10)
        for fields in ("1", "2", "all")
    }
    assert rms[1, "all"] < min(rms[1, "1"], rms[1, "2"]) / 3
    assert rms[10, "all"] / rms[1, "all"] == pytest.approx(10, rel=0.3)


@pytest.mark.slow
def test_a_dask_cluster_serves_as_executor():
    distributed = pytest.importorskip("distributed")  # not among the packages under Wine

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        spread = ml.study_noise(appendix_experiment(), 600, executor=client.get_executor())
    assert same(spread, ml.study_noise(appendix_experiment(), 600))


def test_the_time_budget_allows_for_lost_contrast_and_uncertain_values():
    stated = edited(real_pair(UNSURE_LINE), source__linewidth_kHz=1.5, simulation__two_lengths=True)
    budget, rng = ml.time_budget(stated, (1, 2, 6)), np.random.default_rng(0)
    misses = []
    for draw in range(120):
        real = edited(
            stated,
            source__position_nm=(1, 2, 6),
            source__linewidth_kHz=rng.uniform(0.5, 2.5),
            qubits__0__t2_us=rng.normal(400, 60),
            qubits__1__t2_us=rng.normal(400, 60),
        )
        result = ml.locate(stated, simulate_coherences(real, budget.settings, draw), False)
        misses.append(np.subtract(result.candidates[0].position_nm, (1, 2, 6)))
    assert np.sqrt(np.mean(np.sum(np.square(misses), axis=1))) == pytest.approx(0.05, rel=0.2)
    assert budget.hours > 1.3 * ml.time_budget(edited(stated, uncertain=()), (1, 2, 6)).hours


def test_no_lab_time_beats_the_floor():
    """With both qubits' places in doubt, the source's is known no better than their mean."""
    experiment = real_pair({"qubit.1.position_nm": 0.1, "qubit.2.position_nm": 0.1})
    budget = ml.time_budget(experiment, (1, 2, 6))
    assert budget.floor_nm == pytest.approx(0.1 * np.sqrt(3 / 2), rel=0.01)
    assert ("below_floor" in codes(budget), budget.target_nm > budget.floor_nm) == (True, True)
    assert ml.expected_error_nm(experiment, (1, 2, 6), floor=True) == pytest.approx(budget.floor_nm)
    assert ml.time_budget(real_pair(), (1, 2, 6)).floor_nm == 0


def test_a_plan_leaves_out_what_cannot_work():
    fields = (*real_pair().fields[:2], Field((0, 0, 1), 10), Field((1, 0, 1), 10))
    budget = ml.time_budget(edited(real_pair(), fields=fields), (1, 2, 6))
    assert np.bincount(budget.settings.field).tolist() == [0, 6, 6, 2]
    assert codes(budget) >= {"settings_left_out", "lines_overlap", "nv_mixed"}


@pytest.mark.parametrize("data", ["coherences", "factors"])
@pytest.mark.slow
def test_advice_never_leads_to_a_warning(data):
    rng = np.random.default_rng(1)
    for _ in range(4):
        experiment = edited(
            real_pair(UNSURE_LINE | {"field.1.direction": 1}),
            source__position_nm=random_place(rng),
            readout__shots=10**6,
            simulation__data=data,
            plan__max_tilt_deg=90.0,
        )
        measurements = ml.simulate(experiment)
        for _ in range(3):
            advice = ml.advise(experiment, measurements)
            experiment, measurements = take_advice(experiment, measurements, advice)
            assert codes(ml.locate(experiment, measurements, False)) <= {
                "poor_fit",
                "nitrogen_unstated",
            }
            error_nm = np.linalg.norm(ml.locate(experiment, measurements).candidates[0].error_nm)
            assert error_nm == pytest.approx(advice.error_after_nm, rel=0.15)


@pytest.mark.parametrize(("first", "reach_deg"), [((0.4, -0.05, -1), 45), ((0.4, -0.05, 1), 1)])
def test_a_spare_field_is_within_the_magnets_reach(first, reach_deg):
    experiment = edited(real_pair(), fields=(Field(first, 10.0),), plan__max_tilt_deg=reach_deg)
    tilt_deg = angle_between_deg(spare_direction(experiment), np.array(first))
    assert reach_deg / 2 < tilt_deg <= reach_deg


def test_the_field_map_marks_what_is_unusable():
    experiment = edited(real_pair(), source__position_nm=(1, 2, 6))
    found = map_field_directions(
        experiment, result := ml.locate(experiment, ml.simulate(experiment), False)
    )

    def cell(direction):
        place = places_of(np.divide(direction, np.linalg.norm(direction)))
        return tuple(np.abs(found.axis_deg[:, None] - place).argmin(axis=0))

    def causes(direction):
        return {name for name, mask in found.unusable.items() if mask[cell(direction)]}

    assert causes((0.4, -0.05, 1)) == set()
    assert causes((0, 0, 1)) == {"lines_overlap"}
    assert causes((1, 0, 1)) == {"nv_mixed"}
    assert causes((-0.55, 0.05, 1)) == {"out_of_reach"}
    advice = advise_on(result)
    assert found.gain[cell(advice.field_direction)] == pytest.approx(advice.gain, rel=0.03)
