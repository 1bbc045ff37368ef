"""Pulses on a real NV pair: the player, the compiler, quiet settings, and photon counts."""

from magloc_core.pulses.counts import played_rows
from magloc_core.pulses.echoes import expected_echoes
from magloc_core.pulses.playable import playable_sweep
from magloc_core.pulses.propagators import envelope, peak_rabi_MHz
from magloc_core.pulses.reading import layout_of

__all__ = [
    "envelope",
    "expected_echoes",
    "layout_of",
    "peak_rabi_MHz",
    "playable_sweep",
    "played_rows",
]
