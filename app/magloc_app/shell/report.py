"""The report of a session: the localization, then any calibration and scans."""

import dataclasses
from collections.abc import Iterator, Sequence

from magloc_app.figures.calibration import depth_charts, pair_picture
from magloc_app.figures.volcano import scan_picture
from magloc_app.paper.blocks import Block, Figures, Rows, Words
from magloc_app.paper.methods import scan_methods
from magloc_app.paper.report import (
    appendix,
    localization_blocks,
    opening,
    origin_badge,
    setup_blocks,
    setup_rows,
)
from magloc_app.state.document import Project
from magloc_core.files import Session
from magloc_core.model import Experiment, Progress, Sweep
from magloc_core.physics import fields_from_lines
from magloc_core.scanning import ScanMap, ScanRecord
from magloc_core.solve import Calibration, DepthFit, Localization


def _scan_blocks(number: int, record: ScanRecord, progress: Progress) -> Iterator[Block]:
    yield Words(f"Scan {number}", "heading")
    yield Words("Simulated stage", "badge")
    summary, _, details = str(record.result or "No view is finished.").partition("\n")
    yield from (Words(summary, "verdict"), Words(details))
    maps = []
    for view in range(len(record.experiment.scan.views)):
        progress(0.1)
        (image := ScanMap(record.experiment, view)).add(record.reads, len(record.reads))
        maps.append(scan_picture(record, len(record.reads), view, image.image(), "chi").map)
    yield from (Figures(maps[first : first + 2]) for first in range(0, len(maps), 2))
    yield Words(f"Setup of scan {number}", "heading")
    yield Rows([], setup_rows(record.experiment, ("qubits", "fields", "scan", "stage")))


def _calibration_blocks(session: Session, outcome: DepthFit | Calibration) -> Iterator[Block]:
    is_depth = isinstance(outcome, DepthFit)
    yield Words("Depth of one NV" if is_depth else "Calibration of the pair", "heading")
    yield origin_badge(
        session.depth_data if isinstance(outcome, DepthFit) else outcome.measurements
    )
    summary, _, details = str(dataclasses.replace(outcome, warnings=())).partition("\n")
    yield from (Words(summary, "verdict"), Words(details))
    yield from (Words(f"⚠ {notice.in_window}", "warning") for notice in outcome.warnings)
    if isinstance(outcome, DepthFit):
        sweeps = [p for p in session.depth_data.parts if isinstance(p, Sweep) and p.enabled]
        yield Figures([chart for chart in depth_charts(sweeps, outcome) if chart.series])
    elif outcome.has_answer and (chart := pair_picture(outcome, 0).from_above).series:
        yield Figures([chart])


def _field_blocks(experiment: Experiment) -> Iterator[Block]:
    if fits := fields_from_lines(experiment):
        yield Words("Fields from their ODMR lines", "heading")
        yield Words("\n".join(fit.summary for fit in fits if fit.fits))
        yield from (Words(f"⚠ {n.in_window}", "warning") for fit in fits for n in fit.warnings)


def session_report(
    title: str,
    session: Session,
    result: Localization | str | None,
    calibrations: Sequence[DepthFit | Calibration | str],
    with_appendix: bool,
    progress: Progress,
) -> list[Block]:
    """`result` is the answer, the reason why there is none, or None if none is wanted."""
    blocks, data = opening(title, session.notes), session.measurements
    if isinstance(result, str):
        blocks += [Words(result), *setup_blocks(session.experiment)]
    elif result is not None:
        data = result.measurements
        truth = None if Project.of(session).has_own_data else session.experiment
        blocks += localization_blocks(result, truth, is_stored=not session.live)
    blocks += _field_blocks(session.experiment)
    for outcome in calibrations:
        if isinstance(outcome, str):
            blocks.append(Words(f"⚠ {outcome}", "warning"))
        else:
            blocks += _calibration_blocks(session, outcome)
    for number, record in enumerate(session.scans, 1):
        blocks += _scan_blocks(number, record, progress)
    if session.scans:
        blocks += [Words("Methods of the scans", "heading"), Words(scan_methods())]
    return blocks + (list(appendix(session.experiment, data)) if with_appendix else [])
