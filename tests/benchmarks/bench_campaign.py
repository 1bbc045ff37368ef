"""Whole runs against the tests' own bench: lab time, coverage, speed, and being killed."""

import dataclasses
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from bench_programs import paper_s
from lab import holds
from measuring import timed
from run_lab import RunLab, answer_in, source_and_guess, told
from support import edited

import magloc_core as ml
from magloc_core.files import experiment_text, for_a_lab

MOST_HOURS = 400


def case(nitrogen, seed, is_scattered=False):
    rng = np.random.default_rng([seed, len(nitrogen), int(nitrogen[:2])])
    truth, guess = source_and_guess(rng, is_scattered)
    return truth, told(nitrogen, guess), RunLab(nitrogen, truth, int(rng.integers(2**31)))


def one_run(nitrogen, seed, is_scattered):
    truth, experiment, lab = case(nitrogen, seed, is_scattered)
    campaign, waits_s, told_s = ml.Campaign(for_a_lab(experiment)), [], 0.0
    while (asked := timed(campaign.ask))[1] is not None:
        waits_s.append(told_s + asked[0])
        told_s = timed(campaign.tell, lab(asked[1]))[0]
    return campaign.status, holds(campaign.result(), truth), waits_s


def fixed_plan_hours(nitrogen, seed, is_scattered):
    """Fields tuned for the guess, compiled after their lines, and played in the plan's shares
    until the error reaches the target. Each field is set only once."""
    _, stated, lab = case(nitrogen, seed, is_scattered)
    exact = edited(stated, control__magnet_err=0, control__magnet_err_deg=0)
    fields = [
        dataclasses.replace(
            field,
            odmr_MHz=lab({"kind": "lines", "number": k, "field_mT": field.vector_mT})["odmr_MHz"],
        )
        for k, field in enumerate(ml.tune_fields(exact).experiment.fields)
    ]
    experiment = edited(stated, fields=tuple(fields))
    budget = ml.time_budget(experiment, stated.true_position_nm)
    setting_h = len(fields) * (stated.plan.turn_s + stated.plan.lines_s) / 3600
    total, played_h, hours = budget.programs(), 0.0, 3.0
    branches = [branch for program in total["programs"] for branch in program["branches"]]
    shots_h = np.array([branch["shots"] for branch in branches]) / budget.hours
    counts = np.zeros(len(branches))
    light = np.concatenate([lab.light(program) for program in total["programs"]])
    while hours < MOST_HOURS:
        counts += lab.rng.poisson(shots_h * (hours - played_h) * light)
        for branch, each, count in zip(branches, shots_h, counts, strict=True):
            branch |= {"shots": round(each * hours), "counts": count}
        result = ml.locate(experiment, ml.measurements_of_programs(total), posterior=False)
        # Generously, its verdict is ignored: many such fits are poor, or have rivals.
        (covariance,) = result.fit.problem.covariances(result.fit.solutions[0].theta[None])
        error_nm = np.sqrt(np.trace(covariance[:3, :3]))
        if error_nm <= stated.plan.target_nm:
            return hours + setting_h
        shortfall = (error_nm / stated.plan.target_nm) ** 2
        played_h, hours = hours, hours * np.clip(shortfall, 1.05, 3)
    return np.inf


def of_isotope(nitrogen, runs=50, baselines=20, is_scattered=False):
    rng = np.random.default_rng(18)
    before_s = paper_s(rng)
    statuses, hits, waits_s = zip(
        *(one_run(nitrogen, seed, is_scattered) for seed in range(runs)), strict=True
    )
    waits = np.concatenate(waits_s) / np.mean([before_s, paper_s(rng)])
    hours = np.array([each.lab_time_s / 3600 for each in statuses])
    yield (
        f"{nitrogen}, {runs} runs{', scattered' if is_scattered else ''}: "
        f"{dict(Counter(each.ending for each in statuses))}; "
        f"hours: median {np.median(hours):.1f}, mean {hours.mean():.1f}, most {hours.max():.1f}; "
        f"intervals hold {np.sum(hits)} of {np.size(hits)}; "
        f"the next request over the paper's method: median {np.median(waits):.2f}, "
        f"95% {np.quantile(waits, 0.95):.2f}"
    )
    fixed = np.array([fixed_plan_hours(nitrogen, seed, is_scattered) for seed in range(baselines)])
    yield (
        f"{nitrogen}, the first {baselines} with a fixed plan: median {np.median(fixed):.1f} h "
        f"beside {np.median(hours[:baselines]):.1f}; median of the ratios "
        f"{np.median(hours[:baselines] / fixed):.2f}; {np.isinf(fixed).sum()} not there in "
        f"{MOST_HOURS} h"
    )


def long_run(results=1000):
    """The lab plays a sixtieth of each request's shots, and the target is out of reach."""
    _, experiment, lab = case("15N", 0)
    campaign = ml.Campaign(for_a_lab(edited(experiment, plan__target_nm=0.001, plan__hours=1e4)))
    waits_s, told_s = [], 0.0
    while len(waits_s) < results + 20 and (asked := timed(campaign.ask))[1] is not None:
        waits_s.append(told_s + asked[0])
        for program in asked[1].get("programs", []) if len(waits_s) > 6 else []:
            for branch in program["branches"]:
                branch["shots"] = branch["shots"] // 60 + 1
        told_s = timed(campaign.tell, lab(asked[1]))[0]
    early, late = np.median(waits_s[90:110]), np.median(waits_s[-20:])
    yield f"After {len(waits_s) - 20:,} results a request takes {late / early:.2f}× that after 100"


def kills(count=20):
    _, experiment, lab = case("15N", 1)
    rng, killed, root = np.random.default_rng(0), 0, Path(tempfile.mkdtemp())
    (path := root / "e.toml").write_text(experiment_text(edited(experiment, plan__target_nm=0.035)))
    command = [sys.executable, "-m", "magloc_app", "run", str(path), "--json", "--folder"]
    command.append(str(folder := root / "run"))
    while True:
        with open(root / "out.json", "w") as output:
            process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + (rng.uniform(0.3, 3.5) if killed < count else np.inf)
        while process.poll() is None and time.monotonic() < deadline:
            answer_in(folder, lab)
            time.sleep(0.02)
        if process.poll() is not None:
            break
        process.kill()
        process.wait()
        killed += 1
    unbroken = ml.run(edited(experiment, plan__target_nm=0.035), again := case("15N", 1)[2])
    printed = json.loads((root / "out.json").read_text())
    is_same = [r["id"] for r in lab.requests] == [r["id"] for r in again.requests]
    gap_nm = np.subtract(
        printed["candidates"][0]["position_nm"], unbroken.result().candidates[0].position_nm
    )
    yield (
        f"Killed {killed} times: {len(lab.requests)} requests, the same as an unbroken run's: "
        f"{is_same}; the answers differ by {np.linalg.norm(gap_nm):.1g} nm"
    )


def figures():
    for nitrogen in ("14N", "15N"):
        yield from of_isotope(nitrogen)
        yield from of_isotope(nitrogen, 12, 12, is_scattered=True)
    yield from long_run()
    yield from kills()
