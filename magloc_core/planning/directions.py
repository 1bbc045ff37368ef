"""Field directions to try, and which of them leave the NVs usable."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import even_directions, normal_pair
from magloc_core.model.measurements import Q1, Settings
from magloc_core.physics.conditions import FieldConditions


def directions_around(centre: Array, count: int, reach_deg: float) -> Array:
    """Unit vectors (count, 3), spread evenly over the cap of that half-angle about `centre`."""
    return even_directions(count, reach_deg) @ np.vstack([normal_pair(centre), centre])


def allows_local_rows(conditions: FieldConditions) -> Array:
    """Whether each field allows a measurement on one qubit, shape (fields,)."""
    any_local_row = Settings.of(field=1, coherence=Q1, pulses=2, tau_ns=1.0)
    return conditions.allow(np.arange(len(conditions.directions)), any_local_row)
