"""The one-file HTML report."""

import base64
import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
from PySide6.QtGui import QImage

from magloc_app.figures.apparatus import Slice, scene_bounds, sensor_shapes
from magloc_app.figures.fits import part_picture
from magloc_app.figures.localization import Mismatch, candidate_shapes, slice_chart
from magloc_app.figures.shapes import Chart
from magloc_app.figures.volcano import scan_picture
from magloc_app.widgets.exporting import png_bytes
from magloc_app.widgets.table import cell_text, heading_text
from magloc_core.files import Session, experiment_text, part_columns
from magloc_core.model import CITATION, VERSION, Progress
from magloc_core.scanning import ScanMap
from magloc_core.solve import Localization

_MOST_ROWS, _MOST_FITS = 200, 24
_STYLE = (
    "body{font:15px/1.45 sans-serif;max-width:62em;margin:2em auto;padding:0 1em;color:#1c2128}"
    "table{border-collapse:collapse}td,th{border:1px solid #c9ced5;padding:2px "
    "9px;text-align:right}"
    "img{max-width:100%;width:30em}img.wide{width:50em}pre{white-space:pre-wrap;background:#f2f3f5;padding:1em}"
    ".origin{padding:4px 10px;border-radius:4px;background:#f0e442;display:inline-block}"
)


@dataclass
class Report:
    """Its text is gathered in a worker. The charts are left for the GUI thread to draw."""

    blocks: list[str | Chart | QImage] = field(default_factory=list)

    def add(self, tag: str, text: str) -> None:
        self.blocks.append(f"<{tag}>{escape(text)}</{tag.split()[0]}>")

    def add_table(self, columns: Mapping[str, Any]) -> None:
        def row(tag: str, texts: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

        rows = zip(*(values[:_MOST_ROWS] for values in columns.values()), strict=True)
        body = "".join(row("td", map(cell_text, cells)) for cells in rows)
        self.blocks.append(f"<table>{row('th', map(heading_text, columns))}{body}</table>")
        if (count := len(next(iter(columns.values())))) > _MOST_ROWS:
            self.add(
                "p", f"The first {_MOST_ROWS} of {count:,} rows. The session file has them all."
            )

    def html(self) -> str:
        """Once every chart has been replaced by its picture."""

        def picture(image: QImage) -> str:
            wide = ' class="wide"' * (image.width() / image.height() > 1.41)
            return (
                f'<img{wide} alt="Figure" '
                f'src="data:image/png;base64,{base64.b64encode(png_bytes(image)).decode()}">'
            )

        body = "\n".join(
            picture(block) if isinstance(block, QImage) else str(block) for block in self.blocks
        )
        return (
            '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>MagLoc '
            f"report</title><style>{_STYLE}</style>\n{body}\n</html>\n"
        )


def gather_report(
    title: str,
    session: Session,
    result: Localization | str,
    scene: QImage | None,
    progress: Progress,
) -> Report:
    """`result` is the answer, or the reason why there is none."""
    report = Report()
    report.add("h1", title)
    report.add("p", f"MagLoc {VERSION}, {datetime.date.today().isoformat()}")
    if session.notes:
        report.add("pre", session.notes)
    report.add("h2", "Localization")
    data = session.measurements
    if isinstance(result, str):
        report.add("p", result)
    else:
        data = result.measurements
        _add_localization(report, result, scene)
    for number, part in enumerate(data.parts if data else ()):
        progress(0.5)
        report.add("h3", f"Data: {part.origin} ({'simulated' if part.simulated else 'measured'})")
        if number < _MOST_FITS and not isinstance(result, str):
            picture = part_picture(part, result, 0, False)
            report.blocks += [picture.data, picture.residuals]
            report.add("p", picture.text)
        report.add_table(part_columns(part))
    for number, record in enumerate(session.scans, 1):
        report.add("h2", f"Scan {number}, on the simulated stage")
        report.add("pre", str(record.result) if record.result else "No view is finished.")
        for view in range(len(record.experiment.scan.views)):
            progress(0.8)
            (image := ScanMap(record.experiment, view)).add(record.reads, len(record.reads))
            report.blocks.append(
                scan_picture(record, len(record.reads), view, image.image(), "chi").map
            )
    report.add("h2", "Setup")
    report.add("pre", experiment_text(session.experiment, brief=True))
    report.add("h2", "Method")
    report.add("p", f"{CITATION}.")
    return report


def _add_localization(report: Report, result: Localization, scene: QImage | None) -> None:
    report.add(
        'p class="origin"', "Simulated data" if result.measurements.simulated else "Measured data"
    )
    report.add("pre", str(result))
    if scene is not None:
        report.blocks.append(scene)
    if result.candidates:
        experiment, focus = result.experiment, np.array(result.candidates[0].position_nm)
        marks = [
            *sensor_shapes(experiment.qubit_positions_nm, experiment.qubit_axes, 1),
            *candidate_shapes(result, 0),
        ]
        for plane in ("xy", "xz"):
            cut = Slice(plane, focus, np.array(scene_bounds(experiment, focus)))
            report.blocks.append(
                slice_chart(Mismatch(result, 0), cut, 0, False).plus(cut.flattened(marks))
            )
    report.add("h3", "Attenuation factors")
    report.add_table(result.factor_columns())
