"""What a plot, a scene or a table can be saved and copied as."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from PySide6.QtCore import QBuffer, QPoint, Qt
from PySide6.QtGui import QGuiApplication, QImage
from PySide6.QtWidgets import QMenu, QWidget

from magloc_app.state.jobs import Cancelled
from magloc_app.viewmodels.shapes import Drawing
from magloc_app.widgets import prompts
from magloc_app.widgets.figure_dialog import export_figure, file_stem
from magloc_core.files import write_atomically
from magloc_core.model import InputError, sentence


@dataclass(frozen=True)
class Export:
    label: str
    suffix: str
    make: Callable[[], QImage | str]
    draws: bool = False  # and so must be made on the GUI thread


def png_bytes(image: QImage) -> bytes:
    buffer = QBuffer()
    buffer.open(QBuffer.OpenModeFlag.WriteOnly)
    image.save(buffer, "PNG")  # type: ignore[call-overload]
    return bytes(buffer.data().data())


def save_export(parent: QWidget, name: str, export: Export) -> None:
    path = prompts.file_to_save(parent, f"Save {export.label}", file_stem(name) + export.suffix)
    if path is None:
        return
    try:
        drawn = export.make() if export.draws else None

        def write(_: object) -> None:
            content = export.make() if drawn is None else drawn
            write_atomically(path, png_bytes(content) if isinstance(content, QImage) else content)

        prompts.wait_for(parent, f"Writing {path.name}", write, can_cancel=False)
        prompts.remark(parent, f"Saved {path.name}.")
    except InputError as error:
        prompts.tell(parent, sentence(error))


def copy_export(parent: QWidget, export: Export) -> None:
    try:
        content = (
            export.make()
            if export.draws
            else prompts.wait_for(parent, "Copying", lambda _: export.make())
        )
    except Cancelled:
        return
    if isinstance(content, QImage):
        QGuiApplication.clipboard().setImage(content)
    else:
        rows = csv.reader(io.StringIO(content))  # spreadsheets split pasted text at tabs
        QGuiApplication.clipboard().setText("\n".join(map("\t".join, rows)))


class Exportable:
    """Mixed into a widget, it gives it a context menu, and an entry in File ▸ Export."""

    name = ""

    def exports(self) -> list[Export]:
        """The first is what Copy gives."""
        raise NotImplementedError

    def drawing(self) -> Drawing | None:
        """A 2D figure as it is shown, if there is one."""
        return None

    def export_figure(self) -> None:
        assert isinstance(self, QWidget)
        if (drawing := self.drawing()) is not None:
            export_figure(self.window(), self.name, drawing)
        else:
            save_export(self.window(), self.name, self.exports()[0])

    def add_own_actions(self, menu: QMenu) -> None:
        """Whatever else belongs in its menu."""

    def enable_menu(self) -> None:
        assert isinstance(self, QWidget)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.customContextMenuRequested.connect(self._show_menu)

    def add_exports(self, menu: QMenu) -> None:
        assert isinstance(self, QWidget)
        exports = self.exports()
        if self.drawing() is not None:
            menu.addAction("Export the figure…", self.export_figure)
        if exports:
            menu.addAction(
                f"Copy {exports[0].label}", partial(copy_export, self.window(), exports[0])
            )
        for export in exports:
            text = f"Save {export.label} as {export.suffix[1:].upper()}…"
            menu.addAction(text, partial(save_export, self.window(), self.name, export))

    def _show_menu(self, place: QPoint) -> None:
        assert isinstance(self, QWidget)
        menu = QMenu(self.window())
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.add_exports(menu)
        menu.addSeparator()
        self.add_own_actions(menu)
        menu.popup(self.mapToGlobal(place))
