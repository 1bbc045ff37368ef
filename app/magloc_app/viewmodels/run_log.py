"""What a run has asked for and heard, and each calibration with its fit."""

from itertools import zip_longest
from typing import Any

from magloc_app.viewmodels.shapes import BLUE, QUBIT_COLOURS, Chart, Series
from magloc_core.campaign import PURPOSES, Curve, Details, Entry, Measured
from magloc_core.model import with_error

_COLUMNS = ("request", "hours", "purpose", "field", "counts", "result")
_OF_ANOTHER_FIELD = ("new_field", "lines")


def log_columns(log: tuple[Entry, ...]) -> dict[str, list[Any]]:
    """A line for each request, and a further one for each further coherence that it gave."""
    lines: list[tuple[Any, ...]] = []
    for entry, following in zip_longest(log, log[1:]):
        results = [f"{r.about}: {with_error(r.value, r.error)}" for r in entry.readings if r.about]
        first, *further = [*filter(None, [entry.outcome]), *results] or [""]
        is_left = following is not None and following.purpose in _OF_ANOTHER_FIELD
        if entry.purpose == "new_field" and entry.field is None and is_left:
            first += ". Not worth using as it came out"
        purpose = PURPOSES[entry.purpose] + " (check)" * entry.is_check
        counts = f"{entry.counts:,.0f}" if entry.shots else ""
        hours = f"{entry.lab_time_s / 3600:.2f}"
        lines.append((entry.number, hours, purpose, entry.field or "–", counts, first))
        lines += [("", "", "", "", "", each) for each in further]
    return {name: [line[k] for line in lines] for k, name in enumerate(_COLUMNS)}


def calibration_charts(details: Details) -> dict[int, list[Chart]]:
    """By the field's number. What holds for all fields stands last, under 0."""
    charts: dict[int, list[Chart]] = {}
    for value, curve in details.findings:
        if curve is not None:
            charts.setdefault(value.field or 0, []).append(_chart(curve, value))
    for entry in details.log[-1:]:  # an attempt that has given no value, which is worth a look
        if entry.curves and entry.field and entry.field not in charts:
            charts[entry.field] = [_chart(curve, None) for curve in entry.curves]
    return dict(sorted(charts.items(), key=lambda item: (not item[0], item[0])))


def curve_chart(curve: Curve, colour: str = BLUE, note: str = "") -> Chart:
    error = curve.error if curve.error.any() else None
    series = (
        Series(curve.x, curve.y, colour, style="dot", error=error, size=5),
        Series(curve.fit_x, curve.fit_y, "ink"),
    )
    return Chart(curve.title, curve.x_label, curve.y_label, series, note=note)


def _chart(curve: Curve, value: Measured | None) -> Chart:
    colour = QUBIT_COLOURS[value.qubit - 1] if value and value.qubit else BLUE
    note = value.text.replace(" ± ", "\u00a0±\u00a0") if value else "No clear fit"
    return curve_chart(curve, colour, note)
