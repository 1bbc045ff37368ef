"""Pulses on a real NV pair: the player, the compiler, quiet settings, and photon counts.

These words are used throughout:

    branch      one pulse sequence, from the laser to the photon count
    program     the branches whose light, with weights and references, gives one coherence
    row         that coherence, with the setting at which it is measured
    train       n evenly spaced π pulses, τ apart
    to play     to propagate both NVs and their nitrogen through a branch's pulses
    background  the coherence that real pulses leave with no source
    gain        the attenuation χ under real pulses, over that under perfect ones
    quiet       of a setting whose background and gains are near 1, and stand the bench's errors
    blank       a row whose τ is off the source's resonance
    step        the photons a shot that a π pulse takes from one NV; also a tick of the clock
"""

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
