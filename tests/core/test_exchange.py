"""The folder between MagLoc and a lab: slow, lost, shared and broken off."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from run_lab import OPENING_NM, RunLab, ScanLab, answer_in, bright, opening_steps, quick_scan
from support import DATA, edited

import magloc_core as ml
from magloc_core.files import Exchange, scan_in_folder
from magloc_resources import LAB

MANUAL = Path(__file__).parents[2] / "docs" / "running.md"


class Killed(BaseException):
    pass


def test_a_run_that_is_broken_off_repeats_nothing(tmp_path):
    lab, rng = RunLab("15N", OPENING_NM, 1, photons=0.3), np.random.default_rng(0)

    def now_and_then_killed(_):
        answer_in(tmp_path, lab) if rng.random() < 0.5 else None
        if len(lab.requests) == 8 or rng.random() < 0.03:
            raise Killed

    kills = 0
    while len(lab.requests) < 8:
        with pytest.raises(Killed):
            ml.run(bright(), tmp_path, progress=now_and_then_killed)
        kills += 1
    assert kills > 2
    assert lab.requests == [request for request, _ in opening_steps()]
    assert ml.load_experiment(tmp_path / "experiment.toml").source.position_nm is None


def test_a_second_magloc_and_another_setup_are_refused(tmp_path):
    with Exchange(tmp_path, bright()):
        (tmp_path / "requests/0001.json").write_text(json.dumps(opening_steps()[0][0]))
        with pytest.raises(ml.InputError, match="another MagLoc"):
            ml.run(bright(), tmp_path)
    with pytest.raises(ml.InputError, match="another setup"):
        Exchange(tmp_path, edited(bright(), source__spins=5))
    Exchange(tmp_path, edited(bright(), plan__hours=3)).close()


def test_a_late_a_lost_and_a_half_written_result_are_waited_out(tmp_path):
    (request, result), folder, troubles = opening_steps()[0], tmp_path / "share", []
    path = folder / "results/0001.json"
    mishaps = {
        "late": lambda: folder.rename(tmp_path / "away"),
        "folder_lost": lambda: (
            (tmp_path / "away").rename(folder),
            path.write_text(json.dumps(result)[:50]),
        ),
        "half_written": lambda: path.write_text(json.dumps(result)),
    }
    with Exchange(folder, bright(), clock=itertools.count(0, 300).__next__) as exchange:
        exchange.on_trouble = lambda notice: (troubles.append(notice.code), mishaps[notice.code]())
        assert exchange.answer(request, lambda _: None) == result
        assert (troubles, exchange.trouble) == (list(mishaps), None)
        assert list(exchange.steps()) == [(request, result)]


def plain_bridge():
    exec((LAB / "bridge.py").read_text(encoding="utf-8"), bridge := {"__name__": "bridge"})
    return bridge


def test_the_plain_bridge_once_it_is_filled_in(tmp_path):
    bridge, lab, magnet = plain_bridge(), RunLab("15N", OPENING_NM, 1, photons=0.3), []
    experiment = edited(bright(), plan__target_nm=0.2)

    def serve(_):
        bridge["serve_once"](tmp_path)

    cause = ml.run(experiment, tmp_path, progress=serve).status.warnings[0]
    assert cause.code == "instrument_fault" and "set_field is not filled in" in cause.message

    def play_and_count(program):
        shots = np.array([branch["shots"] for branch in program["branches"]]) + 7
        light = lab.light(program | {"field_mT": magnet[-1]})
        return zip(shots, lab.rng.poisson(shots * light), strict=True)

    bridge["set_field"], bridge["play_and_count"] = magnet.append, play_and_count
    bridge["measure_lines"] = lambda _: (lab.rng.normal(lab.lines_MHz(magnet[-1]), 0.1), 0.1)
    campaign = ml.run(experiment, tmp_path, progress=serve)
    best = campaign.result().candidates[0]
    assert campaign.status.ending == "target_reached"
    assert np.abs(np.subtract(best.position_nm, OPENING_NM) / best.error_nm).max() < 3.5


def test_a_stored_run_opens_and_goes_on():
    run = ml.load_session(DATA / "format-2-run.magloc").run
    assert (run.status.results, run.is_simulated, len(run.status.references)) == (7, True, 3)
    campaign = ml.Campaign(run.experiment, run.steps())
    assert campaign.status.lab_time_s == pytest.approx(run.status.lab_time_s)
    assert campaign.ask()["number"] == 8


@pytest.mark.slow
def test_a_scan_uses_the_places_that_the_stage_reports(tmp_path):
    experiment, lab = quick_scan(), ScanLab(offset_nm=(0.9, -0.6, 0))

    def killed_once(_):
        answer_in(tmp_path, lab)
        if lab.reads == 20 and not kills:
            kills.append(1)
            raise Killed

    kills = []
    with pytest.raises(Killed):
        scan_in_folder(experiment, tmp_path, print, killed_once)
    result = scan_in_folder(experiment, tmp_path, print, killed_once)
    assert (result.status, result.to_dict()["reads"]) == ("located", lab.reads)
    assert np.linalg.norm(result.position_nm - experiment.true_position_nm) < 0.3
