"""The verdict of `plan` beside the run that follows it, on ordinary pairs with typical faults.

The forecast's weights were fitted to the seeds from 100 on, so these are new to it.
"""

import json
import sys
import time
from collections import Counter

import numpy as np
from support import edited
from wizard_pairs import ordinary_pair

import magloc_core as ml


def one_run(seed):
    experiment, began_s = ordinary_pair(seed), time.process_time()
    found = ml.feasibility(experiment, with_remedies=False)
    verdict_s = time.process_time() - began_s
    campaign = ml.run(experiment)
    status, lab_s = campaign.status, 3600 * experiment.plan.hours
    outcome = {
        "verdict": found.verdict,
        "range": [found.hours_low, found.hours_high],
        "ending": status.ending or status.warnings[0].code,
        "hours": status.lab_time_s / 3600,
        "silent_share": (status.errors[0][0] if status.errors else status.lab_time_s) / lab_s,
        "share": status.lab_time_s / lab_s,
        "verdict_s": verdict_s,
    }
    if found.verdict == "out_of_reach" and status.ending != "target_reached":
        steps = [tuple(map(json.loads, each)) for each in campaign.texts]
        campaign = ml.Campaign(edited(experiment, plan__insist=True), steps)
        bench = ml.SimulatedBench(experiment)
        while (request := campaign.ask()) is not None:
            campaign.tell(bench.answer(request))
    return outcome | {"insisted": campaign.status.ending}


def summaries(runs):
    for verdict in ("within_reach", "marginal", "out_of_reach"):
        own = [each for each in runs if each["verdict"] == verdict]
        reached = [each for each in own if each["ending"] == "target_reached"]
        held = sum(
            each["range"][0] is not None and each["range"][0] <= each["hours"] <= each["range"][1]
            for each in reached
        )
        yield (
            f"{verdict}, {len(own)} experiments: {dict(Counter(e['ending'] for e in own))}; the "
            f"range holds {held} of the {len(reached)} times; most of the lab time used: "
            f"{max((each['share'] for each in own), default=0):.2f}; when the user insists: "
            f"{dict(Counter(each['insisted'] for each in own))}"
        )
    yield f"Most lab time without a signal: {max(each['silent_share'] for each in runs):.3f}"
    yield f"A verdict takes a median of {np.median([each['verdict_s'] for each in runs]):.2f} s"


def figures():
    yield from summaries([one_run(seed) for seed in range(40)])


if __name__ == "__main__":
    *_, first, last = sys.argv[1:]
    for seed in range(int(first), int(last)):
        print(json.dumps({"seed": seed} | one_run(seed)), flush=True)
