"""The manual, offline."""

from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QImage, QTextTable
from PySide6.QtWidgets import QDialog, QListWidget, QTextBrowser, QWidget

from magloc_app.widgets.layouts import beside, stack
from magloc_resources import manual_folder

PAGES = (
    "getting-started",
    "tutorial",
    "planning",
    "real-nvs",
    "samples",
    "electron",
    "calibrating",
    "programs",
    "running",
    "connecting",
    "lab-files",
    "localizing",
    "publishing",
    "scanning",
    "paper",
    "physics",
    "formats",
    "python",
    "reference",
    "performance",
    "architecture",
)


class _Browser(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl | str) -> Any:
        """A screenshot, shrunk to the page's width."""
        picture, scale = QImage(str(manual_folder() / QUrl(name).path())), self.devicePixelRatioF()
        width = min(picture.width(), max(self.viewport().width(), 640) - 50)
        picture = picture.scaledToWidth(
            round(width * scale), Qt.TransformationMode.SmoothTransformation
        )
        picture.setDevicePixelRatio(scale)
        return picture


class ManualDialog(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("MagLoc manual")
        self.contents, self.browser = QListWidget(), _Browser(openLinks=False)
        self.contents.addItems(
            [page.replace("-", " ").capitalize().replace("nvs", "NVs") for page in PAGES]
        )
        self.contents.currentRowChanged.connect(self._show)
        self.browser.anchorClicked.connect(self._follow)
        stack(beside(self.contents, self.browser, (1, 5)), margin=6, into=self)
        room = self.screen().availableSize()
        self.resize(min(1000, room.width() - 40), min(680, room.height() - 60))
        self.contents.setCurrentRow(0)

    def _show(self, row: int) -> None:
        self.browser.setMarkdown((manual_folder() / f"{PAGES[row]}.md").read_text(encoding="utf-8"))
        document = self.browser.document()
        document.setDocumentMargin(14)
        for table in document.rootFrame().childFrames():
            if isinstance(table, QTextTable):
                look = table.format()
                look.setCellPadding(4)
                table.setFormat(look)

    def _follow(self, link: QUrl) -> None:
        if (page := Path(link.path()).stem) in PAGES:
            self.contents.setCurrentRow(PAGES.index(page))
