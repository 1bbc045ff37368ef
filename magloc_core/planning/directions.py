"""Field directions to try, and which of them leave the NVs usable."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import even_directions, normal_pair
from magloc_core.physics.conditions import FieldConditions, any_local_row

#: A search within a reach of 0 would find nothing, since directions are rounded to four decimals.
_LEAST_REACH_DEG = 0.01
#: Of a direction that a search offers. They fix it to 0.005°, and are short enough to type.
DIRECTION_DECIMALS = 4
COSINE_ROUNDING = 1e-9  # allowed for, so that a direction on the edge of the reach is within it


def least_cosine_in_reach(max_tilt_deg: float) -> float:
    """The least cosine with the first field that a search allows a direction to have."""
    return float(np.cos(np.radians(max(max_tilt_deg, _LEAST_REACH_DEG))))


def directions_around(centre: Array, count: int, reach_deg: float) -> Array:
    """Unit vectors (count, 3), spread evenly over the cap of that half-angle about `centre`."""
    return even_directions(count, reach_deg) @ np.vstack([normal_pair(centre), centre])


def allows_local_rows(conditions: FieldConditions) -> Array:
    """Whether each field allows a measurement on one qubit, shape (fields,)."""
    return conditions.allow(np.arange(len(conditions.directions)), any_local_row())
