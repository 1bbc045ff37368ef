"""What a lab gets wrong: values taken as exact, a mislabelled file, and advice that must hold."""

from collections import Counter

import numpy as np
from lab import holds
from mistakes import (
    ADVICE_CASES,
    advice_trial,
    mislabelled,
    new_experiment_trial,
    refit_shifts,
    sweep_files,
)
from support import codes

import magloc_core as ml


def shifts(count=20):
    rng = np.random.default_rng(21)
    ratios = {}
    for _ in range(count):
        for key, (told, refitted) in refit_shifts(rng).items():
            ratios.setdefault(key, []).append(told / refitted)
    every = np.concatenate(list(ratios.values()))
    yield (
        f"shift_nm over a refit's, {len(every)} values: median {np.median(every):.2f}, "
        f"{every.min():.2f} to {every.max():.2f}; "
        f"{np.mean(np.abs(every - 1) < 0.25):.1%} within 25%"
    )


def new_experiments(count=400):
    rng = np.random.default_rng(22)
    for is_all_drawn in (True, False):
        trials = (new_experiment_trial(rng, is_all_drawn) for _ in range(count))
        hits = [holds(ml.locate(experiment, data), truth) for experiment, truth, data in trials]
        shares = ", ".join(f"{share:.1%}" for share in np.mean(hits, axis=0))
        what = "every typical error" if is_all_drawn else "spins, T2 and linewidth"
        yield f"Coverage of a new experiment, with {what} drawn: {shares} of {count}"


def wrong_files(count=100):
    rng, tally = np.random.default_rng(23), Counter()
    for _ in range(count):
        experiment, files = sweep_files(rng)
        clean = codes(ml.locate(experiment, ml.Measurements(files)))
        tally["alarms"] += bool(clean & {"odd_one_out", "label_clash"})
        index, label, spoilt = mislabelled(rng, files)
        result = ml.locate(experiment, ml.Measurements(spoilt))
        if (odd := result.odd_one) is not None:
            tally["named" if odd.index == index else "wrong"] += 1
            tally["mended"] += (odd.index, odd.label) == (index, label)
        else:
            clash = (each.message for each in result.warnings if each.code == "label_clash")
            tally["one of two"] += files[index].origin in next(clash, "")
    yield (
        f"One of 18 sweeps mislabelled, {count} trials: named alone in {tally['named']}, "
        f"{tally['mended']} with the true label; as one of two in {tally['one of two']}; "
        f"a wrong file in {tally['wrong']}. {tally['alarms']} false alarms in {count} clean sets"
    )


def advice(count=200):
    for case in ADVICE_CASES:
        rng = np.random.default_rng(24)
        now, promised, after = np.transpose([advice_trial(rng, case) for _ in range(count)])
        ratios, gains = after / promised, (now - after) / (now - promised)
        yield (
            f"Advice, {case}, {count} trials: error over its promise, median "
            f"{np.median(ratios):.2f} (95%: {np.quantile(ratios, 0.95):.2f}); "
            f"the error's fall over the promised fall, median {np.median(gains):.2f}"
        )


def figures():
    for part in (shifts, new_experiments, wrong_files, advice):
        yield from part()
