"""Starts the window."""

import contextlib
import gc
import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from magloc_app.opengl_probe import NO_DISPLAY, Probe

DATA_FOLDER_VARIABLE = "MAGLOC_DATA_DIR"


def launch(files: Sequence[str], self_test: bool, screenshot: str | None, use_opengl: bool) -> int:
    gc.disable()  # see application.Collector
    probe = Probe()
    try:
        from magloc_app.shell import application
        from magloc_app.shell.window import Window
    except ImportError as error:
        probe.problem()
        print(f"magloc: the window needs a library that is missing: {error}", file=sys.stderr)
        return 1
    problem = "they were switched off with --no-opengl"
    if use_opengl:
        try:
            import OpenGL

            OpenGL.ERROR_CHECKING = False  # it would double the calls of every frame
            import magloc_app.scene.view  # noqa: F401

            problem = ""
        except Exception as error:  # PyOpenGL fails in many ways when it finds no driver
            problem = f"OpenGL could not be loaded ({error})"
    if (probed := probe.problem()) == NO_DISPLAY:
        print(
            f"magloc: {NO_DISPLAY}. The commands work without one: see magloc --help. "
            f"Qt said:\n{probe.complaints.strip()}",
            file=sys.stderr,
        )
        return 1
    if problem := problem or probed:
        os.environ["QT_XCB_GL_INTEGRATION"] = "none"
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl+C ends it; the autosave keeps the work
    with (
        tempfile.TemporaryDirectory()
        if self_test
        else contextlib.nullcontext(os.environ.get(DATA_FOLDER_VARIABLE)) as folder
    ):
        qt = application.create()
        window = Window(application.use_data_folder(folder), problem)
        qt.sendPostedEvents()  # the answer is ready: its picture can grow while the window opens
        window.page("localize").refresh()
        window.show()
        gc.freeze()
        if self_test:
            from magloc_app.shell.self_test import run_self_test

            return run_self_test(window, screenshot)
        window.failures.install()
        application.once_running(window, [Path(name) for name in files])
        return qt.exec()
