"""Programs on plain pulsers, the playable sequence, and the lab's side that plays it."""

import copy
import io
import json
import sys

import numpy as np
import pytest
from electron_lab import ElectronLab, told_of_electron
from plain_pulsers import IQ, SWITCHES, refusal, refusing, wired_as
from real_lab import Faults, RealLab
from run_lab import OPENING_NM, bright, told
from support import codes, edited
from wired_lab import streamer_bridge

import magloc_core as ml
from magloc_app.lab_side import write_lab_side
from magloc_core.files import plan_sequence_json
from magloc_core.model import Program
from magloc_core.pulses import playable_sweep
from magloc_resources import EXAMPLES
from magloc_resources.lab import bridge as plain_bridge
from magloc_resources.lab import magloc_counting


def first_requests(experiment, lab):
    """Up to the first rows."""
    campaign, requests = ml.Campaign(experiment), []
    while not requests or requests[-1]["purpose"] != "rows":
        requests.append(campaign.ask())
        campaign.tell(refusing(lab, experiment)(requests[-1]))
        assert campaign.status.state == "running", campaign.status.warnings
    return requests


def bench_for(case):
    faults = Faults().brighter(10)
    if case == "electron":
        experiment = wired_as(told_of_electron("15N"), SWITCHES, readout__photons_per_shot=0.3)
        return experiment, ElectronLab("15N", [(1.5, -1, 8.6)], 1, faults)
    experiment = wired_as(bright(case), {"15N": IQ, "14N": SWITCHES}[case], plan__max_pulses=32)
    return experiment, RealLab(case, [OPENING_NM], 1, faults)


def light_of(result):
    """Of each branch, over the program's mean."""
    each = [[b["counts"] / b["shots"] for b in p["branches"]] for p in result["programs"]]
    return np.concatenate([np.divide(own, np.mean(own)) for own in each])


@pytest.mark.parametrize("case", ["15N", "14N", "electron"])
def test_the_streamers_outputs_give_the_programs_own_light(case, tmp_path):
    experiment, lab = bench_for(case)
    request = first_requests(experiment, lab)[-1]
    request["programs"] = [max(request["programs"], key=lambda each: len(each["branches"]))]
    for branch in request["programs"][0]["branches"]:
        branch["shots"] = 10**9
    del request["refocus_s"]
    lab._during = lambda _: (lab._set_mT, 0.0)  # no time passes
    bridge, wired = streamer_bridge(tmp_path, lab)
    wired.refocus()
    direct = light_of(lab(request))

    def miss(**wiring):
        played = bridge.answer(copy.deepcopy(request) | {"wiring": request["wiring"] | wiring})
        return np.abs(light_of(played) - direct).max() / np.abs(direct - 1).max()

    assert miss() < 0.1
    assert miss(tone_1=3, tone_2=1) > 0.3 and miss(switch_delays_ns=[0, 90, 0]) > 0.3
    assert miss(**{"iq_volts": 0.3} if case == "15N" else {"phase_90": 6, "phase_180": 5}) > 0.3
    with pytest.raises(RuntimeError, match="gates do not follow the laser"):
        miss(laser_delay_ns=0)


def test_the_streamers_bridge_measures_lines_and_refocuses_between_slices(tmp_path):
    experiment, lab = bench_for("15N")
    lines, drives, *_ = first_requests(experiment, lab)
    bridge, wired = streamer_bridge(tmp_path, lab)
    before_s, result = lab.clock_s, bridge.answer(copy.deepcopy(lines))
    assert result["odmr_MHz"] == pytest.approx(lab.lines_MHz(), abs=4 * result["odmr_err_MHz"])
    assert result["odmr_err_MHz"] <= 0.2 and wired.refocuses == 1
    assert result["duration_s"] == pytest.approx(lab.clock_s - 60 - before_s, rel=0.7)
    for branch in drives["programs"][0]["branches"]:
        branch["shots"] = 40_000_000  # half an hour
    result = bridge.answer(copy.deepcopy(drives))
    assert wired.refocuses >= 4 and result["programs"][0]["branches"][0]["shots"] >= 40_000_000


def test_a_results_own_duration_is_the_lab_time_and_refocus_may_be_left_out():
    experiment, lab = bench_for("15N")
    campaign = ml.Campaign(experiment)
    campaign.tell(lab(campaign.ask()) | {"duration_s": 777})
    assert campaign.status.lab_time_s == 777 + experiment.plan.turn_s
    request, played = campaign.ask() | {"refocus_s": 0.01}, []

    def play_and_count(program):
        played.append(program)
        return [(each["shots"], 5) for each in program["branches"]]

    plain_bridge.answer(request, {"set_field": print, "play_and_count": play_and_count})
    assert len(played) == len(request["programs"])
    campaign.tell(lab(campaign.ask()) | {"duration_s": "long"})
    assert "duration_s: must be a number" in campaign.status.warnings[0].message


def test_a_plan_keeps_its_gaps_and_its_longest_branch():
    experiment = wired_as(
        ml.load_experiment(EXAMPLES / "nv-protein.toml"), IQ, plan__max_branch_us=70
    )
    budget = ml.time_budget(experiment, (4, -1, 6))
    assert not any(refusal(each, experiment) for each in budget.programs()["programs"])
    assert budget.settings.is_gated.any()
    assert 40e3 < max(b.duration_ns for p in budget.compiled for b in p.branches) <= 70e3
    first = json.loads(plan_sequence_json(experiment, budget))[0]
    assert {sum(ns for ns, _ in runs) for runs in first["channels"].values()} == {
        first["length_ns"]
    }
    assert first["outputs"]["laser"] == 4 and not any(ns % 8 for ns, _ in first["channels"]["i"])
    with pytest.raises(ml.InputError, match="max_branch_us: no setting is as short as 2 µs"):
        ml.time_budget(edited(experiment, plan__max_branch_us=2), (4, -1, 6))


@pytest.mark.parametrize(
    ("preset", "changes", "limit"),
    [
        (IQ, {"wiring__iq_volts": 2}, "analog range"),
        (IQ, {"wiring__laser": 9}, "digital outputs 0 to 7"),
        (IQ, {"wiring__laser": 0}, "both on output 0"),
        (IQ, {"readout__clock_step_ns": 1, "control__least_gap_ns": 13}, "analog clock"),
        (IQ, {"wiring__device": "pulseblaster"}, "no analog outputs"),
        (IQ, {"wiring__mixer": "switches"}, "cannot shape hann"),
        (SWITCHES, {"control__least_gap_ns": 4}, "settling time"),
        (SWITCHES, {"wiring__device": "pulseblaster"}, "shortest instruction"),
    ],
)
def test_a_limit_is_named_before_a_run_starts(preset, changes, limit):
    assert not ml.Campaign(wired_as(told("14N"), preset)).status.warnings
    (notice,) = ml.Campaign(wired_as(told("14N"), preset, **changes)).status.warnings
    assert notice.code == "not_playable" and limit in notice.message


def test_a_pulseblasters_memory_and_square_pulses_with_15n():
    even = {"wiring__switch_delays_ns": (0, 0, 0), "wiring__mixer_delay_ns": 0}
    experiment = wired_as(told("14N"), SWITCHES, wiring__device="pulseblaster", **even)

    def train(count):
        pulses = [[1, 200 * k, 60, 180, 90 * (k % 2)] for k in range(count)]
        content = {"field_mT": [0, 0, 1], "frequency_MHz": [2700, 2800], "shape": "square"}
        return Program.from_dict(content | {"branches": [{"shots": 1, "pulses": pulses}]})

    assert playable_sweep(experiment, train(1000)).rabi_MHz == [pytest.approx(500 / 60), 0]
    with pytest.raises(ml.InputError, match="memory holds 4,096 steps"):
        playable_sweep(experiment, train(2000))
    assert "square_pulses" in codes(ml.Campaign(wired_as(told("15N"), SWITCHES)).status)


def test_a_counters_habits():
    assert [magloc_counting.sweeps_played(told, 1000, 11) for told in (990, 10_890, 3, None)] == [
        990,
        990,
        1000,
        1000,
    ]
    trace = np.zeros((5, 200), int)
    trace[1:, 37:137] = np.array([10, 20, 30, 40])[:, None]
    for stray in (0, 2):
        found = magloc_counting.gate_photons(np.roll(trace, stray, 0), range(5), 2e-6, 1e-8, 3e-7)
        assert found.tolist() == [300, 600, 900, 1200]
    with pytest.raises(RuntimeError, match="lost step"):
        magloc_counting.gate_photons(trace + np.roll(trace, 1, 0), range(5), 2e-6, 1e-8, 3e-7)
    with pytest.raises(RuntimeError, match="counted nothing"):
        magloc_counting.gate_photons(0 * trace, range(5), 2e-6, 1e-8, 3e-7)


def test_what_windows_needs(tmp_path, monkeypatch):
    write_lab_side(folder := tmp_path / "Jürgen")
    assert "J\\U000000fcrgen" in (folder / "magloc.cfg").read_bytes().decode("ascii")
    experiment = ml.load_experiment(EXAMPLES / "appendix.toml")
    ml.save_experiment(experiment, path := tmp_path / "setup.toml")
    with open(path):  # as a virus scanner would
        ml.save_experiment(changed := edited(experiment, simulation__seed=77), path)
    assert ml.load_experiment(path) == changed
    noisy = edited(experiment, simulation__noisy=True)
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(ml.locate(noisy, ml.simulate(noisy)), flush=True)
    assert "chi² = " in pipe.buffer.getvalue().decode("cp1252")
