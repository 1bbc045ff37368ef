"""Exports a drawing for print, under a preview of the very file."""

import dataclasses
import re
from typing import Any

from PySide6.QtCore import QSettings, QSize, Qt, QTimer
from PySide6.QtGui import QGuiApplication, QImage, QPixmap, QResizeEvent
from PySide6.QtWidgets import QDialog, QFormLayout, QHBoxLayout, QLabel, QSizePolicy, QWidget

from magloc_app.publishing.layout import (
    COLUMN_WIDTHS_MM,
    FIGURE_FORMATS,
    PNG_DPI,
    Layout,
    format_of,
    usual_layout,
)
from magloc_app.state.jobs import Jobs
from magloc_app.viewmodels.shapes import COLORMAPS, ColourChoice, Corner, Drawing, heading_of
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text, button
from magloc_app.widgets.editors import Entry
from magloc_app.widgets.layouts import flow, scrolling, stack
from magloc_app.widgets.ranges import RangeEntry, plain_row
from magloc_core.files import parse_number, write_atomically
from magloc_core.model import InputError, Param, naming, sentence

_PREVIEW = QSize(520, 440)
_OWN_WIDTH = 0.0
_SIZES = {
    "width_mm": Param("number", "Width", "The printed width, in mm", low=30, high=300),
    "height_mm": Param("number", "Height", "In mm. Empty, it suits the figure.", low=20, high=300),
    "font_pt": Param("number", "Font size", "Of the printed text, in points", low=4, high=24),
}


def printed(drawing: Drawing, layout: Layout, kind: str, dpi: float = PNG_DPI) -> bytes:
    from magloc_app.publishing.drawing import figure_bytes  # Matplotlib takes a second to load

    return figure_bytes(drawing, layout, kind, dpi)


def file_stem(name: str) -> str:
    return re.sub(r"\W+", "-", name.lower()).strip("-")[:60] or "magloc"


class FigureDialog(QDialog):
    def __init__(self, parent: QWidget, name: str, drawing: Drawing) -> None:
        super().__init__(parent)
        self.setWindowTitle("Export the figure")
        self._name, self._drawing, self._jobs = name, drawing, Jobs(self)
        self._lane = self._jobs.lane("")
        self.preview, self.reason = QLabel("Drawing…"), Text(tone="bad")
        self.preview.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.preview.setAccessibleName("Preview")
        self.preview.setMinimumSize(_PREVIEW.boundedTo(self.screen().availableSize() * 0.55))
        self.preview.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        widths = {mm: f"{label}, {mm:g} mm" for mm, label in COLUMN_WIDTHS_MM.items()}
        self.columns = Choice(widths | {_OWN_WIDTH: "Own width"}, "A journal's usual widths")
        self.sizes = {
            key: Entry(spec.label, ("auto" if key == "height_mm" else ""))
            for key, spec in _SIZES.items()
        }
        self.title = Entry("Title", "none")
        self.title.setToolTip("Above the figure. Leave it empty if a caption will say it.")
        self.kind = Choice(
            {kind: kind.upper() for kind in FIGURE_FORMATS}, f"PNG has {PNG_DPI} dpi"
        )
        self.colormap = Choice(COLORMAPS, "The colours from low to high")
        self.ranges: dict[int | str, RangeEntry] = {}
        self.save = button("Save…", "Write the figure to a file", self._save)
        self.save.setDefault(True)
        self.copy = button("Copy", "Put the picture on the clipboard", self._copy)
        buttons = flow(self.save, self.copy, button("Close", "Leave this dialog", self.reject))
        options = scrolling(self._form(), margin=0)
        side = stack(options, self.reason, buttons, grow=options)
        side.setFixedWidth(44 * self.fontMetrics().horizontalAdvance("0"))
        line = QHBoxLayout(self)
        line.addWidget(self.preview, 1)
        line.addWidget(side)
        self._soon = QTimer(self, singleShot=True, interval=200)
        self._soon.timeout.connect(self._show_preview)
        self._fill()
        self.resize(QSize(980, 620).boundedTo(self.screen().availableSize() * 0.9))
        self._soon.start(0)

    def _form(self) -> QWidget:
        form, drawing = QFormLayout(rows := QWidget()), self._drawing
        form.setRowWrapPolicy(QFormLayout.RowWrapPolicy.WrapLongRows)
        form.addRow("Format", self.kind)
        form.addRow("Size", self.columns)
        for key, entry in self.sizes.items():
            entry.setToolTip(_SIZES[key].help)
            form.addRow(f"{_SIZES[key].label} ({key.partition('_')[2]})", entry)
        form.addRow("Title", self.title)

        def add_range(key: int | str, label: str, limits: Any, is_log: bool = False) -> None:
            self.ranges[key] = RangeEntry(label, limits, is_log)
            plain_row(form, label, self.ranges[key])

        if isinstance(drawing, Corner):
            for index, axis in enumerate(drawing.axes):
                add_range(index, axis.label, axis.limits)
            return rows
        add_range("x", drawing.x_label or "Across", drawing.x_range)
        add_range("y", drawing.y_label or "Up", drawing.y_range, drawing.log_y)
        if drawing.heat is not None and (scale := drawing.heat.scale).label:
            add_range("colours", scale.label, (scale.low, scale.high), scale.log)
            self.colormap.choose(scale.colormap)
            form.addRow("Colormap", self.colormap)
        return rows

    def _fill(self) -> None:
        """With the last export's sizes, unless this drawing needs more room."""
        usual, last = usual_layout(self._drawing), QSettings()
        for key in ("width_mm", "font_pt"):
            text = f"{getattr(usual, key):g}"
            self.sizes[key].put(
                str(last.value(f"figure/{key}", text)) if usual == Layout() else text
            )
        self.kind.choose(last.value("figure/format"))
        self.title.put(heading_of(self._drawing))
        self._name_the_width()
        self.columns.activated.connect(self._use_columns)
        self.sizes["width_mm"].textChanged.connect(self._name_the_width)
        for signal in (
            *(entry.textChanged for entry in (self.title, *self.sizes.values())),
            *(each.changed for each in self.ranges.values()),
            self.colormap.currentIndexChanged,
        ):
            signal.connect(lambda *_: self._soon.start(200))

    def _use_columns(self) -> None:
        if self.columns.value:
            self.sizes["width_mm"].put(f"{self.columns.value:g}")

    def _name_the_width(self) -> None:
        text = self.sizes["width_mm"].text()
        self.columns.choose(next((mm for mm in COLUMN_WIDTHS_MM if f"{mm:g}" == text), _OWN_WIDTH))

    def chosen(self) -> tuple[Drawing, Layout]:
        sizes = {}
        for key, entry in self.sizes.items():
            if entry.text().strip() or key != "height_mm":
                with naming(_SIZES[key].label):
                    sizes[key] = _SIZES[key].clean(parse_number(entry.text()))
        limits = {key: each.limits() for key, each in self.ranges.items()}
        drawing = dataclasses.replace(self._drawing, title=self.title.text().strip(), note="")
        if isinstance(drawing, Corner):
            axes = (
                dataclasses.replace(a, limits=limits[k] or a.limits)
                for k, a in enumerate(drawing.axes)
            )
            return dataclasses.replace(drawing, axes=tuple(axes)), Layout(**sizes)
        drawing = dataclasses.replace(drawing, paper_note="")
        if drawing.heat is not None:
            label = drawing.heat.scale.label
            drawing = drawing.coloured(
                ColourChoice(self.colormap.value, label, limits.get("colours"))
            )
        return dataclasses.replace(drawing, x_range=limits["x"], y_range=limits["y"]), Layout(
            **sizes
        )

    def _show_preview(self) -> None:
        try:
            drawing, layout = self.chosen()
        except InputError as error:
            self._lane.cancel()
            self._refuse(error)
            return
        dpi = 25.4 * self.preview.width() * self.devicePixelRatioF() / layout.width_mm
        self._lane.submit(lambda _: printed(drawing, layout, "png", dpi), self._show, self._refuse)

    def _show(self, content: bytes) -> None:
        scale = self.devicePixelRatioF()
        picture = QPixmap.fromImage(QImage.fromData(content)).scaled(
            self.preview.size() * scale,
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        picture.setDevicePixelRatio(scale)
        self.preview.setPixmap(picture)
        self._refuse(None)

    def _refuse(self, error: InputError | None) -> None:
        self.reason.say(sentence(error) if error else "")
        for widget in (self.preview, self.save, self.copy):
            widget.setEnabled(error is None)

    def _content(self, kind: str) -> bytes:
        drawing, layout = self.chosen()
        return prompts.wait_for(self, "Drawing", lambda _: printed(drawing, layout, kind), False)

    def _save(self) -> None:
        kind = self.kind.value
        try:
            self.chosen()
            name = f"{file_stem(self._name)}.{kind}"
            if (
                path := prompts.file_to_save(self, "Save the figure", name, FIGURE_FORMATS)
            ) is None:
                return
            content = self._content(kind := format_of(path, FIGURE_FORMATS))
            prompts.wait_for(self, "Writing", lambda _: write_atomically(path, content), False)
        except InputError as error:
            self.reason.say(sentence(error))
            return
        QSettings().setValue("figure/format", kind)
        for key in ("width_mm", "font_pt"):
            QSettings().setValue(f"figure/{key}", self.sizes[key].text())
        prompts.remark(self.parentWidget(), f"Saved {path.name}.")
        self.accept()

    def _copy(self) -> None:
        try:
            QGuiApplication.clipboard().setImage(QImage.fromData(self._content("png")))
        except InputError as error:
            self.reason.say(sentence(error))
        else:
            prompts.remark(self.parentWidget(), "The figure is on the clipboard.")
            self.accept()

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self._soon.start()

    def done(self, outcome: int) -> None:
        self._soon.stop()
        super().done(outcome)
        prompts.wait_for(
            self.parentWidget() or self, "Closing", lambda _: self._jobs.shut_down(), False
        )


def export_figure(parent: QWidget, name: str, drawing: Drawing) -> None:
    dialog = FigureDialog(parent, name, drawing)
    dialog.exec()
    dialog.deleteLater()
