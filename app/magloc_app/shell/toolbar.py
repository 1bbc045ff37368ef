"""The commonest of the menus' actions, with icons."""

from PySide6.QtCore import QEvent, QSize, Qt
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QLabel, QMenuBar, QToolBar, QWidget

from magloc_app.widgets.icons import icon

#: By the action's name: its word on the button, and what it does.
_TOOLS = {
    "new": ("New", "Set up your own experiment"),
    "open": ("Open", "Open measurements, a session, an experiment or a sensor"),
    "save": ("Save", "Save the session"),
    "undo": ("Undo", "Take back the last edit"),
    "redo": ("Redo", "Make that edit again"),
    "figure": ("Figure", "Export a figure of this tab for print"),
    "report": ("Report", "Write a report, as PDF or HTML"),
}


class ToolBar(QToolBar):
    def __init__(self, menus: QMenuBar, data_choice: QWidget) -> None:
        super().__init__("Toolbar")
        self.setObjectName("Toolbar")
        self.setMovable(False)
        self.setIconSize(QSize(18, 18))
        self.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        actions = {action.objectName(): action for action in menus.findChildren(QAction)}
        for name, (word, tip) in _TOOLS.items():
            if name in ("undo", "figure"):
                self.addSeparator()
            action = actions[name]
            action.setIconText(word)
            action.setIconVisibleInMenu(False)
            action.setToolTip(
                f"{tip} ({action.shortcut().toString(QKeySequence.SequenceFormat.NativeText)})"
            )
            self.addAction(action)
        self._paint_icons()
        self.addSeparator()
        self.addWidget(QLabel(" Data shown: "))
        self.addWidget(data_choice)

    def _paint_icons(self) -> None:
        for action in self.actions():
            if action.objectName() in _TOOLS:
                action.setIcon(icon(action.objectName()))

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange:
            self._paint_icons()
