"""How quickly the real window follows, with software OpenGL on the same cores."""

import gc
import tempfile
import time
from time import perf_counter

import numpy as np
from PySide6.QtCore import QEvent, QEventLoop, QObject, QPoint, Qt, QTimer
from PySide6.QtTest import QTest
from support import edited

from magloc_app.shell import application
from magloc_app.shell.window import Window
from magloc_app.state.examples import examples
from magloc_app.tabs import localize
from magloc_app.widgets.prompts import breathe


class Stalls(QObject):
    """The gaps between the ticks of a 1 ms timer, less the time spent drawing."""

    def __init__(self, window):
        super().__init__()
        self.gaps, self.frames, self._drawn, self._last = [], [], 0.0, perf_counter()
        self._window = window
        window.installEventFilter(self)
        self._timer = self.startTimer(1, Qt.TimerType.PreciseTimer)

    def eventFilter(self, window, event):
        if event.type() != QEvent.Type.UpdateRequest:
            return False
        start = perf_counter()
        window.event(event)
        self.frames.append(perf_counter() - start)
        self._drawn += self.frames[-1]
        return True

    def timerEvent(self, event):
        now = perf_counter()
        self.gaps.append(now - self._last - self._drawn)
        self._last, self._drawn = now, 0.0

    def report(self):
        self.killTimer(self._timer)
        self._window.removeEventFilter(self)
        return (
            f"longest stall {1e3 * max(self.gaps):.0f} ms; "
            f"a frame takes {1e3 * np.median(self.frames):.0f} ms"
        )


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(round(1e3 * seconds), loop.quit)
    loop.exec()


def settle(window):
    wait(0.1)
    while window.workspace.jobs.busy:
        wait(0.1)


def spread(seconds):
    median, high = 1e3 * np.quantile(seconds, [0.5, 0.95])
    return f"median {median:.0f} ms, 95% within {high:.0f} ms"


def open_example(window, title):
    example = next(example for example in examples() if title in example.title)
    window.workspace.document.open(example.session(), title)
    settle(window)


def drag(window, moves):
    """Latency is the age of a mouse move when the answer, or the surfaces, for it arrive."""
    page, workspace = window.page("localize"), window.workspace
    moved_at, born, answers, surfaces = {}, {}, [], []
    found, show_picture, slice_chart = (
        workspace.analysis._found,
        page._show_picture,
        localize.slice_chart,
    )

    def on_answer(asked, result):
        found(asked, result)
        if workspace.document.dragging:
            born[result.candidates[0].position_nm] = start = moved_at[asked[0].source.position_nm]
            answers.append(perf_counter() - start)

    def tagged_chart(mismatch, *arguments):
        chart = slice_chart(mismatch, *arguments)
        born[chart] = born.get(tuple(mismatch.focus_nm))
        return chart

    def on_picture(cut, picture):
        show_picture(cut, picture)
        if start := born.pop(picture[1], None):
            surfaces.append(perf_counter() - start)

    workspace.analysis._found, page._show_picture, localize.slice_chart = (
        on_answer,
        on_picture,
        tagged_chart,
    )
    centre = page.scene.pixels_of(page.scene.handle_nm[None])[0]
    stalls, left = Stalls(window), Qt.MouseButton.LeftButton
    QTest.mousePress(page.scene, left, pos=QPoint(*centre.astype(int).tolist()))
    for turn in np.arange(1, moves) / 20:
        start = perf_counter()
        place = QPoint(
            *(centre + np.array([40 * np.sin(turn), 20 - 20 * np.cos(turn)])).astype(int).tolist()
        )
        QTest.mouseMove(page.scene, place)
        moved_at[workspace.document.experiment.source.position_nm] = start
        wait(max(1 / 60 - (perf_counter() - start), 0.001))
    QTest.mouseRelease(page.scene, left, pos=place)
    settle(window)
    del workspace.analysis._found, page._show_picture
    localize.slice_chart = slice_chart
    return f"answer {spread(answers)}; surfaces {spread(surfaces)}; {stalls.report()}"


def precision_map(window):
    page, delays = window.page("plan", "precision"), []
    for spins in range(1010, 1310, 10):
        settle(window)
        before, start = page.slice.chart.heat, perf_counter()
        window.workspace.document.edit(("source", "spins"), spins, "Change")
        while page.slice.chart.heat is before:
            breathe()
        delays.append(perf_counter() - start)
    return spread(delays)


def raster(window):
    open_example(window, "Figure 6")
    document, scanner = window.workspace.document, window.workspace.scanner
    document.set_experiment(edited(document.experiment, scan__reads=256**2 + 250), "Enlarge")
    settle(window)
    stalls, start = Stalls(window), time.monotonic()
    scanner.start()
    settle(window)
    return (
        f"{len(scanner.record.reads):,} reads in {time.monotonic() - start:.0f} s; "
        f"{stalls.report()}"
    )


def figures():
    application.create()
    with tempfile.TemporaryDirectory() as folder:
        window = Window(application.use_data_folder(folder))
        window.resize(1366, 740)
        window.show()
        gc.freeze()
        for title, moves in (("Appendix", 200), ("NV pair and", 200), ("NV pair and", 2000)):
            open_example(window, title)
            yield f"Dragging, {title}…, {moves} moves: {drag(window, moves)}"
        open_example(window, "NV pair and")
        yield f"The 128 × 128 precision map after an edit: {precision_map(window)}"
        yield f"A 256 × 256 raster: {raster(window)}"
        window.hide()
        window.close()
