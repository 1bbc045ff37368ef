"""How long a train of each kind can hope to stay quiet, in a direction that is yet to be set.

A magnet misses, so the very field is not known beforehand. But the direction decides much. An NV
that it crosses has its two lines close together, and NVs that it meets alike have nearly one line.
"""

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.cache import BoundedCache
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector
from magloc_core.physics.conditions import field_conditions
from magloc_core.planning.directions import allows_local_rows
from magloc_core.planning.field_search import strength_range_mT
from magloc_core.pulses.catalogue import KINDS
from magloc_core.pulses.programmer import Programmer

_STRENGTHS = 5  # that are tried; each takes a catalogue
_remembered = BoundedCache[Array](size=2048)


def quiet_lengths_ns(experiment: Experiment, direction: Array) -> Array:
    """For each of KINDS, the length nτ up to which its rows are likely to be quiet, shape (kinds,).

    _STRENGTHS strengths are spread evenly in ln B over the plan's range, and each has its longest
    quiet row of each kind. The result is the second longest of those. The longest would be too
    hopeful, since the magnet may miss a narrow range, and the median not hopeful enough, since the
    strength will be chosen.
    """
    low_mT, high_mT = strength_range_mT(experiment, experiment.fields[0])
    strengths_mT = low_mT * (high_mT / low_mT) ** ((np.arange(_STRENGTHS) + 0.5) / _STRENGTHS)
    fields = [Field(as_vector(direction), each) for each in strengths_mT.tolist()]
    longest_ns = [_longest_quiet_ns(experiment.with_fields([field])) for field in fields]
    return np.sort(longest_ns, axis=0)[-2]


def _longest_quiet_ns(placed: Experiment) -> Array:
    """In the experiment's one field, shape (kinds,). It is 0 for a kind with no quiet row."""
    programmer = Programmer.of(placed, 0)

    def from_catalogue() -> Array:
        try:
            catalogue = programmer.catalogue
        except InputError:  # such as an antenna that hardly drives an NV in this field
            return np.zeros(len(KINDS))
        rows = catalogue.settings
        return (catalogue.is_quiet * rows.pulses * rows.tau_ns).reshape(len(KINDS), -1).max(axis=1)

    key = (programmer.pair, programmer.pulser, programmer.doubts, programmer.rate)
    longest_ns = _remembered.get((*key, placed.plan.max_pulses), from_catalogue)
    return longest_ns * allows_local_rows(field_conditions(placed))
