"""Ways to arrange widgets so that nothing is clipped on a small screen."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise

from PySide6.QtCore import QByteArray, QPoint, QRect, QSettings, QSize, Qt
from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import (
    QFrame,
    QLayout,
    QLayoutItem,
    QScrollArea,
    QSizePolicy,
    QSplitter,
    QTabWidget,
    QToolButton,
    QVBoxLayout,
    QWidget,
)


class _Flow(QLayout):
    """Left to right, then on to the next line."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self._items: list[QLayoutItem] = []
        self.setContentsMargins(0, 0, 0, 0)

    def addItem(self, item: QLayoutItem) -> None:
        self._items.append(item)

    def count(self) -> int:
        return len(self._items)

    def itemAt(self, index: int) -> QLayoutItem | None:
        return self._items[index] if 0 <= index < len(self._items) else None

    def takeAt(self, index: int) -> QLayoutItem | None:
        return self._items.pop(index) if 0 <= index < len(self._items) else None

    def expandingDirections(self) -> Qt.Orientation:
        return Qt.Orientation(0)

    def hasHeightForWidth(self) -> bool:
        return True

    def heightForWidth(self, width: int) -> int:
        return max((place.bottom() + 1 for _, place in self._places(width)), default=0)

    def sizeHint(self) -> QSize:
        return self.minimumSize()

    def minimumSize(self) -> QSize:
        return QSize(100, self.heightForWidth(100_000))

    def setGeometry(self, area: QRect) -> None:
        super().setGeometry(area)
        for item, place in self._places(area.width()):
            item.setGeometry(place.translated(area.topLeft()))

    def _places(self, width: int) -> list[tuple[QLayoutItem, QRect]]:
        sized = [(item, item.sizeHint()) for item in self._items if not item.isEmpty()]
        line = max((size.height() for _, size in sized), default=0)
        places, x, y = [], 0, 0
        for item, size in sized:
            if x and x + size.width() > width:
                x, y = 0, y + line + 2
            places.append((item, QRect(QPoint(x, y), QSize(min(size.width(), width), line))))
            x += size.width() + 6
        return places


def flow(*widgets: QWidget) -> QWidget:
    holder = QWidget()
    layout = _Flow(holder)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def stack(
    *widgets: QWidget, grow: QWidget | None = None, margin: int = 0, into: QWidget | None = None
) -> QWidget:
    """One above the other. `grow` takes the spare height."""
    holder = QWidget() if into is None else into
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget, int(widget is grow))
    return holder


class Panes(QSplitter):
    """Panes that remember their shares, under the name of a view in them."""

    def __init__(self, vertical: bool, widgets: Sequence[QWidget], shares: Sequence[int]) -> None:
        super().__init__(Qt.Orientation.Vertical if vertical else Qt.Orientation.Horizontal)
        self.setChildrenCollapsible(False)
        for widget in widgets:
            self.addWidget(widget)
        self._shares = shares
        names = (child.accessibleName() for child in self.findChildren(QWidget))
        self._key = f"panes/{min(filter(None, names), default='')} {vertical}"
        self.reset()
        if isinstance(state := QSettings().value(self._key), QByteArray):
            self.restoreState(state)
        self.splitterMoved.connect(self._remember)

    def reset(self) -> None:
        self.setSizes([1000 * share for share in self._shares])

    def _remember(self) -> None:
        QSettings().setValue(self._key, self.saveState())


def beside(left: QWidget, right: QWidget, shares: tuple[int, int] = (1, 1)) -> Panes:
    return Panes(False, [left, right], shares)


def above(top: QWidget, bottom: QWidget, shares: tuple[int, int] = (1, 1)) -> Panes:
    return Panes(True, [top, bottom], shares)


def is_cramped() -> bool:
    """Whether the screen is too small for several views at once, as 1366×768 is at 150%."""
    return QGuiApplication.primaryScreen().availableSize().height() < 600


def tabbed(views: Mapping[str, QWidget | None]) -> QTabWidget:
    tabs = QTabWidget()
    tabs.setDocumentMode(True)
    for label, view in views.items():
        if view is not None:
            tabs.addTab(view, label)
    return tabs


def scrolling(*widgets: QWidget, margin: int = 6) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    spare = QWidget()
    area.setWidget(stack(*widgets, spare, grow=spare, margin=margin))
    return area


class Fold(QWidget):
    """A heading that opens and closes its body. The body is made when first opened.

    With a key it is as open as the user last left it.
    """

    def __init__(
        self, title: str, make_body: Callable[[], QWidget], major: bool = False, key: str = ""
    ) -> None:
        super().__init__()
        self._make_body = make_body
        self.body: QWidget | None = None
        self.heading = heading = QToolButton()
        heading.setText(title)
        heading.setToolTip("Show or hide these settings")
        heading.setCheckable(True)
        heading.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        heading.setArrowType(Qt.ArrowType.RightArrow)
        heading.setIconSize(QSize(9, 9))
        heading.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        look = (
            "font-weight: bold; border-top: 1px solid palette(mid); padding: 4px 0"
            if major
            else "color: palette(placeholder-text)"
        )
        heading.setStyleSheet(
            f"QToolButton {{ border: none; {look} }} QToolButton:focus "
            f"{{ color: palette(highlight) }}"
        )
        heading.toggled.connect(self._show_body)
        stack(heading, into=self)
        self._key = key and f"folds/{key}"
        if self._key:
            self.open(QSettings().value(self._key) == "open")
            heading.toggled.connect(self._remember)

    def _remember(self, is_open: bool) -> None:
        QSettings().setValue(self._key, "open" if is_open else "closed")

    def open_unless_closed(self) -> None:
        if QSettings().value(self._key) != "closed":
            self.open()

    def open(self, is_open: bool = True) -> None:
        self.heading.setChecked(is_open)

    def _show_body(self, is_open: bool) -> None:
        self.heading.setArrowType(Qt.ArrowType.DownArrow if is_open else Qt.ArrowType.RightArrow)
        if self.body is None:
            self.body = self._make_body()
            append(self, self.body)
        self.body.setVisible(is_open)


def append(holder: QWidget, widget: QWidget) -> None:
    """Add to a stack that is already in a window."""
    layout = holder.layout()
    assert layout is not None
    layout.addWidget(widget)
    # Qt would put a late widget last in the order of the Tab key.
    area = holder
    while not isinstance(area, QScrollArea) and (parent := area.parentWidget()) is not None:
        area = parent
    for first, second in pairwise(_focusable(area)):
        QWidget.setTabOrder(first, second)


def _focusable(widget: QWidget) -> Iterator[QWidget]:
    """Depth first, which in a stack is from top to bottom."""
    for child in widget.children():
        if isinstance(child, QWidget) and not child.isWindow():
            if child.focusPolicy() & Qt.FocusPolicy.TabFocus:
                yield child
            else:
                yield from _focusable(child)
