"""The closed loop, against the tests' own bench. Lab time and coverage are in the benchmark."""

import copy
import json

import numpy as np
import pytest
from run_lab import OPENING_GUESS_NM, OPENING_NM, RunLab, bright, opening_steps, told
from support import case, codes, edited

import magloc_core as ml
from magloc_core.campaign import fits, strategy
from magloc_core.files import for_a_lab


def branches(message):
    return [branch for program in message["programs"] for branch in program["branches"]]


def steps_until(purpose, which=0):
    steps = opening_steps()
    ends = [k for k, (request, _) in enumerate(steps, 1) if request["purpose"] == purpose]
    return steps[: ends[which]]


def before_counts(**changes):
    """A campaign that waits for its first counts, and the right result."""
    *before, (request, result) = steps_until("rows")
    experiment = for_a_lab(edited(bright(), **changes))
    return ml.Campaign(experiment, [*before, (request, None)]), result


@pytest.mark.parametrize("nitrogen", ["14N", "15N"])
@pytest.mark.slow
def test_a_run_finds_the_source_within_the_labs_limits(nitrogen):
    lab = RunLab(nitrogen, OPENING_NM, 1, photons=0.3)
    limits = {"plan__max_branch_us": 250, "plan__max_pulses": 96, "plan__max_tilt_deg": 50}
    experiment = edited(bright(nitrogen), plan__target_nm=0.1, **limits)
    campaign = ml.run(experiment, lab)
    result, status = campaign.result(), campaign.status
    (best,) = result.candidates
    assert (status.ending, result.status, status.simulated) == ("target_reached", "unique", False)
    assert 0.04 < np.linalg.norm(best.error_nm) <= 0.1
    assert np.abs(np.subtract(best.position_nm, OPENING_NM) / best.error_nm).max() < 3.5

    lined, fields_mT, playing_s = set(), [], 0.0
    for request in lab.requests:
        if request["kind"] == "lines":
            lined.add(field_mT := tuple(request["field_mT"]))
            playing_s += 60
        else:
            (field_mT,) = {tuple(program["field_mT"]) for program in request["programs"]}
            assert field_mT in lined
            for branch in branches(request):
                ends_ns = [start + length for _, start, length, *_ in branch["pulses"]]
                assert max(ends_ns, default=0) <= 250e3
                assert all(pulse[2] <= 40 for pulse in branch["pulses"] if pulse[3] <= 180)
                playing_s += branch["shots"] * (max(ends_ns, default=0) * 1e-9 + 3e-6)
        fields_mT.append(field_mT)
    strengths_mT = np.linalg.norm(fields_mT, axis=1)
    assert np.all((strengths_mT > 5 - 1e-3) & (strengths_mT < 12 + 1e-3))
    assert np.all(fields_mT @ experiment.field_directions[0] / strengths_mT > np.cos(0.8727))
    turns = 1 + np.count_nonzero(np.diff(fields_mT, axis=0).any(axis=1))
    assert status.lab_time_s == pytest.approx(playing_s + 300 * turns, rel=0.02)


def test_the_first_request_owes_nothing_to_the_truth():
    guessed = edited(told("15N"), plan__guess_nm=OPENING_GUESS_NM)
    first, second = (
        ml.Campaign(edited(guessed, source__position_nm=truth)) for truth in ((3, 3, 4), (0, -4, 7))
    )
    assert first.experiment == second.experiment
    assert first.experiment.source.position_nm is None
    assert first.ask() == second.ask() == first.ask()


def test_a_campaign_goes_on_from_its_steps_as_if_unbroken():
    steps = opening_steps()
    for known in (1, 2, len(steps) - 1):
        assert ml.Campaign(for_a_lab(bright()), steps[:known]).ask() == steps[known][0]


@pytest.mark.slow
def test_the_lab_time_ends_a_run_and_more_of_it_goes_on():
    lab = RunLab("15N", OPENING_NM, 1, photons=0.3)
    experiment = edited(bright(), plan__hours=0.6, plan__target_nm=0.01, plan__insist=True)
    campaign = ml.run(experiment, lab)
    assert campaign.status.ending == "time_spent"
    assert 0.45 < campaign.status.lab_time_s / 3600 < 0.601
    assert "time_spent" in codes(campaign.result())
    steps = [(request, lab(request)) for request in list(lab.requests)]
    longer = ml.Campaign(for_a_lab(edited(experiment, plan__hours=5)), steps)
    assert longer.ask()["number"] == len(steps) + 1


@pytest.mark.slow
def test_a_floor_ends_a_run_early():
    vague = bright().with_uncertainty("qubit.1.position_nm", 0.4)
    vague = edited(vague.with_uncertainty("qubit.2.position_nm", 0.4), plan__target_nm=0.02)
    status = ml.run(vague, RunLab("15N", OPENING_NM, 1, photons=0.3)).status
    assert status.ending == "floor"
    assert status.lab_time_s < 20 * 3600


@pytest.mark.slow
def test_data_that_no_position_fits_end_a_run_after_it_has_checked_its_calibrations():
    lab = RunLab("15N", OPENING_NM, 1, photons=0.3)
    other = RunLab("15N", (0, 0, 100), 1, photons=0.3)

    def with_no_source_in_field_2(asked):
        return (other if asked.get("programs", [{}])[0].get("field") == 2 else lab)(asked)

    campaign = ml.run(bright(), with_no_source_in_field_2)
    assert (campaign.status.ending, campaign.result().status) == ("misfit", "inconsistent")
    checked = {each["purpose"] for each in lab.requests if each.get("is_check")}
    assert checked == {"lines", "drive", "coupling", "rows"}
    notice = campaign.status.warnings[0]
    assert notice.code == "calibrations_checked" and "both drives in field" in notice.message


@pytest.mark.slow
def test_a_run_tests_for_a_second_source_once_and_again_after_a_hint(monkeypatch):
    hints = [True]
    monkeypatch.setattr(fits, "is_second_source_in_doubt", lambda *_: bool(hints and hints.pop()))
    monkeypatch.setattr(strategy, "_LAST_TEST_SHARE", 0)
    lab = RunLab("15N", OPENING_NM, 1, photons=0.3)
    campaign = ml.run(edited(bright(), plan__target_nm=0.2), lab)
    tests = [each["purpose"] for each in lab.requests if each.get("is_test")]
    assert tests.index("rows") < len(tests) - 1 and not hints
    assert campaign.status.ending == "target_reached"
    assert not campaign.result().candidates[0].sources


def spoil(result, how):
    first = result["programs"][0]
    match how:
        case "error":
            return {"error": "the laser is off"}
        case "list":
            return [1, 2]
        case "id":
            return result | {"id": "0" * 16}
        case "pulses":
            first["branches"][0]["pulses"][0][4] += 90
        case "negative":
            first["branches"][0]["counts"] = -5
        case "uncounted":
            for branch in branches(result):
                del branch["counts"]
    return result


@pytest.mark.parametrize(
    ("how", "code", "words"),
    [
        ("error", "instrument_fault", "the laser is off"),
        ("list", "bad_result", "no JSON object"),
        ("id", "wrong_result", "another request"),
        ("pulses", "wrong_result", "not asked for"),
        ("negative", "bad_result", "branch 1"),
        ("uncounted", "incomplete", "all its branches"),
    ],
)
def test_a_result_that_cannot_be_used_pauses_and_is_asked_for_again(how, code, words):
    campaign, result = before_counts()
    programs, number = (campaign.ask()[key] for key in ("programs", "number"))
    campaign.tell(spoil(result, how))
    cause = campaign.status.warnings[0]
    assert (campaign.status.state, cause.code, campaign.ask()) == ("paused", code, None)
    assert words in cause.message and f"Result {number}" in cause.message
    assert not campaign.has_counts
    campaign.resume()
    again = campaign.ask()
    assert (again["number"], again["programs"]) == (number + 1, programs)


def test_a_short_result_counts_for_what_it_is():
    whole, result = before_counts()
    lines_s = whole.status.lab_time_s
    whole.tell(copy.deepcopy(result))
    short, lacking = before_counts()[0], before_counts()[0]
    fewer = copy.deepcopy(result)
    for branch in branches(fewer):
        branch.update(shots=branch["shots"] // 4, counts=branch["counts"] // 4)
    short.tell(fewer)
    del result["programs"][0]["branches"][0]
    lacking.tell(result)
    for each in (short, lacking):
        assert (each.status.state, codes(each.status)) == ("running", {"incomplete"})
        assert each.has_counts and each.status.lab_time_s < whole.status.lab_time_s
    played_s = [each.status.lab_time_s - lines_s for each in (short, whole)]
    assert played_s[0] == pytest.approx(played_s[1] / 4, rel=0.01)


@pytest.mark.parametrize(("share", "state"), [(0.65, "running"), (0.3, "paused")])
def test_falling_references_warn_and_then_pause(share, state):
    *steps, (request, _) = steps_until("rows", 1)
    campaign = ml.Campaign(for_a_lab(bright()), [*steps, (request, None)])
    lab = RunLab("15N", OPENING_NM, 1, photons=0.3)
    lab.brightness = share
    campaign.tell(lab(request))
    assert (campaign.status.state, codes(campaign.status)) == (state, {"references_low"})
    *_, (_, before), (_, after) = campaign.status.references
    assert after / before == pytest.approx(share, rel=0.02)


def test_the_lines_of_another_field_pause_the_run():
    (request, result), *_ = opening_steps()
    campaign = ml.Campaign(for_a_lab(bright()), [(request, None)])
    campaign.tell(result | {"odmr_MHz": steps_until("new_field", 1)[-1][1]["odmr_MHz"]})
    assert (campaign.status.state, codes(campaign.status)) == ("paused", {"field_far"})


def test_what_a_labs_function_raises_pauses_the_run():
    status = ml.run(bright(), lambda request: 1 / 0).status
    assert (status.state, codes(status)) == ("paused", {"instrument_fault"})


def test_the_simulated_bench_misses_the_field_and_says_that_it_is_simulated():
    request = json.loads(json.dumps(opening_steps()[0][0]))
    result = ml.SimulatedBench(bright()).answer(request)
    off_MHz = np.abs(np.subtract(result["odmr_MHz"], request["expected_odmr_MHz"])).max()
    assert result["simulated"] and 0.5 < off_MHz < 12


def test_perfect_pulses_cannot_be_run():
    with pytest.raises(ml.InputError, match="hotons"):
        ml.Campaign(case())
