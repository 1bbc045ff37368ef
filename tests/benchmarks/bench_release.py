"""Today's processor time over the last release's, for the same work, in turns."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

TURNS = 3


def tasks(folder):
    """Each is prepared here, and timed when it is called."""
    from bench_solver import EXPERIMENT, sharp_line_trial, shot_noise_table, sources
    from lab import UNSURE_LINE, real_pair, unsure_line_trial
    from support import case, factor_table, scan_experiment

    import magloc_core as ml
    from magloc_core.files import part_text
    from magloc_core.scanning.stage import SimulatedStage
    from magloc_core.simulation.protocol import simulate_coherences, tuned_settings
    from magloc_resources import EXAMPLES

    rng = np.random.default_rng(2)

    def locating(experiment, tables, posterior):
        return lambda: [ml.locate(experiment, table, posterior) for table in tables]

    exact = [factor_table(EXPERIMENT, truth) for truth in sources(300)[0]]
    yield "locate, exact", locating(EXPERIMENT, exact, False)
    noisy = [shot_noise_table(0.01, rng) for _ in range(60)]
    yield "locate, 1% noise", locating(EXPERIMENT, noisy, True)
    sharp = [sharp_line_trial(rng)[1] for _ in range(40)]
    yield "locate, a real pair", locating(real_pair(), sharp, True)
    unsure = [unsure_line_trial(rng)[1] for _ in range(30)]
    yield "locate, uncertain values", locating(real_pair(UNSURE_LINE), unsure, True)
    eta = sources(200_000)[1]
    yield "locate_many", lambda: ml.locate_many(EXPERIMENT, eta)
    rows = simulate_coherences(case(), tuned_settings(case())[np.arange(100_000) % 12])
    (table := folder / "table.csv").write_text(part_text(rows))
    yield "reading", lambda: ml.read_measurements(table)
    sweeps = ml.read_measurements(*sorted(EXAMPLES.glob("sweeps/*.csv")))
    yield "sweeps", locating(ml.load_experiment(EXAMPLES / "sweeps.toml"), [sweeps], False)
    scanned = scan_experiment(1000, "dipole", False)
    yield "a scan", lambda: ml.scan(scanned, SimulatedStage(scanned))
    opening = ml.load_experiment(EXAMPLES / "nv-protein.toml")
    yield "a plan", lambda: ml.time_budget(opening, opening.true_position_nm).programs()
    yield "tuning", lambda: ml.tune_fields(opening)


def figures():
    from release import ROOT, printed_in, released_tree

    with released_tree() as released:
        turns = [[printed_in(tree, __file__)[0] for tree in (ROOT, released)] for _ in range(TURNS)]
    for name in turns[0][0]:
        today_s, released_s = np.min([[each[name] for each in turn] for turn in turns], axis=0)
        yield f"{name}: {today_s:.2f} s, {today_s / released_s:.2f}× the release's"


if __name__ == "__main__":
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, task in tasks(Path(folder)):
            start = time.process_time()
            task()
            seconds[name] = time.process_time() - start
    print(json.dumps(seconds))
