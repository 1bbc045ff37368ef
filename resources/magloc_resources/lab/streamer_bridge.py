"""The lab's side of a MagLoc run on a Pulse Streamer. The channels are the experiment's [wiring].

Fill in the address and four functions, then: python streamer_bridge.py FOLDER
"""

from __future__ import annotations

import sys
import time
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable

import magloc_odmr
import magloc_sequence
import magloc_serving
import pulsestreamer

ADDRESS = ""  # the Pulse Streamer's


def set_field(field_mT: list[float]) -> None:
    """Turn the magnet to this vector. The same vector must give the same field again."""
    raise NotImplementedError("set_field is not filled in")


def set_tone(tone: int, frequency_MHz: float, rabi_MHz: float) -> None:
    """Set generator 1, 2 or 3, which serve NV 1, NV 2 and an electron.

    Its power must give that Rabi frequency through the open switch, with I at `iq_volts`. A fifth
    too much or too little will do, since the run calibrates it. It may stay on.
    """
    raise NotImplementedError("set_tone is not filled in")


def start_counting(gates: int) -> None:
    """Clear the counter, and have it count the photons of so many gates after each sync pulse."""
    raise NotImplementedError("start_counting is not filled in")


def read_counts() -> list[int]:
    """For each gate, its photons over all sweeps."""
    raise NotImplementedError("read_counts is not filled in")


#: If your NVs drift out of focus, define a function refocus() in place of this line. The laser is
#: on while it runs.
refocus: Callable[[], None] | None = None

# Nothing below needs to be changed.

_MOST_IN_THE_DARK = 0.2  # of a usual gate's counts, in the gate that has no laser


@lru_cache(maxsize=None)
def streamer() -> Any:
    if not ADDRESS:
        raise NotImplementedError("ADDRESS is not filled in")
    return pulsestreamer.PulseStreamer(ADDRESS)


def play_and_count(program: dict[str, Any], wiring: dict[str, Any]) -> list[tuple[int, int]]:
    sweep, sequence = magloc_sequence.sweep_of(program, wiring), pulsestreamer.Sequence()
    for name, runs in sweep.channels.items():
        if name in ("i", "q"):
            sequence.setAnalog("iq".index(name), runs)
        else:
            sequence.setDigital(wiring[name], runs)
    for tone, rabi_MHz in enumerate(sweep.rabi_MHz):
        if rabi_MHz:
            set_tone(tone + 1, program["frequency_MHz"][tone], rabi_MHz)
    sweeps = magloc_sequence.sweeps_for(program, sweep.order)
    start_counting(len(sweep.gates_ns))
    try:
        streamer().stream(sequence, sweeps, pulsestreamer.OutputState.ZERO())
        while not streamer().hasFinished():
            time.sleep(0.02)
    finally:
        streamer().constant(pulsestreamer.OutputState.ZERO())
    dark, *counts = map(int, read_counts())
    if len(counts) != len(sweep.order) or not dark < _MOST_IN_THE_DARK * sum(counts) / len(counts):
        raise RuntimeError(
            "the counter's gates do not follow the laser. Check gate, sync and delays"
        )
    return [
        (sweeps * sweep.order.count(k), sum(n for own, n in zip(sweep.order, counts) if own == k))
        for k in range(len(program["branches"]))
    ]


def answer(request: dict[str, Any]) -> dict[str, Any]:
    if (wiring := request.get("wiring", {})).get("device") != "pulse_streamer":
        raise ValueError("choose the Pulse Streamer under Pulses ▸ Wiring in MagLoc")
    played_s = []

    def play(program: dict[str, Any]) -> list[tuple[int, int]]:
        played_s.append(magloc_serving.playing_s(program))
        return play_and_count(program, wiring)

    def with_the_laser_on() -> None:
        streamer().constant(pulsestreamer.OutputState([wiring["laser"]], 0, 0))
        refocus()  # type: ignore[misc]

    def measure_lines(_: Any) -> tuple[list[list[float]], float]:
        steps, counts = magloc_odmr.measure_lines(request), None
        try:
            while True:
                counts = magloc_serving.counted(steps.send(counts), request, lab)
        except StopIteration as done:
            request["duration_s"] = round(sum(played_s), 1)
            return done.value["odmr_MHz"], done.value["odmr_err_MHz"]

    lab: dict[str, Any] = {
        "set_field": set_field,
        "measure_lines": measure_lines,
        "play_and_count": play,
    }
    if refocus is not None:
        lab["refocus"] = with_the_laser_on
    return magloc_serving.answer(request, lab)


if __name__ == "__main__":
    magloc_serving.serve(Path(sys.argv[1]), answer)
