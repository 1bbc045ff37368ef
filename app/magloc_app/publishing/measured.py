"""The report's tables of what was really measured: the fields, and each row's sequence."""

from collections.abc import Iterator

import numpy as np

from magloc_app.publishing.blocks import Block, Rows, Words
from magloc_app.viewmodels.tables import count_text
from magloc_core.model import (
    COHERENCE_LABELS,
    COHERENCES,
    CountTable,
    point,
    short,
    with_error,
)
from magloc_core.physics import with_measured_fields
from magloc_core.pulses import layout_of
from magloc_core.solve import Localization

_MOST_ROWS = 150


def field_blocks(result: Localization) -> Iterator[Block]:
    """Each field in use, where its ODMR lines put it if it has any."""
    stated, rows = result.experiment, []
    measured = with_measured_fields(stated)
    for index in result.observations.fields_used.tolist():
        field, (x, y, z) = measured.fields[index], measured.field_directions[index]
        tilt_deg, azimuth_deg = np.degrees([np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)])
        lines_MHz, doubt = (
            stated.fields[index].odmr_MHz,
            stated.uncertainties.get(f"field.{index + 1}.direction"),
        )
        origin = "As stated" + (
            f", ± {short(np.max(doubt.error))}°" if doubt and doubt.error else ""
        )
        if lines_MHz:
            origin = "Lines at " + ", ".join(f"{each:.1f}" for each in np.ravel(lines_MHz)) + " MHz"
        angles = [f"{each:.1f}".replace("-", "−") for each in (tilt_deg, azimuth_deg)]
        direction = point(np.round([x, y, z], 3))
        rows.append([str(index + 1), short(field.strength_mT, 4), direction, *angles, origin])
    yield Words("Fields", "heading")
    yield Rows(["Field", "Strength (mT)", "Direction", "θ (°)", "Azimuth (°)", "From"], rows)
    if any(key.startswith("field.") for key in result.parameters):
        yield Words("The fit started from these. Its own values are under “Also fitted”.", "faint")


def sequence_blocks(result: Localization) -> Iterator[Block]:
    """Read from the programs that were played, and not from what a plan intended."""
    rows = []
    for table in (part for part in result.measurements.parts if isinstance(part, CountTable)):
        assert table.error is not None
        for row in np.flatnonzero(table.used).tolist():
            layout, settings = layout_of(table.programs[row]), table.settings
            gate = f"{1e-3 * layout.gate_ns:.1f} µs, {layout.gate_pulses} pulses"
            rows.append(
                [
                    str(settings.field[row]),
                    COHERENCE_LABELS[COHERENCES[layout.coherence]],
                    str(layout.pulses),
                    f"{layout.tau_ns:.0f}",
                    f"{layout.shift_deg:.0f}" if layout.gate_ns else "–",
                    gate if layout.gate_ns else "–",
                    count_text(int(settings.shots[row])),
                    with_error(float(table.value[row]), float(table.error[row])),
                ]
            )
    if not rows:
        return
    yield Words("Sequences that were played", "heading")
    headings = ["Field", "Coherence", "π pulses", "τ (ns)", "φ (°)", "Each gate", "Shots", "Value"]
    kept = [k for k in range(len(headings)) if any(row[k] != "–" for row in rows)]
    yield Rows([headings[k] for k in kept], [[row[k] for k in kept] for row in rows[:_MOST_ROWS]])
    if len(rows) > _MOST_ROWS:
        yield Words(f"These are the first {_MOST_ROWS} of {len(rows):,}.", "faint")
