"""A veil over a view whose content is being made anew."""

from PySide6.QtCore import QEvent, QObject, Qt, QTimer
from PySide6.QtWidgets import QLabel, QWidget

from magloc_app.state.jobs import CANCELLED, Lane
from magloc_app.widgets import theme
from magloc_core.model import sentence

_AFTER_MS = 300  # a quicker job needs no flicker


class Veil(QLabel):
    """It falls while the lane works, and stays if the user cancels that. Clicks go through."""

    def __init__(self, view: QWidget, lane: Lane) -> None:
        super().__init__(view)
        self._view, self._is_cancelled = view, False
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setWordWrap(True)
        self.hide()
        self._timer = QTimer(self, singleShot=True, interval=_AFTER_MS)
        self._timer.timeout.connect(lambda: self._fall("Out of date. Working on it…"))
        lane.started.connect(self.expect)
        lane.idle.connect(self.lift)
        lane.cancelled_by_user.connect(self._on_cancel)
        view.installEventFilter(self)

    def expect(self) -> None:
        """Also for a view that waits for other work."""
        self._is_cancelled = False
        self._timer.start()

    def lift(self) -> None:
        self._timer.stop()
        self.setVisible(self._is_cancelled)

    def _on_cancel(self) -> None:
        self._timer.stop()
        self._is_cancelled = True
        self._fall(sentence(CANCELLED))

    def _fall(self, text: str) -> None:
        colours = theme.current()
        ground = self.palette().window().color().getRgb()[:3]  # type: ignore[index]
        self.setStyleSheet(
            f"background: rgba({', '.join(map(str, ground))}, 190); "
            f"color: {colours.of('ink').name()}"
        )
        self.setText(text)
        self.setGeometry(self._view.rect())
        self.show()
        self.raise_()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.resize(event.size())  # type: ignore[attr-defined]
        return False
