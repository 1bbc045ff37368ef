"""The strip that says what MagLoc is for, and offers the ways in."""

from PySide6.QtWidgets import QSizePolicy, QToolBar

from magloc_app.shell.commands import Commands
from magloc_app.widgets.controls import Text, button

PURPOSE = "MagLoc finds where a molecule sits, from the decoherence of two nearby NVs."


class Welcome(QToolBar):
    """It goes with the opening example."""

    def __init__(self, commands: Commands) -> None:
        super().__init__("Welcome")
        self.setObjectName("Welcome")
        self.setMovable(False)
        self.toggleViewAction().setVisible(False)
        purpose = Text(PURPOSE, bold=True)
        purpose.setContentsMargins(6, 0, 6, 0)
        purpose.setWordWrap(False)
        purpose.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.addWidget(purpose)
        self.plan = button(
            "Plan an experiment…",
            "Describe your NVs and sample, and see how long it would take",
            lambda: commands.new("plan"),
        )
        self.open_data = button(
            "Open my data…", "Find a position from your lab's files", commands.open_own_data
        )
        self.tour = button("Take the tour", "A minute through the tabs", commands.show_tour)
        close = button(
            "✕", "Hide this strip. Its buttons are in the File and Help menus", self.hide
        )
        close.setFlat(True)
        close.setFixedWidth(close.sizeHint().height())
        for each in (self.plan, self.open_data, self.tour, close):
            self.addWidget(each)
        commands.workspace.document.opened.connect(self.hide)
