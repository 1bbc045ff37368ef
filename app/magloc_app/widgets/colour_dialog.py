"""A map's colours and their range. The map follows as they are typed."""

from collections.abc import Callable

from PySide6.QtWidgets import QDialog, QDialogButtonBox, QFormLayout, QWidget

from magloc_app.viewmodels.shapes import COLORMAPS, ColourChoice, ColourScale
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.layouts import stack
from magloc_app.widgets.ranges import RangeEntry, plain_row
from magloc_core.model import InputError, sentence


class ColourDialog(QDialog):
    def __init__(
        self,
        parent: QWidget,
        scale: ColourScale,
        choice: ColourChoice,
        use: Callable[[ColourChoice], None],
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Colours of the map")
        self._scale, self._use = scale, use
        self.colormap, self.reason = (
            Choice(COLORMAPS, "The colours from low to high"),
            Text(tone="bad"),
        )
        self.colormap.choose(choice.colormap)
        own = choice.limits if choice.quantity == scale.label else None
        self.range = RangeEntry(scale.label, own, scale.log)
        for entry, value in zip(self.range.entries, (scale.low, scale.high), strict=True):
            entry.setPlaceholderText(f"{value:.3g}")
        form = QFormLayout(rows := QWidget())
        form.addRow("Colormap", self.colormap)
        plain_row(form, scale.label, self.range)
        self._buttons = prompts.ok_and_cancel(self)
        stack(rows, self.reason, self._buttons, margin=8, into=self)
        self.colormap.currentIndexChanged.connect(self._follow)
        self.range.changed.connect(self._follow)
        self.rejected.connect(lambda: use(choice))

    def _follow(self) -> None:
        try:
            self._use(ColourChoice(self.colormap.value, self._scale.label, self.range.limits()))
            self.reason.say("")
        except InputError as error:
            self.reason.say(sentence(error))
        self._buttons.button(QDialogButtonBox.StandardButton.Ok).setEnabled(not self.reason.text())
