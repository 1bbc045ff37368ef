"""What a measurement will cost, and which to take next."""

from magloc_core.planning.advice import Advice, advise_on
from magloc_core.planning.bench_cautions import hardware_notices
from magloc_core.planning.field_map import (
    FieldMap,
    directions_at,
    map_field_directions,
    places_of,
    spare_direction,
)
from magloc_core.planning.labels import LabelProspect, compare_labels, label_columns
from magloc_core.planning.precision import (
    NEEDS_A_BENCH,
    TimeBudget,
    TooFaint,
    calibration_programs,
    expected_error_nm,
    is_rough,
    time_budget,
)
from magloc_core.planning.quiet_maps import SurvivalMap, map_survival
from magloc_core.planning.rehearsal import Rehearsal, repeat_until_target, take_advice
from magloc_core.planning.savings import rank_savings, saving_columns
from magloc_core.planning.timing import timing_summary
from magloc_core.planning.tuning import Tuning, tune_fields

__all__ = [
    "NEEDS_A_BENCH",
    "Advice",
    "FieldMap",
    "LabelProspect",
    "Rehearsal",
    "SurvivalMap",
    "TimeBudget",
    "TooFaint",
    "Tuning",
    "advise_on",
    "calibration_programs",
    "compare_labels",
    "directions_at",
    "expected_error_nm",
    "hardware_notices",
    "is_rough",
    "label_columns",
    "map_field_directions",
    "map_survival",
    "places_of",
    "rank_savings",
    "repeat_until_target",
    "saving_columns",
    "spare_direction",
    "take_advice",
    "time_budget",
    "timing_summary",
    "tune_fields",
]
