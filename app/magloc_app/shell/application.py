"""What must be set up once for the whole process."""

import contextlib
import gc
import sys
from pathlib import Path

from PySide6.QtCore import QObject, QSettings, QStandardPaths, QTimer
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QApplication

from magloc_app.shell.window import Window
from magloc_app.widgets import theme
from magloc_resources import ICON


class Collector(QObject):
    """Collects garbage on the GUI thread alone. A worker that freed a widget would crash Qt."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        gc.disable()
        self._turn = 0
        self.startTimer(500)

    def timerEvent(self, event: object) -> None:
        is_quiet = gc.get_count()[0] <= 700
        # A whole collection stalls the window, so it waits for a quiet moment if one comes.
        if self._turn >= (60 if is_quiet else 600):
            self._turn = 0
            gc.collect()
        elif not is_quiet:
            self._turn += 1
            gc.collect(1 if self._turn % 6 == 0 else 0)


def create() -> QApplication:
    application = QApplication(["magloc"])
    application.setOrganizationName("MagLoc")
    application.setApplicationName("MagLoc")
    application.setDesktopFileName("magloc")
    application.setWindowIcon(QIcon(str(ICON)))
    application.setStyle("Fusion")
    application.styleHints().colorSchemeChanged.connect(_apply_colours)
    # Drawing gives up the interpreter's lock hundreds of times a frame, and must get it back soon.
    sys.setswitchinterval(0.0002)
    Collector(application)
    return application


def _apply_colours() -> None:
    theme.apply_scheme(str(QSettings().value("scheme", "system")))


def use_data_folder(chosen: str | None) -> Path:
    """The folder of the settings, the autosaves and the log: the system's usual one by default."""
    folder = Path(
        chosen
        or QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericDataLocation)
        + "/MagLoc"
    )
    with contextlib.suppress(OSError):  # the first autosave will report it
        folder.mkdir(parents=True, exist_ok=True)
    QSettings.setDefaultFormat(QSettings.Format.IniFormat)
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(folder))
    _apply_colours()
    return folder


def once_running(window: Window, paths: list[Path]) -> None:
    def begin() -> None:
        window.workspace.said.emit(
            "Click in the scene to move the source. Help ▸ Tour shows the rest."
        )
        window.files.offer_recovery()
        window.files.open(paths)
        if not paths:
            window.files.take_up_unfinished()

    QTimer.singleShot(0, window, begin)
