"""Named shares of a whole, each a bar behind its text."""

from collections.abc import Sequence
from typing import NamedTuple

from PySide6.QtCore import QEvent, QRectF, Qt
from PySide6.QtGui import QHelpEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QToolTip, QWidget

from magloc_app.widgets import theme


class Bar(NamedTuple):
    name: str
    text: str
    share: float
    tip: str = ""


class Bars(QWidget):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.bars: Sequence[Bar] = ()

    @property
    def _line(self) -> int:
        return self.fontMetrics().height() + 3

    def show_bars(self, bars: Sequence[Bar]) -> None:
        if bars != self.bars:
            self.bars = bars
            self.setFixedHeight(self._line * len(bars))
            self.setAccessibleDescription("; ".join(f"{bar.name}: {bar.text}" for bar in bars))
            self.update()

    def event(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent) and 0 <= (row := event.y() // self._line) < len(self.bars):
            QToolTip.showText(event.globalPos(), self.bars[row].tip, self)
            return True
        return super().event(event)

    def paintEvent(self, event: QPaintEvent) -> None:
        colours, metrics, align = theme.current(), self.fontMetrics(), Qt.AlignmentFlag
        with QPainter(self) as painter:
            painter.setPen(colours.of("ink" if self.isEnabled() else "faint"))
            for row, bar in enumerate(self.bars):
                area = QRectF(0, row * self._line, self.width(), self._line - 2)
                filled = QRectF(area.x(), area.y(), area.width() * bar.share, area.height())
                painter.fillRect(filled, colours.of("accent", 0.28))
                area.adjust(3, 0, -3, 0)
                room = int(area.width()) - metrics.horizontalAdvance(bar.text) - 6
                name = metrics.elidedText(bar.name, Qt.TextElideMode.ElideRight, room)
                painter.drawText(area, align.AlignLeft | align.AlignVCenter, name)
                painter.drawText(area, align.AlignRight | align.AlignVCenter, bar.text)
