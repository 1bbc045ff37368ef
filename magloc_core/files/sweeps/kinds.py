"""What a file's words and its axis say of the kind of trace that it holds."""

import re

import numpy as np

from magloc_core.files.grids.columns import HZ_PER_UNIT, Heading
from magloc_core.files.grids.grid import Grid
from magloc_core.model.basics import Array, Notice
from magloc_core.model.measurements import DOUBTFUL_KIND, OTHER_KIND, Sweep
from magloc_core.model.qubit import SPLITTING_MHZ
from magloc_core.solve.traces.fitting import Points
from magloc_core.solve.traces.odmr import fit_spectrum, transitions_of
from magloc_core.solve.traces.recognising import FEWEST_POINTS, recognised
from magloc_core.solve.traces.result import TRACE_KINDS, fitted_as

MICROWAVE_HZ = 2e8  # 1/(2τ) this high would need τ below 2.5 ns
#: The first that a file has wins. Every pulsed file may state a Rabi period, so that is no hint.
_HINTS = {
    "decoupling": r"(?<![a-z])(xy-?\d|cpmg|kdd|decoupling)",
    "ramsey": r"ramsey|(?<![a-z])(fid|detuning)(?![a-z])",
    "echo": r"hahn|(?<![a-z])(spin.?)?echo(?![a-z])",
    "rabi": r"rabi(?!.?(period|freq))|pulse.?(length|duration|width)\W*\(",
    "odmr": r"odmr|(?<![a-z])esr(?![a-z])",
}
_NV_BAND_MHZ = (1800.0, 4000.0)  # where a bare axis may be an NV's frequency
_PAIRED_MHZ = 40.0  # within which an NV's two lines centre on D, in a field of a few mT
_SURELY_COUNTS = 200.0


def hint_in(grid: Grid, origin: str) -> str:
    """The kind that the file's name, its headings or its comments name. Empty if none."""
    headings = " ".join(each.text for each in grid.headings)
    for text in (origin, headings, f"{grid.preamble[:20_000]} {grid.other_names}"):
        for kind, pattern in _HINTS.items():
            if re.search(pattern, text, re.IGNORECASE):
                return kind
    return ""


def microwave_MHz(axis: Array, heading: Heading) -> Array | None:
    """The axis as an NV's frequency, if its unit says so, or if it has none and its size allows."""
    if heading.unit:
        in_Hz = axis * HZ_PER_UNIT.get(heading.unit, 0)
        return 1e-6 * in_Hz if in_Hz.max() > MICROWAVE_HZ else None
    for scale in (1e3, 1.0, 1e-6):  # GHz, MHz and Hz
        if _NV_BAND_MHZ[0] < scale * axis.min() and scale * axis.max() < _NV_BAND_MHZ[1]:
            return scale * axis
    return None


def is_plainly_odmr(points: Points, heading: Heading, hint: str) -> bool:
    """For an axis with no unit, whose numbers could be times as well. x is in MHz."""
    if {"frequency", "frequencies", "freq", "f"} & set(heading.words) or hint == "odmr":
        return True
    if hint or heading.name == "tau" or len(np.unique(points.x)) < FEWEST_POINTS:
        return False
    _, centres_MHz, _ = transitions_of(fit_spectrum(points))
    is_paired = len(centres_MHz) > 1 and abs(centres_MHz.mean() - SPLITTING_MHZ) < _PAIRED_MHZ
    return bool(is_paired or (len(centres_MHz) and np.median(points.y) > _SURELY_COUNTS))


@np.errstate(all="ignore")
def kind_notice(sweep: Sweep, hint: str) -> Notice | None:
    """If what was read as a decoupling sweep is, or may be, another kind of trace."""
    if sweep.simulated or (sweep.pulses or 0) > 1 or sweep.used.sum() < FEWEST_POINTS:
        return None
    error = None if sweep.error is None else sweep.error[sweep.used]
    points = Points.of(sweep.tau_ns[sweep.used], sweep.value[sweep.used], error)
    found = recognised(points, hint)
    to_insist = "If it is a decoupling sweep, give --kind decoupling."
    if found.kind != "decoupling":
        fact = fitted_as(found.kind, points, found.fit).summary
        return Notice(OTHER_KIND, f"{fact} {to_insist}", fact).at(sweep.origin)
    if not found.rival:
        return None
    doubt = f"It may be {TRACE_KINDS[found.rival]}, and no decoupling sweep."
    return Notice(DOUBTFUL_KIND, f"{doubt} {to_insist}", doubt).at(sweep.origin)
