"""How quickly the real window follows, with software OpenGL on the same cores."""

import gc
import tempfile
import time
from time import perf_counter

import numpy as np
import OpenGL
from PySide6.QtCore import QEvent, QEventLoop, QObject, QPoint, Qt, QTimer
from PySide6.QtTest import QTest
from release import ROOT, printed_in, released_tree
from support import edited

from magloc_app.shell import application
from magloc_app.shell.window import Window
from magloc_app.state.examples import examples
from magloc_app.widgets.prompts import breathe


class Stalls(QObject):
    """The gaps between the ticks of a 2 ms timer, less the frames that draw the 3D scene."""

    def __init__(self, scene):
        super().__init__()
        self.gaps, self.frames, self._drawn, self._last = [], [], 0.0, perf_counter()
        self._scene = scene
        scene.window().installEventFilter(self)
        self._timer = self.startTimer(2, Qt.TimerType.PreciseTimer)

    def eventFilter(self, window, event):
        if event.type() != QEvent.Type.UpdateRequest:
            return False
        start, count = perf_counter(), self._scene.frames_drawn
        window.event(event)
        if self._scene.frames_drawn > count:
            self.frames.append(perf_counter() - start)
            self._drawn += self.frames[-1]
        return True

    def timerEvent(self, event):
        now = perf_counter()
        self.gaps.append(now - self._last - self._drawn)
        self._last, self._drawn = now, 0.0

    def report(self):
        self.killTimer(self._timer)
        self._scene.window().removeEventFilter(self)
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


class Lag:
    """The age of a mouse move when its result arrives.

    A mouse reports 60 times a second, and moves that come during a job are skipped. Each of those
    waits for the next result that is at least as new.
    """

    def __init__(self):
        self.waits, self._covered = [], perf_counter()

    def arrived(self, moved_at):
        if moved_at is not None and moved_at > self._covered:
            self.waits += list(
                perf_counter() - np.arange(moved_at, self._covered + 1 / 120, -1 / 60)
            )
            self._covered = moved_at

    def __str__(self):
        return spread(self.waits)


def drag(window, moves):
    page, workspace = window.page("localize"), window.workspace
    analysis, left = workspace.analysis, Qt.MouseButton.LeftButton
    moved_at, answers, surfaces, latest = {}, Lag(), Lag(), [0.0]
    found, move_surfaces = analysis._found, page._move_surfaces

    def on_edit():
        moved_at[workspace.document.experiment.source.position_nm] = latest[0]

    def on_answer(asked, result):
        start = moved_at.get(asked[0].source.position_nm)
        moved_at[result.candidates[0].position_nm] = start
        found(asked, result)
        if workspace.document.dragging:
            answers.arrived(start)

    def on_surfaces():
        move_surfaces()
        surfaces.arrived(moved_at.get(analysis.result.candidates[0].position_nm))

    analysis._found, page._move_surfaces = on_answer, on_surfaces
    workspace.document.changed.connect(on_edit)
    centre = page.scene.pixels_of(page.scene.handle_nm[None])[0]
    stalls = Stalls(page.scene)
    QTest.mousePress(page.scene, left, pos=QPoint(*centre.astype(int).tolist()))
    for turn in np.arange(1, moves) / 20:
        latest[0] = perf_counter()
        offset = np.array([40 * np.sin(turn), 20 - 20 * np.cos(turn)])
        QTest.mouseMove(page.scene, place := QPoint(*(centre + offset).astype(int).tolist()))
        wait(max(1 / 60 - (perf_counter() - latest[0]), 0.001))
    QTest.mouseRelease(page.scene, left, pos=place)
    settle(window)
    workspace.document.changed.disconnect(on_edit)
    del analysis._found, page._move_surfaces
    return f"answer {answers}; surfaces {surfaces}; {stalls.report()}"


def precision_map(window):
    page, first, fine = window.page("plan", "precision"), [], []
    for spins in range(1010, 1110, 10):
        settle(window)
        before, start = page.slice.chart.heat, perf_counter()
        window.workspace.document.edit(("source", "spins"), spins, "Change")
        while page.slice.chart.heat is before:
            breathe()
        first.append(perf_counter() - start)
        while len(page.slice.chart.heat.x) < 128:
            breathe()
        fine.append(perf_counter() - start)
    return f"the first picture {spread(first)}; 128 × 128 {spread(fine)}"


def raster(window):
    open_example(window, "Figure 6")
    document, scanner = window.workspace.document, window.workspace.scanner
    document.set_experiment(edited(document.experiment, scan__reads=256**2 + 250), "Enlarge")
    settle(window)
    stalls, start = Stalls(window.page("scan").volcano), time.monotonic()
    scanner.start()
    settle(window)
    return (
        f"{len(scanner.record.reads):,} reads in {time.monotonic() - start:.0f} s; "
        f"{stalls.report()}"
    )


def figures():
    with released_tree() as released:
        for _ in range(3):
            for name, tree in (("Today", ROOT), ("The release", released)):
                lines = printed_in(tree, ROOT / "tests/benchmarks/drags.py")
                yield from (f"{name}. {line}" for line in lines)
    yield from own_figures()


def own_figures():
    OpenGL.ERROR_CHECKING = False  # as the program starts
    application.create()
    with tempfile.TemporaryDirectory() as folder:
        window = Window(application.use_data_folder(folder))
        window.resize(1366, 740)
        window.show()
        gc.freeze()
        open_example(window, "NV pair and")
        yield f"A long drag: {drag(window, 2000)}"
        yield f"The precision map after an edit: {precision_map(window)}"
        yield f"A 256 × 256 raster: {raster(window)}"
        window.hide()
        window.close()
