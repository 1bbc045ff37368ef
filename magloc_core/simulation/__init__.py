"""Simulated measurements."""

from magloc_core.simulation.protocol import (
    protocol_settings,
    simulate,
    simulate_again,
    simulate_calibration,
    simulate_coherences,
    simulate_sweeps,
    tuned_settings,
)

__all__ = [
    "protocol_settings",
    "simulate",
    "simulate_again",
    "simulate_calibration",
    "simulate_coherences",
    "simulate_sweeps",
    "tuned_settings",
]
