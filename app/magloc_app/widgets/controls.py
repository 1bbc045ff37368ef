"""Everyday controls, each made in one call."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from PySide6.QtCore import QEvent, QSignalBlocker, Qt, Signal
from PySide6.QtGui import QColor, QIcon, QMouseEvent, QPalette, QPixmap, QWheelEvent
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QLabel,
    QListWidget,
    QListWidgetItem,
    QMenu,
    QPushButton,
    QSizePolicy,
    QWidget,
    QWidgetAction,
)

from magloc_app.widgets import theme

_BADGES = {
    "simulated": "background: #F0E442; color: #1C2128; border-radius: 4px; padding: 3px 6px",
    "measured": "background: #0072B2; color: #FFFFFF; border-radius: 4px; padding: 3px 6px",
}


def mark_bad(editor: QWidget, is_bad: bool) -> None:
    look = f"QLineEdit {{ border: 2px solid {theme.current().bad} }}" if is_bad else ""
    if look != editor.styleSheet():
        editor.setStyleSheet(look)


class Text(QLabel):
    """Wrapped plain text that is never read as markup. It takes no room while empty.

    Its tone is one of the theme's colours, or a badge: "simulated" or "measured".
    """

    def __init__(
        self, text: str = "", tone: str = "", bold: bool = False, scale: float = 1.0
    ) -> None:
        self._colours = theme.current()
        super().__init__(text)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(40)
        self._tone = tone
        self._apply_tone()
        if bold or scale != 1:
            font = self.font()
            font.setBold(bold)
            font.setPointSizeF(font.pointSizeF() * scale)
            self.setFont(font)
        if not text:
            self.hide()

    def say(self, text: str, tone: str | None = None) -> None:
        self.setText(text)
        self.setVisible(bool(text))
        if tone is not None and tone != self._tone:
            self._tone = tone
            self._apply_tone()

    def _apply_tone(self) -> None:
        if (badge := _BADGES.get(self._tone, "")) != self.styleSheet():
            self.setStyleSheet(badge)
        if not badge:
            palette = QPalette()
            for group in (QPalette.ColorGroup.Active, QPalette.ColorGroup.Inactive):
                palette.setColor(
                    group, QPalette.ColorRole.WindowText, theme.current().of(self._tone or "ink")
                )
            self.setPalette(palette)

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange and self._colours is not theme.current():
            self._colours = theme.current()
            self._apply_tone()


class Choice(QComboBox):
    """Values with labels. The wheel scrolls the panel, and never changes the choice."""

    def __init__(self, options: Mapping[Any, str], tip: str, letters: int = 0) -> None:
        """With `letters` it may be that narrow; without, it fits its longest label."""
        super().__init__()
        self.setToolTip(tip)
        self.setAccessibleName(tip)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        policy = QComboBox.SizeAdjustPolicy
        self.setSizeAdjustPolicy(
            policy.AdjustToMinimumContentsLengthWithIcon if letters else policy.AdjustToContents
        )
        self.setMinimumContentsLength(letters)
        self._options: dict[Any, str] = {}
        self._wanted: Any = None  # chosen before it was on offer
        self.offer(options)

    def offer(self, options: Mapping[Any, str]) -> None:
        """Replace the options without a signal, keeping the choice if it is still there."""
        if list(options.items()) != list(self._options.items()):
            chosen = self.value if self._wanted is None else self._wanted
            self._options = dict(options)
            with QSignalBlocker(self):
                self.clear()
                self.addItems(list(options.values()))
                self.choose(chosen)
            self._wanted = None if options else chosen

    @property
    def value(self) -> Any:
        values = list(self._options)
        return values[self.currentIndex()] if 0 <= self.currentIndex() < len(values) else None

    def choose(self, value: Any) -> None:
        self._wanted = value
        if value in (values := list(self._options)):
            self._wanted = None
            self.setCurrentIndex(values.index(value))

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()


def numbered(noun: str, indices: Iterable[int]) -> dict[int, str]:
    return {int(index): f"{noun} {index + 1}" for index in indices}


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    result = QPushButton(text)
    result.setToolTip(tip)
    result.setAutoDefault(False)
    result.setSizePolicy(QSizePolicy.Policy.Maximum, QSizePolicy.Policy.Fixed)
    result.clicked.connect(lambda: action())
    return result


def switch(text: str, tip: str, checked: bool = False, colour: str = "") -> QCheckBox:
    result = QCheckBox(text)
    result.setToolTip(tip)
    result.setChecked(checked)
    if colour.startswith("#"):
        swatch = QPixmap(9, 9)
        swatch.fill(QColor(colour))
        result.setIcon(QIcon(swatch))
        result.setIconSize(swatch.size())
    return result


def drop_down(text: str, tip: str, content: QWidget) -> QPushButton:
    """A button that opens a list, which stays open while its boxes are ticked."""
    result = QPushButton(text)
    result.setToolTip(tip)
    result.setMenu(menu := QMenu(result))
    holder = QWidgetAction(menu)
    holder.setDefaultWidget(content)
    menu.addAction(holder)
    return result


class CheckList(QListWidget):
    """Options to tick. A tick outlasts its option, in case that comes back."""

    changed = Signal()

    def __init__(self, name: str) -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self._options: dict[str, str] = {}
        self.ticked: list[str] = []
        self.itemChanged.connect(self._follow)

    def offer(self, options: Mapping[str, str]) -> None:
        if options != self._options:
            self._options = dict(options)
            self.clear()
            self.addItems(list(options.values()))
            self.setFixedHeight(
                min(len(options), 14) * self.sizeHintForRow(0) + 2 * len(options) + 8
            )
            self._show_ticks()

    def tick(self, keys: list[str]) -> None:
        self.ticked = keys
        self._show_ticks()
        self.changed.emit()

    def _show_ticks(self) -> None:
        states = Qt.CheckState
        with QSignalBlocker(self):
            for row, key in enumerate(self._options):
                self.item(row).setCheckState(
                    states.Checked if key in self.ticked else states.Unchecked
                )

    def _follow(self, item: QListWidgetItem) -> None:
        key = list(self._options)[self.row(item)]
        others = [each for each in self.ticked if each != key]
        self.tick(others + ([key] if item.checkState() == Qt.CheckState.Checked else []))

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        """The whole row is the box."""
        if (item := self.itemAt(event.position().toPoint())) is not None:
            states = Qt.CheckState
            item.setCheckState(
                states.Unchecked if item.checkState() == states.Checked else states.Checked
            )
