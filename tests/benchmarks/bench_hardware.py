"""Whole runs on plain pulsers, with a lab that refuses whatever its pulser cannot play."""

import copy
import json
import sys
import tempfile
from pathlib import Path

import bench_electron
import bench_real_runs
import numpy as np
from plain_pulsers import IQ, SWITCHES, refusing, wired_as
from wired_lab import streamer_bridge

import magloc_core as ml

PULSERS = {"15N": IQ, "14N": SWITCHES}


def one_run(_, nitrogen, seed):
    sources, experiment, lab = bench_real_runs.case("typical", nitrogen, seed)
    experiment = wired_as(experiment, PULSERS[nitrogen], plan__target_nm=0.15)
    return bench_real_runs.outcome(sources, ml.run(experiment, refusing(lab, experiment)))


def through_the_streamer(name, experiment, lab, truth_nm):
    with tempfile.TemporaryDirectory() as folder:
        bridge, wired = streamer_bridge(Path(folder), lab)
        campaign = ml.run(experiment, lambda request: bridge.answer(copy.deepcopy(request)))
    best, status = campaign.result().candidates[0], campaign.status
    misses = (np.subtract(best.position_nm, truth_nm) / best.error_nm).round(1)
    return (
        f"{name} through the Pulse Streamer's bridge: {status.ending} after "
        f"{status.lab_time_s / 3600:.1f} h and {wired.refocuses} refocuses; "
        f"misses of {misses} errors"
    )


def bridge_figures():
    (truth_nm,), experiment, lab = bench_real_runs.case("typical", "15N", 0)
    yield through_the_streamer(
        "Nuclei", wired_as(experiment, IQ, plan__target_nm=0.15), lab, truth_nm
    )
    experiment, lab = bench_electron.case("one", "15N", 0)
    yield through_the_streamer("One electron", wired_as(experiment, IQ), lab, lab.electrons_nm[0])


def figures():
    for nitrogen, pulser in PULSERS.items():
        runs = [one_run("", nitrogen, seed) for seed in range(20)]
        yield bench_real_runs.summary(f"{nitrogen}, {pulser}", runs)
    yield from bridge_figures()


if __name__ == "__main__":
    scenario, nitrogen, first, last = sys.argv[1:]
    for seed in range(int(first), int(last)):
        print(json.dumps({"seed": seed} | one_run(scenario, nitrogen, seed)), flush=True)
