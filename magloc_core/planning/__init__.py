"""What a measurement will cost, and which to take next."""

from magloc_core.planning.advice import Advice, advise_on
from magloc_core.planning.field_map import (
    FieldMap,
    directions_at,
    map_field_directions,
    places_of,
    spare_direction,
)
from magloc_core.planning.labels import LabelProspect, compare_labels, label_columns
from magloc_core.planning.precision import TimeBudget, expected_error_nm, is_rough, time_budget
from magloc_core.planning.rehearsal import Rehearsal, repeat_until_target, take_advice
from magloc_core.planning.timing import LAB_MUST_ADD, clocked_trains, rounding_summary

__all__ = [
    "LAB_MUST_ADD",
    "Advice",
    "FieldMap",
    "LabelProspect",
    "Rehearsal",
    "TimeBudget",
    "advise_on",
    "clocked_trains",
    "compare_labels",
    "directions_at",
    "expected_error_nm",
    "is_rough",
    "label_columns",
    "map_field_directions",
    "places_of",
    "repeat_until_target",
    "rounding_summary",
    "spare_direction",
    "take_advice",
    "time_budget",
]
