"""The figure and the report of `magloc locate`."""

from argparse import Namespace
from pathlib import Path

from magloc_app.publishing.layout import FIGURE_FORMATS, REPORT_FORMATS, format_of, usual_layout
from magloc_app.publishing.report import appendix, localization_blocks, opening, report_bytes
from magloc_app.viewmodels.posterior import posterior_corner
from magloc_core.files import write_atomically
from magloc_core.model import Experiment, InputError
from magloc_core.solve import Localization


def check_outputs(options: Namespace) -> None:
    """Before the fit, which can be long."""
    for path, formats in ((options.figure, FIGURE_FORMATS), (options.report, REPORT_FORMATS)):
        if path is not None:
            format_of(path, formats)
    if options.appendix and not options.report:
        raise InputError("--appendix goes with --report")
    if (
        options.figure
        and options.report
        and Path(options.figure).resolve() == Path(options.report).resolve()
    ):
        raise InputError("--figure and --report name the same file")


def write_outputs(experiment: Experiment, result: Localization, options: Namespace) -> None:
    is_simulated = all(part.simulated for part in result.measurements.parts)
    truth = experiment if is_simulated else None
    if options.report:
        blocks = opening(Path(options.experiment).stem) + localization_blocks(result, truth)
        if options.appendix:
            blocks += appendix(experiment, result.measurements)
        write_atomically(
            options.report, report_bytes(blocks, format_of(options.report, REPORT_FORMATS))
        )
    if options.figure:
        from magloc_app.publishing.drawing import figure_bytes  # Matplotlib takes a second to load

        corner = posterior_corner(result, truth=truth, is_stored=True)
        if not corner.axes:
            raise InputError(f"{options.figure}: was not written. {corner.note}")
        kind = format_of(options.figure, FIGURE_FORMATS)
        write_atomically(options.figure, figure_bytes(corner, usual_layout(corner), kind))
