"""Rows that stand for those of a real pair, in a field whose pulses have not been played."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import GHZ, Settings, as_if_perfect
from magloc_core.pulses.catalogue import KINDS

#: The steps of a row's phase cycle, each of which is a branch of its program.
_LOCAL_BRANCHES = 2
_GATED_BRANCHES = 8
_QUARTER_TURN_DEG = 90


def rows_of_each_kind(field: Array | int, counts: Array, tau_ns: Array | float) -> Settings:
    """Each of KINDS at each pulse count. `field` and `tau_ns` broadcast against (kinds, counts)."""
    coherence, is_shifted = np.array(KINDS).T[..., None]
    return Settings.of(field, coherence, counts, tau_ns, _QUARTER_TURN_DEG * is_shifted)


def perfectly_played(rows: Settings) -> Array:
    """A `played` for these rows, with perfect pulses, their phase cycles, and no time for gates."""
    played = as_if_perfect(len(rows))
    played["branches"] = np.where(rows.coherence < GHZ, _LOCAL_BRANCHES, _GATED_BRANCHES)
    return played
