"""What the report says."""

import datetime
import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from magloc_app.publishing.blocks import Block, Figures, Rows, Words
from magloc_app.publishing.measured import field_blocks, sequence_blocks
from magloc_app.publishing.methods import methods_paragraph
from magloc_app.viewmodels.echoes import echo_picture
from magloc_app.viewmodels.fits import part_picture
from magloc_app.viewmodels.posterior import posterior_corner
from magloc_app.viewmodels.setup_table import stated_values
from magloc_app.viewmodels.shapes import Corner
from magloc_app.viewmodels.tables import (
    cell_styles,
    heading_text,
    plain_text,
    probability_text,
    scientific,
)
from magloc_core.files import experiment_text, part_columns
from magloc_core.model import (
    COHERENCE_LABELS,
    FACTORS,
    VERSION,
    Experiment,
    Measurements,
    Notice,
    Progress,
    Sweep,
    counted,
    no_progress,
    point,
    power_of_ten,
    short,
    with_error,
)
from magloc_core.solve import DipFit, Localization, error_text, parameter_name, parameter_rows

_MOST_CANDIDATES, _MOST_SWEEPS, _MOST_RAW_ROWS = 12, 48, 3000
_OF_THE_FIT = ("qubits", "fields", "source", "surface", "coupling", "readout", "control")
_COUPLING_CONVENTION = (
    "Flipping the electron moves an NV's line by its coupling a. "
    "An echo of length T then goes as cos(πaT)."
)
_ONLY_SIMULATED = ("position_nm", "shape", "structure", "atoms_nm", "turn_deg")


def opening(title: str) -> list[Block]:
    date = f"MagLoc {VERSION}, {datetime.date.today().isoformat()}"
    return [Words(title, "title"), Words(date, "faint")]


def origin_badge(data: Measurements) -> Words:
    kinds = {part.simulated for part in data.parts}
    if len(kinds) > 1:
        return Words("Measured and simulated data, mixed", "badge")
    return Words("Simulated data", "badge") if data.simulated else Words("Measured data", "faint")


def localization_blocks(
    result: Localization,
    truth: Experiment | None,
    is_stored: bool = True,
    notes: Sequence[Block] = (),
) -> list[Block]:
    """`truth` is the setup of simulated data."""
    return [
        origin_badge(result.measurements),
        Words(result.summary, "verdict"),
        *_positions(result),
        *warning_blocks(result.warnings),
        *notes,
        *_pictures(result, posterior_corner(result, truth=truth, is_stored=is_stored)),
        *_causes(result),
        *_data(result),
        Words("Methods", "heading"),
        Words(methods_paragraph(result)),
        *field_blocks(result),
        *sequence_blocks(result),
        *setup_blocks(result.experiment, is_fitted=True),
    ]


def _positions(result: Localization) -> Iterator[Block]:
    candidates, has_errors = result.candidates, result.observations.has_errors
    if not candidates:
        return
    if result.status in ("inconsistent", "underdetermined"):
        which = "The best fit" if result.status == "inconsistent" else "One of them"
        yield Words(f"{which} is at {point(candidates[0].position_nm)} nm. It is no result.")
        return
    has_rivals, rows = len(candidates) > 1, []
    for number, candidate in enumerate(candidates[:_MOST_CANDIDATES], 1):
        places = [each.coordinate_texts() for each in candidate.sources]
        for index, place in enumerate(places or [candidate.coordinate_texts()], 1):
            names = ([f"Candidate {number}"] if has_rivals else []) + (
                [f"Source {index}"] if candidate.sources else []
            )
            odds = [probability_text(candidate.probability)] if has_rivals else []
            rows.append([", ".join(names) or "Position", *place, *odds])
        for whose, texts in result.named_intervals(number - 1).items():
            rows.append([f"95% interval{whose}", *texts, *([""] if has_rivals else [])])
    yield Rows(["", "x (nm)", "y (nm)", "z (nm)", *(["Probability"] if has_rivals else [])], rows)
    if len(candidates) > _MOST_CANDIDATES:
        yield Words(f"There are {len(candidates) - _MOST_CANDIDATES} more candidates.", "faint")
    first, second = (point(each.round(2)) for each in result.experiment.qubit_positions_nm)
    yield Words(f"In this frame the qubits are stated at {first} and {second} nm.", "faint")
    if has_errors:
        freedom = counted(result.degrees_of_freedom, "degree")
        yield Words(f"χ² = {short(candidates[0].chi2, 3)}, with {freedom} of freedom.")


def warning_blocks(notices: Sequence[Notice]) -> Iterator[Block]:
    if messages := dict.fromkeys(notice.in_window for notice in notices):
        yield Words("Warnings", "heading")
        yield from (Words(f"⚠ {message}", "warning") for message in messages)


def _pictures(result: Localization, corner: Corner) -> Iterator[Block]:
    yield Words("Posterior and fit", "heading")
    parts = [p for p in result.measurements.parts if p.used.any() and getattr(p, "enabled", True)]
    if result.observations.is_deer:
        yield Figures([corner], 0.6) if corner.axes else Words(corner.note)
        charts = [echo_picture(result, 0, k).data for k in result.observations.fields_used.tolist()]
        yield from (Figures(charts[first : first + 2]) for first in range(0, len(charts), 2))
        return
    fit = part_picture(parts[0], result, 0, False)
    if not corner.axes:
        yield Words(corner.note)
    elif len(corner.axes) <= 3:
        yield Figures([corner, fit.data])
        return
    else:
        yield Figures([corner], 0.85)
    yield Figures([fit.data, fit.residuals] if fit.residuals.series else [fit.data])


def _causes(result: Localization) -> Iterator[Block]:
    if result.status not in ("unique", "ambiguous"):
        return
    experiment, budget = result.experiment, result.error_budget
    if budget:
        yield Words(
            "Error budget" + (" of source 1" if experiment.search.sources > 1 else ""), "heading"
        )
        rows = [
            [parameter_name(experiment, key), short(each.error_nm, 2), f"{each.share:.0%}"]
            for key, each in budget.items()
        ]
        yield Rows(["Cause", "Error (nm)", "Share of the variance"], rows)
    if result.sensitivity:
        yield Words("Taken as exact", "heading")
        rows = [
            [
                parameter_name(experiment, key),
                error_text(key, s.typical_error),
                short(s.shift_nm, 2),
            ]
            for key, s in result.sensitivity.items()
        ]
        yield Rows(["Value", "Typical error", "It would move the answer by (nm)"], rows)
    if fitted := parameter_rows(experiment, result.parameters):
        yield Words(
            "Also fitted" + (", for candidate 1" if len(result.candidates) > 1 else ""), "heading"
        )
        yield Rows([], fitted)


def _dip_row(sweep: Sweep, fit: DipFit | None) -> list[str]:
    state = COHERENCE_LABELS.get(sweep.coherence or "", "–")
    facts = ["–" if x is None else short(x) for x in (sweep.field, sweep.pulses, sweep.shift_deg)]
    found = ["no dip" if fit else "not used", "–", "–"]
    if fit is not None and fit.resonance_tau_ns is not None and fit.chi is not None:
        found = [
            with_error(fit.resonance_tau_ns, fit.resonance_error_ns or 0),
            with_error(fit.chi, fit.chi_error or 0),
            "–" if fit.reduced_chi2 is None else f"{fit.reduced_chi2:.2f}",
        ]
    return [sweep.origin, state, *facts, *found]


def _data(result: Localization) -> Iterator[Block]:
    parts = result.measurements.parts
    if sweeps := [part for part in parts if isinstance(part, Sweep)]:
        yield Words("Dips", "heading")
        headings = ["Sweep", "Coherence", "Field", "n", "φ (°)", "τ (ns)", "χ", "χ²/ν"]
        yield Rows(headings, [_dip_row(s, result.sweep_fits.get(s)) for s in sweeps[:_MOST_SWEEPS]])
        if len(sweeps) > _MOST_SWEEPS:
            yield Words(f"These are the first {_MOST_SWEEPS} of {len(sweeps):,} sweeps.", "faint")
    tables = [
        f"{part.origin} ({part.used.sum():,} of {counted(len(part), 'row')})"
        for part in parts
        if not isinstance(part, Sweep)
    ]
    if tables:
        yield from (Words("Data that were fitted", "heading"), Words("; ".join(tables) + "."))
    if result.observations.is_deer:
        if couplings := result.coupling_columns():
            yield Words("The fitted position's couplings", "heading")
            rows = [list(map(plain_text, row)) for row in zip(*couplings.values(), strict=True)]
            yield Rows(list(map(heading_text, couplings)), rows)
            yield Words(_COUPLING_CONVENTION, "faint")
        return
    yield Words("Attenuation factors", "heading")
    columns = result.factor_columns()
    errors = [columns.get(f"{name}_err", 0 * columns[name]) for name in FACTORS]
    yield Rows(
        ["Field", *map(heading_text, FACTORS)],
        [
            [
                str(field),
                *(
                    _factor(columns[name][row], error[row])
                    for name, error in zip(FACTORS, errors, strict=True)
                ),
            ]
            for row, field in enumerate(columns["field"])
        ],
    )


def _factor(value: float, error: float) -> str:
    if not math.isfinite(value):
        return "–"
    exponent = math.floor(math.log10(max(abs(value), error, 1e-300)))
    if not error > 0:
        return scientific(value)
    return f"({with_error(value / 10.0**exponent, error / 10.0**exponent)}){power_of_ten(exponent)}"


def setup_rows(experiment: Experiment, parts: Sequence[str]) -> list[list[str]]:
    """Without what serves only a simulation, such as the shots of a simulated row."""
    values = [
        each
        for each in stated_values(experiment, parts)
        if not each.is_usual
        and not (each.path[0] == "source" and each.path[1] in _ONLY_SIMULATED)
        and each.path != ("readout", "shots")
        and not (experiment.plays_programs and each.path[-1] == "initial_state")
    ]
    return [
        [owner, "; ".join(f"{each.label}: {each.text}" for each in own)]
        for owner, own in groupby(values, lambda each: each.owner)
    ]


def setup_blocks(experiment: Experiment, is_fitted: bool = False) -> Iterator[Block]:
    """A fit's fields have a table of their own."""
    yield Words("Setup", "heading")
    parts = [each for each in _OF_THE_FIT if not (is_fitted and each == "fields")]
    rows, (low, high) = setup_rows(experiment, parts), experiment.box_nm
    rows.append(["Search box", f"{point(low)} to {point(high)} nm"])
    if (sensor := experiment.sensor) is not None:
        flags = (" (simulated)" if sensor.simulated else "") + (
            ", one of several solutions" if not sensor.is_unique else ""
        )
        text = f"From {sensor.origin}{flags}. It gave the qubits above, with correlated errors"
        if sensor.surface_z_nm is not None:
            height = with_error(sensor.surface_z_nm, sensor.errors.get("surface.z_nm", 0))
            text += f", and the surface at z = {height} nm"
        rows.append(["Calibration", text + "."])
    yield Rows([], rows)


def appendix(experiment: Experiment, data: Measurements | None) -> Iterator[Block]:
    yield Words("Appendix: the experiment file", "heading")
    yield Words(experiment_text(experiment, brief=True), "code")
    room = _MOST_RAW_ROWS
    for part in data.parts if data else ():
        yield Words(f"Appendix: {part.origin}", "heading")
        columns = {"use": part.used} | part_columns(part)
        columns.pop("simulated", None)
        cells = [
            list(map(style, values[:room]))
            for style, values in zip(cell_styles(columns), columns.values(), strict=True)
        ]
        if room:
            yield Rows(list(map(heading_text, columns)), list(zip(*cells, strict=True)))
        if len(part) > room:
            yield Words(
                f"{counted(len(part) - room, 'more row')} would make this too long.", "faint"
            )
        room = max(room - len(part), 0)


def report_bytes(blocks: Sequence[Block], kind: str, progress: Progress = no_progress) -> bytes:
    """`kind` is "pdf" or "html"."""
    from magloc_app.publishing import report_html, report_pdf  # Matplotlib takes a second to load

    return (report_pdf.pdf_of if kind == "pdf" else report_html.html_of)(blocks, progress)
