"""Takes the manual's screenshots again: `python3 run.py pictures`."""

import io
import tempfile
from pathlib import Path

from lab_traces import trace_file
from PIL import Image
from plain_pulsers import IQ, wired_as
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication

from magloc_app.shell import application
from magloc_app.shell.window import Window
from magloc_app.state.examples import examples
from magloc_app.state.jobs import Lane
from magloc_app.widgets.exporting import png_bytes
from magloc_app.widgets.prompts import breathe
from magloc_resources import EXAMPLES

FOLDER = Path(__file__).parent.parent / "docs" / "pictures"
TUTORIAL = EXAMPLES / "tutorial"


def settle(widget):
    quiet = 0
    while quiet < 60:
        breathe()
        quiet = 0 if any(lane.running for lane in widget.findChildren(Lane)) else quiet + 1


def take(name, widget):
    settle(widget)
    image = Image.open(io.BytesIO(png_bytes(widget.grab().toImage()))).convert("RGB")
    small = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    small.save(FOLDER / f"{name}.png", optimize=True)


def take_dialog(name, opening):
    def when_open():
        dialog = QApplication.activeModalWidget()
        if dialog is None or dialog.windowTitle() == "MagLoc":  # only a wait
            QTimer.singleShot(100, when_open)
        else:
            take(name, dialog)
            dialog.reject()

    QTimer.singleShot(100, when_open)
    opening()


def take_all(window):
    workspace = window.workspace

    def show(title, *page):
        example = next(each for each in examples() if each.title.startswith(title))
        workspace.document.open(example.session(), example.title)
        window.page(*page)
        settle(window)

    take("window", window)
    take_dialog("new", window.commands.new)
    for name, page in (
        ("field-directions", ("plan", "field_directions")),
        ("plan", ("plan", "precision")),
        ("quiet-fields", ("plan", "quiet_fields")),
    ):
        window.page(*page)
        take(name, window)
    timeline = window.page("plan", "programs")
    settle(window)
    timeline.row.choose(5)
    take("programs", window)
    workspace.document.set_experiment(wired_as(workspace.document.experiment, IQ), "Wire")
    settle(window)
    timeline.channels.setChecked(True)
    take("channels", window)
    with tempfile.TemporaryDirectory() as folder:
        spectrum, _ = trace_file("odmr", 1, Path(folder))
        take_dialog("trace", lambda: window.files.open([spectrum]))
    show("Figure 3")
    take("signals", window)
    show("From τ sweeps")
    take("sweeps", window)
    take_dialog("import", lambda: window.files.open(sorted(EXAMPLES.glob("sweeps/*.csv"))))
    show("A labelled protein")
    take("molecule", window)
    show("Depth of one NV")
    take("depth", window)
    show("Scan with an NV pair")
    window.page("scan").speed.choose("As fast as possible")
    workspace.scanner.start()
    take("scan", window)
    show("One electron spin")
    window.page("localize")
    take("electron", window)
    show("A whole run")
    window.page("run")
    workspace.runner.start(is_example=True)
    take("run", window)
    show("Calibrate a pair")
    take("pair", window)
    window.page("calibrate", "pair").use.click()
    window.page("posterior")
    window.files.open([TUTORIAL / "sample.json"])
    take("posterior", window)
    take_dialog("export", window.page("posterior").plot.export_figure)


if __name__ == "__main__":
    application.create()
    with tempfile.TemporaryDirectory() as folder:
        window = Window(application.use_data_folder(folder))
        window.resize(1366, 740)
        window.show()
        take_all(window)
        window.hide()
        window.close()
