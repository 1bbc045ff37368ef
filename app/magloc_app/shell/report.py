"""The report of a session: the position, then any run, calibration and scans, and the log last."""

import dataclasses
from collections.abc import Iterator, Sequence

from magloc_app.publishing.blocks import Block, Figures, Rows, Words
from magloc_app.publishing.methods import run_methods, scan_methods
from magloc_app.publishing.report import (
    appendix,
    localization_blocks,
    opening,
    origin_badge,
    setup_blocks,
    setup_rows,
)
from magloc_app.state.document import Project
from magloc_app.viewmodels.calibration import depth_charts, pair_picture
from magloc_app.viewmodels.run import error_chart, reference_chart
from magloc_app.viewmodels.volcano import scan_picture
from magloc_core.campaign import RunRecord
from magloc_core.files import Session
from magloc_core.model import Experiment, Progress, Sweep, short
from magloc_core.physics import fields_from_lines
from magloc_core.scanning import ScanMap, ScanRecord
from magloc_core.solve import Calibration, DepthFit, Localization


def _scan_blocks(number: int, record: ScanRecord, progress: Progress) -> Iterator[Block]:
    yield Words(f"Scan {number}", "heading")
    yield Words(record.origin, "badge")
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


def _run_blocks(record: RunRecord) -> Iterator[Block]:
    status = record.status
    yield Words("The run", "heading")
    yield Words(status.summary if status.state == "ended" else f"Unfinished. {status.summary}")
    if not status.has_answer:  # which lists them too
        yield from (Words(f"⚠ {notice.in_window}", "warning") for notice in status.warnings)
    yield Words(run_methods(record))
    if status.calibration:
        found = [[each.name, each.text] for each in status.calibration]
        yield Rows(["What the run measured of its bench", "Value"], found)
    if status.references:
        yield Figures([error_chart(record), reference_chart(record)])


def _log_blocks(record: RunRecord) -> Iterator[Block]:
    rows = []
    for request, answer in record.steps():
        error_nm = request.get("error_nm")
        error = short(error_nm, 2) if isinstance(error_nm, float) else ""
        fault = isinstance(answer, dict) and answer.get("error")
        remark = " No result." if answer is None else f" It failed: {fault}" if fault else ""
        rows.append([str(request["number"]), f"{request.get('about', '')}{remark}", error])
    yield Words("The run's log", "heading")
    yield Rows(["Request", "What was asked for", "Error before it (nm)"], rows)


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
    """`result` is the answer, the reason why there is none, or None if none is wanted. If the
    session has a run, the answer is that run's."""
    blocks, data, run = opening(title), session.measurements, session.run
    experiment = run.experiment if run else session.experiment
    notes = [Words(session.notes)] if session.notes.strip() else []
    if isinstance(result, Localization):
        data, experiment = result.measurements, result.experiment if run else experiment
        truth = None if Project.of(session).has_own_data else session.experiment
        if run is not None:
            truth = None if run.folder else run.experiment
        badge, verdict, *rest = localization_blocks(result, truth, not (session.live or run), notes)
        blocks += [Words(run.origin, "badge") if run else badge, verdict, *rest]
    else:
        blocks += [Words(run.origin, "badge")] if run else []
        blocks += [Words(result), *notes, *setup_blocks(experiment)] if result else notes
    if run is not None:
        blocks += _run_blocks(run)
    else:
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
    blocks += appendix(experiment, data) if with_appendix else ()
    return blocks + (list(_log_blocks(run)) if run else [])
