"""Whole runs on `real_lab`'s bench, which has a real pair's faults and is written apart."""

import json
import shutil
import sys
from collections import Counter

import numpy as np
from lab import holds, normalised
from real_lab import NO_FAULTS, RealLab
from run_lab import source_and_guess, told

import magloc_core as ml

T2_US, T2_ERROR = np.array([900, 650]), 0.25
DOUBTS = {"several_sources", "poor_fit", "misfit"}


def swapped(lab):
    """A lab that has taken each NV's lines for the other's, and drives them accordingly."""

    def answer(request):
        result = lab(request)
        return result | ({"odmr_MHz": result["odmr_MHz"][::-1]} if "odmr_MHz" in result else {})

    return answer


def case(scenario, nitrogen, seed):
    """The true sources, what MagLoc is told, and the lab."""
    rng = np.random.default_rng([seed, int(nitrogen[:2])])
    truth, guess = source_and_guess(rng, scenario == "scattered")
    first_us, second_us = T2_US * np.exp(T2_ERROR * rng.normal(size=2))
    changes = {"qubits__0__t2_us": first_us, "qubits__1__t2_us": second_us, "plan__target_nm": 0.1}
    errors = {"qubit.1.t2_us": T2_ERROR * first_us, "qubit.2.t2_us": T2_ERROR * second_us}
    sources, bench = [truth], {}
    if scenario == "perfect":
        bench = {"faults": NO_FAULTS, "t2_us": tuple(rng.normal(400, 40, 2))}
        changes, errors = {"plan__target_nm": 0.1}, {}
    elif scenario == "misplaced":
        stated_nm = (3, 0, 0) + 0.3 * normalised(rng.normal(size=3))
        changes |= {"qubits__1__position_nm": tuple(stated_nm), "plan__target_nm": 0.3}
        errors["qubit.2.position_nm"] = 0.3
    elif scenario == "second source":
        angle = rng.uniform(0, 2 * np.pi)
        sources.append(truth + np.array([4 * np.cos(angle), 4 * np.sin(angle), 1]))
    experiment = told(nitrogen, guess, **changes).with_uncertainties(errors)
    lab = RealLab(nitrogen, sources, int(rng.integers(2**31)), **bench)
    return sources, experiment, swapped(lab) if scenario == "swapped lines" else lab


def one_run(scenario, nitrogen, seed):
    sources, experiment, lab = case(scenario, nitrogen, seed)
    return outcome(sources, ml.run(experiment, lab))


def outcome(sources, campaign):
    status = campaign.status
    found = {"ending": status.ending or status.warnings[0].code, "hours": status.lab_time_s / 3600}
    if not campaign.has_counts:
        return found | {"holds": [], "doubts": True, "is_wrong": False}
    result = campaign.result()
    doubts = bool(DOUBTS & {each.code for each in result.warnings}) or result.status != "unique"
    is_wrong = False
    if not doubts:
        best = result.candidates[0]
        sigmas = np.abs(np.subtract(best.position_nm, sources) / best.error_nm).max(axis=1)
        is_wrong = bool(sigmas.min() > 4)
    hits = holds(result, sources[0]).tolist()
    return found | {"holds": hits, "doubts": doubts, "is_wrong": is_wrong}


def summary(name, runs):
    hours, hits = [each["hours"] for each in runs], np.concatenate([e["holds"] for e in runs])
    return (
        f"{name}, {len(runs)} runs: {dict(Counter(each['ending'] for each in runs))}; hours: "
        f"median {np.median(hours):.1f}, most {max(hours):.1f}; intervals hold {int(hits.sum())} "
        f"of {hits.size}; {sum(each['doubts'] for each in runs)} doubt the fit; "
        f"{sum(each['is_wrong'] for each in runs)} are confident and over four errors off"
    )


def released_runs(scenario, nitrogen, count):
    """The same runs by the release, which has no calibrations."""
    from release import ROOT, printed_in, released_tree  # the release itself lacks this

    with released_tree() as tree:
        for name in ("lab.py", "pulse_lab.py", "real_lab.py"):  # it meets today's bench
            shutil.copy(ROOT / "tests" / name, tree / "tests")
        return printed_in(tree, __file__, scenario, nitrogen, "0", str(count))


def figures():
    counts = {"typical": 100, "misplaced": 30, "second source": 10, "swapped lines": 5}
    for nitrogen in ("14N", "15N"):
        for scenario, count in (counts | {"perfect": 20}).items():
            runs = [one_run(scenario, nitrogen, seed) for seed in range(count)]
            yield summary(f"{nitrogen}, {scenario}", runs)
        before = released_runs("perfect", nitrogen, 20)
        yield summary(f"{nitrogen}, perfect, without calibrations", before)
    from wizard_pairs import drawn_pair  # the release above does not have it
    from wizard_pairs import outcome as ending_of

    endings, are_wrong = zip(*(ending_of(drawn_pair(seed)) for seed in range(60)), strict=True)
    yield f"60 pairs from File ▸ New: {dict(Counter(endings))}; {sum(are_wrong)} confidently wrong"


if __name__ == "__main__":
    scenario, nitrogen, first, last = sys.argv[1:]
    for seed in range(int(first), int(last)):
        print(json.dumps({"seed": seed} | one_run(scenario, nitrogen, seed)), flush=True)
