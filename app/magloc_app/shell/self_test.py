"""`magloc --self-test`: solve the opening example in the real window, and check the picture."""

import sys
import time
from collections.abc import Callable

import numpy as np
from PySide6.QtGui import QColor, QImage

from magloc_app.figures.shapes import FACTOR_COLOURS
from magloc_app.shell.window import Window
from magloc_app.widgets.exporting import png_bytes
from magloc_app.widgets.prompts import breathe
from magloc_core.files import write_atomically
from magloc_core.model import InputError, point

_PATIENCE_S = 60
SHOWN = "The solved example is on screen."


class _Failure(Exception):
    pass


def _wait(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise _Failure(f"{what} did not come within {_PATIENCE_S} s")
        breathe()


def pixels_like(image: QImage, colour: str) -> int:
    image = image.convertToFormat(QImage.Format.Format_RGBA8888)
    pixels = np.frombuffer(image.constBits(), np.uint8).reshape(-1, 4)[:, :3].astype(int)
    return int(np.sum(np.abs(pixels - np.array(QColor(colour).getRgb())[:3]).max(axis=1) < 30))


def _check(window: Window) -> str:
    analysis, page = window.workspace.analysis, window.page("localize")
    _wait(lambda: page.has_picture or analysis.problem, "the answer")
    window.repaint()
    print(SHOWN, flush=True)
    _wait(
        lambda: analysis.problem or (analysis.advice and not page.is_behind),
        "the posterior",
    )
    result, truth = analysis.final_result, window.workspace.document.experiment.true_position_nm
    if result is None or result.status != "unique":
        raise _Failure(f"the example was not solved: {analysis.problem or result}")
    best = result.candidates[0]
    if not np.all(np.abs(best.position_nm - truth) < np.minimum(4 * np.array(best.error_nm), 0.3)):
        raise _Failure(
            f"found {point(best.position_nm)} nm, but the source is at {point(truth)} nm"
        )
    picture = page.slice.grab().toImage() if page.scene is None else page.scene.grabFramebuffer()
    if min(pixels_like(picture, colour) for colour in FACTOR_COLOURS) < 20:
        raise _Failure("the view does not show all four surfaces")
    _check_libraries()
    view = (
        f"the slice view, since {window.workspace.opengl_problem}" if page.scene is None else "3D"
    )
    return f"found {point(best.position_nm)} nm, and drew it in {view}"


def _check_libraries() -> None:
    """What is loaded only on first use, and could be missing from a bundle."""
    import python_calamine  # noqa: F401
    import scipy.optimize  # noqa: F401

    from magloc_resources import manual_folder

    if not (manual_folder() / "getting-started.md").is_file():
        raise _Failure("the manual is missing")


def run_self_test(window: Window, screenshot: str | None) -> int:
    errors: list[BaseException] = []
    sys.excepthook = lambda _, error, __: errors.append(error)
    try:
        outcome = _check(window)
        if errors:
            raise _Failure(repr(errors[0]))
    except (_Failure, ImportError) as failure:
        print(f"magloc: self-test failed: {failure}", file=sys.stderr)
        outcome = ""
    try:
        if screenshot:
            write_atomically(screenshot, png_bytes(window.grab().toImage()))
    except InputError as error:
        print(f"magloc: {error}", file=sys.stderr)
        return 1
    finally:
        window.close()
    if outcome:
        print(f"Self-test passed: {outcome}.")
    return 0 if outcome else 1
