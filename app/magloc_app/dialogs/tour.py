"""A short tour, which turns to each tab as it speaks of it."""

from collections.abc import Callable

from PySide6.QtWidgets import QDialog, QWidget

from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import flow, stack

STOPS = (
    (
        "localize",
        "Four surfaces, one point",
        "Each coloured sheet is where one attenuation factor has its measured value. "
        "They cross at the "
        "source. Click in the scene, or drag the star, and watch them follow.",
    ),
    (
        "localize",
        "The setup and the answer",
        "Every setting is in the panel on the left; rest the cursor on one to learn what it means. "
        "The "
        "answer is on the right, with its warnings. Ctrl+Z undoes any edit.",
    ),
    (
        "posterior",
        "How well it is known",
        "The regions hold 68% and 95% of the probability. Figure and Report, on the toolbar, "
        "export "
        "them for a paper.",
    ),
    (
        "signals",
        "Your own data",
        "New sets up your own experiment. Drop tables, τ sweeps or qudi files on the window. A "
        "preview asks for what they lack, and "
        "“Data and fit” shows each dip with its residuals.",
    ),
    (
        "scan",
        "When the law is unknown",
        "Make the setup a Null setup, and press Start. The stage maps a volcano, finds its crater, "
        "tilts, and crosses two Null "
        "axes at the source. Tick Blind to try it on a hidden one.",
    ),
    (
        "calibrate",
        "Know your sensor",
        "Find an NV's depth, the fields from their ODMR lines, and the pair's geometry. Their "
        "errors "
        "go into every position.",
    ),
    (
        "run",
        "Let it measure",
        "Press Start, and MagLoc asks for one measurement after another until the error is small "
        "enough. It does so with a simulated bench, or with your lab through a folder.",
    ),
    (
        "plan",
        "Before you measure",
        "The answer here says whether your sensor can find a source, in how many hours, and what "
        "would help. The Examples menu has the paper's eight figures, and F1 opens the manual.",
    ),
)


class TourDialog(QDialog):
    def __init__(self, parent: QWidget, turn_to: Callable[[str], object]) -> None:
        super().__init__(parent)
        self.setWindowTitle("A tour of MagLoc")
        self._turn_to, self._stop = turn_to, 0
        self.title, self.text = Text(bold=True, scale=1.2), Text()
        self.back = button("Back", "The stop before", lambda: self.go(self._stop - 1))
        self.next = button("Next", "The next stop", lambda: self.go(self._stop + 1))
        self.next.setDefault(True)
        stack(
            self.title, self.text, flow(self.back, self.next), grow=self.text, margin=14, into=self
        )
        self.resize(400, 190)
        self.move(parent.geometry().bottomRight() - self.rect().bottomRight() * 1.1)

    def go(self, stop: int) -> None:
        if stop == len(STOPS):
            self.accept()
            return
        self._stop, (tab, title, text) = stop, STOPS[stop]
        self._turn_to(tab)
        self.title.say(f"{stop + 1} of {len(STOPS)}: {title}")
        self.text.say(text)
        self.back.setEnabled(stop > 0)
        self.next.setText("Done" if stop == len(STOPS) - 1 else "Next")
        self.show()
