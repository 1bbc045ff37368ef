"""The pulsers that most labs own, and a lab that holds MagLoc to their limits."""

import numpy as np
from support import edited
from wired_lab import WIRING

from magloc_core.model import PULSER_PRESETS, all_replaced

IQ, SWITCHES = "IQ mixer on a Pulse Streamer", "Switches alone"


def wired_as(experiment, preset, **changes):
    wiring = {f"wiring__{name}": value for name, value in WIRING.items()}
    return edited(all_replaced(experiment, PULSER_PRESETS[preset]), **wiring | changes)


def refusal(program, experiment):
    """Why this pulser cannot play a program, or nothing."""
    every = np.array([pulse for branch in program["branches"] for pulse in branch["pulses"]])
    for pulses in (np.reshape(each["pulses"], (-1, 5)) for each in program["branches"]):
        if np.any(np.diff(pulses[:, 1]) - pulses[:-1, 2] < experiment.control.least_gap_ns):
            return "two pulses are too close"
    if np.any(every[:, 1:3] % experiment.readout.clock_step_ns):
        return "a pulse is off the clock"
    for tone in np.unique(every[:, 0]) if program["shape"] == "square" else ():
        own = every[every[:, 0] == tone]
        if np.ptp(own[:, 3] / own[:, 2]) > 1e-4 or np.any(own[:, 4] % 90):
            return "a switch has one strength, and four phases"
    return ""


def refusing(lab, experiment):
    def answer(request):
        causes = [refusal(each, experiment) for each in request.get("programs", ())]
        return {"error": max(causes)} if any(causes) else lab(request)

    return answer
