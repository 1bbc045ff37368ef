"""From a qudi fast counter's trace to each gate's photons, whatever the counter's habits."""

from __future__ import annotations

from typing import Any

import numpy as np

_BINS_A_WINDOW = 25  # so that the laser's edge is found to 4% of the readout window
_CLOCK_SLACK = 0.4  # a pulser starts and stops late, by up to this share of a short run
_MOST_IN_THE_DARK = 0.05  # of a usual gate's counts


def configured_bin_s(counter: Any, record_s: float, gates: int, window_s: float) -> float:
    """With the widest of the counter's own bins that is fine enough and records all that long."""
    widths_s = sorted(counter.get_constraints()["hardware_binwidth_list"])
    fine = [each for each in widths_s if each <= window_s / _BINS_A_WINDOW] or widths_s[:1]
    for width_s in (fine[-1], *(each for each in widths_s if fine[-1] < each <= window_s / 4)):
        bin_s, recorded_s, recorded_gates = counter.configure(
            width_s, record_s + 2 * width_s, gates
        )
        if recorded_s >= record_s and (recorded_gates or gates) >= gates:
            return bin_s
    raise RuntimeError(f"the counter cannot record {max(gates, 1)} times {1e6 * record_s:.1f} µs")


def sweeps_played(told: float | None, by_clock: float, gates: int) -> int:
    """A counter may tell its sweeps, or its gates, or a stale number, or none."""
    for sweeps in (told or 0, (told or 0) / gates):
        if abs(sweeps - by_clock) <= _CLOCK_SLACK * by_clock:
            return max(round(sweeps), 1)
    return max(round(by_clock), 1)


def gate_photons(trace: Any, starts_s: Any, gate_s: float, bin_s: float, window_s: float) -> Any:
    """Those of the window after the light's edge, for each gate that has the laser.

    A gated trace has a row for each gate. An ungated one is cut at `starts_s`.
    """
    trace, length = np.asarray(trace), int(gate_s / bin_s)
    if trace.ndim == 1:
        firsts = np.rint(np.array(starts_s) / bin_s).astype(int)
        trace = np.pad(trace, (0, length))[firsts[:, None] + np.arange(length)]
    if not trace.any():
        raise RuntimeError("the counter has counted nothing. Check its trigger, and the detector")
    window = max(round(window_s / bin_s), 1)
    light = trace.sum(axis=0)
    full = np.convolve(light, np.ones(window) / window, "valid").max()
    edge = int(np.argmax(np.convolve(light, np.ones(3) / 3, "same") > full / 2))
    return _after_the_dark_gate(trace[: len(starts_s), edge : edge + window].sum(axis=1))


def _after_the_dark_gate(photons: Any) -> Any:
    """A stray edge on the gate's line shifts all later gates by one. If it came before the first
    sweep, that can be undone."""
    usual = np.median(photons[photons.argsort()[1:]])
    if photons.min() > _MOST_IN_THE_DARK * usual + 3 * np.sqrt(_MOST_IN_THE_DARK * usual):
        raise RuntimeError("no gate is dark, so the counter has lost step. Check the gate's cable")
    return np.roll(photons, -int(photons.argmin()))[1:]
