"""Pages that are made when first shown, compute only while visible, and remember their look."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from PySide6.QtCore import QSignalBlocker, QTimer
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QCheckBox, QMenu, QPushButton, QTabWidget, QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.viewmodels.shapes import COLORMAPS, ColourChoice
from magloc_app.widgets.controls import CheckList, Choice
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.plot import Plot


def _state_of(control: Any) -> Any:
    match control:
        case QCheckBox():
            return control.isChecked()
        case Choice():
            return control.value
        case QTabWidget():
            return control.currentIndex()
        case Plot():
            return list(dataclasses.astuple(control.colours))
        case CheckList():
            return control.ticked
    return control.camera_state()


def _restore(control: Any, state: Any) -> None:
    match control:
        case QCheckBox():
            control.setChecked(bool(state))
        case Choice():
            control.choose(state)
        case QTabWidget():
            control.setCurrentIndex(int(state))
        case Plot():
            colormap, quantity, limits = state
            low, high = map(float, limits or (0, 0))
            if colormap in COLORMAPS:
                limits = (low, high) if -1e100 < low < high < 1e100 else None
                control.use_colours(ColourChoice(colormap, str(quantity), limits))
        case CheckList():
            control.tick(list(map(str, state)))
        case _ if all(map(math.isfinite, state)):
            control.restore_camera(state)


class Page(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.workspace, self.document, self.analysis = (
            workspace,
            workspace.document,
            workspace.analysis,
        )
        self._key = ""
        self._remembered: dict[str, tuple[Any, Any]] = {}
        self._is_outdated = True
        self._soon = QTimer(self, singleShot=True, interval=0)
        self._soon.timeout.connect(self._refresh_if_seen)
        self.document.opened.connect(self.restore_view)
        self.document.gathering_view.connect(self._store_view)

    def refresh(self) -> None:
        """Bring the page up to date."""

    def forget(self) -> None:
        """Drop what was computed, so that the next refresh computes it again."""

    def remember(self, key: str, **controls: Any) -> None:
        """Have these controls saved with the session, under the page's key."""
        self._key = key
        self._remembered = {n: (c, _state_of(c)) for n, c in controls.items() if c is not None}
        self.restore_view()

    def restore_view(self) -> None:
        stored = self.document.view.get(self._key)
        for name, (control, default) in self._remembered.items():
            _restore(control, default)
            # A look that cannot be restored is no reason to refuse the data.
            with contextlib.suppress(TypeError, ValueError, KeyError, OverflowError):
                _restore(control, stored[name])  # type: ignore[index]
        for plot in self.findChildren(Plot):
            plot.reset_zoom()
        self.forget()
        self.invalidate()

    def _store_view(self) -> None:
        self.document.view[self._key] = {n: _state_of(c) for n, (c, _) in self._remembered.items()}

    def forget_cursor(self) -> None:
        self.workspace.pointed.emit("")

    def invalidate(self) -> None:
        self._is_outdated = True
        self._soon.start()

    def showEvent(self, event: QShowEvent) -> None:
        self._soon.start()

    def _refresh_if_seen(self) -> None:
        if self._is_outdated and self.isVisible():
            self._is_outdated = False
            self.refresh()


class LazyTabs(QTabWidget):
    """Tabs by key, each with a label, a tooltip, and a way to make it."""

    def __init__(
        self,
        workspace: Workspace,
        key: str,
        pages: Mapping[str, tuple[str, str, Callable[[Workspace], QWidget]]],
        first: str = "",
        folded: Sequence[str] = (),
    ) -> None:
        """It opens on `first`. A `folded` page gets its tab only once it is chosen under More."""
        super().__init__()
        self._workspace, self._key, self._entries = workspace, key, pages
        self._first, self._folded = first or next(iter(pages)), folded
        self._pages: dict[str, Any] = {}
        self.setDocumentMode(True)
        with QSignalBlocker(self):
            for label, tip, _ in pages.values():
                self.setTabToolTip(self.addTab(stack(), label), tip)
        if folded:
            self.setCornerWidget(self._more_button())
        self.currentChanged.connect(self._make_current)
        workspace.document.opened.connect(self._restore)
        workspace.document.gathering_view.connect(self._store)
        self._restore()

    def _more_button(self) -> QPushButton:
        more = QPushButton("More")
        more.setToolTip("Pages that a first plan does not need")
        more.setMenu(menu := QMenu(more))
        menu.setToolTipsVisible(True)
        for key in self._folded:
            label, tip, _ = self._entries[key]
            menu.addAction(label, partial(self.turn_to, key)).setToolTip(tip)
        return more

    @property
    def current_key(self) -> str:
        return list(self._entries)[self.currentIndex()]

    def turn_to(self, key: str) -> Any:
        self.setTabVisible(index := list(self._entries).index(key), True)
        self.setCurrentIndex(index)
        self._make_current()
        return self._pages[key]

    def page(self, *keys: str) -> Any:
        """Turn to a tab, and to a page within it."""
        page: Any = self
        for key in keys:
            page = page.turn_to(key)
        return page

    def _make_current(self) -> None:
        for index, each in enumerate(self._entries):
            if each in self._folded and index != self.currentIndex():
                self.setTabVisible(index, False)
        if (key := self.current_key) not in self._pages:
            self._pages[key] = page = self._entries[key][2](self._workspace)
            layout = self.currentWidget().layout()
            assert layout is not None
            layout.addWidget(page)
            page.show()

    def _restore(self) -> None:
        stored = self._workspace.document.view.get(self._key)
        self.turn_to(stored if stored in list(self._entries) else self._first)

    def _store(self) -> None:
        self._workspace.document.view[self._key] = self.current_key
