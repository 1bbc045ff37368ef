"""Pairs and samples drawn from what File ▸ New allows. Most of them are hopeless."""

import numpy as np
from support import edited

import magloc_core as ml
from magloc_resources import EXAMPLES

AXES = [(1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1)]


def drawn_pair(seed):
    rng = np.random.default_rng([seed, 23])

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    nitrogen, depth_nm, gap_nm = rng.choice(["14N", "15N"]), between(3, 15), between(4, 25)
    first, second = rng.choice(4, 2, replace=False)
    t2_us = between(30, 1500), between(30, 1500)
    experiment = edited(
        ml.load_experiment(EXAMPLES / "starter.toml"),
        qubits__0__nitrogen=str(nitrogen),
        qubits__1__nitrogen=str(nitrogen),
        qubits__0__axis=AXES[first],
        qubits__1__axis=AXES[second],
        qubits__0__t2_us=t2_us[0],
        qubits__1__t2_us=t2_us[1],
        qubits__1__position_nm=(gap_nm, 0, 0),
        search__min_nm=(-12, -15, depth_nm),
        search__max_nm=(12 + gap_nm, 15, depth_nm + 11),
        source__position_nm=(rng.uniform(0, gap_nm), rng.uniform(-4, 4), depth_nm + 1.5),
        source__spins=(spins := between(1, 10_000)),
        source__linewidth_kHz=between(0.5, 30),
        readout__photons_per_shot=between(0.01, 0.3),
        readout__contrast=between(0.1, 0.3),
        plan__hours=between(1, 10),
        simulation__seed=seed,
    )
    errors = {f"qubit.{k}.t2_us": 0.15 * each for k, each in enumerate(t2_us, 1)}
    return experiment.with_uncertainties(errors | {"source.spins": 0.1 * spins})


def ordinary_pair(seed):
    """Pairs 6 to 15 nm apart and 5 to 12 nm deep, with T2 of 50 to 450 µs. Odd seeds: nuclei."""
    rng = np.random.default_rng([seed, 26])

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    nitrogen, depth_nm, gap_nm = str(rng.choice(["14N", "15N"])), between(5, 12), between(6, 15)
    t2_us, height_nm = (between(50, 450), between(50, 450)), rng.uniform(0.5, 2)
    experiment = edited(
        ml.load_experiment(EXAMPLES / ("starter.toml" if seed % 2 else "starter-electron.toml")),
        qubits__0__nitrogen=nitrogen,
        qubits__1__nitrogen=nitrogen,
        qubits__0__t2_us=t2_us[0],
        qubits__1__t2_us=t2_us[1],
        qubits__1__position_nm=(gap_nm, 0, 0),
        search__min_nm=(-10, -12, depth_nm),
        search__max_nm=(10 + gap_nm, 12, depth_nm + (11 if seed % 2 else 5)),
        source__position_nm=(
            gap_nm * rng.uniform(0.2, 0.8),
            rng.uniform(-3, 3),
            depth_nm + height_nm,
        ),
        readout__photons_per_shot=between(0.02, 0.15),
        plan__hours=float(rng.choice([10, 24])),
        simulation__seed=seed,
    )
    errors = {f"qubit.{k}.t2_us": 0.15 * each for k, each in enumerate(t2_us, 1)}
    if seed % 2:
        spins, width_kHz = between(500, 30_000), between(1, 10)
        experiment = edited(experiment, source__spins=spins, source__linewidth_kHz=width_kHz)
        errors |= {"source.spins": 0.1 * spins, "source.linewidth_kHz": 0.2 * width_kHz}
    return experiment.with_uncertainties(errors if seed % 2 else {})


def outcome(experiment):
    """How a simulated run ends, and whether it is confident and over four errors off."""
    campaign = ml.run(experiment, ml.SimulatedBench(experiment).answer)
    status, is_wrong = campaign.status, False
    if campaign.has_counts and (result := campaign.result()).status == "unique":
        best = result.candidates[0]
        miss_nm = np.subtract(best.position_nm, experiment.true_position_nm)
        is_wrong = bool(np.abs(miss_nm / best.error_nm).max() > 4)
    return status.ending or status.warnings[0].code, is_wrong
