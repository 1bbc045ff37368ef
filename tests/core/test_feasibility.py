"""The verdict on a whole run, and runs that end early."""

import json

import pytest
from support import DATA, codes, edited
from wizard_pairs import ordinary_pair

import magloc_core as ml
from magloc_resources import EXAMPLES

HOPELESS = DATA / "inputs/hopeless-run.toml"


@pytest.mark.slow
def test_the_range_holds_a_real_runs_time():
    experiment = ordinary_pair(0)
    found, status = ml.feasibility(experiment), ml.run(experiment).status
    assert (found.verdict, status.ending, found.remedies) == ("within_reach", "target_reached", ())
    assert found.hours_low < status.lab_time_s / 3600 < found.hours_high <= 3 * found.hours_low


def test_the_verdict_follows_the_lab_time_and_the_source():
    opening = ml.load_experiment(EXAMPLES / "nv-protein.toml")
    found = ml.feasibility(opening)
    assert found.hours_low < 12.5 < found.hours_high  # what its run takes
    verdicts = [
        ml.feasibility(edited(opening, plan__hours=hours), with_remedies=False).verdict
        for hours in (1, 12, 100)
    ]
    assert verdicts == ["out_of_reach", "marginal", "within_reach"]
    further = ml.feasibility(opening, (1.5, -1, 7.5), with_remedies=False)
    assert further.hours_low > 2 * found.hours_low and further.best_nm > found.best_nm
    ideal = edited(opening, control__pulses="ideal")
    hours = ml.time_budget(ideal, ideal.true_position_nm).hours
    assert ml.feasibility(ideal).hours_low < hours < ml.feasibility(ideal).hours_high


def test_a_hopeless_experiment_gets_its_cause_and_remedies_that_work():
    found = ml.feasibility(ml.load_experiment(HOPELESS))
    assert (found.verdict, found.best_nm) == ("out_of_reach", None) and "faint" in found.because
    assert found.remedies[0].lever == "electron" and found.remedies[0].hours_high < 10
    hours = [each.hours_low for each in found.remedies]
    assert hours == sorted(hours)


def test_a_pair_too_deep_for_any_one_change_is_told_of_two():
    deep = edited(
        ml.load_experiment(EXAMPLES / "starter.toml"),
        search__max_nm=(16, 12, 31),
        search__min_nm=(-10, -12, 20),
        source__position_nm=(3, -1, 22),
        source__spins=50,
    )
    best = ml.feasibility(deep).remedies[0]
    assert "deep" in best.change and "electron" in best.change and best.hours_low < deep.plan.hours


@pytest.mark.slow
def test_a_hopeless_run_ends_within_a_fifth_unless_the_user_insists():
    experiment = ml.load_experiment(HOPELESS)
    campaign = ml.run(experiment)
    status, result = campaign.status, campaign.result()
    assert status.ending == "out_of_reach" and 1 < status.lab_time_s / 3600 <= 2
    assert "out_of_reach" in codes(result) and "τ" not in str(result)
    steps = [tuple(map(json.loads, each)) for each in campaign.texts]
    assert ml.Campaign(experiment, steps).ask() is None
    assert ml.Campaign(edited(experiment, plan__insist=True), steps).ask() is not None
