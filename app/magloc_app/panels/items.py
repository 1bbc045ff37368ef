"""A list of like things, such as fields or views, that can grow and shrink."""

from collections.abc import Callable

from PySide6.QtWidgets import QHBoxLayout, QToolButton, QWidget

from magloc_app.state.document import Document
from magloc_app.state.workspace import Editing
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import append, stack
from magloc_core.model import Path, replaced, value_at

_MOST_SHOWN = 64


def appending(
    document: Document, path: Path, make_item: Callable[[], object]
) -> Callable[[], None]:
    """The usual way to add to a list."""

    def add() -> None:
        items = (*value_at(document.experiment, path), make_item())
        document.set_experiment(replaced(document.experiment, path, items), "Add to a list")

    return add


class ItemList(QWidget):
    def __init__(
        self,
        workspace: Editing,
        path: Path,
        noun: str,
        make_form: Callable[[int], QWidget],
        add: Callable[[], object],
        fewest: int = 1,
        remove: Callable[[int], None] | None = None,
    ) -> None:
        super().__init__()
        self._workspace, self._path, self._noun, self._fewest = workspace, path, noun, fewest
        self._make_form, self._remove = make_form, remove or self._remove_plainly
        self._items: list[tuple[QWidget, QToolButton]] = []
        self._holder, self._beyond = stack(), Text(tone="faint")
        self._add = button(
            f"Add {noun.lower()}",
            f"One more {noun.lower()}",
            lambda: workspace.attempt(add),
        )
        stack(self._holder, self._beyond, self._add, into=self)
        workspace.document.changed.connect(self._follow)
        self._follow()

    def _set(self, items: tuple[object, ...], text: str) -> None:
        document = self._workspace.document
        document.set_experiment(replaced(document.experiment, self._path, items), text)

    def _remove_plainly(self, index: int) -> None:
        items = value_at(self._workspace.document.experiment, self._path)
        self._set(items[:index] + items[index + 1 :], f"Remove {self._noun.lower()} {index + 1}")

    def _follow(self) -> None:
        count = len(value_at(self._workspace.document.experiment, self._path))
        while len(self._items) > count:
            item = self._items.pop()[0]
            item.hide()
            item.deleteLater()
        while len(self._items) < min(count, _MOST_SHOWN):
            self._items.append(self._item(len(self._items)))
        for _, cross in self._items:
            cross.setEnabled(count > self._fewest)
        self._beyond.say(
            f"{count - _MOST_SHOWN} more are in the experiment file." if count > _MOST_SHOWN else ""
        )

    def _item(self, index: int) -> tuple[QWidget, QToolButton]:
        cross = QToolButton()
        cross.setText("✕")
        cross.setAutoRaise(True)
        cross.setToolTip(f"Remove {self._noun.lower()} {index + 1}")
        cross.setAccessibleName(cross.toolTip())
        cross.clicked.connect(lambda: self._workspace.attempt(lambda: self._remove(index)))
        heading = QWidget()
        line = QHBoxLayout(heading)
        line.setContentsMargins(0, 0, 0, 0)
        line.addWidget(Text(f"{self._noun} {index + 1}", "faint", bold=True), 1)
        line.addWidget(cross)
        item = stack(heading, self._make_form(index))
        append(self._holder, item)
        return item, cross
