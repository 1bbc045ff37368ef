"""Whole runs for one electron spin, on `electron_lab`'s bench, which is written apart."""

import json
import sys
import time
from collections import Counter

import numpy as np
from electron_lab import T2_US, ElectronLab, dark_spins_nm, label_nm, told_of_electron
from lab import holds
from support import edited

import magloc_core as ml

DOUBTS = {"poor_fit", "misfit", "bleached"}
_WRONG_SIGMAS = 4.5  # in any coordinate, from the nearest spin


def case(scenario, nitrogen, seed):
    """What MagLoc is told, and the lab. The stated T2 are 25% off."""
    rng = np.random.default_rng([seed, int(nitrogen[:2]), 3])
    electrons_nm = [label_nm(rng) for _ in range({"none": 0, "two": 2}.get(scenario, 1))]
    if scenario.startswith("dark"):
        electrons_nm += list(dark_spins_nm(rng, float(scenario.split()[1])))
    lab = ElectronLab(nitrogen, electrons_nm, int(rng.integers(2**31)))
    if scenario == "bleaching":
        lab.bleaches_at_s = rng.uniform(1200, 4000)
    return told_of_electron(nitrogen, T2_US * np.exp(0.25 * rng.normal(size=2))), lab


def waits_of(experiment, lab):
    """The finished run, and the seconds that each request took to compute."""
    campaign, waits_s = ml.Campaign(experiment), []
    while True:
        start = time.process_time()
        if (request := campaign.ask()) is None:
            return campaign, waits_s
        waits_s.append(time.process_time() - start)
        campaign.tell(lab(request))


def one_run(scenario, nitrogen, seed):
    experiment, lab = case(scenario, nitrogen, seed)
    spins_nm = np.reshape(lab.electrons_nm, (-1, 3))
    campaign, waits_s = waits_of(experiment, lab)
    status, result = campaign.status, campaign.result()
    codes = {each.code for each in result.warnings}
    is_confident = result.status == "unique" and not DOUBTS & codes
    best = result.candidates[0] if is_confident else None
    places = (best.sources or [best]) if best else []
    sigmas = [
        np.abs((each.position_nm - spins_nm) / each.error_nm).max(axis=1).min(initial=99)
        for each in places
    ]
    rows = [p for r in lab.requests if r["purpose"] == "rows" for p in r["programs"]]
    seconds = [
        (
            sum(
                b["shots"] * (3e3 + max([p[1] for p in b["pulses"]], default=0))
                for b in p["branches"]
            ),
            p,
        )
        for p in rows
    ]
    return {
        "ending": status.ending or status.warnings[0].code,
        "hours": status.lab_time_s / 3600,
        "holds": holds(result, spins_nm[0]).tolist()
        if scenario == "one" and result.candidates
        else [],
        "placed": len(places),
        "sigmas": round(max(sigmas, default=0), 1),
        "no_signal": "no_signal" in codes,
        "entangled": sum(s for s, p in seconds if not p["about"].startswith("Qubit"))
        / sum(s for s, _ in seconds),
        "wait_s": float(np.mean(waits_s)),
    }


def summary(name, runs):
    hours, hits = [each["hours"] for each in runs], np.concatenate([e["holds"] for e in runs])
    placed = Counter(each["placed"] for each in runs)
    return (
        f"{name}, {len(runs)} runs: {dict(Counter(each['ending'] for each in runs))}; hours: "
        f"median {np.median(hours):.1f}, most {max(hours):.1f}; intervals hold {int(hits.sum())} "
        f"of {hits.size}; {placed[1]} place one spin, {placed[2]} two, {placed[0]} none; "
        f"{sum(each['no_signal'] for each in runs)} say no_signal; "
        f"{sum(each['sigmas'] > _WRONG_SIGMAS for each in runs)} are confident of an empty place; "
        f"entangled rows get {np.mean([each['entangled'] for each in runs]):.0%} of the time"
    )


def entangled_gain():
    """A fixed plan's time in three known fields without entangled rows, over that with
    them."""
    from magloc_core.planning import precision
    from magloc_core.planning.echo_design import EchoDesign

    def seconds(experiment, echoes, place_nm):
        sensitivities = EchoDesign(experiment, echoes).sensitivities_at(place_nm)
        return precision._seconds_needed(
            sensitivities, precision._sharing(sensitivities, 0.05).shares, 0.05
        )

    known = edited(
        told_of_electron("15N"),
        control__magnet_err_deg=0,
        control__magnet_err=0,
        readout__pair_scale=0.6,
    )
    design, rng, gains = EchoDesign(known), np.random.default_rng(0), []
    every = design.echoes + design.other_echoes()
    local = [(each, row) for each, row in every if not each.catalogue.settings.is_gated[row]]
    for place_nm in (label_nm(rng) for _ in range(20)):
        gains.append(seconds(known, local, place_nm) / seconds(known, every, place_nm))
    return (
        f"Entangled rows shorten 20 plans by: median {np.median(gains):.2f}, most {max(gains):.2f}"
    )


def wait_ratio(count=3):
    import bench_real_runs

    of_electron = [waits_of(*case("one", "15N", seed))[1] for seed in range(count)]
    of_nuclei = [
        waits_of(*bench_real_runs.case("typical", "15N", seed)[1:])[1] for seed in range(count)
    ]
    means = [np.mean(np.concatenate(each)) for each in (of_electron, of_nuclei)]
    return f"An electron's next request over a nuclear source's: mean {means[0] / means[1]:.2f}"


def figures():
    yield entangled_gain()
    yield wait_ratio()
    for nitrogen in ("14N", "15N"):
        yield summary(f"{nitrogen}, one", [one_run("one", nitrogen, seed) for seed in range(100)])
    for scenario in ("none", "two", "dark 0.002", "dark 0.01", "bleaching"):
        yield summary(f"15N, {scenario}", [one_run(scenario, "15N", seed) for seed in range(50)])


if __name__ == "__main__":
    scenario, nitrogen, first, last = sys.argv[1:]
    for seed in range(int(first), int(last)):
        print(json.dumps({"seed": seed} | one_run(scenario, nitrogen, seed)), flush=True)
