"""Simulated measurements."""

from magloc_core.simulation.protocol import (
    simulate,
    simulate_calibration,
    simulate_coherences,
    simulate_sweeps,
    tuned_settings,
)

__all__ = [
    "simulate",
    "simulate_calibration",
    "simulate_coherences",
    "simulate_sweeps",
    "tuned_settings",
]
