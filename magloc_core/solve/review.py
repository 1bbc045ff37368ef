"""A second look at an answer: for a wrong file, a richer model, and values taken as exact."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from magloc_core.model.basics import Progress, no_progress, within
from magloc_core.model.later import Later
from magloc_core.solve.judging.additions import addition_notices, additions_for
from magloc_core.solve.judging.nitrogen import NITROGEN_CODES, plain_row_notices
from magloc_core.solve.judging.odd_one_out import odd_one_out
from magloc_core.solve.judging.sensitivity import exact_assumed
from magloc_core.solve.result import REVIEWED_FIELDS, Localization
from magloc_core.solve.sweeps.coverage import clash_notices

SPECTRAL_FAULTS = ("no_field", "field_mismatch", "coupling_mismatch")  # no sample mends these
#: These warnings only guess at a cause, so a cause that is found replaces them.
_GUESSES = ("unexplained", "several_sources", "over_correlated")


def reviewed_when_read(result: Localization) -> Localization:
    """The position is there at once. The review waits until one of its findings is read."""
    later: Any = Later(partial(reviewed, result))
    return dataclasses.replace(result, **dict.fromkeys(REVIEWED_FIELDS, later))


@np.errstate(all="ignore")
def reviewed(result: Localization, progress: Progress = no_progress) -> Localization:
    """With the review's warnings. A value that was taken as exact is named if its typical error
    would move the position by more than the position's own error, √(σx² + σy² + σz²).
    """
    is_explained = any(notice.code in SPECTRAL_FAULTS for notice in result.warnings) or (
        result.status == "inconsistent" and result.warnings[0].code in NITROGEN_CODES
    )
    if result.status != "inconsistent":  # there it was needed for the diagnosis
        of_nitrogen = plain_row_notices(result.experiment, result.measurements)
        result = dataclasses.replace(result, warnings=(*result.warnings, *of_nitrogen))
    if not is_explained and not result.observations.is_deer:  # which chose its own model
        result = _with_causes(result, progress)
    if result.odd_one is None and (clash := clash_notices(list(result.sweep_fits))):
        result = dataclasses.replace(result, warnings=(*result.warnings, *clash))
    error_nm = result.candidates[0].error_nm if result.candidates else None
    if error_nm is None:
        return result
    total_nm = math.hypot(*error_nm)
    weighty = {key: each for key, each in result.sensitivity.items() if each.shift_nm > total_nm}
    if not weighty:
        return result
    warnings = (*result.warnings, exact_assumed(result.experiment, weighty))
    return dataclasses.replace(result, weighty_values=tuple(weighty), warnings=warnings)


def _with_causes(result: Localization, progress: Progress) -> Localization:
    fit = result.fit
    data = result.measurements
    odd = odd_one_out(fit, data, result.sweep_fits, within(progress, 0, 0.4))
    # A richer model would only stand in for a label that mends the fit.
    additions = [] if odd and odd.label else additions_for(fit, data, within(progress, 0.4, 1))
    causes = [odd.notice] if odd else []
    causes += addition_notices(additions) if additions else []
    if not causes:
        return result
    warnings = (*causes, *(notice for notice in result.warnings if notice.code not in _GUESSES))
    return dataclasses.replace(result, odd_one=odd, additions=tuple(additions), warnings=warnings)
