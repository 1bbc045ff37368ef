"""The map of field directions."""

import numpy as np

from magloc_app.viewmodels.apparatus import subscripted
from magloc_app.viewmodels.shapes import (
    QUBIT_COLOURS,
    VERMILLION,
    Chart,
    ColourScale,
    Heat,
    Region,
    Series,
)
from magloc_core.model import Array, Experiment
from magloc_core.planning import Advice, FieldMap, places_of

#: Later ones are painted over earlier ones.
_REGIONS = {
    "nitrogen": ("#E8A3C7", 0.85, "Nitrogen is loud"),
    "radio": ("#E8A3C7", 0.85, "Radio drives an NV"),
    "lines_overlap": ("#AEB4BC", 0.92, "Lines overlap"),
    "lost_contrast": ("#C9A27A", 0.92, "Contrast lost"),
    "nv_mixed": ("#B5504A", 0.95, "Levels mixed"),
    "out_of_reach": ("#E4E6EA", 0.6, "Out of reach"),
}


def _points(directions: Array, colour: str, label: str, names: list[str]) -> Series:
    x, y = places_of(directions).T
    return Series(x, y, colour, label, "dot", size=10, names=tuple(names))


def field_chart(experiment: Experiment, found: FieldMap, advice: Advice | None) -> Chart:
    axis, turn = found.axis_deg, np.linspace(0, 2 * np.pi, 91)
    is_usable = ~np.any(list(found.unusable.values()), axis=0)
    gains = found.gain[np.isfinite(found.gain) & (is_usable | ~is_usable.any())]
    low, high = (gains.min(), gains.max()) if len(gains) else (1.0, 2.0)
    scale = ColourScale("The error shrinks by the factor", low, max(high, low + 0.01))
    regions = tuple(
        Region(mask, *_REGIONS[name])
        for name in _REGIONS
        if (mask := found.unusable.get(name, np.zeros(0))).any()
    )
    series = [
        Series(polar * np.cos(turn), polar * np.sin(turn), "faint", size=0.6)
        for polar in np.arange(30, axis[-1] + 1, 30)
    ]
    for index, qubit_axis in enumerate(experiment.qubit_axes):
        upper = qubit_axis * np.copysign(1, qubit_axis[2])
        series.append(_points(upper[None], QUBIT_COLOURS[index], "", [subscripted("n", index + 1)]))
    names = [subscripted("B", number + 1) for number in range(len(experiment.fields))]
    series.append(_points(experiment.field_directions, "#FFFFFF", "", names))
    if advice is not None:
        x, y = places_of(np.array([advice.field_direction])).T
        series.append(
            Series(x, y, VERMILLION, f"Advised, at {advice.strength_mT:.3g} mT", "ring", size=17)
        )
    return Chart(
        f"One more measurement at {experiment.fields[0].strength_mT:.3g} mT",
        "Tilt from z towards x (°)",
        "Tilt from z towards y (°)",
        tuple(series),
        Heat(axis, axis, found.gain, scale, regions=regions),
        equal_scales=True,
        note="" if len(gains) else "The gain is shown once there is an answer.",
    )
