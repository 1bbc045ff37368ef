"""Simulated measurements."""

from magloc_core.simulation.lines import with_simulated_lines
from magloc_core.simulation.playing import play_programs
from magloc_core.simulation.protocol import (
    protocol_settings,
    simulate,
    simulate_again,
    simulate_at_once,
    simulate_calibration,
    simulate_coherences,
    simulate_sweeps,
    simulates_counts,
    tuned_settings,
)

__all__ = [
    "play_programs",
    "protocol_settings",
    "simulate",
    "simulate_again",
    "simulate_at_once",
    "simulate_calibration",
    "simulate_coherences",
    "simulate_sweeps",
    "simulates_counts",
    "tuned_settings",
    "with_simulated_lines",
]
